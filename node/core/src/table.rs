//! A hash map that can itself be hashed, so that a model checker can tell states apart.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::{Deref, DerefMut};

use rustc_hash::FxBuildHasher;

/// Iterates in an order that depends only on its history, which keeps runs repeatable.
#[derive(Clone, Debug)]
pub(crate) struct Table<K, V>(HashMap<K, V, FxBuildHasher>);

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K, V> Deref for Table<K, V> {
    type Target = HashMap<K, V, FxBuildHasher>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K, V> DerefMut for Table<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<K: Hash, V: Hash> Hash for Table<K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mixer = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default();
        let entries = self.0.iter().map(|entry| mixer.hash_one(entry));
        entries.fold(0, u64::wrapping_add).hash(state);
    }
}
