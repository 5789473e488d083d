//! Backups: of a cluster that serves, or salvaged from its disks, and restoring them.

mod file;
mod ownership;
mod restore;
mod salvage;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use circlet_node::ClientError;
use tempfile::NamedTempFile;

pub use self::file::Summary;
use self::file::Writer;
pub use self::restore::Verified;
pub use self::salvage::salvage;
use crate::{Contact, usage};

/// Saves a snapshot in a new file.
pub async fn save_to(admin: &Contact, path: &Path) -> Result<Summary> {
    let draft = Draft::new(path)?;
    let summary = save(admin, draft.file.as_file()).await?;
    draft.publish()?;
    Ok(summary)
}

/// A file that appears only when it is whole.
struct Draft<'a> {
    path: &'a Path,
    folder: PathBuf,
    file: NamedTempFile,
}

impl<'a> Draft<'a> {
    fn new(path: &'a Path) -> Result<Self> {
        if path.exists() {
            return Err(usage(format!("{}: it exists", cannot_write(path))));
        }
        let folder = Path::new(".").join(path.with_file_name(""));
        let file = NamedTempFile::new_in(&folder);
        let file = file.with_context(|| cannot_write(path)).map_err(usage)?;
        Ok(Self { path, folder, file })
    }

    fn publish(self) -> Result<()> {
        let publish = || {
            self.file.as_file().sync_all()?;
            self.file.persist_noclobber(self.path)?;
            File::open(self.folder)?.sync_all()
        };
        publish().with_context(|| cannot_write(self.path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

async fn save(admin: &Contact, file: &File) -> Result<Summary> {
    const CANNOT_WRITE: &str = "cannot write the snapshot";
    let mut snapshot = admin.explain(admin.snapshot().await).await?;
    let mut writer = Writer::new(file, snapshot.epoch()).context(CANNOT_WRITE)?;
    let mut failures = 0;
    loop {
        match snapshot.next_page().await {
            Ok(Some(page)) => {
                let mut items = page.iter();
                let added = items.try_for_each(|(key, item)| writer.add(key, item));
                added.context(CANNOT_WRITE)?;
                failures = 0;
            }
            Ok(None) => return writer.finish().context(CANNOT_WRITE),
            Err(ClientError::Unreachable { .. }) if failures < 2 => failures += 1,
            Err(error) => return Err(error).context("the snapshot was lost, so run this again"),
        }
    }
}
