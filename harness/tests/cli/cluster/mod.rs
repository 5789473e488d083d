//! `circlet cluster` and `circlet kv`, as an operator runs them.

mod coordination;
mod salvage;
mod upgrade;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::run::assert_contains;

/// A working folder, perhaps with a `circlet cluster up` in it.
struct Shell {
    dir: TempDir,
    up: Option<Child>,
}

#[derive(Debug)]
struct Ran {
    code: i32,
    out: Vec<u8>,
    err: String,
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed().as_secs() < 60, "waited in vain: {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

impl Shell {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        Self { dir, up: None }
    }

    fn with_cluster(spec: &str) -> Self {
        let mut shell = Self::new();
        shell.up(&format!("--quorum {spec}"));
        shell
    }

    /// One whose writes go on with a single copy.
    fn with_reckless_cluster(spec: &str) -> Self {
        let mut shell = Self::with_cluster(spec);
        shell.down(Signal::TERM);
        for entry in fs::read_dir(shell.path("circlet-cluster")).unwrap() {
            let file = entry.unwrap().path().join("node.toml");
            if let Ok(text) = fs::read_to_string(&file) {
                fs::write(file, text.replace("min_copies = 2", "min_copies = 1")).unwrap();
            }
        }
        shell.up("");
        shell
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_circlet"));
        command.current_dir(&self.dir).args(line.split_whitespace());
        if line.starts_with("kv") && !line.contains("--timeout") {
            command.args(["--timeout", "30"]);
        }
        command
    }

    fn up(&mut self, flags: &str) {
        let log = File::create(self.path("up.log")).unwrap();
        let mut command = self.command(&format!("cluster up {flags}"));
        command.stdout(log.try_clone().unwrap()).stderr(log);
        self.up = Some(command.spawn().unwrap());
        eventually("it is up", || self.read("up.log").contains("ready: "));
    }

    fn down(&mut self, signal: Signal) -> Option<i32> {
        let mut up = self.up.take()?;
        kill_process(Pid::from_child(&up), signal).unwrap();
        up.wait().unwrap().code()
    }

    fn kill(&self, node: &str) {
        let log = self.read("up.log");
        let (_, rest) = log
            .rsplit_once(&format!("started {node} as process "))
            .unwrap();
        let pid = Pid::from_raw(rest.lines().next().unwrap().parse().unwrap());
        kill_process(pid.unwrap(), Signal::KILL).unwrap();
    }

