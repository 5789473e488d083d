//! The protocols in virtual time.

mod availability;
mod intents;
mod limits;
mod models;
mod owners;
mod published;
mod races;
mod ranges;
mod seeds;
mod watches;

use std::time::Duration;

use circlet_checker::Verdict;
use circlet_core::{Item, NodeState, Op, Ring, Txn};
use circlet_sim::{Mail, Script};

const LEASE: Duration = NodeState::DEFAULT_LEASE;

fn ring(spec: &str) -> Ring {
    Ring::new(spec.parse().unwrap()).unwrap()
}

fn members(cluster: &Script, node: u16) -> Vec<u16> {
    cluster
        .status(node)
        .members
        .iter()
        .map(|id| id.get())
        .collect()
}

/// What a transaction that must commit reads.
fn run(cluster: &mut Script, node: u16, ops: impl IntoIterator<Item = Op>) -> Vec<Item> {
    let answer = cluster.execute(node, Txn::new(ops));
    answer.expect("it is answered").expect("it commits").reads
}

/// Does `work` while quorums avoid `node`, though it stays a member.
fn without<T>(cluster: &mut Script, node: u16, work: impl FnOnce(&mut Script) -> T) -> T {
    cluster.lose(Mail::named("learn"));
    cluster.hold(Mail::any().from(&[node]));
    cluster.pass(LEASE * 3 / 5);
    let result = work(cluster);
    cluster.release(Mail::any());
    cluster.pass(LEASE / 2);
    result
}

/// Heals everything, and expects all nodes to serve again and the history to be valid.
fn finish(mut cluster: Script, nodes: u16) {
    cluster.heal();
    cluster.release(Mail::any());
    cluster.pass(LEASE * 8);
    for node in 1..=nodes {
        let read = cluster.call(node, "read x, read y");
        assert!(
            cluster.is_ok(read) && cluster.status(node).serving,
            "n{node}"
        );
    }
    let report = cluster.check();
    assert_eq!(report.valid, Verdict::Valid, "{report}");
}
