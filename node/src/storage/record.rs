//! The keys and values that the engine stores. A key's first byte says what kind it is.

use circlet_core::TxnId;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Then a user's key. Holds its item.
pub(super) const ITEM: u8 = b'i';
/// Then a user's key, which was a tombstone when this was written. Holds nothing.
pub(super) const TOMBSTONE: u8 = b't';
/// Then a transaction's id. Holds the id and its writes.
pub(super) const STAGED: u8 = b's';
/// Holds the node's view and votes.
pub(super) const STATE: &[u8] = b"v";
/// Holds the number of the last commit.
pub(super) const COMMIT: &[u8] = b"c";

pub(super) fn key(kind: u8, rest: &[u8]) -> Vec<u8> {
    [&[kind], rest].concat()
}

pub(super) fn staged_key(txn: TxnId) -> Vec<u8> {
    let TxnId(epoch, node, serial) = txn;
    let id = [
        &epoch.0.to_be_bytes()[..],
        &node.get().to_be_bytes(),
        &serial.to_be_bytes(),
    ];
    key(STAGED, &id.concat())
}

/// Values are CBOR.
pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    ciborium::into_writer(value, &mut bytes).expect("records encode, and memory takes them");
    bytes
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    ciborium::from_reader(bytes).map_err(|error| format!("a record cannot be decoded: {error}"))
}
