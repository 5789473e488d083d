//! Making a cluster's data equal to a backup, by transactions.

use std::collections::HashSet;
use std::fs::File;
use std::io::Seek;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use circlet_node::{Fate, Guard, Item, Key, Op, OwnerId, Txn, Value, limits};

use super::file::{Reader, Summary};
use super::ownership::{Ownership, is_record};
use super::save;
use crate::{Contact, usage};

/// A key takes a guard and up to three operations.
const BATCH_STEPS: usize = limits::TXN_STEPS - 4;
const BATCH_BYTES: usize = limits::TXN_BYTES / 8;
const ATTEMPTS: usize = 10;

/// A backup whose checksum is right.
pub struct Verified {
    /// What it holds.
    pub summary: Summary,
    file: File,
}

impl Verified {
    /// Reads the whole file.
    pub fn open(path: &Path) -> Result<Self> {
        let verify = || {
            let file = File::open(path)?;
            let summary = from_start(&file)?.verify()?;
            anyhow::Ok(Self { summary, file })
        };
        verify()
            .with_context(|| path.display().to_string())
            .map_err(usage)
    }

    /// Without `overwrite`, a cluster that holds other data is refused.
    pub async fn restore(&self, admin: &Contact, overwrite: bool) -> Result<()> {
        // In a file, so that the nodes need not hold their snapshot while all is written.
        let present = tempfile::tempfile().context("cannot make a temporary file")?;
        save(admin, &present).await?;
        let owners = [&present, &self.file].map(|file| Ownership::read(from_start(file)?));
        let [present_owners, owners] = owners;
        let (present, backup) = ((&present, &present_owners?), (&self.file, &owners?));
        if !overwrite {
            let mut differences = Differences::between(present, backup)?;
            while let Some(Difference {
                key, found, wanted, ..
            }) = differences.next()?
            {
                if found.value.is_some() && found.value != wanted {
                    return Err(usage(format!(
                        "the cluster holds data that the backup does not, first at key {:?}. Nothing \
                     was changed: use an empty cluster, or --overwrite",
                        String::from_utf8_lossy(&key)
                    )));
                }
            }
        }

        // Or a fencing token could be lower than one from before the restore.
        admin
            .explain(admin.outrank(self.summary.epoch).await)
            .await?;
        let (mut batch, mut keyless) = (Batch::default(), HashSet::new());
        keyless.extend(backup.1.owners());
        // Owned keys come last, since their time to live runs from then.
        let has_owners = !keyless.is_empty();
        for is_owned in [false].into_iter().chain(has_owners.then_some(true)) {
            let mut differences = Differences::between(present, backup)?;
            while let Some(difference) = differences.next()? {
                if difference.holder.is_some() == is_owned {
                    if let Some((owner, _)) = difference.holder {
                        keyless.remove(&owner);
                    }
                    batch.add(difference, backup.1, admin).await?;
                }
            }
        }
        for owner in keyless {
            batch.revive(owner, backup.1, 0, admin).await?;
        }
        let strangers = present.1.owners().filter(|it| !backup.1.lives(*it));
        for owner in strangers.filter(|_| overwrite) {
            batch.make_room(owner.key().len(), admin).await?;
            batch.change.then.push(Op::End(owner));
        }
        batch.apply(admin).await
    }
}

fn from_start(mut file: &File) -> Result<Reader<&File>> {
    file.rewind()?;
    Reader::new(file)
}

struct Difference {
    key: Key,
    found: Item,
    wanted: Option<Value>,
    /// It is alive in the backup.
    holder: Option<(OwnerId, Fate)>,
}

/// Walks the cluster's keys and the backup's side by side.
struct Differences<'a>([Side<'a>; 2]);

struct Side<'a> {
    reader: Reader<&'a File>,
    ownership: &'a Ownership,
    next: Option<(Key, Item)>,
}

type Source<'a> = (&'a File, &'a Ownership);

