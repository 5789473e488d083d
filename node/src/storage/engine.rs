//! The core's storage requests, carried out on fjall.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use circlet_core::{Change, Items, NodeState, Page, ScanBound, Stored, TxnId};
use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use serde::de::DeserializeOwned;

use super::audit::audit;
use super::label::Label;
use super::record::{self, read_failed, write_failed};
use super::watermark::{CommitNumber, Watermark};
use super::{Frozen, journal};
use crate::{Error, Item, Key};

const MEMTABLE_BYTES: u64 = 8 << 20;
const JOURNAL_BYTES: u64 = 64 << 20;

/// The first of the engine's workers only flushes, and spins while all the others are compacting.
const WORKERS: usize = 4;

/// Unsynced changes go to the engine when they have grown to this.
const PENDING_BYTES: usize = 1 << 20;

/// One scan for tombstones reads at most this much of keys that are in use again.
const OUTDATED_KEYS: usize = 4096;
const OUTDATED_BYTES: usize = 16 << 20;

pub(super) struct Engine {
    folder: PathBuf,
    store: PathBuf,
    label: Label,
    db: Database,
    records: Keyspace,
    watermark: Watermark,
    commits: CommitNumber,
    /// The next commit, with `None` for a removal. It holds only the last change of each key.
    pending: HashMap<Vec<u8>, Option<Vec<u8>>>,
    pending_bytes: usize,
}

impl Engine {
    pub(super) fn create(
        folder: &Path,
        store: &Path,
        label: Label,
        state: NodeState,
    ) -> Result<(), Error> {
        let watermark = Watermark::create(store).map_err(|cause| write_failed(folder, cause))?;
        let mut engine = Self::attach(folder, store, label, watermark, 0)?;
        engine.write(vec![Change::State(Box::new(state))])?;
        engine.sync()
    }

    pub(super) fn open(
        folder: &Path,
        store: &Path,
        label: Label,
        cache_bytes: u64,
    ) -> Result<Self, Error> {
        let (watermark, synced) = Watermark::open(store)
            .map_err(|cause| Error::damaged(folder, format!("watermark: {cause}")))?;
        let db = store.join("db");
        let checked = audit(&db).and_then(|()| journal::recover(&db, synced));
        checked.map_err(|cause| match cause.raw_os_error() {
            Some(_) => read_failed(folder, cause.into()),
            None => Error::damaged(folder, cause),
        })?;
        let mut engine = Self::attach(folder, store, label, watermark, cache_bytes)?;
        engine.commits = CommitNumber(engine.get(record::COMMIT)?.unwrap_or(0));
        if engine.commits < synced {
            let (found, synced) = (engine.commits.0, synced.0);
            let problem = format!("it ends at commit {found}, but commit {synced} was synced");
            return Err(Error::damaged(folder, problem));
        }
        // What a killed process wrote last may be only in the page cache, and will now be relied on.
        engine.sync()?;
        Ok(engine)
    }

