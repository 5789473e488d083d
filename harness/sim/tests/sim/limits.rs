//! Large values on replicas that differ. Every message is checked against the frame limit.

use circlet_core::{Key, KeyRange, Listing, Op, Protocol, Txn, TxnError, Value, limits};
use circlet_sim::Script;

use crate::{finish, without};

fn keys(numbers: std::ops::Range<u8>) -> impl Iterator<Item = Key> {
    numbers.map(|number| format!("large{number}").into())
}

fn fill(cluster: &mut Script, node: u16, keys: impl Iterator<Item = Key>, bytes: usize) {
    let value = Value::from(vec![b'.'; bytes]);
    for key in keys {
        let answer = cluster.execute(node, Txn::new([Op::Write(key, value.clone())]));
        assert!(matches!(answer, Some(Ok(_))), "{answer:?}");
    }
}

#[test]
fn an_update_whose_result_fits_no_frame_is_refused() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    let bytes = limits::VALUE_BYTES - 1;
    without(&mut cluster, 1, |it| fill(it, 3, keys(0..4), bytes));
    without(&mut cluster, 2, |it| fill(it, 3, keys(4..8), bytes));
    let grow = Txn::new(keys(0..8).map(|key| Op::Append(key, "+".into())));
    let answer = without(&mut cluster, 3, |it| it.execute(1, grow));
    assert!(matches!(answer, Some(Err(TxnError::ReadTooLarge))));
    finish(cluster, 3);
}

#[test]
fn a_small_read_is_not_refused_for_what_a_stale_replica_holds() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    fill(&mut cluster, 1, keys(0..5), 1_000_000);
    without(&mut cluster, 1, |it| fill(it, 2, keys(0..5), 1));
    let read = Txn::new(keys(0..5).map(Op::Read));
    let answer = without(&mut cluster, 3, |it| it.execute(1, read));
    let reads = answer.unwrap().unwrap().reads;
    assert!(
        reads
            .iter()
            .map(|item| item.value.as_deref())
            .eq([Some(&b"."[..]); 5])
    );
}

#[test]
fn a_range_is_not_refused_for_what_a_stale_replica_holds() {
    let list = Op::List(KeyRange::prefix("large"), None);
    let update = vec![list.clone(), Op::Delete("other".into())];
    for txn in [Txn::new([list]), Txn::new(update)] {
        let mut cluster = Script::new("majority:3", Protocol::Fenced);
        fill(&mut cluster, 1, keys(0..6), 1_000_000);
        // n1 differs only in the values for which it has no room.
        without(&mut cluster, 1, |it| fill(it, 2, keys(4..6), 1));
        let unmended = without(&mut cluster, 3, |it| it.execute(2, txn.clone()));
        assert_eq!(unmended.unwrap().err(), Some(TxnError::Unavailable));

        cluster.heal();
        let reads = cluster.execute(1, txn.clone()).unwrap().unwrap().reads;
        assert_eq!(Listing::of(&reads[0]).unwrap().entries.len(), 6);

        without(&mut cluster, 1, |it| fill(it, 2, keys(4..5), 1_000_000));
        assert_eq!(
            cluster.execute(1, txn).unwrap().err(),
            Some(TxnError::RangeTooLarge)
        );
    }
}