    fn feed(&self, line: &str, input: &[u8]) -> Ran {
        let mut command = self.command(line);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
        let _ = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        Ran {
            code: output.status.code().unwrap(),
            out: output.stdout,
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Gives standard output, and then standard error if the code is not 0.
    #[track_caller]
    fn exits(&self, code: i32, line: &str) -> String {
        let ran = self.feed(line, b"");
        assert_eq!(ran.code, code, "{line}: {}", ran.err);
        String::from_utf8(ran.out).unwrap() + if code == 0 { "" } else { &ran.err }
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        self.exits(0, line)
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.feed(&format!("{line} --json"), b"").out).unwrap()
    }

    fn await_readers(&self, readers: Value) {
        eventually("the view settles", || {
            let status = self.json("cluster status");
            let nodes = status["nodes"].as_array().unwrap().iter();
            let serving = nodes.filter(|node| node["state"] == "serving");
            status["readers"] == readers && serving.count() == readers.as_array().unwrap().len()
        });
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.down(Signal::TERM);
    }
}

#[test]
fn kv_runs_transactions_on_a_cluster_that_keeps_its_data() {
    let mut shell = Shell::new();
    assert!(shell.exits(254, "kv get a").contains("circlet cluster up"));
    shell.up("--quorum rowa:1");
    assert!(shell.exits(254, "cluster up").contains("already up"));
    shell.exits(1, "kv get a");
    shell.ok("kv put a -5");
    assert_contains(
        &shell.ok("cluster status"),
        &["warning  writes have one copy"],
    );
    assert_eq!(shell.json("cluster status")["one_copy"], true);
    assert!(shell.exits(1, "kv cas a 4 5").starts_with("-5\n"));
    shell.ok("kv cas a -5 30");
    shell.exits(1, "kv cas a --absent 1");
    shell.exits(254, "kv cas a 1");
    let found = shell.json("kv get a");
    let version = found["reads"][0]["version"].as_str().unwrap();
    shell.ok(&format!("kv cas a --version {version} 15"));
    shell.exits(1, &format!("kv cas a --version {version} 0"));
    let transfer = "kv txn if at-least a 10 then add a -10 add b 10 get b else get a";
    assert_eq!(shell.ok(transfer), "10\n");
    assert!(shell.exits(1, transfer).starts_with("5\n"));
    shell.ok("kv delete b");
    assert!(shell.exits(1, "kv get b a").starts_with("\n5\n"));

    assert_eq!(shell.feed("kv put blob --stdin", b"\xff\0\n").code, 0);
    assert_eq!(shell.feed("kv get blob --raw", b"").out, b"\xff\0\n");
    assert_eq!(
        shell.json("kv get blob")["reads"][0]["value"],
        json!([255, 0, 10])
    );
    assert_eq!(shell.feed("kv put blob --stdin", &[0; 2 << 20]).code, 254);
    assert!(
        shell
            .exits(254, "kv txn add blob 1")
            .contains("not a decimal integer")
    );

    // The node must not outlive even a killed `up`.
    shell.down(Signal::KILL);
    let stopped = || {
        shell
            .read("circlet-cluster/n1/node.log")
            .contains("stopped")
    };
    eventually("the node stops", stopped);
    assert!(
        shell
            .exits(2, "cluster status --timeout 0.2")
            .contains("no node answers")
    );
    assert!(
        shell
            .exits(254, "cluster up --quorum rowa:2")
            .contains("reconfigure")
    );
    shell.up("");
    assert_eq!(shell.ok("kv get a"), "5\n");
    assert_eq!(shell.down(Signal::INT), Some(0));
}

#[test]
fn init_writes_private_keys_and_overwrites_nothing() {
    let shell = Shell::new();
    let init = "cluster init --quorum majority:3 db1.example [2001:db8::2]:7000";
    assert!(shell.exits(254, init).contains("has 3 nodes"));
    assert!(
        shell
            .exits(254, &format!("{init} db1.example"))
            .contains("both at")
    );
    assert!(
        shell
            .exits(254, &format!("{init} c --lease 1ms"))
            .contains("lease must")
    );
    shell.ok(&format!("{init} 192.0.2.3"));
    let config = shell.read("circlet-cluster/n2/node.toml");
    assert!(config.contains(r#"listen = "[2001:db8::2]:7000""#));
    assert!(config.contains("min_copies = 2"));
    assert!(config.contains(r#"n1 = "db1.example:7400""#));

    let first = shell.read("circlet-cluster/n2/identity.pem");
    assert!(
        shell
            .exits(254, &format!("{init} c"))
            .contains("nothing is overwritten")
    );
    assert_eq!(shell.read("circlet-cluster/n2/identity.pem"), first);
    assert!(shell.exits(254, "cluster up").contains("other machines"));
    shell.exits(254, "cluster issue n4");
    shell.exits(254, "cluster issue ../elsewhere");
    shell.ok("cluster issue n2 billing");
    assert_ne!(shell.read("circlet-cluster/n2/identity.pem"), first);
    shell.ok("node --config circlet-cluster/n2/node.toml --init");

    for holder in ["n1", "n2", "admin", "client", "billing"] {
        for secret in ["authority.pem".into(), format!("{holder}/identity.pem")] {
            let found = fs::metadata(shell.path("circlet-cluster").join(secret)).unwrap();
            assert_eq!(found.permissions().mode() & 0o777, 0o600);
        }
    }
}

#[test]
fn a_cluster_grows_is_rebuilt_and_shrinks() {
    let mut shell = Shell::with_cluster("rowa:2");
    shell.ok("kv put a 1");
    assert!(
        shell
            .exits(254, "cluster reconfigure --remove n1")
            .contains("has 2 nodes")
    );
    shell.exits(2, "cluster reconfigure --quorum majority:3 --time-limit 0");
    for _ in 0..2 {
        shell.ok("cluster reconfigure --quorum majority:3");
    }
    shell.await_readers(json!(["n1", "n2", "n3"]));
    shell.ok("cluster replace n1");
    shell.await_readers(json!(["n1", "n2", "n3"]));
    shell.kill("n2");
    shell.await_readers(json!(["n1", "n3"]));
    assert!(
        shell
            .exits(254, "cluster replace n3")
            .contains("without n3")
    );
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    drop(socket);
    shell.ok(&format!("cluster replace n2 --address {address}"));
    for _ in 0..2 {
        shell.ok("cluster reconfigure --quorum rowa:2 --remove n1");
    }
    shell.down(Signal::TERM);
    shell.up("");
    assert!(shell.read("up.log").contains("ready: rowa:2 on {n2,n3}"));
    assert_eq!(shell.ok("kv get a"), "1\n");

    // Its files ask for two copies.
    shell.ok("cluster reconfigure --quorum rowa:1");
    assert_eq!(shell.ok("kv txn add a 1 get a"), "2\n");
    assert_eq!(shell.json("cluster status")["one_copy"], true);
}

#[test]
fn fence_explains_and_asks_first() {
    let shell = Shell::with_reckless_cluster("rowa:2");
    shell.ok("kv put a 1");
    assert!(
        shell
            .exits(254, "cluster fence n1 --yes")
            .contains("not dead")
    );
    shell.kill("n1");
    eventually("n1 is missed", || {
        let why = &shell.json("cluster status --timeout 0.5")["why_no_writes"];
        why.as_str()
            .is_some_and(|why| why.contains("cluster fence"))
    });
    let declined = shell.feed("cluster fence n1", b"no\n");
    assert!(declined.code == 254 && declined.err.contains("lost for good"));
    let as_client = "cluster fence n1 --yes --client circlet-cluster/client/client.toml";
    assert!(
        shell
            .exits(254, as_client)
            .contains("only an administrator")
    );
    assert_eq!(shell.feed("cluster fence n1", b"yes\n").code, 0);
    assert_eq!(shell.ok("kv txn add a 1 get a"), "2\n");
    assert_eq!(shell.json("cluster status --timeout 1")["one_copy"], true);
}

#[test]
fn writes_stop_before_they_have_one_copy() {
    let shell = Shell::with_cluster("rowa:2");
    shell.ok("kv put a 1");
    assert_eq!(shell.json("cluster status")["warnings"], json!([]));
    shell.kill("n2");
    eventually("n2 is dropped", || {
        shell.json("cluster status --timeout 1")["members"] == json!(["n1"])
    });
    assert_eq!(shell.ok("kv get a"), "1\n");
    let refusal = shell.exits(255, "kv put a 2");
    assert_contains(&refusal, &["{n2}", "min_copies"]);
}

#[test]
fn every_refusal_of_a_stuck_cluster_names_the_way_out() {
    let shell = Shell::with_cluster("majority:3");
    ["n2", "n3"].into_iter().for_each(|node| shell.kill(node));
    eventually("they are missed", || {
        shell.json("cluster status --timeout 1")["nodes"][0]["reachable"] == json!(["n1"])
    });
    let commands = [
        (1, "cluster status --timeout 2"),
        (254, "cluster fence n2 n3 --yes --timeout 2"),
        (255, "cluster replace n2"),
        (255, "cluster backup file --timeout 2"),
        (2, "cluster reconfigure --quorum rowa:1 --time-limit 1"),
        (255, "kv get a --timeout 2"),
    ];
    std::thread::scope(|scope| {
        for (code, line) in commands {
            let shell = &shell;
            scope.spawn(move || {
                let said = shell.exits(code, line);
                assert_contains(
                    &said,
                    &["Bring back {n2,n3}", "would do", "cluster salvage"],
                );
                assert!(!said.contains("`circlet cluster fence"), "{said}");
            });
        }
    });
}

#[test]
fn a_backup_restores_into_another_cluster() {
    let (old, new) = (Shell::with_cluster("rowa:1"), Shell::with_cluster("rowa:2"));
    for batch in 0..3 {
        let puts: String = (0..900)
            .map(|key| format!(" put {batch}-{key} {key}"))
            .collect();
        old.ok(&format!("kv txn{puts}"));
    }
    old.ok("kv delete 1-5");
    assert_eq!(old.feed("kv put large --stdin", &[7; 1 << 20]).code, 0);
    let file = new.path("data.backup");
    let backup = format!("cluster backup {}", file.display());
    let saved = old.json(&backup);
    assert_eq!(saved["keys"], 2700);
    assert!(old.exits(254, &backup).contains("it exists"));
    assert_eq!(new.json("cluster restore data.backup --check"), saved);

    let mut damaged = fs::read(&file).unwrap();
    *damaged.iter_mut().rev().nth(100).unwrap() ^= 1;
    fs::write(new.path("damaged"), damaged).unwrap();
    assert!(
        new.exits(254, "cluster restore damaged")
            .contains("checksum")
    );
    new.exits(1, "kv get 0-0");

    // As after a restore that was interrupted.
    new.ok("kv put 0-1 1");
    new.ok("cluster restore data.backup");
    new.ok("kv txn put extra 1 put 2-7 changed delete 0-0");
    assert!(
        new.exits(254, "cluster restore data.backup")
            .contains("\"2-7\"")
    );
    new.exits(1, "kv get 0-0");
    new.ok("cluster restore data.backup --overwrite");
    assert_eq!(new.ok("kv get 0-0 2-7 2-899"), "0\n7\n899\n");
    new.exits(1, "kv get extra");
    let again = new.json("cluster backup again");
    assert_eq!(
        [&again["keys"], &again["bytes"]],
        [&saved["keys"], &saved["bytes"]]
    );
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Shell::new().ok(&format!("completions {shell}"));
        assert!(script.contains("reconfigure") && script.contains("min-copies"));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_is_reached_from_outside_though_its_own_name_means_loopback_to_it() {
    let shell = Shell::new();
    shell.ok("cluster init --quorum rowa:1 db1.example");
    fs::write(shell.path("hosts"), "127.0.1.1 db1.example\n").unwrap();
    let script = "ip link set lo up; ip address add 192.0.2.1/32 dev lo
        mount --bind hosts /etc/hosts
        $0 node --config circlet-cluster/n1/node.toml --init
        $0 node --config circlet-cluster/n1/node.toml & trap \"kill $!\" EXIT
        $0 kv put a 1 --timeout 30
        sed -i s/db1.example/192.0.2.1/ circlet-cluster/client/client.toml
        $0 kv get a --timeout 30";
    let mut unshare = Command::new("unshare");
    unshare.args(["--net", "--mount", "sh", "-ec", script]);
    unshare.arg(env!("CARGO_BIN_EXE_circlet"));
    let output = unshare.current_dir(&shell.dir).output().unwrap();
    assert_eq!(output.stdout, b"1\n", "{output:?}");
}

#[test]
fn status_names_the_running_nodes_that_have_lost_their_disks() {
    let mut shell = Shell::with_cluster("majority:3");
    shell.down(Signal::TERM);
    for node in ["n2", "n3"] {
        fs::remove_dir_all(shell.path(&format!("circlet-cluster/{node}/data"))).unwrap();
    }
    let mut up = shell.command("cluster up");
    shell.up = Some(up.stderr(Stdio::null()).spawn().unwrap());
    eventually("it says so", || {
        let why = shell.json("cluster status")["why_no_writes"].to_string();
        why.contains("{n2,n3} have lost their disks") && why.contains("cluster salvage")
    });
}
