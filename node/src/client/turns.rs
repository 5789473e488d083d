//! Whose turn it is to coordinate. Calls that go to the same node share packets, rounds and syncs.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxBuildHasher;

use crate::Txn;

/// So many queries in a row go to one node.
const QUERIES_A_TURN: usize = 64;

/// With so many updates under way, batches are full, and further ones go to their keys' nodes.
const UPDATES_TOGETHER: usize = 1024;

pub(super) struct Turns {
    queries: AtomicUsize,
    updates_under_way: AtomicUsize,
    /// The turn of the update that found no other under way.
    leading: AtomicUsize,
}

/// Lasts as long as its call.
pub(super) struct Turn<'a> {
    /// Picks a node, by its remainder.
    pub(super) number: usize,
    under_way: Option<&'a AtomicUsize>,
}

impl Turns {
    pub(super) fn new() -> Self {
        Self {
            queries: AtomicUsize::new(rand::random::<u16>().into()),
            updates_under_way: AtomicUsize::new(0),
            leading: AtomicUsize::new(0),
        }
    }

    /// An update joins those under way. If there are none its key decides, so that the updates of
    /// a hot key meet at one node even if they come from many clients.
    pub(super) fn take(&self, txn: &Txn) -> Turn<'_> {
        let Some(key) = txn.first_written() else {
            return Turn {
                number: self.queries.fetch_add(1, Relaxed) / QUERIES_A_TURN,
                under_way: None,
            };
        };
        let mut number = FxBuildHasher.hash_one(key) as usize;
        match self.updates_under_way.fetch_add(1, Relaxed) {
            0 => self.leading.store(number, Relaxed),
            1..UPDATES_TOGETHER => number = self.leading.load(Relaxed),
            _ => {}
        }
        Turn {
            number,
            under_way: Some(&self.updates_under_way),
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Some(count) = self.under_way {
            count.fetch_sub(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;

    #[test]
    fn queries_reach_all_nodes_evenly() {
        let (turns, query) = (Turns::new(), Txn::new([Op::Read("a".into())]));
        let mut calls = [0; 3];
        for _ in 0..3 * QUERIES_A_TURN {
            calls[turns.take(&query).number % 3] += 1;
        }
        assert_eq!(calls, [QUERIES_A_TURN; 3]);
    }

    #[test]
    fn updates_go_together_only_while_they_overlap() {
        let [a, b] = ["a", "b"].map(|key| Txn::new([Op::Delete(key.into())]));
        let (turns, alone) = (Turns::new(), Turns::new().take(&b).number);
        let first = turns.take(&a);
        assert_ne!(first.number, alone);
        assert_eq!(turns.take(&b).number, first.number);
        drop(first);
        assert_eq!(turns.take(&b).number, alone);
    }
}
