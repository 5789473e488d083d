//! What a node asks of its storage.
//!
//! Storage takes requests in order and gives one reply to each, in the same order. A write is
//! atomic, and a crash may lose only the writes after the last synced one, newest first. Storage
//! that fails must stop the node instead of replying.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Epoch, Item, Key, NodeId, NodeState};

/// Keys with their items.
pub type Items = Arc<[(Key, Item)]>;

/// Names one attempt at an update: its epoch, its coordinator and a serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxnId(pub Epoch, pub NodeId, pub u64);

impl fmt::Display for TxnId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.0, self.1, self.2)
    }
}

/// What a node starts from.
#[derive(Clone, Debug)]
pub struct Stored {
    /// The last [`Change::State`].
    pub state: NodeState,
    /// Each [`Change::Stage`] without its [`Change::Unstage`].
    pub staged: Vec<(TxnId, Items)>,
}

/// A request to storage.
#[derive(Clone, Debug, Hash)]
pub enum DiskRequest {
    /// Gives [`DiskReply::Fetched`].
    Fetch(Vec<Key>),
    /// Gives [`DiskReply::Scanned`], filled by [`Page::collect`].
    Scan {
        /// The scan begins after this key.
        after: Option<Key>,
        /// Passes over keys that have a value.
        tombstones_only: bool,
    },
    /// Gives [`DiskReply::Written`].
    Write {
        /// Applied in order, all or none.
        changes: Vec<Change>,
        /// The reply waits until this write and all earlier ones are durable.
        sync: bool,
    },
}

/// How much of a [`DiskRequest::Scan`] is needed.
#[derive(Clone, Debug, Hash)]
pub struct ScanBound {
    pub(crate) end: Key,
    pub(crate) keys: u32,
}

impl ScanBound {
    /// As [`Page::collect`], but takes no more of `scan` than is needed.
    pub fn collect<E>(
        &self,
        scan: impl Iterator<Item = Result<(Key, Item), E>>,
    ) -> Result<Page, E> {
        let mut scan = scan.take_while(|entry| !matches!(entry, Ok((key, _)) if *key >= self.end));
        let mut keys = self.keys;
        let mut page = Page::collect(std::iter::from_fn(|| {
            let entry = (keys > 0).then(|| scan.next())??;
            keys -= u32::from(matches!(&entry, Ok((_, item)) if item.value.is_some()));
            Some(entry)
        }))?;
        page.more |= keys == 0;
        Ok(page)
    }
}

/// One change to what is stored.
#[derive(Clone, Debug, Hash)]
pub enum Change {
    /// Sets a key's item, which may be a tombstone.
    Put(Key, Item),
    /// Leaves no trace of a key.
    Remove(Key),
    /// Records writes that are not yet visible.
    Stage(TxnId, Items),
    /// Forgets such a record.
    Unstage(TxnId),
    /// Replaces the node's own state.
    State(Box<NodeState>),
}

/// Storage's reply.
#[derive(Clone, Debug, Hash)]
pub enum DiskReply {
    /// Each key asked for, with the default item if none is stored.
    Fetched(Vec<(Key, Item)>),
    /// The next keys.
    Scanned(Page),
    /// The write is done.
    Written,
}

/// A run of consecutive keys.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct Page {
    /// In key order.
    pub items: Vec<(Key, Item)>,
    /// Whether further keys follow.
    pub more: bool,
}

impl Page {
    pub(crate) const ITEMS: usize = 2048;
    pub(crate) const BYTES: usize = 512 << 10;

    /// Takes as many items from an ordered scan as fit in one page.
    pub fn collect<E>(scan: impl Iterator<Item = Result<(Key, Item), E>>) -> Result<Self, E> {
        let mut page = Self::default();
        let mut bytes = 0;
        for entry in scan {
            if page.items.len() == Self::ITEMS || bytes >= Self::BYTES {
                page.more = true;
                break;
            }
            let (key, item) = entry?;
            bytes += key.len() + item.value_bytes();
            page.items.push((key, item));
        }
        Ok(page)
    }

    /// The key after which the next page begins, if there is one.
    pub fn next_after(&self) -> Option<&Key> {
        self.items.last().filter(|_| self.more).map(|(key, _)| key)
    }
}
