//! The thread that owns the engine. All requests that gather during one sync share the next.

use std::path::{Path, PathBuf};
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use circlet_core::{DiskReply, DiskRequest, ScanBound, Stored};
use circlet_transport::pki::ClusterId;
use tokio::sync::mpsc::{
    UnboundedReceiver, UnboundedSender, WeakUnboundedSender, unbounded_channel,
};

use super::engine::Engine;
use super::{Folder, Frozen};
use crate::{Config, Error};

const CHECK_HEALTH_EVERY: Duration = Duration::from_secs(1);

/// A scan may come with a bound.
type Request = (DiskRequest, Option<ScanBound>);

enum Work {
    Requests(Vec<Request>),
    Freeze(Arc<OnceLock<Frozen>>),
}

/// The channels need no bound of their own: the core refuses work when too much is at storage.
pub(crate) struct Worker {
    folder: PathBuf,
    requests: mpsc::Sender<Work>,
    /// Ends when storage has failed. [`Worker::stop`] then says why.
    pub(crate) replies: UnboundedReceiver<Vec<DiskReply>>,
    thread: JoinHandle<Result<(), Error>>,
}

impl Worker {
    pub(crate) fn start(
        folder: Folder,
        config: Config,
        cluster: ClusterId,
    ) -> Result<(Self, Stored), Error> {
        let path = folder.path().to_owned();
        let (requests, incoming) = mpsc::channel();
        let (outgoing, replies) = unbounded_channel();
        let (loaded, stored) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("storage watch".into())
            .spawn(move || {
                let engine = folder.open(&config, cluster)?;
                let _ = loaded.send(engine.load()?);
                watch(folder, engine, incoming, outgoing)
            });
        let worker = Self {
            folder: path,
            requests,
            replies,
            thread: thread.map_err(|cause| Error::system("start a thread", cause))?,
        };
        match stored.recv() {
            Ok(stored) => Ok((worker, stored)),
            Err(_) => Err(worker
                .stop()
                .expect_err("the thread ends early only by failing")),
        }
    }

    pub(crate) fn submit(&self, requests: Vec<Request>) {
        // If the thread has failed, the end of `replies` reports it.
        if !requests.is_empty() {
            let _ = self.requests.send(Work::Requests(requests));
        }
    }

    /// Fills `slot` with the data as it is after all that was submitted so far.
    pub(crate) fn freeze(&self, slot: Arc<OnceLock<Frozen>>) {
        let _ = self.requests.send(Work::Freeze(slot));
    }

    /// Removes the store that was set aside, if there is one. Call it when the node has caught up.
    pub(crate) fn remove_discarded(&self) {
        let discarded = Folder::discarded_at(&self.folder);
        tokio::task::spawn_blocking(|| std::fs::remove_dir_all(discarded));
    }

    /// Finishes what was submitted, and frees the folder.
    pub(crate) fn stop(self) -> Result<(), Error> {
        drop(self.requests);
        let ended = self.thread.join();
        ended.unwrap_or_else(|_| Err(gave_up(&self.folder)))
    }
}

pub(super) fn gave_up(folder: &Path) -> Error {
    Error::damaged(folder, "the storage engine gave up on it")
}

/// Serves on another thread, and returns when that ends or the engine fails. fjall holds a write
/// back while its flushes lag, and never lets go if they then fail.
fn watch(
    folder: Folder,
    mut engine: Engine,
    incoming: mpsc::Receiver<Work>,
    outgoing: UnboundedSender<Vec<DiskReply>>,
) -> Result<(), Error> {
    let (check_health, replies) = (engine.health_check(), outgoing.downgrade());
    let (ended, end) = mpsc::channel();
    let serving = thread::Builder::new()
        .name("storage".into())
        .spawn(move || {
            let result = serve(&mut engine, &incoming, &replies).and_then(|()| engine.sync());
            drop(engine);
            let _ = ended.send(result);
        });
    serving.map_err(|cause| Error::system("start a thread", cause))?;
    loop {
        match end.recv_timeout(CHECK_HEALTH_EVERY) {
            Ok(result) => return result,
            Err(RecvTimeoutError::Timeout) => check_health()?,
            Err(RecvTimeoutError::Disconnected) => return Err(gave_up(folder.path())),
        }
    }
}

fn serve(
    engine: &mut Engine,
    incoming: &mpsc::Receiver<Work>,
    outgoing: &WeakUnboundedSender<Vec<DiskReply>>,
) -> Result<(), Error> {
    let send = |replies| drop(outgoing.upgrade().map(|outgoing| outgoing.send(replies)));
    while let Ok(first) = incoming.recv() {
        let group: Vec<_> = std::iter::once(first).chain(incoming.try_iter()).collect();
        let mut replies = Vec::new();
        let mut must_sync = false;
        for work in group {
            let requests = match work {
                Work::Requests(requests) => requests,
                Work::Freeze(slot) => {
                    let _ = slot.set(engine.freeze()?);
                    continue;
                }
            };
            for request in requests {
                // Replies keep their order, but those before the first sync need not wait.
                let syncs = matches!(request.0, DiskRequest::Write { sync: true, .. });
                if syncs && !std::mem::replace(&mut must_sync, true) && !replies.is_empty() {
                    send(std::mem::take(&mut replies));
                }
                replies.push(carry_out(engine, request)?);
            }
        }
        if must_sync {
            engine.sync()?;
        }
        send(replies);
    }
    Ok(())
}

fn carry_out(engine: &mut Engine, (request, bound): Request) -> Result<DiskReply, Error> {
    Ok(match request {
        DiskRequest::Fetch(keys) => {
            let items = keys
                .into_iter()
                .map(|key| engine.item(&key).map(|item| (key, item)));
            DiskReply::Fetched(items.collect::<Result<_, _>>()?)
        }
        DiskRequest::Scan {
            after,
            tombstones_only: false,
        } => DiskReply::Scanned(engine.scan_within(after.as_ref(), bound.as_ref())?),
        DiskRequest::Scan {
            after,
            tombstones_only: true,
        } => DiskReply::Scanned(engine.scan_tombstones(after.as_ref())?),
        DiskRequest::Write { changes, .. } => {
            engine.write(changes)?;
            DiskReply::Written
        }
    })
}
