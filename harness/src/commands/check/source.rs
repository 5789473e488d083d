//! Finds the history that a path names.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result};
use circlet::runner::Description;
use circlet_checker::Options;
use circlet_workloads::Workload;

/// What a folder of Circlet's or Jepsen's may hold, from the best source to the worst.
const NAMES: [&str; 5] = [
    "history.jsonl",
    "history.edn",
    "history.json",
    "history.txt",
    "jepsen.log",
];

pub(super) struct Source {
    pub bytes: Box<dyn Read>,
    /// The check that the run itself made, if this is a run's folder.
    pub options: Option<Options>,
}

impl Source {
    pub(super) fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self {
                bytes: Box::new(io::stdin()),
                options: None,
            });
        }
        if !path.is_dir() {
            return Ok(Self {
                bytes: Box::new(File::open(path)?),
                options: None,
            });
        }
        let mut files = NAMES
            .iter()
            .flat_map(|name| [path.join(name), path.join(format!("{name}.gz"))]);
        let file = files
            .find(|file| file.exists())
            .with_context(|| format!("the folder has none of {}", NAMES.join(", ")))?;
        Ok(Self {
            bytes: Box::new(File::open(file)?),
            options: options_of_run(path),
        })
    }
}

fn options_of_run(folder: &Path) -> Option<Options> {
    let test: Description =
        serde_json::from_slice(&fs::read(folder.join("test.json")).ok()?).ok()?;
    let mut options = test.workload.parse::<Workload>().ok()?.check_options();
    options.consistency_models = test.consistency_models;
    Some(options)
}
