//! The operations of a benchmark.

use anyhow::{Result, ensure};
use circlet_node::{Key, KeyRange, Op, Txn, Value, limits};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

/// The most that etcd takes in one transaction.
const MOST_KEYS_PER_TXN: usize = 128;
/// YCSB's.
const ZIPF_EXPONENT: f64 = 0.99;
const PRELOAD_BYTES: usize = 128 << 10;
/// Values are slices of random bytes, which start at one of so many places.
const VALUE_OFFSETS: usize = 1 << 16;
const FIRST_KEY: [u8; 16] = *b"bench/0000000000";

/// Transactions that only read, and transactions that only write.
#[derive(Clone, Debug)]
pub struct Mix {
    /// The share that read.
    pub read_fraction: f64,
    /// How many keys there are.
    pub keys: u32,
    /// The bytes of each value.
    pub value_size: usize,
    /// How many different keys each transaction has.
    pub keys_per_txn: usize,
    /// If set, a read lists so many consecutive keys instead.
    pub range_size: Option<u32>,
    /// Whether some keys are far more popular than others.
    pub zipfian: bool,
    /// Fixes each client's operations.
    pub seed: u64,
}

/// Draws transactions.
#[derive(Clone)]
pub(super) struct Source {
    mix: Mix,
    rng: Xoshiro256PlusPlus,
    zipf: Option<Zipf>,
    noise: Value,
    chosen: Vec<u32>,
}

impl Mix {
    /// Says what is wrong, in the words of the command line.
    pub fn check(&self) -> Result<()> {
        let fraction = self.read_fraction;
        ensure!(
            (0.0..=1.0).contains(&fraction),
            "--read-fraction must be from 0 to 1"
        );
        ensure!(self.keys > 0, "--keys must be at least 1");
        let most = MOST_KEYS_PER_TXN.min(self.keys as usize);
        ensure!(
            (1..=most).contains(&self.keys_per_txn),
            "--keys-per-txn must be from 1 to {most}"
        );
        ensure!(
            self.value_size.saturating_mul(self.keys_per_txn) <= limits::VALUE_BYTES,
            "--value-size times --keys-per-txn must be at most {}",
            limits::VALUE_BYTES
        );
        let entry_bytes = FIRST_KEY.len() + self.value_size + limits::RANGE_KEY_OVERHEAD_BYTES;
        let most = self.keys.min((limits::READ_BYTES / 2 / entry_bytes) as u32);
        ensure!(
            self.range_size.is_none_or(|it| (1..=most).contains(&it)),
            "--range-size must be from 1 to {most}"
        );
        Ok(())
    }

    pub(super) fn settings(&self) -> impl Iterator<Item = (String, String)> + use<> {
        let distribution = if self.zipfian { "zipfian" } else { "uniform" };
        [
            ("read-fraction", self.read_fraction.to_string()),
            ("keys", self.keys.to_string()),
            ("value-size", self.value_size.to_string()),
            ("keys-per-txn", self.keys_per_txn.to_string()),
            ("distribution", distribution.into()),
        ]
        .into_iter()
        .chain(self.range_size.map(|size| ("range-size", size.to_string())))
        .map(|(name, value)| (name.into(), value))
    }

    /// Transactions that write every key once.
    pub(super) fn preload(&self) -> impl Iterator<Item = Txn> + use<> {
        let size = (PRELOAD_BYTES / self.value_size.max(1)).clamp(1, MOST_KEYS_PER_TXN);
        let (mut source, keys) = (Source::new(self), self.keys);
        (0..keys).step_by(size).map(move |first| {
            let numbers = (first..keys).take(size);
            Txn::new(numbers.map(|number| Op::Write(key(number), source.value())))
        })
    }
}

