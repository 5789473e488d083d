use super::*;

#[test]
#[ignore = "needs etcd, nftables and iproute2"]
fn it_is_valid_under_kill_pause_and_partition() {
    let faulty = "--system etcd --hosts netns --nemesis kill,pause,partition --time-limit 6 --nemesis-interval 1";
    let runs = ["register", "list-append --tls"]
        .map(|workload| Circlet::run(&format!("{faulty} --workload {workload}")));
    for mut run in runs {
        assert_eq!(faults(&run.results(0)), "kill partition pause");
    }
}

#[test]
#[ignore = "needs etcd, nftables and iproute2"]
fn serializable_reads_are_stale_under_a_partition() {
    let schedule = "time_limit = 5\nfault = [\
        {at = 1, kind = 'partition', cut = [['n1'], ['n2', 'n3']], must_commit = true}]";
    let mut run = Circlet::run_with(
        "--system etcd --serializable-reads --hosts netns -w register --concurrency 10n --op-timeout 1 --schedule s.toml",
        &[("s.toml", schedule)],
    );
    let results = run.results(1);
    assert_contains(&results["anomaly_types"].to_string(), &["stale-read"]);
    assert_eq!(problems(&results), [""; 0]);
}

#[test]
#[ignore = "needs etcd"]
fn it_is_valid_through_a_rolling_restart() {
    let mut run = Circlet::run("--system etcd -w register --nemesis restart:all --time-limit 3");
    assert_eq!(faults(&run.results(0)), "restart");
}

#[test]
#[ignore = "needs etcd"]
fn a_bank_beyond_its_limit_is_refused_without_waiting_for_recovery() {
    let line = "--system etcd --node-count 1 -w bank --key-count 129 --recovery-timeout 1h";
    let refusal = Circlet::run(line).refusal();
    assert_contains(&refusal, &["beyond the system's limits", "--max-txn-ops"]);
}

#[test]
#[ignore = "needs etcd"]
fn one_member_leads() {
    let mut run = Circlet::run("--system etcd -w register --nemesis kill:primaries --time-limit 3");
    assert_eq!(faults(&run.results(0)), "kill");
    let kill = history(&run)
        .into_iter()
        .find(|it| it["f"] == "kill")
        .unwrap();
    let log = run.read(&format!(
        "store/latest/{}.log",
        kill["value"][0].as_str().unwrap()
    ));
    assert_contains(&log, &["became leader"]);
}

#[test]
#[ignore = "needs etcd and iproute2"]
fn it_listens_only_on_its_own_ports_and_keeps_a_bank() {
    let mut run = Circlet::run("--system etcd --node-count 1 -w bank --time-limit 600");
    assert_listens_on_loopback(&mut run, 2);
    eventually("transfers", || {
        run.read("store/latest/history.jsonl").lines().count() > 400
    });
    run.signal(Signal::INT);
    run.exits_with(0);
}

#[test]
#[ignore = "needs etcd"]
fn its_ranges_watches_and_locks_are_valid() {
    let line = format!("--system etcd --node-count 1 --time-limit 2 {PATIENTLY}");
    let runs = ["range", "watch", "lock"].map(|it| Circlet::run(&format!("{line} -w {it}")));
    for mut run in runs {
        run.results(0);
    }
}
