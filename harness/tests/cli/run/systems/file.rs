use super::*;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/examples/tiny-kv");

fn example(flags: &str) -> Circlet {
    let mut command = Command::new(CIRCLET);
    command.args(["run", "--json", "--rate", "100", "--system"]);
    command.arg(format!("{EXAMPLE}/tiny-kv.toml"));
    command.args(PATIENTLY.split(' ')).args(flags.split(' '));
    Circlet::start(command, &[])
}

#[test]
#[ignore = "needs Python, nftables and iproute2"]
fn the_example_is_valid_until_it_caches() {
    let mut sound = example(
        "--hosts netns --nemesis kill:one,pause,partition:one --time-limit 6 --nemesis-interval 1",
    );
    let mut caching = example("--time-limit 3 -- --cache");
    assert_eq!(faults(&sound.results(0)), "kill partition pause");
    assert_contains(
        &caching.results(1)["anomaly_types"].to_string(),
        &["stale-read"],
    );
    let client = fs::read_to_string(format!("{EXAMPLE}/client.py")).unwrap();
    assert!(client.lines().count() < 60);
}

const IDLE_NODE: &str = r#"
    node_count = 2
    [node]
    config."conf/app" = "{name} of {members} without {peers}"
    env.GREETING = "hello {number}"
    peer = "{name}"
    peer_separator = "+"
    setup = "cp conf/app {data_dir}/own.log"
    start = "echo $GREETING; touch up; exec sleep 600"
    ready = ["test", "-e", "up"]
    logs = ["{data_dir}/own.log"]
    [client]
    command = ["sh", "client.sh"]
"#;

/// Runs a client that takes every write, and does `mischief` at its fifth request.
fn with_client(mischief: &str) -> Circlet {
    let flags = "--read-fraction 0 --time-limit 3 --op-timeout 1 --convergence-timeout 1ms";
    with_client_that("[ $id = 5 ]", mischief, flags)
}

fn with_client_that(condition: &str, mischief: &str, flags: &str) -> Circlet {
    let client = format!(
        r#"while read -r line; do
            id=$((id + 1)) me=${{line##*\"src\":\"}} type=write_ok
            case $line in *'"init"'*) type=init_ok;; *'"cas"'*) type=error;; *'"read"'*) type=read_ok;; esac
            {condition} && {{ {mischief}; }}
            echo "{{\"src\":\"n\",\"dest\":\"${{me%%\"*}}\",\"body\":{{\"type\":\"$type\",\"code\":22,\"value\":null,\"in_reply_to\":$id}}}}"
        done"#
    );
    Circlet::run_with(
        &format!("--system s.toml -w register {flags}"),
        &[("s.toml", IDLE_NODE), ("client.sh", &client)],
    )
}

#[test]
fn a_client_that_hangs_or_crashes_gives_info_and_is_restarted() {
    let cases = [
        ("sleep 600", "timeout"),
        (
            "echo oops >&2; printf '{'; exit 3",
            "the client ended with exit code 3; its log ends: oops",
        ),
    ];
    for (mut run, error) in cases.map(|(mischief, error)| (with_client(mischief), error)) {
        run.child.wait().unwrap();
        assert!(!problems(&run.json("stdout")).contains(&"bad-reply"));
        let history = history(&run);
        let infos: Vec<_> = history
            .iter()
            .filter(|record| record["type"] == "info")
            .collect();
        assert!(
            infos
                .iter()
                .any(|info| info["error"].as_str().unwrap().starts_with(error)),
            "{infos:?}"
        );
        // The first four processes are the first four clients.
        let is_restarted = |record: &Value| {
            record["type"] == "ok" && record["f"] == "write" && record["process"].as_u64() > Some(4)
        };
        assert!(history.iter().any(is_restarted));
        eventually("no process", || processes_in(run.dir.path()).is_empty());

        assert_eq!(run.read("store/latest/n2.log"), "hello 2\n");
        assert_eq!(
            run.read("store/latest/n2-data-own.log"),
            "n2 of n1+n2 without n1"
        );
    }
}

#[test]
fn nobody_is_asked_at_the_address_of_a_lost_host() {
    // This client answers by itself, as would another run's node that has taken the port.
    let flags = "--concurrency 2 --time-limit 1h";
    let mut run = with_client_that("[ -e lost ]", "touch asked", flags);
    let recorded = |run: &Circlet| run.read("store/latest/history.jsonl");
    run.await_note("running register");
    eventually("a success", || recorded(&run).contains("\"ok\""));
    let mut processes = processes_in(run.dir.path()).into_iter();
    let agent = processes.find(|it| it.command.ends_with(" agent "));
    kill_process(agent.unwrap().pid, Signal::KILL).unwrap();
    run.await_note("was lost");
    fs::write(run.path("lost"), "").unwrap();
    let length = || recorded(&run).lines().count();
    let before = length();
    eventually("more operations", || length() > before + 40);
    assert_contains(&recorded(&run), &["no client: the host was lost"]);
    assert!(!run.path("asked").exists());
    run.signal(Signal::INT);
    run.child.wait().unwrap();
}

