//! A run's folder, `STORE/NAME/TIME`, and the `latest` links to it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde::Serialize;

use super::{Results, Timeline};

/// The version of the folder's JSON files.
pub(crate) const VERSION: u32 = 1;

pub(crate) struct Folder {
    store: PathBuf,
    name: String,
    time: String,
    path: PathBuf,
}

impl Folder {
    pub(crate) fn create(store: &Path, name: &str) -> Result<Self> {
        let name = name.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "_");
        let store = std::path::absolute(store)?;
        let mut now = SystemTime::now();
        loop {
            let time = humantime::format_rfc3339_millis(now)
                .to_string()
                .replace(['-', ':'], "");
            let path = store.join(&name).join(&time);
            match fs::create_dir_all(store.join(&name)).and_then(|()| fs::create_dir(&path)) {
                Ok(()) => {
                    return Ok(Self {
                        store,
                        name,
                        time,
                        path,
                    });
                }
                Err(error) if error.kind() == ErrorKind::AlreadyExists && path.exists() => {
                    now += Duration::from_millis(1)
                }
                Err(error) => {
                    return Err(error)
                        .with_context(|| format!("cannot make the folder {}", path.display()));
                }
            }
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Says what is about to run, and makes this the latest run.
    pub(crate) fn publish(&self, description: &impl Serialize) -> Result<()> {
        self.write_json("test.json", description)?;
        self.link(&self.store, &Path::new(&self.name).join(&self.time))?;
        self.link(&self.store.join(&self.name), Path::new(&self.time))
    }

    pub(crate) fn finish(&self, results: &Results, timeline: &Timeline) -> Result<()> {
        self.write_json("timeline.json", timeline)?;
        self.conclude(results)
    }

    /// Writes the results, and the report on all that the folder holds.
    pub(crate) fn conclude(&self, results: &impl Serialize) -> Result<()> {
        self.write_json("results.json", results)?;
        // The verdict stands without its report.
        if let Err(error) = crate::report::write(&self.path) {
            eprintln!("warning: the run has no report: {error:#}");
        }
        Ok(())
    }

    /// Removes the folder of a run that never started.
    pub(crate) fn discard(self) {
        let _ = fs::remove_dir_all(&self.path);
    }

    /// Replaces the link in one step, since another run may be doing the same.
    fn link(&self, dir: &Path, target: &Path) -> Result<()> {
        let (draft, latest) = (self.path.join("latest"), dir.join("latest"));
        let linked =
            std::os::unix::fs::symlink(target, &draft).and_then(|()| fs::rename(&draft, &latest));
        linked.with_context(|| format!("cannot make the link {}", latest.display()))
    }

    fn write_json(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.write(name, &(serde_json::to_string_pretty(value)? + "\n"))
    }

    pub(crate) fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.path.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    }
}
