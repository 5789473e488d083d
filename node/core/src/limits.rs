//! Bounds on what one transaction may hold.

use std::time::Duration;

/// The longest key.
pub const KEY_BYTES: usize = 4 << 10;

/// The longest key that can have an owner.
pub const OWNED_KEY_BYTES: usize = KEY_BYTES - crate::owner::KEY_OVERHEAD_BYTES;

/// The longest value, also after an append.
pub const VALUE_BYTES: usize = 1 << 20;

/// The most guards and operations in one transaction.
pub const TXN_STEPS: usize = 1024;

/// The most bytes of keys and values in one transaction.
pub const TXN_BYTES: usize = 2 << 20;

/// The most guards and operations on ranges in one transaction.
pub const TXN_RANGES: usize = 64;

/// The most bytes of stored values that one transaction may read. The keys of ranges count too,
/// and so do deleted ones until their tombstones are swept.
pub const READ_BYTES: usize = 4 << 20;

/// What each key of a range counts beside its own bytes.
pub const RANGE_KEY_OVERHEAD_BYTES: usize = 32;

/// The most bytes that the ranges of one transaction may hold, with the values that it does not read.
pub const RANGE_BYTES: usize = 32 << 20;

/// The longest that a node holds a query back. A client that wants longer asks again.
pub const WAIT: Duration = Duration::from_secs(60);

/// The most queries that one node holds back.
pub const WAITING_QUERIES: usize = 32_768;

/// A node that knows so many owners refuses to begin more.
pub const OWNERS: usize = 1 << 20;

/// The longest message between nodes, once encoded. The limits above keep every message below it.
pub const MESSAGE_BYTES: usize = 8 << 20;
