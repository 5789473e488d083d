//! Where the paper's protocol works, and six ways in which it does not.
//!
//! In `beta:4x1:3` any two sites are a read quorum and any three a write quorum. Each flaw is one
//! script, run under both protocols. So it names a step by both protocols' words for it.

use std::time::Duration;

use circlet_checker::Verdict;
use circlet_core::{Protocol, Ring, Settings};
use circlet_sim::{Failure, Mail, Options, Plan, Script};
use circlet_workloads::Workload;

/// Long enough for either protocol to detect a failure and act on it.
const A_WHILE: Duration = Duration::from_secs(2);

/// A site has done its part and waits for the verdict.
const READY: &[&str] = &["commit-request", "staged"];
/// The verdict: make the values visible.
const COMMIT: &[&str] = &["commit", "release", "learn"];
/// Data for a site that recovers.
const COPY: &[&str] = &["all", "page"];

/// The seed decides the quorums that a script leaves open.
const SEEDS: u64 = 8;

fn cluster(spec: &str, protocol: Protocol, seed: u64) -> Script {
    let mut settings = Settings::default();
    settings.protocol = protocol;
    let ring = Ring::new(spec.parse().unwrap()).unwrap();
    Script::with(ring, 0, settings, Workload::ListAppend, seed)
}