impl Source {
    pub(super) fn new(mix: &Mix) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(mix.seed);
        let mut noise = vec![0; mix.value_size + VALUE_OFFSETS];
        rng.fill_bytes(&mut noise);
        Self {
            mix: mix.clone(),
            rng,
            zipf: mix.zipfian.then(|| Zipf::new(mix.keys)),
            noise: noise.into(),
            chosen: Vec::new(),
        }
    }

    /// A source with draws of its own.
    pub(super) fn fork(&mut self) -> Self {
        Self {
            rng: Xoshiro256PlusPlus::from_rng(&mut self.rng),
            ..self.clone()
        }
    }

    pub(super) fn draw(&mut self) -> Txn {
        let (reads, keys) = (self.rng.random_bool(self.mix.read_fraction), self.mix.keys);
        if let Some(size) = self.mix.range_size.filter(|_| reads) {
            // With a power of ten, the range is a prefix.
            let first = (self.number() / size).min(keys / size - 1) * size;
            return Txn::new([Op::List(KeyRange::new(key(first), key(first + size)), None)]);
        }
        self.chosen.clear();
        Txn::new((0..self.mix.keys_per_txn).map(|_| {
            let mut number = self.number();
            while self.chosen.contains(&number) {
                number = (number + 1) % keys;
            }
            self.chosen.push(number);
            if reads {
                Op::Read(key(number))
            } else {
                Op::Write(key(number), self.value())
            }
        }))
    }

    fn number(&mut self) -> u32 {
        match self.zipf {
            Some(zipf) => zipf.rank(self.rng.random()).min(self.mix.keys - 1),
            None => self.rng.random_range(0..self.mix.keys),
        }
    }

    pub(super) fn value(&mut self) -> Value {
        let start = self.rng.random_range(0..VALUE_OFFSETS);
        self.noise.slice(start..start + self.mix.value_size)
    }
}

/// The approximation that YCSB uses, from Gray et al., "Quickly generating billion-record synthetic
/// databases" (1994). The first two ranks are exact.
#[derive(Clone, Copy)]
struct Zipf {
    keys: f64,
    /// The weight of the first two keys, and of all.
    head: f64,
    total: f64,
    slope: f64,
}

impl Zipf {
    fn new(keys: u32) -> Self {
        let weight = |keys| {
            (1..=keys)
                .map(|rank| f64::from(rank).powf(-ZIPF_EXPONENT))
                .sum::<f64>()
        };
        let (head, total, keys) = (weight(2u32), weight(keys), f64::from(keys));
        let slope = (1.0 - (2.0 / keys).powf(1.0 - ZIPF_EXPONENT)) / (1.0 - head / total);
        Self {
            keys,
            head,
            total,
            slope,
        }
    }

    /// For a number from 0 to 1.
    fn rank(self, uniform: f64) -> u32 {
        let weight = uniform * self.total;
        if weight < self.head {
            return u32::from(weight >= 1.0);
        }
        let base = 1.0 - self.slope * (1.0 - uniform);
        (self.keys * base.powf(1.0 / (1.0 - ZIPF_EXPONENT))) as u32
    }
}

pub(super) fn key(mut number: u32) -> Key {
    let mut key = FIRST_KEY;
    for digit in key.iter_mut().rev().take(10) {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    Key::copy_from_slice(&key)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const MIX: Mix = Mix {
        read_fraction: 0.9,
        keys: 1000,
        value_size: 7,
        keys_per_txn: 1,
        range_size: None,
        zipfian: false,
        seed: 1,
    };

    fn keys(txn: &Txn) -> BTreeSet<Key> {
        let keys = txn.then.iter().map(|op| match op {
            Op::Read(key) | Op::Write(key, _) => key.clone(),
            other => panic!("{other:?}"),
        });
        keys.collect()
    }

    fn count(mix: &Mix, holds: impl Fn(&Txn) -> bool) -> usize {
        let mut source = Source::new(mix);
        (0..10_000).filter(|_| holds(&source.draw())).count()
    }

    #[test]
    fn draws_follow_the_mix() {
        assert!((8850..9150).contains(&count(&MIX, Txn::is_query)));
        let is_first = |txn: &Txn| keys(txn).contains(&key(0));
        assert!(count(&MIX, is_first) < 30);
        // The first of 1,000 keys has 12.9% under YCSB's exponent.
        let zipfian = Mix {
            zipfian: true,
            ..MIX
        };
        assert!((1150..1450).contains(&count(&zipfian, is_first)));
        let crowded = Mix {
            keys: 4,
            keys_per_txn: 4,
            ..zipfian
        };
        assert_eq!(count(&crowded, |txn| keys(txn).len() == 4), 10_000);
    }

    #[test]
    fn preloading_writes_every_key_once() {
        let loaded: Vec<_> = MIX.preload().flat_map(|txn| keys(&txn)).collect();
        assert_eq!(loaded, (0..1000).map(key).collect::<Vec<_>>());
        assert_eq!(loaded[987], "bench/0000000987");
    }
}
