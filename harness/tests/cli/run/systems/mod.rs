//! Systems other than Circlet's own.

mod challenges;
mod coordination;
mod etcd;
mod file;
mod maelstrom;
mod redis;
mod servers;
mod url;
mod version2;

use super::*;

/// A client must start within the time of one operation, which on a busy machine takes seconds.
const PATIENTLY: &str = "--recovery-timeout 10m --op-timeout 60";

fn history(run: &Circlet) -> Vec<Value> {
    let lines = run.read("store/latest/history.jsonl");
    let records = lines.lines().map(serde_json::from_str);
    records.collect::<Result<_, _>>().unwrap()
}

/// Every address that a TCP socket of the run's processes listens on.
fn listeners(run: &Circlet) -> Vec<String> {
    let sockets = Command::new("ss").arg("-Hltnp").output().unwrap().stdout;
    let sockets = String::from_utf8(sockets).unwrap();
    let processes = processes_in(run.dir.path());
    let is_ours = |line: &&str| {
        let mut pids = processes.iter().map(|it| it.pid.as_raw_nonzero());
        pids.any(|pid| line.contains(&format!("pid={pid},")))
    };
    let address = |line: &str| line.split_whitespace().nth(3).unwrap().into();
    sockets.lines().filter(is_ours).map(address).collect()
}

#[track_caller]
fn assert_listens_on_loopback(run: &mut Circlet, ports: usize) {
    run.await_note("running ");
    let listeners = listeners(run);
    assert_eq!(listeners.len(), ports, "{listeners:?}");
    let is_own = |address: &String| address.starts_with("127.0.0.1:2");
    assert!(listeners.iter().all(is_own), "{listeners:?}");
}

#[test]
fn a_flag_of_another_system_is_refused() {
    let refusal = Circlet::run("--system etcd --quorum majority:5").refusal();
    assert_contains(&refusal, &["--quorum does not apply", "--node-count"]);
    let refusal = Circlet::run("--node-count 5").refusal();
    assert_contains(&refusal, &["--node-count does not apply", "--quorum"]);
}

#[test]
fn a_partition_of_local_hosts_points_to_namespaces() {
    for system in ["etcd", "redis"] {
        let refusal = Circlet::run(&format!("--system {system} --nemesis partition")).refusal();
        assert_contains(&refusal, &["cannot inflict partition", "--hosts netns"]);
    }
}
