//! A union of ranges.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::{Key, KeyRange};

/// The end of each range by its start. No two touch.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct RangeSet(BTreeMap<Key, Key>);

impl RangeSet {
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn insert(&mut self, range: &KeyRange) {
        if range.is_empty() {
            return;
        }
        let (mut start, mut end) = (range.start().clone(), range.end().clone());
        while let Some((first, _)) = self.last_up_to(&end).filter(|it| *it.1 >= start) {
            let (first, last) = self.0.remove_entry(&first.clone()).expect("it was found");
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    /// The first key after `key` that is missing from the set, if `key` is in it.
    pub(crate) fn reach(&self, key: &Key) -> Option<&Key> {
        let (_, end) = self.last_up_to(key)?;
        (key < end).then_some(end)
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.reach(key).is_some()
    }

    pub(crate) fn overlaps(&self, range: &KeyRange) -> bool {
        let mut earlier = self.0.range::<Key, _>((Unbounded, Excluded(range.end())));
        let last = earlier.next_back();
        !range.is_empty() && last.is_some_and(|(_, end)| end > range.start())
    }

    fn last_up_to(&self, key: &Key) -> Option<(&Key, &Key)> {
        let mut earlier = self.0.range::<Key, _>((Unbounded, Included(key)));
        earlier.next_back()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_table_of_keys() {
        let key = |byte: u8| Key::from(vec![byte]);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        for _ in 0..200 {
            let (mut set, mut table) = (RangeSet::default(), [false; 26]);
            for _ in 0..8 {
                let start = rng.random_range(0..20u8);
                let end = start + rng.random_range(0..6);
                let range = KeyRange::new(key(start), key(end));
                let part = &mut table[start.into()..end.into()];
                assert_eq!(set.overlaps(&range), part.contains(&true));
                set.insert(&range);
                part.fill(true);
                for at in 0..25u8 {
                    let gap = (at..26).find(|it| !table[usize::from(*it)]);
                    let reach = gap.filter(|gap| *gap > at).map(key);
                    assert_eq!(set.reach(&key(at)), reach.as_ref());
                }
            }
        }
    }
}
