//! What an operator does to a cluster that is serving.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, SystemTime};

use circlet_node::{Authority, ClientError, Hindrance, NodeId, NodeSet, Op, Ring, Txn};
use rustix::process::Signal;

use crate::bank::Bank;
use crate::fixture::{Cluster, contents, eventually, n, ring, snapshot, soon, values};
use crate::service::{read, write};

const PAUSE: Duration = Duration::from_millis(2);

fn refusal<T: std::fmt::Debug>(result: Result<T, ClientError>) -> String {
    match result {
        Err(error @ ClientError::Refused { .. }) => error.to_string(),
        other => panic!("not refused: {other:?}"),
    }
}

/// Gives up on a move once it has begun, as an operator who is interrupted does.
async fn begin_move(cluster: &Cluster, ring: Ring, addresses: BTreeMap<NodeId, String>) {
    let admin = cluster.admin();
    tokio::select! {
        ended = admin.reconfigure(ring, addresses) => panic!("it ended early: {ended:?}"),
        _ = cluster.await_status(n(2), |status| status.next_ring.is_some()) => {}
    }
}

#[tokio::test]
async fn every_node_can_be_exchanged_and_the_files_do_not_bring_the_old_ones_back() {
    let mut cluster = Cluster::found("majority:3").await;
    write(&cluster.client(), "old", "data").await;
    // The founders' files do not name these, nor does the first one's name the second.
    let added: BTreeMap<_, _> = [4, 5].map(|id| (n(id), cluster.add(n(id)))).into();
    let (admin, bank) = (cluster.admin(), Bank::open(cluster.client(), 4, PAUSE));

    let larger = ring("beta:5x1:4", [1, 2, 3, 4, 5]);
    begin_move(&cluster, larger.clone(), added.clone()).await;
    cluster.stop(n(1), Signal::KILL);
    [1, 4, 5].into_iter().for_each(|id| cluster.start(n(id)));
    soon(admin.reconfigure(larger, added.clone()))
        .await
        .unwrap();
    bank.await_progress().await;

    let last = ring("rowa:2", [5, 4]);
    soon(admin.reconfigure(last.clone(), added)).await.unwrap();
    bank.await_progress().await;
    for id in cluster.ids() {
        cluster.stop(id, Signal::KILL);
    }
    cluster.ids().into_iter().for_each(|id| cluster.start(id));
    bank.close().await;
    let status = cluster.await_status(n(4), |status| status.serving).await;
    assert_eq!((status.members, status.ring), (last.nodes(), last));
    assert_eq!(read(&cluster.client(), "old").await.unwrap(), "data");
    let query = Txn::new([Op::Read("old".into())]);
    assert!(cluster.client().execute_at(n(1), query).await.is_err());
}

#[tokio::test]
async fn a_move_to_a_node_that_never_starts_can_be_called_off() {
    let mut cluster = Cluster::found("rowa:2").await;
    let addresses = [(n(3), cluster.add(n(3)))].into();
    let (admin, bank) = (cluster.admin(), Bank::open(cluster.client(), 2, PAUSE));
    let first = admin.status(n(1)).await.unwrap().ring;
    let ring = Ring::new("majority:3".parse().unwrap()).unwrap();
    begin_move(&cluster, ring, addresses).await;
    for id in [n(1), n(2)] {
        cluster.await_status(id, |s| s.next_ring.is_some()).await;
    }
    bank.await_progress().await;
    soon(admin.reconfigure(first, BTreeMap::new()))
        .await
        .unwrap();
    cluster.await_status(n(1), |s| s.next_ring.is_none()).await;
    bank.close().await;
}

