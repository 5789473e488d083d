//! Finds the history that a path names.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use circlet::report::history_in;
use circlet::runner::Description;
use circlet_checker::Options;
use circlet_workloads::Workload;
use tempfile::NamedTempFile;

pub(super) struct Source {
    /// Without one, it is standard input.
    pub file: Option<PathBuf>,
    /// The check that the run itself made, if this is a run's folder.
    pub options: Option<Options>,
    copy: Option<NamedTempFile>,
}

impl Source {
    pub(super) fn find(path: &Path) -> Result<Self> {
        let (file, options) = if path == Path::new("-") {
            (None, None)
        } else if path.is_dir() {
            (Some(history_in(path)?), options_of_run(path))
        } else {
            (Some(path.into()), None)
        };
        Ok(Self {
            file,
            options,
            copy: None,
        })
    }

    pub(super) fn open(&self) -> Result<Box<dyn Read>> {
        Ok(match &self.file {
            Some(file) => Box::new(File::open(file)?),
            None => Box::new(io::stdin()),
        })
    }

    /// Copies a pipe to a file, so that it can be read more than once.
    pub(super) fn keep(&mut self) -> Result<()> {
        if !self.file.as_ref().is_some_and(|file| file.is_file()) {
            let mut copy = NamedTempFile::new()?;
            io::copy(&mut self.open()?, &mut copy)?;
            self.file = Some(self.copy.insert(copy).path().into());
        }
        Ok(())
    }
}

fn options_of_run(folder: &Path) -> Option<Options> {
    let test: Description =
        serde_json::from_slice(&fs::read(folder.join("test.json")).ok()?).ok()?;
    let mut options = test.workload.parse::<Workload>().ok()?.check_options();
    options.consistency_models = test.consistency_models;
    Some(options)
}
