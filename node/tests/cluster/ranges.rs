//! Transactions on ranges.

use std::num::NonZeroU32;

use circlet_node::{
    Client, ClientError, Guard, Key, KeyRange, Listing, Op, Outcome, Txn, TxnError, Value, limits,
};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::fixture::{Cluster, n};

pub(crate) fn keys(listing: &Listing) -> Vec<&str> {
    let keys = listing.entries.iter().map(|(key, _)| str::from_utf8(key));
    keys.map(Result::unwrap).collect()
}

async fn run(client: &Client, ops: impl IntoIterator<Item = Op>) -> Outcome {
    client.execute(Txn::new(ops)).await.unwrap()
}

async fn fill(client: &Client, keys: impl Iterator<Item = String>, value: Value) {
    let ops: Vec<_> = keys.map(|it| Op::Write(it.into(), value.clone())).collect();
    for ops in ops.chunks(limits::TXN_STEPS.min(limits::VALUE_BYTES / value.len())) {
        run(client, ops.to_vec()).await;
    }
}

async fn all_pages(client: &Client, mut range: KeyRange, limit: u32) -> Vec<Key> {
    let mut keys = Vec::new();
    loop {
        let page = client.list(range.clone(), NonZeroU32::new(limit)).await;
        let Listing { entries, next, .. } = page.unwrap();
        assert!(entries.len() <= limit as usize);
        keys.extend(entries.into_iter().map(|(key, _)| key));
        match next {
            Some(next) => range = range.starting_at(next),
            None => return keys,
        }
    }
}

#[tokio::test]
async fn steps_on_ranges_see_the_steps_before_them_and_outlast_a_restart() {
    let mut cluster = Cluster::found("majority:3").await;
    let (client, app) = (cluster.client(), KeyRange::prefix("app/"));
    let names = ["app", "app/", "app/a", "app/b", "app0"];
    fill(&client, names.into_iter().map(String::from), "1".into()).await;
    let before = client.list(app.clone(), None).await.unwrap();
    assert_eq!(keys(&before), ["app/", "app/a", "app/b"]);

    let txn = Txn {
        guards: vec![Guard::Unchanged(app.clone(), before.fingerprint())],
        then: vec![
            Op::Write("app/c".into(), "2".into()),
            Op::Count(app.clone()),
            Op::DeleteRange(KeyRange::new("app/a", "app/c")),
            Op::Append("app/b".into(), "3".into()),
            Op::List(app.clone(), None),
        ],
        otherwise: Vec::new(),
    };
    let outcome = client.execute(txn.clone()).await.unwrap();
    assert_eq!(outcome.reads[0].value, Some("4".into()));
    let after = Listing::of(&outcome.reads[1]).unwrap();
    assert_eq!(keys(&after), ["app/", "app/b", "app/c"]);
    assert_eq!(after.entries[1].1.value, Some("3".into()));
    assert!(!client.execute(txn).await.unwrap().guards_held);

    for id in cluster.ids() {
        cluster.stop(id, Signal::KILL);
        cluster.start(id);
    }
    cluster.await_whole().await;
    assert_eq!(client.list(app, None).await.unwrap(), after);
}

#[tokio::test]
async fn writers_that_guard_on_a_count_never_exceed_it_and_readers_do_not_starve() {
    let cluster = Cluster::found("majority:3").await;
    let (seats, mut tasks) = (KeyRange::prefix("seat/"), JoinSet::new());
    for worker in 0..12 {
        let (client, seats) = (cluster.client_of(n(worker % 3 + 1)), seats.clone());
        tasks.spawn(async move {
            let (key, mut seated) = (Key::from(format!("seat/{worker}")), 0);
            let sit = Txn {
                guards: vec![Guard::AtMostKeys(seats.clone(), 2)],
                then: vec![Op::Write(key.clone(), Value::new())],
                otherwise: Vec::new(),
            };
            while seated < 10 {
                seated += u32::from(client.execute(sit.clone()).await.unwrap().guards_held);
                let found = client.list(seats.clone(), None).await.unwrap();
                assert!(found.entries.len() <= 3, "{:?}", keys(&found));
                run(&client, [Op::Delete(key.clone())]).await;
            }
        });
    }
    crate::fixture::soon(tasks.join_all()).await;
}

#[tokio::test]
async fn a_range_that_is_too_large_is_refused_whole_and_served_in_pages() {
    let cluster = Cluster::found("majority:3").await;
    let (client, big) = (cluster.client(), KeyRange::prefix("big/"));
    let names = (0..12).map(|number| format!("big/{number:02}"));
    fill(&client, names, vec![7; limits::VALUE_BYTES].into()).await;
    let refusal = Err(ClientError::Txn(TxnError::RangeTooLarge));
    assert_eq!(client.list(big.clone(), None).await, refusal);
    assert_eq!(all_pages(&client, big.clone(), 100).await.len(), 12);
    let ops = [Op::Count(big.clone()), Op::DeleteRange(big.clone())];
    assert_eq!(run(&client, ops).await.reads[0].value, Some("12".into()));
    assert_eq!(client.list(big, None).await, Ok(Listing::default()));

    // Keys of the greatest length, and more tombstones before them than one answer holds.
    let (long, width) = (KeyRange::prefix("0"), limits::KEY_BYTES);
    let name = |number| format!("{number:0width$}");
    for part in (0..1200).step_by(200) {
        let names = || (part..part + 200).map(name);
        run(
            &client,
            names().map(|key| Op::Write(key.into(), "1".into())),
        )
        .await;
        let gone = names().filter(|key| *key < name(1197));
        run(&client, gone.map(|key| Op::Delete(key.into()))).await;
    }
    let expected: Vec<Key> = (1197..1200).map(|it| name(it).into()).collect();
    assert_eq!(all_pages(&client, long, 1).await, expected);
}