#[tokio::test]
async fn nodes_are_rebuilt_in_turn_but_never_one_that_cannot_be_spared() {
    let mut cluster = Cluster::found("majority:3").await;
    let (admin, bank) = (cluster.admin(), Bank::open(cluster.client(), 4, PAUSE));
    write(&admin, "old", "data").await;
    assert_eq!(
        cluster.client().replace(n(1)).await,
        Err(ClientError::Denied)
    );
    for id in cluster.ids() {
        cluster.await_whole().await;
        soon(admin.replace(id)).await.unwrap();
        assert!(cluster.log(id).contains("the data folder is empty"));
        let aside = cluster.dir.path().join(format!("{id}/store.discarded"));
        eventually("the old data is removed", async || !aside.exists()).await;
    }
    bank.close().await;

    cluster.await_whole().await;
    cluster.stop(n(3), Signal::KILL);
    for id in [n(1), n(2)] {
        cluster.await_status(id, |s| s.members.len() == 2).await;
    }
    assert!(refusal(admin.replace(n(2)).await).contains("without n2"));
    assert!(refusal(admin.replace(n(9)).await).contains("n9 is not one of"));
    assert_eq!(read(&admin, "old").await.unwrap(), "data");
}

#[tokio::test]
async fn a_node_that_was_just_emptied_does_not_count_as_a_copy() {
    let lease = Duration::from_secs(10);
    let cluster = Cluster::prepare("majority:3", |config| config.lease = lease);
    let mut cluster = cluster.launch().await;
    cluster.stop(n(3), Signal::KILL);
    fs::remove_dir_all(cluster.dir.path().join("n3")).unwrap();
    cluster.start(n(3));
    assert!(refusal(cluster.admin().replace(n(2)).await).contains("without n2"));
}

#[tokio::test]
async fn a_read_quorum_goes_on_when_the_rest_is_fenced_and_they_rejoin() {
    let mut cluster = Cluster::found("rowa:3").await;
    let admin = cluster.admin();
    write(&admin, "kept", "before").await;
    write(&admin, "deleted", "before").await;
    let dead: NodeSet = [n(1), n(2)].into_iter().collect();
    assert!(refusal(admin.fence(dead).await).contains("not dead"));

    dead.iter().for_each(|id| cluster.signal(id, Signal::STOP));
    let stuck = cluster.await_status(n(3), |s| s.reachable.len() == 1).await;
    assert_eq!(stuck.write_hindrance, Some(Hindrance::NoMajority));
    assert!(refusal(admin.fence(NodeSet::of(n(1))).await).contains("{n2} do not respond"));
    soon(admin.fence(dead)).await.unwrap();
    let after = [
        Op::Read("kept".into()),
        Op::Write("kept".into(), "after".into()),
        Op::Delete("deleted".into()),
    ];
    let outcome = admin.execute_at(n(3), Txn::new(after)).await.unwrap();
    assert_eq!(outcome.reads[0].value.as_ref().unwrap(), "before");

    for id in dead {
        cluster.stop(id, Signal::KILL);
        cluster.start(id);
        cluster.await_status(id, |status| status.serving).await;
    }
    cluster.await_whole().await;
    for id in dead {
        // Under `rowa` a coordinator reads its own copy alone.
        let client = cluster.client_of(id);
        assert_eq!(read(&client, "kept").await.unwrap(), "after");
        assert_eq!(read(&client, "deleted").await, None);
    }
}

#[tokio::test]
async fn less_than_a_read_quorum_may_not_fence_the_rest() {
    let cluster = Cluster::found("majority:3").await;
    let dead: NodeSet = [n(2), n(3)].into_iter().collect();
    dead.iter().for_each(|id| cluster.signal(id, Signal::KILL));
    cluster.await_status(n(1), |s| s.reachable.len() == 1).await;
    assert!(refusal(cluster.admin().fence(dead).await).contains("no read quorum"));
}

#[tokio::test]
async fn snapshots_under_load_are_whole_and_hold_all_that_was_acknowledged() {
    let mut cluster = Cluster::found("beta:5x1:3").await;
    let admin = cluster.admin();
    // These put the accounts on several pages.
    for letter in ["c", "h", "m"] {
        write(&admin, letter, vec![1; 600_000]).await;
    }
    let denied = cluster.client().snapshot().await;
    assert_eq!(denied.err(), Some(ClientError::Denied));
    let bank = Bank::open(cluster.client(), 16, Duration::ZERO);
    for round in 0..10 {
        match round {
            4 => drop(cluster.stop(n(2), Signal::KILL)),
            6 => cluster.start(n(2)),
            _ => bank.await_progress().await,
        }
        let least = bank.acknowledged();
        let (cut, items) = snapshot(&admin).await;
        let state = values(&items);
        bank.audit(&state, least);
        assert_eq!(state[&b"m"[..]].len(), 600_000);
        bank.await_progress().await;
        bank.audit_cut(cut.epoch(), &items);
    }
    bank.close().await;
}

