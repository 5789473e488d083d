//! The keys in use, which retire as they fill.

use rand::distr::weighted::WeightedIndex;
use rand::{Rng, RngExt};

use crate::{Error, Settings};

#[derive(Clone, Debug)]
pub(crate) struct Keys {
    /// Each key in use, and how many updates it has had.
    slots: Vec<(i64, i64)>,
    popularity: WeightedIndex<f64>,
    max_writes: i64,
    issued: i64,
}

impl Keys {
    pub(crate) fn new(settings: &Settings, max_writes: i64) -> Result<Self, Error> {
        let count = settings.key_count as i64;
        let weights = (1..=count).map(|rank| (rank as f64).powf(-settings.key_skew));
        Ok(Self {
            slots: (0..count).map(|key| (key, 0)).collect(),
            popularity: WeightedIndex::new(weights).map_err(|e| Error(format!("key skew: {e}")))?,
            max_writes,
            issued: count,
        })
    }

    /// Every key so far is below this.
    pub(crate) fn issued(&self) -> i64 {
        self.issued
    }

    pub(crate) fn is_in_use(&self, key: i64) -> bool {
        self.slots.iter().any(|slot| slot.0 == key)
    }

    pub(crate) fn to_read(&self, rng: &mut impl Rng) -> i64 {
        self.slots[rng.sample(&self.popularity)].0
    }

    /// A key, and the number of this update to it, from 1. A full key stays until the next update
    /// that would go to it, so that its last one can be read.
    pub(crate) fn for_update(&mut self, rng: &mut impl Rng) -> (i64, i64) {
        let slot = &mut self.slots[rng.sample(&self.popularity)];
        if slot.1 == self.max_writes {
            *slot = (self.issued, 0);
            self.issued += 1;
        }
        slot.1 += 1;
        *slot
    }
}
