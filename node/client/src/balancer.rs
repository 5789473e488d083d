//! Whose turn it is to coordinate. Calls that go to the same node share packets, rounds and syncs.

use std::hash::BuildHasher;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use circlet_core::Txn;
use rustc_hash::FxBuildHasher;
use tokio::time::Instant;

/// Queries that overlap go to one node for this long. If it takes longer to answer, several work at once.
const QUERY_TURN: Duration = Duration::from_millis(4);
/// Others stay for so many calls. Each call then carries the acknowledgement of the last reply.
const LONE_QUERY_TURN: u32 = 4096;

/// With so many updates under way, batches are full, and further ones go to their keys' nodes.
const UPDATES_TOGETHER: usize = 1024;
/// Updates that are further apart, or fewer among the last 32 calls, go where the queries do. They
/// seldom contend, and one connection costs less than several.
const RARE: Duration = Duration::from_millis(250);
const FEW: u32 = 8;

pub(super) struct Balancer(Mutex<Turns>);

struct Turns {
    /// Where queries go. A client that begins with an update stays at that key's node.
    home: Option<usize>,
    /// When its turn ends, and how many queries it has had that overlapped no other.
    ends: Instant,
    lone: u32,
    /// The turn of the update that found no other under way.
    leading: usize,
    last_update: Instant,
    /// A bit for each of the last calls, which is set for an update.
    kinds: u32,
}

impl Balancer {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Turns {
            home: None,
            ends: Instant::now(),
            lone: 0,
            leading: 0,
            last_update: Instant::now(),
            kinds: 0,
        }))
    }

    /// Picks a node, by its remainder. `pressure` counts the calls of this kind, with this one, and
    /// the places that refusals have taken from their line.
    ///
    /// An update joins those under way. If there are none its key decides, so that the updates of
    /// a hot key meet at one node even if they come from many clients.
    pub(super) fn take(&self, txn: &Txn, pressure: usize, now: Instant) -> usize {
        let turns = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let written = txn.first_written();
        turns.kinds = turns.kinds << 1 | u32::from(written.is_some());
        let Some(key) = written else {
            let home = (turns.home).get_or_insert_with(|| rand::random::<u16>().into());
            turns.lone += u32::from(pressure == 1);
            if turns.lone > LONE_QUERY_TURN || (pressure > 1 && now >= turns.ends) {
                *home = home.wrapping_add(1);
                (turns.ends, turns.lone) = (now + QUERY_TURN, 0);
            }
            return *home;
        };
        let own = FxBuildHasher.hash_one(key) as usize;
        let last = std::mem::replace(&mut turns.last_update, now);
        let is_rare = now - last > RARE || turns.kinds.count_ones() < FEW;
        match pressure {
            1 if is_rare => turns.leading = *turns.home.get_or_insert(own),
            1 => turns.leading = own,
            2..=UPDATES_TOGETHER => {}
            _ => return own,
        }
        turns.leading
    }
}

#[cfg(test)]
mod tests {
    use circlet_core::Op;

    use super::*;

    #[test]
    fn queries_reach_all_nodes_evenly() {
        let (balancer, query) = (Balancer::new(), Txn::new([Op::Read("a".into())]));
        let (start, mut calls) = (Instant::now(), [0; 3]);
        for tenths in 0..300 {
            calls[balancer.take(&query, 2, start + QUERY_TURN * tenths / 10) % 3] += 1;
        }
        assert_eq!(calls, [100; 3]);
    }

    #[test]
    fn a_client_with_little_to_do_keeps_to_one_node_but_not_for_ever() {
        let [query, update] = [Op::Read, Op::Delete].map(|op| Txn::new([op("a".into())]));
        let (balancer, start) = (Balancer::new(), Instant::now());
        let take = |txn, second: u32| balancer.take(txn, 1, start + 4 * RARE * second);
        let home = take(&query, 0);
        for second in 1..LONE_QUERY_TURN {
            assert_eq!([take(&query, second), take(&update, second)], [home; 2]);
        }
        assert_eq!(take(&query, LONE_QUERY_TURN), home + 1);
    }

    #[test]
    fn a_busy_reader_sends_its_few_updates_where_it_reads() {
        let [query, update] = [Op::Read, Op::Delete].map(|op| Txn::new([op("a".into())]));
        let (balancer, now) = (Balancer::new(), Instant::now());
        let home = balancer.take(&query, 1, now);
        for call in 0..1000 {
            let txn = if call % 10 == 0 { &update } else { &query };
            assert_eq!(balancer.take(txn, 1, now), home);
        }
    }

    #[test]
    fn updates_go_together_only_while_they_overlap_and_are_not_too_many() {
        let [a, b] = ["a", "b"].map(|key| Txn::new([Op::Delete(key.into())]));
        let (balancer, now) = (Balancer::new(), Instant::now());
        (0..FEW).for_each(|_| _ = balancer.take(&a, 1, now));
        let (alone, first) = (balancer.take(&b, 1, now), balancer.take(&a, 1, now));
        assert_ne!(first, alone);
        assert_eq!(balancer.take(&b, 2, now), first);
        assert_eq!(balancer.take(&b, UPDATES_TOGETHER + 1, now), alone);
    }
}