#[tokio::test]
async fn a_snapshot_has_the_writes_that_one_of_its_sources_missed() {
    let lease = Duration::from_secs(4);
    let cluster = Cluster::prepare("majority:3", |config| config.lease = lease);
    let mut cluster = cluster.launch().await;
    write(&cluster.client_of(n(1)), "gone", "value").await;
    // Back within its lease, a node stays a reader and copies nothing.
    cluster.stop(n(1), Signal::KILL);
    let changes = Txn::new([
        Op::Write("missed".into(), "value".into()),
        Op::Delete("gone".into()),
    ]);
    let client = cluster.client_of(n(2));
    eventually("it commits", async || {
        client.execute(changes.clone()).await.is_ok()
    })
    .await;
    cluster.start(n(1));
    cluster.await_whole().await;
    for _ in 0..3 {
        let (state, _) = contents(&cluster.admin()).await;
        assert_eq!(Vec::from_iter(state.into_keys()), ["missed"]);
    }
}

#[tokio::test]
async fn a_running_node_takes_up_a_renewed_certificate_and_no_other() {
    let cluster = Cluster::found("rowa:2").await;
    let expiry = async || cluster.client().certificate_expiry(n(1)).await.unwrap();
    let first = expiry().await;
    cluster.install(n(1), Authority::new().unwrap().node(n(1)).unwrap());
    let logged = |text| cluster.log(n(1)).contains(text);
    eventually("it is refused", async || logged("another cluster's")).await;
    assert_eq!(expiry().await, first);

    let day = Duration::from_secs(86_400);
    let authority = Authority::from_pem(&cluster.authority.to_pem()).unwrap();
    cluster.install(n(1), authority.valid_for(day).node(n(1)).unwrap());
    eventually("it is shown", async || expiry().await != first).await;
    assert!(expiry().await <= SystemTime::now() + day);
    write(&cluster.client(), "key", "value").await;
}

#[tokio::test]
async fn metrics_count_and_health_says_why_not() {
    let mut cluster = Cluster::found("majority:3").await;
    let client = cluster.client_of(n(1));
    write(&client, "key", "value").await;
    read(&client, "key").await;
    let queries = r#"circlet_transactions_total{kind="query",result="ok"}"#;
    assert_eq!(cluster.metric(n(1), queries).await, 1.0);
    assert!(cluster.metric(n(1), "circlet_data_bytes").await > 0.0);
    let healthy = async || cluster.http(n(1), "/health").await.contains("200 OK");
    eventually("it is healthy", healthy).await;
    assert!(cluster.http(n(1), "/other").await.contains("404"));
    assert!(cluster.http(n(1), "no path").await.contains("400"));

    cluster.stop(n(2), Signal::KILL);
    cluster.stop(n(3), Signal::KILL);
    cluster.await_status(n(1), |s| s.reachable.len() == 1).await;
    let health = cluster.http(n(1), "/health").await;
    assert!(health.contains("503") && health.contains("majority"));
    assert_eq!(cluster.metric(n(1), "circlet_can_write").await, 0.0);
}

async fn serves_on(host: &str) {
    let cluster = Cluster::prepare_on(host, "rowa:2", |_| {}).launch().await;
    write(&cluster.client(), "key", "value").await;
    let config = fs::read_to_string(cluster.config(n(1))).unwrap();
    assert!(config.contains(host));
}

#[tokio::test]
async fn host_names_work() {
    serves_on("localhost").await;
}

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn ipv6_works() {
    serves_on("[::1]").await;
}
