use std::fs;
use std::process::Command;

use circlet_nemesis::{Ring, Schedule};
use rustix::process::{Signal, kill_process};
use serde_json::Value;

use super::*;

const PAUSE_FOR_EVER: (&str, &str) = (
    "s.toml",
    "time_limit = 600\nfault = [{at = 1, kind = 'pause', nodes = ['n3']}]",
);

#[test]
fn two_runs_share_the_machine_and_each_leaves_its_folder() {
    let mut other =
        Circlet::run("--workload register --quorum majority:3 --nemesis kill:all --time-limit 3");
    let mut run =
        Circlet::run("--nemesis kill,pause,partition --time-limit 6 --nemesis-interval 1 --seed 1");
    assert_eq!(faults(&other.results(0)), "kill");
    let results = run.results(0);
    assert_eq!(
        (&results["valid"], faults(&results).as_str()),
        (&Value::Bool(true), "kill partition pause")
    );
    assert_eq!(run.json("store/latest/results.json"), results);
    assert_eq!(
        run.path("store/latest").canonicalize().unwrap(),
        Path::new(results["dir"].as_str().unwrap())
    );
    assert!(processes_in(run.dir.path()).is_empty());
    assert_eq!(fs::read_dir(run.path("store/.work")).unwrap().count(), 0);

    let history = run.read("store/latest/history.jsonl");
    let records: Vec<Value> = history
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let oks: Vec<_> = records
        .iter()
        .filter(|record| record["type"] == "ok")
        .collect();
    assert_eq!(results["ok_count"], oks.len());
    assert!((1..=6).all(|node| oks.iter().any(|ok| ok["node"] == format!("n{node}"))));
    assert!(records.is_sorted_by_key(|record| record["time"].as_u64()));
    for f in [
        "kill",
        "start",
        "pause",
        "resume",
        "start-partition",
        "stop-partition",
    ] {
        assert!(
            records
                .iter()
                .any(|record| record["process"] == "nemesis" && record["f"] == f),
            "{f}"
        );
    }
    assert_eq!(
        run.read("store/latest/history.edn").lines().count(),
        records.len()
    );
    assert_contains(
        &run.read("store/latest/latency.hlog"),
        &["Tag=read", "Tag=write"],
    );
    assert_contains(
        &run.read("store/latest/report.html"),
        &["Valid: no anomaly", "Writes unavailable", "Share of reads"],
    );
    assert_contains(&run.read("store/latest/n6.log"), &["\"view\""]);
    assert!(
        run.json("store/latest/test.json")["command"]
            .as_str()
            .unwrap()
            .ends_with("--seed 1")
    );
    let views = &run.json("store/latest/timeline.json")["views"];
    assert!(
        views
            .as_array()
            .unwrap()
            .iter()
            .any(|view| view["members"].as_array().unwrap().len() == 6)
    );
}