fn hold(cluster: &mut Script, step: &[&'static str], between: impl Fn(Mail) -> Mail) {
    for name in step {
        cluster.hold(between(Mail::named(name)));
    }
}

/// Requires that `script` is always valid under `fenced`, with a commit, and prints how it shows
/// `anomaly` under `published`. Gives the number of seeds for which it does.
fn flaw(spec: &str, anomaly: &str, script: impl Fn(&mut Script)) -> u64 {
    let mut shown = 0;
    for seed in 0..SEEDS {
        let [fenced, published] = [Protocol::Fenced, Protocol::Published].map(|protocol| {
            let mut cluster = cluster(spec, protocol, seed);
            script(&mut cluster);
            cluster.release(Mail::any());
            cluster.pass(A_WHILE);
            let last = cluster.call(1, "read x, read y");
            assert!(cluster.is_ok(last), "{protocol} has stopped");
            (cluster.check(), cluster.reads(last))
        });
        assert_eq!(fenced.0.valid, Verdict::Valid, "{}", fenced.0);
        assert!(fenced.1.contains('1'), "nothing was committed");
        if published.0.anomaly_types.iter().any(|name| name == anomaly) {
            if shown == 0 {
                println!("fenced: {}\npublished: {}", fenced.0, published.0);
            }
            shown += 1;
        }
    }
    shown
}

#[test]
fn flaw_1_split_brain() {
    let shown = flaw("beta:4x1:3", "incompatible-order", |cluster| {
        cluster.cut(&[1, 2], &[3, 4]);
        cluster.pass(A_WHILE);
        cluster.call(1, "append x 1");
        cluster.call(3, "append x 2");
        cluster.call(1, "read x");
        cluster.call(3, "read x");
        cluster.heal();
    });
    assert_eq!(shown, SEEDS);
}

#[test]
fn flaw_2_stale_read() {
    let shown = flaw("beta:4x1:3", "stale-read", |cluster| {
        hold(cluster, COMMIT, |mail| mail.to(&[3, 4]));
        let write = cluster.submit_to(&[1, 2, 3], "append x 1");
        assert!(cluster.is_ok(write));
        cluster.submit_to(&[4, 3], "read x");
    });
    assert_eq!(shown, SEEDS);
}

#[test]
fn flaw_3_fractured_query() {
    let shown = flaw("beta:4x1:3", "G-single-item", |cluster| {
        cluster.hold(Mail::named("read").from(&[1]).to(&[4]));
        cluster.submit_to(&[1, 4], "read x, read y");
        cluster.submit_to(&[2, 1, 3], "append x 1");
        cluster.submit_to(&[2, 3, 4], "read x, append y 2");
    });
    // An update whose own query runs between sites 1 and 4 waits behind the held message.
    assert!(shown > 0);
}

#[test]
fn flaw_4_lost_update() {
    let shown = flaw("beta:4x1:3", "incompatible-order", |cluster| {
        hold(cluster, READY, |mail| mail.from(&[3]).to(&[1]));
        let first = cluster.submit_to(&[1, 2, 3], "append x 1");
        let second = cluster.submit_to(&[4, 2, 3], "append x 2");
        cluster.release(Mail::any());
        assert!(cluster.is_ok(first) && cluster.is_ok(second));
        cluster.submit_to(&[4, 1], "read x");
        cluster.submit_to(&[2, 3], "read x");
    });
    assert_eq!(shown, SEEDS);
}

#[test]
fn flaw_5_applied_twice() {
    let shown = flaw("beta:4x1:3", "duplicate-elements", |cluster| {
        hold(cluster, COMMIT, |mail| mail.from(&[1]));
        cluster.submit_to(&[1, 2, 3], "append x 1");
        cluster.crash(2);
        cluster.crash(3);
    });
    assert_eq!(shown, SEEDS);
}

#[test]
fn flaw_6_stale_after_rejoining() {
    let shown = flaw("rowa:3", "stale-read", |cluster| {
        cluster.crash(3);
        cluster.pass(A_WHILE);
        hold(cluster, COPY, |mail| mail.to(&[3]));
        cluster.restart(3);
        cluster.pass(A_WHILE);
        let write = cluster.call(2, "append x 1");
        assert!(cluster.is_ok(write));
        cluster.release(Mail::any());
        cluster.pass(A_WHILE);
        cluster.call(3, "read x");
    });
    assert_eq!(shown, SEEDS);
}

fn assert_valid_and_idle(cluster: &Script, sites: &[u16]) {
    let report = cluster.check();
    assert_eq!(report.valid, Verdict::Valid, "{report}");
    for status in sites.iter().map(|site| cluster.status(*site)) {
        assert!(status.serving, "{status:?}");
        assert_eq!(status.requests + status.locks + status.staged, 0);
    }
}

#[test]
fn works_for_one_client_of_one_coordinator_even_when_commits_are_late() {
    let mut cluster = Script::new("rowa:3", Protocol::Published);
    for number in 1..=60 {
        cluster.hold(Mail::named("commit"));
        let key = ["x", "y", "z"][number % 3];
        let write = cluster.submit(1, &format!("read x, append {key} {number}"));
        let read = cluster.submit(1, "read x, read y, read z");
        assert!(cluster.is_ok(write) && cluster.is_ok(read));
        cluster.release(Mail::any());
    }
    assert_valid_and_idle(&cluster, &[1, 2, 3]);
}

#[test]
fn works_while_sites_crash_one_by_one_down_to_a_read_quorum() {
    for (spec, sites, left) in [
        ("rowa:3", 3, 1),
        ("beta:4x1:3", 4, 2),
        ("alpha:8x2:7", 16, 2),
    ] {
        let mut cluster = Script::new(spec, Protocol::Published);
        for site in 1..=sites - left {
            cluster.crash(site);
            let write = cluster.call(sites, &format!("append x {site}"));
            assert!(cluster.is_ok(write), "{spec} without n{site}");
            cluster.pass(A_WHILE);
            let read = cluster.call(site + 1, "read x");
            assert!(cluster.is_ok(read));
        }
        assert_valid_and_idle(&cluster, &[sites]);
    }
}

#[test]
fn works_out_an_order_by_cancelling_a_reply() {
    let mut cluster = Script::new("rowa:3", Protocol::Published);
    cluster.hold(Mail::named("transaction"));
    cluster.hold(Mail::named("confirm-cancel-reply"));
    cluster.submit(1, "append x 1");
    cluster.submit(2, "append x 2");
    // Site 3 replies to the younger update before it hears of the older.
    cluster.deliver(Mail::named("transaction").from(&[2]));
    cluster.deliver(Mail::named("transaction").from(&[1]));
    assert_eq!(
        cluster.held(Mail::named("confirm-cancel-reply").to(&[3])),
        1
    );
    cluster.release(Mail::any());
    let read = cluster.call(3, "read x");
    assert_eq!(cluster.reads(read), "[1 2]");
    assert_valid_and_idle(&cluster, &[1, 2, 3]);
}

#[test]
fn works_when_the_coordinator_crashes_at_any_step() {
    for step in ["transaction", "summit", "commit"] {
        for missed_by in [&[2][..], &[3], &[2, 3]] {
            let mut cluster = Script::new("rowa:3", Protocol::Published);
            cluster.lose(Mail::named(step).from(&[1]).to(missed_by));
            cluster.submit(1, "append x 1");
            cluster.crash(1);
            cluster.pass(A_WHILE);
            let never_left = step == "transaction" && missed_by.len() == 2;
            for site in [2, 3] {
                let read = cluster.call(site, "read x");
                let found = cluster.reads(read) == "[1]";
                assert_eq!(found, !never_left, "{step} missed by {missed_by:?}");
            }
            assert_valid_and_idle(&cluster, &[2, 3]);
        }
    }
}

#[test]
fn works_without_an_update_whose_participants_lose_their_read_quorum() {
    let mut cluster = Script::new("beta:4x1:3", Protocol::Published);
    cluster.hold(Mail::named("summit"));
    let write = cluster.submit_to(&[1, 2, 3], "append x 1");
    cluster.crash(2);
    cluster.crash(3);
    cluster.pass(A_WHILE);
    assert_eq!(cluster.reads(write), "info");
    cluster.release(Mail::any());
    cluster.call(4, "append x 2");
    let read = cluster.call(1, "read x");
    assert_eq!(cluster.reads(read), "[2]");
    assert_valid_and_idle(&cluster, &[1, 4]);
}

#[test]
fn works_again_after_a_scheduler_waits_in_vain_for_a_commit() {
    let mut cluster = Script::new("rowa:3", Protocol::Published);
    cluster.lose(Mail::named("commit").to(&[3]));
    cluster.call(1, "append x 1");
    cluster.pass(A_WHILE * 6);
    let read = cluster.call(3, "read x");
    assert_eq!(cluster.reads(read), "[1]");
    assert_valid_and_idle(&cluster, &[1, 2, 3]);
}

#[test]
fn works_again_after_a_full_stop_only_with_every_site() {
    let mut cluster = Script::new("beta:4x1:3", Protocol::Published);
    for site in [1, 2, 3] {
        cluster.call(4, &format!("append x {site}"));
        cluster.crash(site);
        cluster.pass(A_WHILE);
    }
    cluster.restart(1);
    cluster.restart(2);
    cluster.pass(A_WHILE);
    let read = cluster.call(4, "read x");
    assert_eq!(cluster.reads(read), "fail");
    cluster.restart(3);
    cluster.pass(A_WHILE);
    let read = cluster.submit_to(&[1, 2], "read x");
    assert_eq!(cluster.reads(read), "[1 2 3]");
    assert_valid_and_idle(&cluster, &[1, 2, 3, 4]);
}

#[test]
fn random_faults_break_its_histories_but_it_always_recovers() {
    let mut options = Options::default();
    (options.protocol, options.operations) = (Protocol::Published, 300);
    let (mut invalid, mut faults) = (0, 0);
    for seed in 0..40 {
        let outcome = Plan::draw(seed, &options).run();
        assert_eq!(outcome.stall, None, "seed {seed}");
        invalid += usize::from(matches!(outcome.failure, Some(Failure::History(_))));
        faults += outcome.faults.values().sum::<u64>();
    }
    assert!(invalid > 0 && faults > 40, "{invalid} {faults}");
}
