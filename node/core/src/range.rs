//! Ranges of keys, and what a transaction finds in them.

use std::fmt;
use std::str::FromStr;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use crate::bits::Bits;
use crate::{Epoch, Item, Key, Version, limits};

/// Keys that begin with this are the store's own. All others sort before them.
pub(crate) const RESERVED: &[u8] = &[0xff; 24];

/// The keys from a start up to an end, which is not included. Keys sort by their bytes.
///
/// A range stops short of the store's own keys, which begin with 24 bytes of `0xff`, unless it
/// starts among them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "(Key, Key)", into = "(Key, Key)")]
pub struct KeyRange {
    start: Key,
    end: Key,
}

impl KeyRange {
    /// The range is empty unless `end` sorts after `start`.
    pub fn new(start: impl Into<Key>, end: impl Into<Key>) -> Self {
        let (start, mut end) = (start.into(), end.into());
        if end < start {
            end = start.clone();
        } else if start < RESERVED && end > RESERVED {
            end = Key::from_static(RESERVED);
        }
        Self { start, end }
    }

    /// The keys that begin with `prefix`. An empty one gives all keys.
    pub fn prefix(prefix: impl Into<Key>) -> Self {
        let prefix = prefix.into();
        let end = match prefix.iter().rposition(|byte| *byte < 0xff) {
            Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat().into(),
            None => Key::from_static(RESERVED),
        };
        Self::new(prefix, end)
    }

    /// The part of this range from `key` on, as for the page at [`Listing::next`].
    pub fn starting_at(&self, key: impl Into<Key>) -> Self {
        Self::new(key.into().max(self.start.clone()), self.end.clone())
    }

    /// The first key that it can hold.
    pub fn start(&self) -> &Key {
        &self.start
    }

    /// The first key after it.
    pub fn end(&self) -> &Key {
        &self.end
    }

    /// Whether `key` lies in it.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.start <= key && self.end > key
    }

    pub(crate) fn of_key(key: &Key) -> Self {
        let (start, end) = (key.clone(), successor(key));
        Self { start, end }
    }

    /// The part of this range before `key`.
    pub(crate) fn ending_at(&self, key: Key) -> Self {
        Self::new(self.start.clone(), key.min(self.end.clone()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        (&self.start).max(&other.start) < (&self.end).min(&other.end)
    }

    /// The places of its keys among entries that are sorted by key.
    pub(crate) fn among<T>(&self, entries: &[(Key, T)]) -> std::ops::Range<usize> {
        let place = |bound: &Key| entries.partition_point(|(key, _)| key < bound);
        place(&self.start)..place(&self.end)
    }

    /// The last key that can be stored before the range, if there is any.
    pub(crate) fn key_before(&self) -> Option<Key> {
        let (last, head) = self.start.split_last()?;
        let mut key = head.to_vec();
        if let Some(lower) = last.checked_sub(1) {
            key.push(lower);
            key.resize(key.len().max(limits::KEY_BYTES), 0xff);
        }
        Some(key.into())
    }
}

impl From<(Key, Key)> for KeyRange {
    fn from((start, end): (Key, Key)) -> Self {
        Self::new(start, end)
    }
}

impl From<KeyRange> for (Key, Key) {
    fn from(range: KeyRange) -> Self {
        (range.start, range.end)
    }
}

/// The first key after `key`.
pub(crate) fn successor(key: &[u8]) -> Key {
    [key, &[0]].concat().into()
}

/// Stands for the keys of a range and their versions. It is a 128-bit hash, written in hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Fingerprint(Bits);

impl Fingerprint {
    pub(crate) fn of<'a>(entries: impl Iterator<Item = (&'a Key, &'a Item)>) -> Self {
        let mut hash = Xxh3Default::new();
        entries.for_each(|(key, item)| Self::add(&mut hash, key, item.version));
        hash.digest128().into()
    }

    pub(crate) fn add(hash: &mut Xxh3Default, key: &[u8], Version(epoch, count): Version) {
        let numbers = [key.len() as u64, epoch.0, count].map(u64::to_le_bytes);
        hash.update(numbers.as_flattened());
        hash.update(key);
    }
}

impl From<u128> for Fingerprint {
    fn from(bits: u128) -> Self {
        Self(bits.into())
    }
}

impl From<Fingerprint> for u128 {
    fn from(Fingerprint(bits): Fingerprint) -> Self {
        bits.into()
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from(*self))
    }
}

impl FromStr for Fingerprint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bits = u128::from_str_radix(text, 16).ok();
        let bits = bits.filter(|_| text.len() == 32).map(Self::from);
        bits.ok_or_else(|| format!("{text:?} is not a fingerprint of 32 hexadecimal digits"))
    }
}

