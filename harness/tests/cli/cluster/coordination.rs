//! Ranges, watches and locks from the shell.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Lines};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{Shell, eventually};

/// A command that runs on while the test reads what it prints.
struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    fn start(shell: &Shell, line: &str, script: Option<&str>) -> Self {
        let mut command = shell.command(&format!("{line} --timeout 30"));
        command.args(script.iter().flat_map(|script| ["--", "sh", "-c", script]));
        Self::spawn(&mut command)
    }

    fn spawn(command: &mut Command) -> Self {
        let command = command.stdin(Stdio::null()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, lines }
    }

    /// `None` once all that share its standard output have ended.
    fn line(&mut self) -> Option<String> {
        self.lines.next().map(Result::unwrap)
    }

    fn token(&mut self) -> u64 {
        self.line().unwrap().parse().unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    fn code(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

const HOLD: Option<&str> = Some("echo $CIRCLET_LOCK_TOKEN; sleep 600; echo survived");

#[test]
fn keys_are_listed_guarded_deleted_and_watched_by_prefix() {
    let shell = Shell::with_cluster("rowa:1");
    shell.ok("kv txn put app 0 put app/a 1 put app/b 2 put app0 3");
    shell.feed("kv put app/c --stdin", b"two\nlines\t\\ \xff\xc3\xa9");
    let all = "app/a\t1\napp/b\t2\napp/c\ttwo\\nlines\\t\\\\ \\xffé\n";
    assert_eq!(shell.ok("kv list app/"), all);
    assert_eq!(shell.ok("kv list --count"), "5\n");
    assert_eq!(
        shell.ok("kv list --from app/b --to app0 --keys"),
        "app/b\napp/c\n"
    );
    assert_eq!(shell.ok("kv list nothing"), "");
    let first = shell.json("kv list app/ --limit 1");
    assert_eq!(first["entries"][0]["value"], "1");
    assert_eq!(
        (&first["next"], &first["fingerprint"]),
        (&json!("app/a\0"), &json!(null))
    );

    let mut watch = Running::start(&shell, "kv watch app/ --prefix --changes 2", None);
    assert_eq!(watch.line().unwrap(), "put\tapp/a\t1");
    watch.lines.nth(1);
    let seen = shell.json("kv list app/")["fingerprint"].clone();
    let seen = seen.as_str().unwrap();
    let swap =
        format!("kv txn if unchanged app/ {seen} then delete-prefix app/ put app/d 4 count app/");
    assert_eq!(shell.ok(&swap), "1\n");
    shell.exits(1, &swap);
    shell.exits(1, "kv txn if at-most app/ 0 then list app/");
    assert_eq!(watch.line().unwrap(), "delete\tapp/a");
    assert_eq!(watch.lines.nth(2).unwrap().unwrap(), "put\tapp/d\t4");
    shell.exits(254, "kv delete --prefix=");
    shell.ok("kv delete --prefix app/");
    assert_eq!(watch.line().unwrap(), "delete\tapp/d");
    assert_eq!(watch.code(), Some(0));
    assert_eq!(shell.ok("kv list --keys"), "app\napp0\n");
}

#[test]
fn more_than_one_transaction_holds_is_listed_and_deleted_in_pages() {
    let shell = Shell::with_cluster("rowa:1");
    for part in 0..3 {
        let puts = (0..400).map(|number| format!(" put big/{part}{number:04000} 1"));
        shell.ok(&format!("kv txn{}", puts.collect::<String>()));
    }
    let found = shell.json("kv list big/ --count");
    assert_eq!(
        (&found["count"], &found["pages"]),
        (&json!(1200), &json!(2))
    );
    assert!(
        shell
            .exits(254, "kv txn count big/")
            .contains("a page at a time")
    );
    shell.ok("kv txn put big 1 put big0 1");
    shell.ok("kv delete --prefix big/");
    assert_eq!(shell.ok("kv list --keys"), "big\nbig0\n");
}

#[test]
fn a_command_runs_only_while_its_lock_is_held() {
    let shell = Shell::with_cluster("majority:3");
    let mut quick = Running::start(
        &shell,
        "kv lock job",
        Some("echo $CIRCLET_LOCK_TOKEN; exit 7"),
    );
    let first = quick.token();
    assert_eq!(quick.code(), Some(7));
    shell.exits(254, "kv lock job --timeout 30 -- ./no-such-program");
    shell.exits(1, "kv get job");

    let mut killed = Running::start(&shell, "kv lock job --ttl 3s", HOLD);
    let second = killed.token();
    shell.exits(1, "kv lock job --wait 0 --timeout 30 -- true");
    let mut broken = Running::start(&shell, "kv lock job", HOLD);
    killed.signal(Signal::KILL);
    assert_eq!(killed.line(), None);
    let third = broken.token();
    assert!(first < second && second < third);

    shell.ok("kv delete job");
    assert_eq!((broken.line(), broken.code()), (None, Some(2)));
    let mut stopped = Running::start(&shell, "kv lock job", HOLD);
    stopped.token();
    stopped.signal(Signal::TERM);
    assert_eq!((stopped.line(), stopped.code()), (None, Some(143)));
    shell.exits(1, "kv get job");
}

#[test]
fn a_restored_lock_expires_and_its_next_token_is_higher() {
    let (old, new) = (Shell::with_cluster("rowa:1"), Shell::with_cluster("rowa:1"));
    // Each backup raises the old cluster's epoch above the new one's.
    for name in ["first", "second", "third"] {
        old.ok(&format!("cluster backup {name}"));
    }
    let mut holder = Running::start(&old, "kv lock job --ttl 3s --value mine", HOLD);
    let mut lasting = Running::start(&old, "kv lock lasting --ttl 1h", HOLD);
    let mut rewritten = Running::start(&old, "kv lock plain --ttl 3s", HOLD);
    let token = holder.token();
    lasting.token();
    rewritten.token();
    rewritten.signal(Signal::KILL);
    old.ok("kv put plain stays");
    old.ok("cluster backup held");

    let restore = format!("cluster restore {}", old.path("held").display());
    new.ok(&restore);
    let mut next = Running::start(&new, "kv lock job", Some("echo $CIRCLET_LOCK_TOKEN"));
    assert!(next.token() > token);
    assert_eq!(next.code(), Some(0));
    assert_eq!(new.ok("kv list --keys"), "lasting\nplain\n");
    new.ok(&restore);
    eventually("it expires again", || new.feed("kv get job", b"").code == 1);
    assert_eq!(new.ok("kv list --keys"), "lasting\nplain\n");

    let empty = old.path("first");
    new.ok(&format!("cluster restore {} --overwrite", empty.display()));
    let owners = OsStr::from_bytes(circlet_node::OwnerId::all().start()).to_owned();
    eventually("no owner is left", || {
        let count = new.command("kv list --count").arg(&owners).output();
        count.unwrap().stdout == b"0\n"
    });
}

#[test]
fn a_restore_overwrites_more_than_one_transaction_may_read() {
    let shell = Shell::with_cluster("rowa:1");
    shell.ok("kv put big/0 small");
    shell.ok("cluster backup small");
    for number in 0..5 {
        let put = format!("kv put big/{number} --stdin");
        assert_eq!(shell.feed(&put, &vec![b'x'; 1 << 20]).code, 0);
    }
    shell.ok("cluster restore small --overwrite");
    assert_eq!(shell.ok("kv list"), "big/0\tsmall\n");
}

#[test]
fn a_command_ends_with_its_lock_though_nobody_reads_its_errors() {
    let shell = Shell::with_cluster("rowa:1");
    let mut command = shell.command("kv lock job --ttl 10m --timeout 30 -- sh -c");
    // The shell must not write to that pipe itself, as it would to say that `sleep` was ended.
    let fill = "yes >&2 & exec 2>/dev/null; sleep 1";
    command.arg(format!(
        "trap 'echo 2' TERM; {fill}; sleep 60 & echo 1; wait $! && echo 3"
    ));
    let mut holder = Running::spawn(command.stderr(Stdio::piped()));
    holder.token();
    shell.ok("kv delete job");
    assert_eq!(holder.line().unwrap(), "2");
}

#[test]
fn ctrl_z_does_not_leave_a_command_unwatched() {
    let shell = Shell::with_cluster("rowa:1");
    let mut command = shell.command("kv lock job --timeout 30 -- sh -c");
    command.arg("echo 1; sleep 60; echo survived");
    // The signal has no effect on a group that is orphaned, as that of the tests may be.
    let mut holder = Running::spawn(command.process_group(0));
    holder.token();
    holder.signal(Signal::TSTP);
    shell.ok("kv delete job");
    assert_eq!(holder.line(), None);
    assert_eq!(holder.code(), Some(2));
}

#[test]
fn a_command_under_nohup_outlasts_a_hangup() {
    let shell = Shell::with_cluster("rowa:1");
    let lock = shell.command("kv lock job --timeout 30 -- sh -c");
    let mut command = Command::new("nohup");
    command.arg(lock.get_program()).args(lock.get_args());
    command.arg("echo 1; sleep 2; echo 2");
    let mut holder = Running::spawn(command.current_dir(&shell.dir).stderr(Stdio::null()));
    holder.token();
    holder.signal(Signal::HUP);
    assert_eq!((holder.token(), holder.code()), (2, Some(0)));
}