    fn attach(
        folder: &Path,
        store: &Path,
        label: Label,
        watermark: Watermark,
        cache_bytes: u64,
    ) -> Result<Self, Error> {
        let failed = |error| read_failed(folder, error);
        let db = Database::builder(store.join("db"))
            .cache_size(cache_bytes)
            .max_journaling_size(JOURNAL_BYTES)
            .worker_threads(WORKERS)
            .open()
            .map_err(failed)?;
        // Filters and indexes grow with the keys. In small parts and not pinned, they share the
        // cache, and a miss reads one part and not a table's whole filter.
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .filter_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .filter_block_pinning_policy(PinningPolicy::all(false))
                .index_block_pinning_policy(PinningPolicy::all(false))
        };
        Ok(Self {
            folder: folder.into(),
            store: store.into(),
            label,
            records: db.keyspace("records", options).map_err(failed)?,
            db,
            watermark,
            commits: CommitNumber::default(),
            pending: HashMap::new(),
            pending_bytes: 0,
        })
    }

    pub(super) fn load(&self) -> Result<Stored, Error> {
        let state = self.get(record::STATE)?;
        let state = state.ok_or_else(|| Error::damaged(&self.folder, "the view is missing"))?;
        let staged = self
            .range(record::STAGED, None)
            .map(|entry| self.decode(&entry?.1));
        let staged = staged.collect::<Result<_, _>>()?;
        Ok(Stored { state, staged })
    }

    pub(super) fn item(&self, key: &Key) -> Result<Item, Error> {
        Ok(self
            .get(&record::key(record::ITEM, key))?
            .unwrap_or_default())
    }

    pub(super) fn scan(&mut self, after: Option<&Key>) -> Result<Page, Error> {
        self.scan_within(after, None)
    }

    pub(super) fn scan_within(
        &mut self,
        after: Option<&Key>,
        bound: Option<&ScanBound>,
    ) -> Result<Page, Error> {
        self.commit()?;
        let items = self.range(record::ITEM, after).map(|entry| {
            let (key, value) = entry?;
            Ok((key, self.decode(&value)?))
        });
        match bound {
            Some(bound) => bound.collect(items),
            None => Page::collect(items),
        }
    }

    /// A write does not pay for removing a marker, so those of keys in use again go here.
    pub(super) fn scan_tombstones(&mut self, after: Option<&Key>) -> Result<Page, Error> {
        self.commit()?;
        let (mut outdated, mut outdated_bytes) = (Vec::new(), 0);
        let mut markers = self.range(record::TOMBSTONE, after);
        let mut stopped_at = None;
        let tombstones = std::iter::from_fn(|| {
            loop {
                let found = markers.next()?;
                let found = found.and_then(|(key, _)| Ok((self.item(&key)?, key)));
                match found {
                    Ok((item, key)) if item.value.is_some() || item == Item::default() => {
                        outdated_bytes += item.value.map_or(0, |value| value.len());
                        outdated.push(key.clone());
                        if outdated.len() == OUTDATED_KEYS || outdated_bytes >= OUTDATED_BYTES {
                            stopped_at = Some(key);
                            return None;
                        }
                    }
                    found => return Some(found.map(|(item, key)| (key, item))),
                }
            }
        });
        let mut page = Page::collect(tombstones)?;
        drop(markers);
        if let Some(key) = stopped_at {
            // The next page begins after this one's last key. The item is older than any write, so
            // burying it changes nothing.
            page.items.push((key, Item::default()));
            page.more = true;
        }
        for key in outdated {
            self.set(record::key(record::TOMBSTONE, &key), None);
        }
        Ok(page)
    }

    /// Gives a check, for another thread, that fails once the engine takes no more writes.
    pub(super) fn health_check(&self) -> impl Fn() -> Result<(), Error> + Send + use<> {
        let (db, folder) = (self.db.clone(), self.folder.clone());
        move || {
            let checked = db.persist(PersistMode::Buffer);
            checked.map_err(|error| write_failed(&folder, error))
        }
    }

    pub(super) fn freeze(&mut self) -> Result<Frozen, Error> {
        self.commit()?;
        Ok(self.committed_with(self.load()?.staged))
    }

    /// The committed items, with these writes laid over them.
    pub(super) fn committed_with(&self, staged: Vec<(TxnId, Items)>) -> Frozen {
        let (folder, records) = (self.folder.clone(), self.records.clone());
        Frozen::new(folder, self.db.snapshot(), records, staged)
    }

    /// Makes changes visible. They become durable together, by the next [`Self::sync`].
    pub(super) fn write(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        for change in changes {
            match change {
                Change::Put(key, item) => {
                    if item.value.is_none() {
                        self.set(record::key(record::TOMBSTONE, &key), Some(Vec::new()));
                    }
                    self.set(record::key(record::ITEM, &key), Some(record::encode(&item)));
                }
                Change::Remove(key) => {
                    self.set(record::key(record::TOMBSTONE, &key), None);
                    self.set(record::key(record::ITEM, &key), None);
                }
                Change::Stage(txn, writes) => {
                    self.set(
                        record::staged_key(txn),
                        Some(record::encode(&(txn, writes))),
                    );
                }
                Change::Unstage(txn) => self.set(record::staged_key(txn), None),
                Change::State(state) => {
                    self.require_format(state.format())?;
                    self.set(record::STATE.into(), Some(record::encode(&state)))
                }
            }
        }
        if self.pending_bytes >= PENDING_BYTES {
            self.commit()
        } else {
            Ok(())
        }
    }

    pub(super) fn sync(&mut self) -> Result<(), Error> {
        self.commit()?;
        self.db
            .persist(PersistMode::SyncData)
            .map_err(|error| write_failed(&self.folder, error))?;
        self.watermark
            .raise(self.commits)
            .map_err(|cause| write_failed(&self.folder, cause))
    }

    /// Keeps older releases from opening what is written from now on.
    fn require_format(&mut self, format: u32) -> Result<(), Error> {
        if format <= self.label.format {
            return Ok(());
        }
        self.label.format = format;
        let written = self.label.write(&self.store);
        written.map_err(|cause| write_failed(&self.folder, cause))
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.pending_bytes += key.len() + value.as_ref().map_or(0, Vec::len);
        self.pending.insert(key, value);
    }

    fn commit(&mut self) -> Result<(), Error> {
        if self.pending.is_empty() {
            return Ok(());
        }
        self.commits.0 += 1;
        let mut batch = self.db.batch().durability(None);
        batch.insert(
            &self.records,
            record::COMMIT,
            record::encode(&self.commits.0),
        );
        for (key, value) in self.pending.drain() {
            match value {
                Some(value) => batch.insert(&self.records, key, value),
                None => batch.remove(&self.records, key),
            }
        }
        self.pending_bytes = 0;
        batch
            .commit()
            .map_err(|error| write_failed(&self.folder, error))
    }

    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, Error> {
        if let Some(pending) = self.pending.get(key) {
            return pending.as_ref().map(|value| self.decode(value)).transpose();
        }
        let stored = self
            .records
            .get(key)
            .map_err(|error| read_failed(&self.folder, error))?;
        stored.map(|value| self.decode(&value)).transpose()
    }

    /// The committed records of one kind.
    fn range(
        &self,
        kind: u8,
        after: Option<&Key>,
    ) -> impl Iterator<Item = Result<(Key, fjall::Slice), Error>> {
        record::range(
            &self.folder,
            &self.db.snapshot(),
            &self.records,
            kind,
            after,
        )
    }

    fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Error> {
        record::decode(&self.folder, bytes)
    }
}
