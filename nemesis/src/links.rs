//! The state of the network.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::{Rng, RngExt};

use crate::Node;

/// A packet can overtake only those that wait.
const LEAST_DELAY_TO_REORDER: Duration = Duration::from_millis(20);

/// What happens to the packets from one node to another. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Nothing arrives.
    pub cut: bool,
    /// The share that is dropped.
    pub loss: f64,
    /// The share that arrives twice.
    pub duplicate: f64,
    /// The share that is not delayed, and so overtakes the rest.
    pub reorder: f64,
    /// How late every packet is.
    pub delay: Duration,
    /// The most that a packet is later still.
    pub jitter: Duration,
}

impl Link {
    /// The fate of one packet: when each of its copies arrives. There are at most two.
    pub fn deliveries<R: Rng>(&self, rng: &mut R) -> impl Iterator<Item = Duration> + use<R> {
        let mut copies = [None, None];
        if !self.cut {
            copies[0] = self.transit(rng);
            if happens(self.duplicate, rng) {
                copies[1] = self.transit(rng);
            }
        }
        copies.into_iter().flatten()
    }

    fn transit(&self, rng: &mut impl Rng) -> Option<Duration> {
        if happens(self.loss, rng) {
            None
        } else if happens(self.reorder, rng) {
            Some(Duration::ZERO)
        } else {
            Some(self.least_wait() + self.jitter.mul_f64(rng.random()))
        }
    }

    /// The least that a packet waits if it does not overtake.
    pub(crate) fn least_wait(&self) -> Duration {
        if self.reorder > 0.0 {
            self.delay.max(LEAST_DELAY_TO_REORDER)
        } else {
            self.delay
        }
    }
}

fn happens(share: f64, rng: &mut impl Rng) -> bool {
    share > 0.0 && rng.random::<f64>() < share
}

/// Every link between nodes. The default is a perfect network.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Links(BTreeMap<(Node, Node), Link>);

impl Links {
    /// The link that carries packets from `from` to `to`.
    pub fn get(&self, from: Node, to: Node) -> Link {
        self.0.get(&(from, to)).copied().unwrap_or_default()
    }

    /// The same link, to be changed.
    pub fn get_mut(&mut self, from: Node, to: Node) -> &mut Link {
        self.0.entry((from, to)).or_default()
    }
}
