//! Keys that expire with their owner, and locks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use circlet_node::{ClientError, Fate, KeyRange, Op, OwnerId, Txn, TxnError, Value, limits};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::fixture::{Cluster, eventually, soon};
use crate::ranges::keys;

const LONG: Duration = Duration::from_secs(60);

#[tokio::test]
async fn keys_go_with_an_owner_that_is_not_renewed_even_after_all_nodes_restart() {
    let mut cluster = Cluster::found("majority:3").await;
    let (client, owner, ttl) = (cluster.client(), OwnerId::from(1), Duration::from_secs(2));
    let own = |key: String, value: Value, fate| {
        [
            Op::Write(key.clone().into(), value),
            Op::Own(key.into(), owner, fate),
        ]
    };
    let run = async |ops: Vec<Op>| client.execute(Txn::new(ops)).await;
    run(vec![Op::Begin(owner, Some(ttl), Value::new())])
        .await
        .unwrap();
    // More keys than one transaction reaps, and more bytes than it reads.
    let small = (0..300).flat_map(|it| own(format!("small/{it}"), "1".into(), Fate::Delete));
    run(small.chain([Op::Renew(owner)]).collect())
        .await
        .unwrap();
    for number in 0..6 {
        let value = vec![0; limits::VALUE_BYTES].into();
        let ops = own(format!("large/{number}"), value, Fate::Delete);
        run([&ops[..], &[Op::Renew(owner)]].concat()).await.unwrap();
    }
    let mut ops = Vec::from(own("kept".into(), "1".into(), Fate::Keep));
    ops.extend(own("rewritten".into(), "1".into(), Fate::Delete));
    run(ops).await.unwrap();
    let renewed = Instant::now();
    let rewrite = Op::Write("rewritten".into(), "2".into());
    run(vec![rewrite, Op::Renew(owner)]).await.unwrap();
    for id in cluster.ids() {
        cluster.stop(id, Signal::KILL);
    }
    cluster.ids().into_iter().for_each(|id| cluster.start(id));

    let is_gone = async || {
        let owners = client.list(OwnerId::all(), None).await;
        owners.is_ok_and(|owners| owners.entries.is_empty())
    };
    eventually("the owner is gone", is_gone).await;
    assert!(renewed.elapsed() > ttl);
    let left = client.list(KeyRange::prefix(""), None).await.unwrap();
    assert_eq!(keys(&left), ["kept", "rewritten"]);
    let ended = Err(ClientError::Txn(TxnError::OwnerEnded));
    assert_eq!(run(vec![Op::Renew(owner)]).await, ended);
    assert_eq!(
        run(own("late".into(), "1".into(), Fate::Keep).into()).await,
        ended
    );
}

#[tokio::test]
async fn an_owner_outlives_its_time_to_live_until_it_is_ended_or_dropped() {
    let cluster = Cluster::found("majority:3").await;
    let (client, ttl) = (cluster.client(), Duration::from_secs(3));
    let (ended, dropped) = (client.owner(ttl).await, client.owner(LONG * 9).await);
    let (ended, dropped) = (ended.unwrap(), dropped.unwrap());
    ended.put("a", "1").await.unwrap();
    dropped.put("b", "1").await.unwrap();
    tokio::time::sleep(ttl * 3 / 2).await;
    let mut all = client.watch_range(KeyRange::prefix(""));
    assert_eq!(keys(&all.next().await.unwrap()), ["a", "b"]);
    assert!(ended.is_alive());
    soon(ended.end()).await.unwrap();
    assert_eq!(keys(&all.next().await.unwrap()), ["b"]);
    drop(dropped);
    assert!(soon(all.next()).await.unwrap().entries.is_empty());
}

#[tokio::test]
async fn a_lock_has_one_holder_with_a_rising_token_and_a_broken_one_is_lost() {
    let cluster = Cluster::found("majority:3").await;
    let (inside, highest) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
    let mut tasks = JoinSet::new();
    for _ in 0..6 {
        let (client, inside, highest) = (cluster.client(), inside.clone(), highest.clone());
        tasks.spawn(async move {
            for _ in 0..10 {
                let lock = client.lock("lock", "", LONG).await.unwrap();
                assert_eq!(inside.fetch_add(1, SeqCst), 0);
                assert!(highest.swap(lock.token(), SeqCst) < lock.token());
                tokio::time::sleep(Duration::from_millis(2)).await;
                inside.fetch_sub(1, SeqCst);
                lock.unlock().await.unwrap();
            }
        });
    }
    soon(tasks.join_all()).await;

    let client = cluster.client();
    let broken = client.lock("lock", "first", LONG).await.unwrap();
    assert!(client.try_lock("lock", "", LONG).await.unwrap().is_none());
    let delete = Txn::new([Op::Delete("lock".into())]);
    client.execute(delete).await.unwrap();
    let next = client.lock("lock", "second", LONG).await.unwrap();
    soon(broken.lost()).await;
    let holds = async |guard| {
        let mut txn = Txn::default();
        txn.guards.push(guard);
        client.execute(txn).await.unwrap().guards_held
    };
    assert!(!holds(broken.guard()).await);
    broken.unlock().await.unwrap();
    assert!(holds(next.guard()).await);
}
