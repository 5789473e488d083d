//! The number of the last synced commit, kept outside the engine.
//!
//! The engine takes a journal that was cut short for one that a crash interrupted, and would
//! silently forget acknowledged writes. An engine that is behind this file has done so. The file
//! is written after each sync and never synced itself, so it may lag but cannot lead.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Counts an engine's commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CommitNumber(pub(super) u64);

pub(super) struct Watermark(File);

impl Watermark {
    pub(super) fn create(store: &Path) -> io::Result<Self> {
        let watermark = Self(File::create(store.join("watermark"))?);
        watermark.raise(CommitNumber::default())?;
        watermark.0.sync_all()?;
        Ok(watermark)
    }

    pub(super) fn open(store: &Path) -> io::Result<(Self, CommitNumber)> {
        let file = File::options()
            .read(true)
            .write(true)
            .open(store.join("watermark"))?;
        let mut words = [[0; 8]; 2];
        file.read_exact_at(words.as_flattened_mut(), 0)?;
        let [number, inverse] = words.map(u64::from_le_bytes);
        if number != !inverse {
            return Err(io::Error::other("it fails its check"));
        }
        Ok((Self(file), CommitNumber(number)))
    }

    pub(super) fn raise(&self, to: CommitNumber) -> io::Result<()> {
        self.0
            .write_all_at([to.0, !to.0].map(u64::to_le_bytes).as_flattened(), 0)
    }
}
