//! Queries that wait.

use std::time::{Duration, Instant};

use circlet_node::{Client, ClientError, ClientOptions, Guard, KeyRange, Op, Txn, TxnError};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::fixture::{Cluster, eventually, soon};
use crate::ranges::keys;

#[tokio::test]
async fn a_wait_ends_with_its_time_or_a_change_and_only_a_query_may_wait() {
    let cluster = Cluster::found("majority:3").await;
    let client = cluster.client();
    let while_absent = |span| Txn {
        guards: vec![Guard::Equals("a".into(), None)],
        then: vec![Op::Wait(span)],
        otherwise: vec![Op::Read("a".into())],
    };
    let (began, span) = (Instant::now(), Duration::from_millis(300));
    let outcome = client.execute(while_absent(span)).await.unwrap();
    assert!(outcome.guards_held && began.elapsed() >= span);

    let mut app = client.watch_range(KeyRange::prefix("app/"));
    assert!(app.next().await.unwrap().entries.is_empty());
    let write = async {
        tokio::time::sleep(span).await;
        let writes = ["a", "app/x", "app/y"].map(|key| Op::Write(key.into(), "1".into()));
        client.execute(Txn::new(writes)).await.unwrap();
    };
    let waiting = client.execute(while_absent(Duration::MAX));
    let (outcome, listing, ()) = soon(async { tokio::join!(waiting, app.next(), write) }).await;
    assert_eq!(outcome.unwrap().reads[0].value, Some("1".into()));
    assert_eq!(keys(&listing.unwrap()), ["app/x", "app/y"]);

    let update = Txn::new([Op::Wait(span), Op::Delete("a".into())]);
    let refusal = Err(ClientError::Txn(TxnError::UpdateWaits));
    assert_eq!(client.execute(update).await, refusal);
}

#[tokio::test]
async fn watchers_never_go_back_and_reach_the_latest_state_while_each_node_fails() {
    let mut cluster = Cluster::found("majority:3").await;
    let (client, mut watchers) = (cluster.client(), JoinSet::new());
    for _ in 0..50 {
        let mut states = client.watch("count");
        watchers.spawn(async move {
            let mut last = states.next().await.unwrap();
            while last.value != Some("end".into()) {
                if let Ok(item) = states.next().await {
                    assert!(item.version > last.version, "{item:?} after {last:?}");
                    last = item;
                }
            }
        });
    }
    let write = async |value: &'static str| {
        let txn = Txn::new([Op::Write("count".into(), value.into())]);
        eventually("a write works", async || {
            client.execute(txn.clone()).await.is_ok()
        })
        .await;
    };
    for (id, signal) in (cluster.ids().into_iter()).zip([Signal::KILL, Signal::TERM, Signal::KILL])
    {
        write("before").await;
        cluster.stop(id, signal);
        write("without").await;
        cluster.start(id);
        cluster.await_whole().await;
    }
    write("end").await;
    soon(watchers.join_all()).await;
}

#[tokio::test]
async fn a_watch_fails_while_no_node_answers_and_then_goes_on() {
    let cluster = Cluster::found("rowa:1").await;
    let (node, mut options) = (cluster.ids()[0], ClientOptions::default());
    // Each attempt to connect then takes most of the time-out.
    (options.timeout, options.failover_after) = (Duration::from_secs(1), Duration::from_secs(1));
    let credentials = cluster.authority.client("watcher").unwrap();
    let client = Client::new(&credentials, cluster.addresses.clone(), options).unwrap();
    let mut states = client.watch("a");
    eventually("it begins", async || states.next().await.is_ok()).await;

    cluster.signal(node, Signal::STOP);
    assert!(soon(states.next()).await.unwrap_err().is_definite());
    cluster.signal(node, Signal::CONT);
    let write = Txn::new([Op::Write("a".into(), "1".into())]);
    cluster.client().execute(write).await.unwrap();
    let has_it = async || states.next().await.is_ok_and(|it| it.value.is_some());
    eventually("it goes on", has_it).await;
}
