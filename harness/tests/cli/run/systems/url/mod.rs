//! `--url`, on servers that the tests start.

mod mariadb;
mod postgres;
mod relay;
mod server;

use self::server::Server;
use super::*;

const PASSWORD: &str = "s3cr3t/w0rd";
const ESCAPED_PASSWORD: &str = "s3cr3t%2Fw0rd";
const WORKLOADS: [&str; 7] = [
    "list-append",
    "rw-register",
    "bank",
    "set",
    "register",
    "long-fork",
    "range",
];

/// A short run, as fast as it can go and on few keys, so that transactions overlap.
fn command(url: &str, line: &str) -> Command {
    let mut command = Command::new(CIRCLET);
    command.args([
        "run",
        "--json",
        "--url",
        url,
        "--op-timeout",
        "60",
        "--key-count",
        "3",
    ]);
    if !line.contains("--time-limit") {
        command.args(["--time-limit", "0.4"]);
    }
    for name in ["PGPASSWORD", "PGSSLMODE", "PGSSLROOTCERT", "MYSQL_PWD"] {
        command.env(name, "");
    }
    command.env("HOME", "/nonexistent");
    command.args(line.split_whitespace());
    command
}

fn run(url: &str, line: &str) -> Circlet {
    Circlet::start(command(url, line), &[])
}

/// The first run whose results have what no schedule can force.
fn first_with(url: &str, line: &str, has_it: impl Fn(&Value) -> bool) -> (Circlet, Value) {
    let found = (1..=10).find_map(|seconds| {
        let mut run = run(url, &format!("{line} --time-limit {seconds}"));
        run.child.wait().unwrap();
        let results = serde_json::from_str(&run.read("stdout"));
        let results = results.unwrap_or_else(|_| panic!("{}", run.read("stderr")));
        has_it(&results).then_some((run, results))
    });
    found.unwrap_or_else(|| panic!("none of ten runs of `{line}` has it"))
}

#[track_caller]
fn assert_finds(url: &str, line: &str, anomaly: &str) -> Circlet {
    let has_it = |results: &Value| results["anomaly_types"].to_string().contains(anomaly);
    let (mut run, _) = first_with(url, line, has_it);
    run.exits_with(1);
    run
}

#[track_caller]
fn assert_valid_at(url: &str, line: &str, level: &str) {
    let mut run = run(url, line);
    run.results(0);
    assert_contains(
        &run.read("stderr"),
        &[&format!("the check is at {level}, the default")],
    );
    assert_eq!(
        run.json("store/latest/test.json")["consistency_models"][0],
        level
    );
}

/// The seeds give, between them, every way to write and to find a row.
fn assert_every_workload_is_valid(url: &str, line: &str) {
    for (workload, seed) in WORKLOADS.into_iter().zip([6, 7].into_iter().cycle()) {
        run(url, &format!("{line} -w {workload} --seed {seed}")).results(0);
    }
}

/// Had such a commit been called failed, or been tried again, later reads would show it.
fn assert_an_unanswered_commit_is_info(server: &Server, url_at: impl Fn(u16) -> String) {
    let relay = relay::Relay::losing_answers_to_commits(server.port);
    let is_settled = |results: &Value| results["valid"] == false || results["info_count"] != 0;
    let has_enough = |results: &Value| is_settled(results) && results["valid"] != "unknown";
    let (mut run, _) = first_with(&url_at(relay.port), "", has_enough);
    run.exits_with(0);
}

/// Whether a URL lets a run in. If so, it is refused only later, for its workload.
#[track_caller]
fn assert_login(url: &str, expected: Result<(), &str>) {
    let refusal = run(url, "-w counter").refusal();
    assert_contains(
        &refusal,
        &[expected.err().unwrap_or("has no workload counter")],
    );
    assert!(!refusal.contains("s3cr3t"), "{refusal}");
}

#[track_caller]
fn assert_valid_without_a_trace_of_the_password(command: Command) {
    let mut run = Circlet::start(command, &[]);
    let results = run.results(0);
    assert_contains(results["command"].as_str().unwrap(), &["--url", "://app@"]);
    assert!(run.path("store/latest/report.html").exists());
    let mut grep = Command::new("grep");
    let found = grep
        .args(["-rl", "s3cr3t"])
        .arg(run.dir.path())
        .output()
        .unwrap();
    assert_eq!(found.status.code(), Some(1), "{found:?}");
}

#[test]
fn a_mistake_is_refused_without_the_password() {
    let url = "postgres://app:s3cr3t@127.0.0.1:1/db";
    for (line, cause) in [
        (
            format!("--url {url}?sslmod=require"),
            "--url number 1: parameter 1",
        ),
        (
            format!("--url {url} --url=mysql://app:s3cr3t/@127.0.0.1/db"),
            "--url number 2",
        ),
        (
            format!("--url {url} --url mysql://127.0.0.1:1/db"),
            "all postgres://",
        ),
        (
            format!("--url {url}?sslrootcert=none.pem"),
            "cannot read none.pem",
        ),
        (
            format!("--url {url} --node-count 3"),
            "does not apply to --url",
        ),
        (format!("--system {url}"), "after --url"),
        (url.into(), "unexpected argument 'postgres://...'"),
        (format!("--hosts {url}"), "no file postgres://..."),
        (format!("--isolation={url}"), "invalid value"),
        (format!("-c {url}?options=a,b"), "invalid value"),
        (
            "mysql://127.0.0.1:1/db?password=s3cr3t".into(),
            "unexpected argument",
        ),
        (
            "--isolation serializable".into(),
            "--isolation does not apply",
        ),
    ] {
        let refusal = Circlet::run(&line).refusal();
        assert_contains(&refusal, &[cause]);
        assert!(!refusal.contains("s3cr3t"), "{refusal}");
    }
}