impl<'a> Differences<'a> {
    fn between(present: Source<'a>, backup: Source<'a>) -> Result<Self> {
        let side = |(file, ownership): Source<'a>| {
            let (reader, next) = (from_start(file)?, None);
            anyhow::Ok(Side {
                reader,
                ownership,
                next,
            })
        };
        Ok(Self([side(present)?, side(backup)?]))
    }

    fn next(&mut self) -> Result<Option<Difference>> {
        loop {
            for side in self.0.iter_mut().filter(|side| side.next.is_none()) {
                side.next = side.reader.next_item()?;
            }
            let heads = self.0.iter().flat_map(|side| &side.next);
            let Some(key) = heads.map(|(key, _)| key).min().cloned() else {
                return Ok(None);
            };
            let [(found, present_holder), (wanted, mut holder)] = self.0.each_mut().map(|side| {
                let taken = side.next.take_if(|(next, _)| *next == key);
                let item = taken.map(|(_, item)| item).unwrap_or_default();
                let holder = side.ownership.holder(&key, &item);
                (item, holder)
            });
            // The backup may have been taken between an owner's end and that of its keys.
            let ended = holder.take_if(|(owner, _)| !self.0[1].ownership.lives(*owner));
            let is_gone = ended.is_some_and(|(_, fate)| fate == Fate::Delete);
            let wanted = wanted.value.filter(|_| !is_gone);
            if !is_record(&key) && (found.value != wanted || present_holder != holder) {
                return Ok(Some(Difference {
                    key,
                    found,
                    wanted,
                    holder,
                }));
            }
        }
    }
}

/// One transaction of a restore. Its guards make it safe to repeat, and keep it from undoing
/// another client's write.
#[derive(Default)]
struct Batch {
    change: Txn,
    /// Holds if the change has been made.
    check: Txn,
    revived: HashSet<OwnerId>,
    bytes: usize,
}

impl Batch {
    async fn add(
        &mut self,
        difference: Difference,
        owners: &Ownership,
        admin: &Contact,
    ) -> Result<()> {
        let Difference {
            key,
            found,
            wanted,
            holder,
        } = difference;
        // An owned key is named in a guard, a write and three records. The guard reads its value.
        let values = found.value.iter().chain(&wanted);
        let bytes = 5 * key.len() + values.map(Value::len).sum::<usize>();
        match holder {
            // With its key, so that neither an expiry nor an interruption can part them.
            Some((owner, _)) => self.revive(owner, owners, bytes, admin).await?,
            None => self.make_room(bytes, admin).await?,
        }
        let guard = Guard::Version(key.clone(), found.version);
        self.change.guards.push(guard);
        self.change.then.push(match &wanted {
            Some(value) => Op::Write(key.clone(), value.clone()),
            None => Op::Delete(key.clone()),
        });
        let own = holder.map(|(owner, fate)| Op::Own(key.clone(), owner, fate));
        self.change.then.extend(own);
        self.check.guards.push(Guard::Equals(key, wanted));
        Ok(())
    }

    /// Begins or renews an owner, in a batch that has room for `bytes` more.
    async fn revive(
        &mut self,
        owner: OwnerId,
        owners: &Ownership,
        bytes: usize,
        admin: &Contact,
    ) -> Result<()> {
        let (begin, own_bytes) = owners.revival(owner).context("an owner is missing")?;
        self.make_room(bytes + own_bytes, admin).await?;
        if self.revived.insert(owner) {
            self.change.then.push(begin);
        }
        // A long note and a long value do not fit in one transaction.
        if own_bytes > BATCH_BYTES {
            std::mem::take(self).apply(admin).await?;
            self.bytes = bytes;
        }
        Ok(())
    }

    async fn make_room(&mut self, bytes: usize, admin: &Contact) -> Result<()> {
        let steps = self.change.guards.len() + self.change.then.len();
        if steps > BATCH_STEPS || (steps > 0 && self.bytes + bytes > BATCH_BYTES) {
            std::mem::take(self).apply(admin).await?;
        }
        self.bytes += bytes;
        Ok(())
    }

    async fn apply(self, admin: &Contact) -> Result<()> {
        let (is_made, was_repeated) = holds(admin, self.change).await?;
        if !(is_made || (was_repeated && holds(admin, self.check).await?.0)) {
            bail!("another client wrote during the restore, which is incomplete: run it again");
        }
        Ok(())
    }
}

/// Whether its guards held, and whether an earlier attempt may have taken effect.
async fn holds(admin: &Contact, txn: Txn) -> Result<(bool, bool)> {
    let mut attempts = 1;
    loop {
        match admin.execute(txn.clone()).await {
            Ok(outcome) => return Ok((outcome.guards_held, attempts > 1)),
            Err(error) if attempts == ATTEMPTS => {
                let explained = admin.explain(Err(error)).await;
                return explained.context("the restore is incomplete: run it again");
            }
            Err(_) => attempts += 1,
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
