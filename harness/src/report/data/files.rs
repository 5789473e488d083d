//! The small files of a run's folder. Any field may be missing, since not every run has them all.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use circlet_checker::{Report, Verdict};
use circlet_nemesis::Ring;
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// What a folder of Circlet's or Jepsen's may hold, from the best source to the worst.
const HISTORIES: [&str; 5] = [
    "history.jsonl",
    "history.edn",
    "history.json",
    "history.txt",
    "jepsen.log",
];
const NEWEST_VERSION: u64 = 1;
const MOST_LOGS: usize = 128;
/// The logs share this equally.
const LOG_BYTES: u64 = 96 << 10;

/// `test.json`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Setup {
    pub(crate) release: Option<String>,
    pub(crate) command: Option<String>,
    pub(crate) started: Option<String>,
    pub(crate) system: Option<String>,
    pub(crate) settings: BTreeMap<String, String>,
    pub(crate) ring: Option<Ring>,
    pub(crate) hosts: Option<String>,
    pub(crate) workload: Option<String>,
    pub(crate) consistency_models: Vec<String>,
    pub(crate) nemesis: Vec<String>,
    pub(crate) seed: Option<u64>,
    pub(crate) concurrency: Option<u64>,
    pub(crate) rate: Option<f64>,
}

/// `results.json`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Outcome {
    pub(crate) valid: Option<Verdict>,
    pub(crate) problems: Vec<Problem>,
    pub(crate) interrupted: bool,
    pub(crate) ok_count: Option<u64>,
    pub(crate) fail_count: Option<u64>,
    pub(crate) info_count: Option<u64>,
    pub(crate) error_count: Option<u64>,
    pub(crate) unstarted_count: u64,
    pub(crate) ops_per_s: Option<f64>,
    pub(crate) read: Option<Tail>,
    pub(crate) write: Option<Tail>,
    pub(crate) check: Option<Report>,
}

#[derive(Deserialize)]
pub(crate) struct Problem {
    pub(crate) kind: String,
    pub(crate) text: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Tail {
    pub(crate) p99_us: f64,
}

pub(crate) struct Log {
    pub(crate) name: String,
    pub(crate) tail: String,
    pub(crate) is_whole: bool,
}

/// The best history in a folder of Circlet's or Jepsen's.
pub fn history_in(dir: &Path) -> Result<PathBuf> {
    let mut files = HISTORIES
        .iter()
        .flat_map(|name| [dir.join(name), dir.join(format!("{name}.gz"))]);
    files
        .find(|file| file.exists())
        .with_context(|| format!("the folder has none of {}", HISTORIES.join(", ")))
}

/// A file's bytes, if it exists.
pub(super) fn bytes(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result
            .map(Some)
            .with_context(|| format!("cannot read {}", path.display())),
    }
}

/// A JSON file, or the default if there is none.
pub(super) fn read<T: DeserializeOwned + Default>(dir: &Path, name: &str) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        #[serde(default)]
        version: u64,
    }
    let path = dir.join(name);
    let Some(bytes) = bytes(&path)? else {
        return Ok(T::default());
    };
    let parse = || {
        let Versioned { version } = serde_json::from_slice(&bytes)?;
        ensure!(
            version <= NEWEST_VERSION,
            "its version, {version}, is from a later release"
        );
        Ok(serde_json::from_slice(&bytes)?)
    };
    parse().with_context(|| format!("cannot read {}", path.display()))
}

/// The end of each log in the folder, and of a simulation's trace.
pub(super) fn logs(dir: &Path) -> Result<Vec<Log>> {
    let listed = if dir.as_os_str().is_empty() {
        Path::new(".")
    } else {
        dir
    };
    let entries = fs::read_dir(listed)
        .with_context(|| format!("cannot read {}", dir.display()))?
        .flatten();
    let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let mut names: Vec<_> = files
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| name.ends_with(".log") || name == "trace.txt")
        .collect();
    // n2 comes before n10, and the nodes before the harness.
    names.sort_by_key(|name| (name.len(), name.clone()));
    names.truncate(MOST_LOGS);
    let most = LOG_BYTES / names.len().max(1) as u64;
    let log = |name: String| {
        let path = dir.join(&name);
        let (tail, is_whole) =
            tail(&path, most).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Log {
            name,
            tail,
            is_whole,
        })
    };
    names.into_iter().map(log).collect()
}

fn tail(path: &Path, most: u64) -> Result<(String, bool)> {
    let mut file = File::open(path)?;
    let skipped = file.metadata()?.len().saturating_sub(most);
    file.seek(SeekFrom::Start(skipped))?;
    let mut bytes = Vec::new();
    file.take(most).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let whole_lines = text
        .split_once('\n')
        .map(|(_, rest)| rest)
        .filter(|rest| skipped > 0 && !rest.is_empty());
    Ok((whole_lines.unwrap_or(&text).into(), skipped == 0))
}
