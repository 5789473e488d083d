//! `circlet bench`. These tests judge no speed.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::{CIRCLET, Circlet};

fn bench(line: &str) -> Circlet {
    let mut command = Command::new(CIRCLET);
    command
        .args(["bench", "--json", "--warm-up", "0"])
        .args(line.split_whitespace());
    Circlet::start(command, &[])
}

fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is no number"))
}

fn file(results: &Value, name: &str) -> String {
    std::fs::read_to_string(Path::new(results["dir"].as_str().unwrap()).join(name)).unwrap()
}

#[test]
fn a_sweep_measures_every_system_and_plots_them() {
    let mut run = bench(
        "--system circlet,echo --quorum rowa:3 --lease 2s --preset ycsb-a --keys 50 --keys-per-txn 2 --concurrency 4 --time-limit 2",
    );
    let results = run.results(0);
    let [store, echo] = &results["runs"].as_array().unwrap()[..] else {
        panic!("{results}");
    };
    assert_eq!(
        (&results["ops_per_s"], &echo["system"]),
        (&store["ops_per_s"], &"echo".into())
    );
    for results in [store, echo] {
        assert_eq!(
            number(&results["ops_per_s"]) * 2.0,
            number(&results["ok_count"])
        );
        for kind in ["read", "write"] {
            let at = |name| number(&results[kind][name]);
            assert!(
                0.0 < at("p50_us") && at("p50_us") <= at("p99_us") && at("p99_us") <= at("p999_us")
            );
            assert!(file(results, "latency.hlog").contains(&format!("Tag={kind},")));
            let total = format!(" {}]\n", results[kind]["count"]);
            assert!(file(results, &format!("{kind}.hgrm")).ends_with(&total));
        }
        assert!(file(results, "report.html").contains("<svg"));
    }
    assert_eq!(store["settings"]["lease"], "2s");
    let nodes = store["nodes"].as_array().unwrap();
    let sum = |name| nodes.iter().map(|node| number(&node[name])).sum::<f64>();
    assert!(sum("cpu") > 0.0 && sum("peak_memory_bytes") > 3e6 && sum("read_share") > 0.0);
    assert!(file(echo, "sweep.svg").contains("circlet rowa:3, reads"));
}

/// Each write of one of two keys reaches three of six watchers.
fn ranges_are_read_and_watchers_notice_writes(system: &str) {
    let load = "--keys 2 --range-size 2 --read-fraction 0.5 --concurrency 3 --rate 50";
    let line = format!("{system} {load} --watchers 6 --connections 3 --time-limit 2");
    let results = bench(&line).results(0);
    assert_eq!(results["connections"], 3);
    assert!(number(&results["read"]["count"]) > 0.0);
    let (notices, writes) = (&results["notice"]["count"], &results["write"]["count"]);
    let most = 3.0 * (number(writes) + number(&results["error_count"]));
    assert!((1.0..=most).contains(&number(notices)), "{results}");
}

#[test]
fn the_stores_ranges_and_watchers_are_measured() {
    ranges_are_read_and_watchers_notice_writes("--quorum majority:3 --lease 2s");
}

#[test]
#[ignore = "needs etcd"]
fn etcds_ranges_and_watchers_are_measured() {
    ranges_are_read_and_watchers_notice_writes("--system etcd");
}

#[test]
fn an_open_loop_charges_a_stall_to_all_that_it_holds_up() {
    let mut run = bench(
        "--quorum rowa:3 --read-fraction 0 --keys 20 --rate 100 --concurrency 1 --kill-after 0 --time-limit 4",
    );
    let results = run.results(0);
    assert!(number(&results["view_changes"]) >= 1.0);
    assert!(results["nodes"][0]["cpu"].is_null());
    // A closed loop would have one slow write, and hundreds of quick ones.
    assert!(number(&results["write"]["p90_us"]) > 50_000.0, "{results}");
    assert!(number(&results["ok_count"]) <= 401.0);
}

#[test]
fn bad_flags_are_refused_by_name() {
    for (line, words) in [
        ("--read-fraction 1.5", "--read-fraction"),
        ("--keys 0", "--keys"),
        ("--keys 3 --keys-per-txn 4", "from 1 to 3"),
        ("--value-size 2000000", "--value-size"),
        ("--rate 0", "--rate"),
        ("--rate NaN", "--rate"),
        ("--time-limit 0", "--time-limit"),
        ("--kill-after 10", "--kill-after"),
        ("--system etcd --quorum rowa:3", "--quorum applies only"),
        ("--range-size 1001", "--range-size must be"),
        ("--watchers 1 --value-size 7", "--watchers needs"),
        ("--lease 1ms", "lease must be between"),
        ("--system etcd --lease 1s", "--lease applies only"),
        ("--client none.toml", "none.toml"),
    ] {
        let refusal = bench(line).refusal();
        assert!(refusal.contains(words), "{line}: {refusal}");
    }
}

#[test]
#[ignore = "needs etcd"]
fn etcd_is_measured_and_names_its_version() {
    let mut run =
        bench("--system etcd --read-fraction 0.5 --keys 200 --concurrency 4 --time-limit 2");
    let results = run.results(0);
    assert!(
        results["settings"]["version"]
            .as_str()
            .unwrap()
            .starts_with("3.")
    );
    assert_eq!(results["settings"]["reads"], "linearizable");
    assert!(number(&results["read"]["count"]) > 0.0 && number(&results["write"]["count"]) > 0.0);
}

#[test]
#[ignore = "needs etcd"]
fn etcd_over_its_quota_gives_no_figures() {
    let line = "bench --system etcd --read-fraction 0.5 --keys 2 --value-size 100000 --concurrency 2 --time-limit 1h";
    let mut command = Command::new(CIRCLET);
    command.args(line.split(' '));
    command.env("ETCD_QUOTA_BACKEND_BYTES", "2000000");
    let mut run = Circlet::start(command, &[]);
    run.exits_with(254);
    assert!(run.read("stderr").contains("database space exceeded"));
    assert_eq!(run.read("stdout"), "");
}

#[test]
#[ignore = "needs etcd"]
fn all_clients_leave_a_killed_member_of_etcd() {
    // No client has a second turn, so each must learn of the death from the others.
    let mut run = bench(
        "--system etcd --read-fraction 0 --keys 20 --rate 20 --concurrency 200 --kill-after 0 --time-limit 7",
    );
    let results = run.results(0);
    assert!(
        number(&results["view_changes"]) >= 1.0 && number(&results["ok_count"]) > 10.0,
        "{results}"
    );
}