#[test]
fn all_means_every_fault_that_local_hosts_have_and_the_schedule_can_be_replayed() {
    let mut run = Circlet::run("--quorum majority:3 --nemesis all --time-limit 4 --seed 2");
    let expected = "bitflip delay duplicate flap jitter kill loss partition pause reconfigure reorder replace restart truncate wipe";
    let mut expected: Vec<_> = expected.split(' ').collect();
    let struck = faults(&run.results(0));
    if !run.read("stderr").contains("a simulated disk needs FUSE") {
        expected.extend(["disk-full", "power-cut", "slow-disk", "sync-error"]);
        expected.sort();
    }
    assert_eq!(struck, expected.join(" "));
    assert_contains(
        &run.read("stderr"),
        &["`all` leaves out clock-bump, clock-strobe: "],
    );

    let schedule = run.read("store/latest/schedule.toml");
    let mut replay = Circlet::run_with(
        "--quorum majority:3 --schedule s.toml",
        &[("s.toml", &schedule)],
    );
    replay.exits_with(0);
    let inflicted = |run: &Circlet| {
        let timeline = run.json("store/latest/timeline.json");
        timeline["faults"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["fault"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(inflicted(&replay), inflicted(&run));
}

#[test]
fn every_other_workload_is_valid_when_all_nodes_are_killed() {
    let runs = ["rw-register", "bank", "set", "counter", "long-fork"].map(|workload| {
        Circlet::run(&format!(
            "--workload {workload} --quorum majority:3 --nemesis kill:all --time-limit 3 --concurrency 3"
        ))
    });
    for mut run in runs {
        assert_eq!(faults(&run.results(0)), "kill");
    }
}

#[test]
fn a_delay_matrix_slows_every_write() {
    let delays = (
        "d.toml",
        "[regions]\nall = ['n1', 'n2', 'n3']\n[delays]\nall = {all = '20ms'}",
    );
    let results = Circlet::run_with(
        "--quorum rowa:3 --delays d.toml --time-limit 2 --key-count 100",
        &[delays],
    )
    .results(0);
    assert!(results["write"]["p50_us"].as_u64().unwrap() >= 40_000);
}

#[test]
fn the_examples_fit_their_clusters() {
    let read = |name, nodes| {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../docs/examples")
            .join(name);
        Schedule::from_toml(&fs::read_to_string(path).unwrap(), &Ring::flat(1..=nodes)).unwrap()
    };
    assert_eq!(read("kill-14-of-16.toml", 16).episodes.len(), 14);
    assert_eq!(read("regions.toml", 6).delays.iter().count(), 24);
}

#[test]
fn nothing_outlives_a_harness_that_is_stopped_and_killed_while_a_node_is_paused() {
    let mut run = Circlet::run_with("--quorum majority:3 --schedule s.toml", &[PAUSE_FOR_EVER]);
    run.await_note("pause: n3");
    eventually("a stopped node", || {
        processes_in(run.dir.path())
            .iter()
            .any(|process| process.is_stopped)
    });
    eventually("a history on disk", || {
        run.read("store/latest/history.jsonl").contains("\"ok\"")
    });
    run.signal(Signal::STOP);
    run.signal(Signal::KILL);
    eventually("no process", || processes_in(run.dir.path()).is_empty());
    assert_eq!(fs::read_dir(run.path("store/.work")).unwrap().count(), 0);
}

#[test]
fn nodes_die_with_their_agent_and_clean_removes_their_data() {
    let mut run = Circlet::run_with("--quorum majority:3 --schedule s.toml", &[PAUSE_FOR_EVER]);
    run.await_note("pause: n3");
    let clean = |run: &Circlet| {
        let output = Command::new(CIRCLET)
            .arg("clean")
            .current_dir(&run.dir)
            .output()
            .unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    assert_contains(&clean(&run), &["still running"]);

    let agent = processes_in(run.dir.path())
        .into_iter()
        .find(|process| process.command.ends_with(" agent "));
    kill_process(agent.unwrap().pid, Signal::KILL).unwrap();
    run.await_note("was lost");
    run.signal(Signal::INT);
    assert!(problems(&run.results(2)).contains(&"host-lost"));
    eventually("no process", || processes_in(run.dir.path()).is_empty());
    assert_contains(&clean(&run), &["removed"]);
    assert_eq!(fs::read_dir(run.path("store/.work")).unwrap().count(), 0);
}

#[test]
fn ctrl_c_heals_and_gives_a_verdict() {
    let mut run = Circlet::run_with("--quorum majority:3 --schedule s.toml", &[PAUSE_FOR_EVER]);
    run.await_note("pause: n3");
    eventually("some successes", || {
        run.read("store/latest/history.jsonl")
            .matches("\"ok\"")
            .count()
            > 100
    });
    run.signal(Signal::INT);
    assert_eq!(run.results(0)["interrupted"], true);
}

#[test]
fn what_cannot_be_done_is_refused_before_the_run() {
    assert_contains(
        &Circlet::run("--nemesis clock").refusal(),
        &["clock-bump, clock-strobe", "dedicated VM"],
    );
    assert_contains(
        &Circlet::run("--nemesis flood").refusal(),
        &["`flood` is not a fault"],
    );
    assert_contains(
        &Circlet::run("--quorum rowa:1 --nemesis partition").refusal(),
        &["larger cluster"],
    );
    assert_contains(
        &Circlet::run("--concurrency 0").refusal(),
        &["--concurrency"],
    );
    assert_contains(
        &Circlet::run("--hosts nowhere.toml").refusal(),
        &["no file nowhere.toml"],
    );
    assert_contains(&Circlet::run("--username debian").refusal(), &["--nodes"]);
    assert_contains(&Circlet::run("--lease 1ms").refusal(), &["--lease"]);
    let short = Circlet::run_with("--schedule s.toml --time-limit 500ms", &[PAUSE_FOR_EVER]);
    assert_contains(&short.refusal(), &["the schedule takes 1s"]);
}

#[test]
fn the_history_stays_valid_as_nodes_are_removed_added_and_replaced() {
    let schedule = r#"fault = [
        { at = "0.2s", for = "1.2s", kind = "reconfigure", nodes = ["n1"], must_commit = true },
        { at = "1s", for = "1s", kind = "kill", nodes = ["n2"] },
        { at = "2.1s", kind = "replace", nodes = ["n3"], when_healthy = true, for = "0.1s" },
    ]
    time_limit = "2.5s""#;
    let files = [("s.toml", schedule)];
    let mut run = Circlet::run_with("--quorum majority:3 --schedule s.toml", &files);
    assert_eq!(faults(&run.results(0)), "kill reconfigure replace");
    assert_contains(&run.read("stderr"), &["on [n"]);
    let log = run.read("store/latest/n3.log");
    assert_contains(&log, &[r#""members":"{n2,n3}""#, "setting the data aside"]);

    let mut refused = Circlet::run("--protocol published --nemesis replace");
    refused.exits_with(254);
}

#[test]
fn every_workload_is_valid_and_its_folder_can_be_checked_again() {
    use circlet_workloads::Workload;
    for workload in Workload::ALL.iter().chain(Workload::COORDINATION) {
        let flags = format!("--workload {workload} --quorum majority:3 --time-limit 1");
        let mut run = Circlet::run(&flags);
        assert_eq!(run.results(0)["valid"], true, "{workload}");
        let mut check = Command::new(CIRCLET);
        let output = check
            .args(["check", "--json"])
            .arg(run.path("store/latest"))
            .output();
        let report: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
        assert_eq!(report["valid"], true, "{report}");
        assert_eq!(report["model"], workload.model().name());
    }
}

#[test]
fn nodes_that_may_not_know_ranges_are_not_asked_for_them() {
    for flag in ["--protocol published", &format!("--old-binary {CIRCLET}")] {
        let refusal = Circlet::run(&format!("{flag} -w range")).refusal();
        assert_contains(&refusal, &["has no workload range"]);
    }
}
