//! The history: records get their order here, and a thread writes them out as the run goes.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use circlet_checker::{History, Kind, Process, Record};
use tokio::time::Instant;

use super::latency::{LatencyLog, Percentiles};
use crate::Lock;

/// With this many records unwritten, clients wait.
const MOST_UNWRITTEN: usize = 1 << 16;
const WRITE_INTERVAL: Duration = Duration::from_millis(50);

/// How operations ended.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub(super) ok: u64,
    pub(super) fail: u64,
    pub(super) info: u64,
}

impl Counts {
    pub(super) fn add(&mut self, kind: Kind) {
        match kind {
            Kind::Ok => self.ok += 1,
            Kind::Fail => self.fail += 1,
            Kind::Info => self.info += 1,
            Kind::Invoke => {}
        }
    }

    pub(super) fn total(self) -> u64 {
        self.ok + self.fail + self.info
    }
}

/// An operation whose latency counts.
#[derive(Clone, Copy)]
pub(super) struct Timed {
    pub(super) is_read: bool,
    pub(super) since_ns: u64,
}

type Entry = (Record, Option<Timed>);

pub(super) struct Recorder {
    start: Instant,
    wall_start: SystemTime,
    state: Mutex<State>,
}

struct State {
    next_index: u64,
    counts: Counts,
    unwritten: Option<SyncSender<Entry>>,
}

pub(super) struct Recorded {
    /// The history, or why it cannot be checked.
    pub(super) history: Result<History, String>,
    pub(super) latency: [Percentiles; 2],
}

pub(super) struct Writer(JoinHandle<Result<Recorded>>);

impl Recorder {
    pub(super) fn start(dir: &Path) -> Result<(Self, Writer)> {
        let (start, wall_start) = (Instant::now(), SystemTime::now());
        let (sender, writer) = Writer::start(dir, wall_start)?;
        let state = State {
            next_index: 0,
            counts: Counts::default(),
            unwritten: Some(sender),
        };
        Ok((
            Self {
                start,
                wall_start,
                state: state.into(),
            },
            writer,
        ))
    }

    pub(super) fn wall_start(&self) -> SystemTime {
        self.wall_start
    }

    /// An instant as the history's `time`.
    pub(super) fn time_ns(&self, instant: Instant) -> u64 {
        instant.saturating_duration_since(self.start).as_nanos() as u64
    }

    pub(super) fn now_ns(&self) -> u64 {
        self.time_ns(Instant::now())
    }

    /// Adds a record, and returns its time. One lock gives the index and the time, so the order of
    /// the file is that of real time.
    pub(super) fn record(&self, record: Record, timed: Option<Timed>) -> u64 {
        let mut state = self.state.locked();
        let record = record.at(state.next_index, self.now_ns());
        let time = record.time;
        state.next_index += 1;
        if record.process != Process::Nemesis {
            state.counts.add(record.kind);
        }
        // If the writer has failed, it says why when it is joined.
        state
            .unwritten
            .take_if(|unwritten| unwritten.send((record, timed)).is_err());
        time
    }

    pub(super) fn counts(&self) -> Counts {
        self.state.locked().counts
    }

    /// Whether records still reach the disk.
    pub(super) fn is_writing(&self) -> bool {
        self.state.locked().unwritten.is_some()
    }
}

impl Writer {
    fn start(dir: &Path, wall_start: SystemTime) -> Result<(SyncSender<Entry>, Self)> {
        let create = |name| {
            File::create(dir.join(name))
                .map(BufWriter::new)
                .with_context(|| format!("cannot write {name} in {}", dir.display()))
        };
        let (json, edn) = (create("history.jsonl")?, create("history.edn")?);
        let latency = LatencyLog::new(create("latency.hlog")?, wall_start)?;
        let (sender, entries) = sync_channel(MOST_UNWRITTEN);
        Ok((
            sender,
            Self(thread::spawn(move || write(&entries, json, edn, latency))),
        ))
    }

    pub(super) async fn finish(self, recorder: &Recorder) -> Result<Recorded> {
        recorder.state.locked().unwritten = None;
        tokio::task::spawn_blocking(|| self.join()).await?
    }

    fn join(self) -> Result<Recorded> {
        let joined = self.0.join().map_err(|_| anyhow!("its writer panicked"));
        joined.flatten().context("cannot write the history")
    }
}

/// Writes a history whose records already have their indices and times.
pub(super) fn write_history(
    dir: &Path,
    wall_start: SystemTime,
    mut entries: impl Iterator<Item = Entry>,
) -> Result<[Percentiles; 2]> {
    let (sender, writer) = Writer::start(dir, wall_start)?;
    // If the writer has failed, it says why when it is joined.
    let _ = entries.try_for_each(move |entry| sender.send(entry).ok());
    Ok(writer.join()?.latency)
}

fn write(
    entries: &Receiver<Entry>,
    mut json: impl Write,
    mut edn: impl Write,
    mut latency: LatencyLog<impl Write>,
) -> Result<Recorded> {
    let mut history = Ok(History::new());
    loop {
        match entries.try_recv() {
            Ok((record, timed)) => {
                record.write_json(&mut json)?;
                record.write_edn(&mut edn)?;
                if let Some(Timed { is_read, since_ns }) = timed {
                    latency.record(
                        Duration::from_nanos(record.time),
                        is_read,
                        record.time - since_ns,
                    )?;
                }
                if let Ok(Err(error)) = history.as_mut().map(|history| history.push(&record)) {
                    history = Err(format!("the history cannot be checked: {error}"));
                }
            }
            Err(end) => {
                json.flush()?;
                edn.flush()?;
                if end == TryRecvError::Disconnected {
                    return Ok(Recorded {
                        history,
                        latency: latency.finish()?,
                    });
                }
                // Waiting on the channel would cost each client a wake-up call.
                thread::sleep(WRITE_INTERVAL);
            }
        }
    }
}