/// What [`Op::List`](crate::Op::List) or [`Op::ListKeys`](crate::Op::ListKeys) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The keys that have values, in order. `ListKeys` leaves the values empty.
    pub entries: Vec<(Key, Item)>,
    /// Where the next page begins, unless this one reaches the end of the range. A page may be
    /// shorter than its limit, or even empty, and still have a next.
    pub next: Option<Key>,
}

impl Listing {
    /// An entry is two lengths, a version, the key and the value.
    pub(crate) const ENTRY_BYTES: usize = 24;
    const NO_NEXT: u32 = u32::MAX;

    /// Unpacks the item that a listing added to [`Outcome::reads`](crate::Outcome::reads).
    pub fn of(item: &Item) -> Option<Self> {
        let take = |rest: &mut Bytes, length: u32| {
            (length as usize <= rest.len()).then(|| rest.split_to(length as usize))
        };
        let mut rest = item.value.clone()?;
        let next = match rest.try_get_u32_le().ok()? {
            Self::NO_NEXT => None,
            length => Some(take(&mut rest, length)?),
        };
        let mut entries = Vec::new();
        while !rest.is_empty() {
            let lengths = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
            let epoch = Epoch(rest.try_get_u64_le().ok()?);
            let version = Version(epoch, rest.try_get_u64_le().ok()?);
            let key = take(&mut rest, lengths.0)?;
            let value = Some(take(&mut rest, lengths.1)?);
            entries.push((key, Item { version, value }));
        }
        Some(Self { entries, next })
    }

    /// For [`Guard::Unchanged`](crate::Guard::Unchanged) on the range that the listing covers.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(self.entries.iter().map(|(key, item)| (key, item)))
    }

    /// Packs a listing into one item, since an outcome holds only items.
    #[doc(hidden)]
    pub fn pack(entries: &[(&Key, Version, &[u8])], next: Option<&Key>) -> Item {
        let sizes = entries
            .iter()
            .map(|(key, _, value)| key.len() + value.len());
        let bytes = sizes.sum::<usize>() + entries.len() * Self::ENTRY_BYTES;
        let mut packed = Vec::with_capacity(4 + next.map_or(0, Key::len) + bytes);
        packed.put_u32_le(next.map_or(Self::NO_NEXT, |key| key.len() as u32));
        packed.put_slice(next.map_or(&[], |key| key));
        for (key, Version(epoch, count), value) in entries {
            packed.put_u32_le(key.len() as u32);
            packed.put_u32_le(value.len() as u32);
            packed.put_u64_le(epoch.0);
            packed.put_u64_le(*count);
            packed.put_slice(key);
            packed.put_slice(value);
        }
        Item {
            version: Version::default(),
            value: Some(packed.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All keys of up to three bytes from an alphabet with both ends, and some of the store's own.
    fn keys() -> Vec<Key> {
        let mut keys = vec![Vec::new()];
        for at in 0..1 + 4 + 16 {
            let longer = [0, 1, 0xfe, 0xff].map(|byte| [&keys[at][..], &[byte]].concat());
            keys.extend(longer);
        }
        keys.extend([RESERVED[1..].to_vec(), [RESERVED, b"o"].concat()]);
        keys.into_iter().map(Key::from).collect()
    }

    #[test]
    fn a_prefix_holds_the_keys_that_begin_with_it_but_none_of_the_stores_own() {
        for prefix in keys() {
            let range = KeyRange::prefix(prefix.clone());
            for key in keys() {
                let is_hidden = key.starts_with(RESERVED) && !prefix.starts_with(RESERVED);
                let expected = key.starts_with(&prefix) && !is_hidden;
                assert_eq!(range.contains(&key), expected, "{prefix:?} {key:?}");
                let is_after = range.key_before().is_none_or(|before| key > before);
                assert_eq!(is_after, key >= prefix, "{prefix:?} {key:?}");
            }
        }
    }

    #[test]
    fn a_listing_unpacks_and_one_that_is_cut_within_an_entry_does_not() {
        let (key, next) = (Key::from("key"), Key::from("next"));
        let version = Version(Epoch(3), 14);
        let packed = Listing::pack(&[(&key, version, b"value")], Some(&next));
        let value = Some("value".into());
        let expected = Listing {
            entries: vec![(key, Item { version, value })],
            next: Some(next),
        };
        assert_eq!(Listing::of(&packed), Some(expected));
        let bytes = packed.value.unwrap();
        for length in (0..bytes.len()).filter(|length| *length != 8) {
            let value = Some(bytes.slice(..length));
            assert_eq!(Listing::of(&Item { version, value }), None, "{length}");
        }
    }
}
