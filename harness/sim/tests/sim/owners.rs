//! Owners, and the versions that serve as tokens.

use circlet_core::{
    Command, Epoch, Fate, Item, Key, KeyRange, Op, OwnerId, Protocol, Value, Version, limits,
};
use circlet_sim::{Mail, Script};

use crate::{LEASE, finish, members, run};

/// Writes a key, and gives its token.
fn token(cluster: &mut Script, node: u16, key: &Key) -> u64 {
    let ops = [Op::Write(key.clone(), "1".into()), Op::Read(key.clone())];
    run(cluster, node, ops)[0].version.number()
}

#[test]
fn an_owner_goes_with_many_keys_and_large_ones_though_its_reaper_dies() {
    let (mut cluster, owner) = (
        Script::new("majority:3", Protocol::Fenced),
        OwnerId::from(7),
    );
    run(
        &mut cluster,
        1,
        [Op::Begin(owner, Some(LEASE), Value::new())],
    );
    let large = Value::from(vec![b'.'; limits::VALUE_BYTES]);
    for number in 0..300 {
        let key = Key::from(format!("key{number:03}"));
        let value = large.slice(..if number < 294 { 1 } else { large.len() });
        let own = Op::Own(key.clone(), owner, Fate::Delete);
        run(&mut cluster, 1, [Op::Write(key, value), own]);
    }
    cluster.hold(Mail::named("granted"));
    let count = |it: &Script, node| {
        (0..300)
            .filter(|number| {
                let stored = it.stored(node, &format!("key{number:03}").into());
                stored.is_some_and(|item| item.value.is_some())
            })
            .count()
    };
    assert!(cluster.pass_until(LEASE * 2, |it| it.held(Mail::named("granted")) > 0));
    let reaper = (1..=3)
        .find(|node| cluster.held(Mail::named("granted").to(&[*node])) > 0)
        .unwrap();
    while count(&cluster, reaper) == 300 {
        assert!(cluster.deliver(Mail::named("granted")) > 0);
    }
    assert_eq!(count(&cluster, reaper), 300 - 128);
    cluster.crash(reaper);
    cluster.release(Mail::any());
    cluster.pass(LEASE * 8);

    let node = reaper % 3 + 1;
    let records = KeyRange::prefix(circlet_core::reserved_key(b'k', &[]));
    for range in [KeyRange::prefix("key"), OwnerId::all(), records] {
        assert_eq!(
            run(&mut cluster, node, [Op::Count(range)])[0].value,
            Some("0".into())
        );
    }
    assert_eq!(cluster.status(node).owners, 0);
}

#[test]
fn an_epoch_ends_before_a_keys_tokens_run_out() {
    let (mut cluster, key) = (
        Script::new("majority:3", Protocol::Fenced),
        Key::from("busy"),
    );
    let epoch = cluster.status(1).epoch;
    let (version, value) = (Version(epoch, (1 << 25) - 2), Some(Value::new()));
    cluster.preload(&key, &Item { version, value });
    let mut last = version.number();
    for later_epochs in [0, 1, 1] {
        let token = token(&mut cluster, 1, &key);
        assert!(token > std::mem::replace(&mut last, token));
        cluster.pass(LEASE * 3);
        assert_eq!(cluster.status(1).epoch, Epoch(epoch.0 + later_epochs));
    }
}

#[test]
fn outranking_raises_tokens_and_leaves_an_absent_node_its_vote() {
    let (mut cluster, key) = (
        Script::new("majority:3", Protocol::Fenced),
        Key::from("lock"),
    );
    cluster.crash(3);
    cluster.pass(LEASE * 4);
    let other = Epoch(5_999_999);
    cluster.command(2, Command::Outrank(other));
    cluster.pass(LEASE * 2);
    // Even if the other cluster has gone on by a fence.
    assert!(token(&mut cluster, 1, &key) > Version(Epoch(7_999_999), u64::MAX).number());

    let epoch = cluster.status(1).epoch;
    cluster.command(1, Command::Outrank(other));
    cluster.pass(LEASE * 2);
    assert_eq!(cluster.status(1).epoch, epoch);

    cluster.crash(1);
    cluster.restart(3);
    cluster.pass(LEASE * 8);
    assert_eq!(members(&cluster, 3), [2, 3]);
    cluster.restart(1);
    finish(cluster, 3);
}
