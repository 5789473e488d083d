use super::*;

type Results = Vec<Result<Outcome, TxnError>>;

const EPOCH: Epoch = Epoch(3);

fn bytes(text: &'static str) -> Key {
    Key::from_static(text.as_bytes())
}

/// Runs the transactions as one batch on `a = "5"`, `b = "x"` and a tombstone at `gone`.
fn run(txns: &[Txn]) -> (Results, Vec<(Key, Item)>) {
    let claims: Vec<_> = txns.iter().map(Txn::claims).collect();
    let claims = Claims::union(claims.iter()).keys;
    let items = claims.iter().map(|(key, _)| match &key[..] {
        b"a" => item(2, 7, Some("5")),
        b"b" => item(3, 1, Some("x")),
        b"gone" => item(3, 4, None),
        _ => Item::default(),
    });
    let mut workspace = Workspace::new(&*claims, items.collect());
    let results = txns.iter().map(|txn| workspace.run(txn, EPOCH)).collect();
    (results, workspace.into_writes())
}

fn item(epoch: u64, count: u64, value: Option<&'static str>) -> Item {
    Item {
        version: Version(Epoch(epoch), count),
        value: value.map(bytes),
    }
}

#[test]
fn operations_see_earlier_ones_and_raise_a_version_once() {
    let (results, writes) = run(&[Txn::new([
        Op::Add(bytes("a"), -7),
        Op::Append(bytes("b"), bytes("y")),
        Op::Append(bytes("b"), bytes("z")),
        Op::Read(bytes("b")),
        Op::Write(bytes("gone"), bytes("back")),
    ])]);
    assert_eq!(
        results[0].as_ref().unwrap().reads,
        [item(3, 2, Some("xyz"))]
    );
    let expected = [
        (bytes("a"), item(3, 1, Some("-2"))),
        (bytes("b"), item(3, 2, Some("xyz"))),
        (bytes("gone"), item(3, 5, Some("back"))),
    ];
    assert_eq!(writes, expected);
}

#[test]
fn guards_choose_the_branch() {
    let cases = [
        (Guard::Equals(bytes("a"), Some(bytes("5"))), true),
        (Guard::Equals(bytes("a"), None), false),
        (Guard::Equals(bytes("gone"), None), true),
        (Guard::Version(bytes("a"), Version(Epoch(2), 7)), true),
        (Guard::Version(bytes("a"), Version(Epoch(2), 6)), false),
        (Guard::Version(bytes("gone"), Version::default()), true),
        (Guard::AtLeast(bytes("a"), 5), true),
        (Guard::AtLeast(bytes("a"), 6), false),
        (Guard::AtLeast(bytes("new"), 0), true),
    ];
    for (guard, holds) in cases {
        let (results, writes) = run(&[Txn {
            guards: vec![guard.clone()],
            then: vec![Op::Delete(bytes("yes"))],
            otherwise: vec![Op::Delete(bytes("no"))],
        }]);
        assert_eq!(results[0].as_ref().unwrap().guards_held, holds, "{guard:?}");
        let branch = bytes(if holds { "yes" } else { "no" });
        assert_eq!(writes, [(branch, item(3, 1, None))]);
    }
}

#[test]
fn a_failed_transaction_leaves_nothing_for_the_next() {
    let (results, writes) = run(&[
        Txn::new([Op::Add(bytes("a"), 1), Op::Add(bytes("b"), 1)]),
        Txn::new([Op::Add(bytes("a"), i64::MAX)]),
        Txn::new([Op::Read(bytes("a"))]),
    ]);
    assert_eq!(results[0], Err(TxnError::NotAnInteger(bytes("b"))));
    assert_eq!(results[1], Err(TxnError::Overflow(bytes("a"))));
    assert_eq!(results[2].as_ref().unwrap().reads, [item(2, 7, Some("5"))]);
    assert_eq!(writes, []);
}

#[test]
fn limits_are_enforced() {
    let zeros = |length| Value::from(vec![0; length]);
    let full = Op::Write(bytes("k"), zeros(limits::VALUE_BYTES));
    let size = |ops: Vec<Op>| Txn::new(ops).checked_size();
    assert_eq!(size(vec![full.clone()]), Ok(limits::VALUE_BYTES + 1));
    assert_eq!(size(vec![full.clone(); 2]), Err(TxnError::TxnTooLarge));
    let long_key = Op::Read(zeros(limits::KEY_BYTES + 1));
    assert_eq!(size(vec![long_key]), Err(TxnError::KeyTooLong));
    let read = Op::Read(bytes("k"));
    let many = vec![read.clone(); limits::TXN_STEPS + 1];
    assert_eq!(size(many), Err(TxnError::TxnTooLarge));

    let (results, _) = run(&[
        Txn::new([full]),
        Txn::new([Op::Append(bytes("k"), bytes("!"))]),
        Txn::new(vec![read; 5]),
    ]);
    assert_eq!(results[1], Err(TxnError::ValueTooLong));
    assert_eq!(results[2], Err(TxnError::ReadTooLarge));
}