#[test]
fn a_client_that_never_works_is_blamed_and_quoted_without_waiting() {
    let (always, crash) = ("[ $type != init_ok ]", "echo KeyError >&2; exit 1");
    let cases = [
        (always, crash, "KeyError"),
        (always, "echo Traceback; exit 1", "Traceback"),
        (
            "[ $type = write_ok -o $type = error ]",
            crash,
            "every write",
        ),
    ];
    let flags = "--concurrency 2 --time-limit 1h --recovery-timeout 1h --op-timeout 1h";
    for (mut run, text) in cases.map(|it| (with_client_that(it.0, it.1, flags), it.2)) {
        let results = run.results(2);
        let problems = results["problems"].as_array().unwrap();
        let broken = problems.iter().find(|it| it["kind"] == "client-broken");
        let said = broken.unwrap()["text"].as_str().unwrap();
        assert_contains(said, &["the client is broken", text]);
    }
}

#[test]
fn a_reply_that_does_not_match_is_reported() {
    let cases = [
        ("id=4", "`in_reply_to` 5"),
        ("me=c999999", "`dest` must be"),
        ("type=txn_ok", "the `type` must be"),
        ("echo debugging", "logs belong on standard error"),
    ];
    for (mut run, text) in cases.map(|(mischief, text)| (with_client(mischief), text)) {
        let results = run.results(1);
        assert_eq!(problems(&results)[0], "bad-reply");
        assert_contains(&results["problems"].to_string(), &[text]);
    }
}

#[test]
fn a_client_that_cannot_start_is_named_before_the_workload() {
    let cases = [
        (
            "echo 'no such module' >&2; exit 1",
            "exit code 1; its log ends: no such module",
        ),
        ("sleep 600", "does it flush"),
    ];
    let start = |client| {
        Circlet::run_with(
            "--system s.toml",
            &[("s.toml", IDLE_NODE), ("client.sh", client)],
        )
    };
    for (mut run, cause) in cases.map(|(client, cause)| (start(client), cause)) {
        run.await_note(cause);
        assert!(!run.read("stderr").contains("running "));
        run.signal(Signal::INT);
        run.exits_with(2);
    }
}

#[test]
fn a_mistake_gets_its_line_and_a_hint() {
    let cases = [
        ("ready =", "redy =", 10, "expected one of `files`"),
        ("{data_dir}/own.log\"]", "{datadir}\"]", 11, "{data_dir}"),
        ("\"up\"]", "\n\"{n3.port}\"]", 10, "the nodes are n1 to n2"),
        ("\"up\"]", "\"{prot}\"]", 10, "no placeholder {prot}"),
        ("start =", "# start =", 3, "start = ["),
        ("peer = \"{name}", "peer = \"{peers}", 6, "one entry"),
        ("conf/app\"", "../app\"", 4, "within the node's folder"),
        ("[node]", "[node]\nfiles = ['gone']", 4, "cannot read"),
        ("node_count = 2", "node_count = 0", 2, "from 1 to"),
        ("node_count = 2", "version = 3", 2, "only versions 1 to 2"),
        ("node_count = 2", "workloads = ['kv']", 2, "choose from"),
        ("[\"sh\", \"client.sh\"]", "[]", 13, "a command, such as"),
        ("\"sh\", ", "", 13, "`./client.sh`"),
        ("\"sh\", \"", "\"sh ", 13, "each word"),
        ("= \"+\"", "= +", 7, ""),
    ];
    for (right, wrong, line, hint) in cases {
        let file = IDLE_NODE.replace(right, wrong);
        let refusal = Circlet::run_with("--system s.toml", &[("s.toml", &file)]).refusal();
        assert_contains(&refusal, &[&format!("s.toml, line {line}: "), hint]);
    }
}

#[test]
#[ignore = "needs Python"]
fn the_store_is_valid_through_http() {
    let runs = ["register", "range", "watch", "lock"].map(|workload| {
        let mut command = Command::new(CIRCLET);
        command.args(["run", "--json", "--workload", workload, "--system"]);
        command.arg(format!("{EXAMPLE}/../circlet-http/circlet-http.toml"));
        command.args(["--param", &format!("circlet={CIRCLET}")]);
        let flags = "--rate 30 --nemesis kill:one --nemesis-interval 1 --time-limit 4";
        command.args(PATIENTLY.split(' ')).args(flags.split(' '));
        Circlet::start(command, &[])
    });
    for mut run in runs {
        assert_eq!(faults(&run.results(0)), "kill");
    }
}
