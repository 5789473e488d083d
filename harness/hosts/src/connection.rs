//! The harness's end of the pipe to one agent.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdout};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::agent::command::last_words;
use crate::agent::wire::{self, FromAgent, Id, Request, Status, ToAgent};

/// How many bytes a login script may print before the agent starts.
const MOST_NOISE_BYTES: u64 = 1 << 20;

pub(super) type Sink = Arc<dyn Fn(Bytes) + Send + Sync>;
pub(super) type ProbeSink = Arc<dyn Fn(u64, u32) + Send + Sync>;

/// Who is waiting for what the agent sends.
#[derive(Default)]
pub(super) struct Waiting {
    replies: HashMap<Id, oneshot::Sender<Result<ciborium::Value, String>>>,
    /// For a process's lines, or a flow's bytes.
    pub(super) sinks: HashMap<Id, Sink>,
    pub(super) exits: HashMap<Id, watch::Sender<Option<Status>>>,
    pub(super) probes: Option<ProbeSink>,
}

pub(super) struct Connection {
    pub(super) pid: u32,
    pub(super) waiting: Arc<Mutex<Waiting>>,
    pub(super) frames: mpsc::Sender<ToAgent>,
    /// Cancelled as the connection ends. The reason can take seconds longer.
    pub(super) broken: CancellationToken,
    /// Why the connection ended.
    ended: watch::Receiver<Option<String>>,
    _task: AbortOnDropHandle<()>,
}

/// An id that no other call, process or flow has.
pub(super) fn new_id() -> Id {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Connection {
    /// Starts an agent. After `patience` without a word from it, the connection ends.
    pub(super) async fn start(
        mut agent: tokio::process::Command,
        time_to_greet: Duration,
        patience: Option<Duration>,
    ) -> Result<Self> {
        let program = agent.as_std().get_program().display().to_string();
        agent
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = agent
            .spawn()
            .with_context(|| format!("cannot run {program}"))?;
        let pid = child.id().context("a new process has no id")?;
        let (input, output, errors) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (input, mut output) = (
            input.context("no pipe")?,
            BufReader::new(output.context("no pipe")?),
        );
        let complaints =
            AbortOnDropHandle::new(tokio::spawn(complaints(errors.context("no pipe")?)));
        if let Err(error) = greeting(&mut output, time_to_greet).await {
            bail!(explain(error, &mut child, complaints).await);
        }

        let (frames, mut outgoing) = mpsc::channel(wire::QUEUED_FRAMES);
        let (end, ended) = watch::channel(None);
        let waiting = Arc::<Mutex<Waiting>>::default();
        let broken = CancellationToken::new();
        let (shared, pings, breaks) = (waiting.clone(), frames.clone(), broken.clone());
        let task = tokio::spawn(async move {
            let send = async {
                // When writing fails the agent has gone, and its last frames are still to be read.
                let _ = tokio::join!(wire::write_all(&mut outgoing, input), ping(pings, patience));
                std::future::pending().await
            };
            let error = tokio::select! {
                error = receive(output, &shared, patience) => error,
                never = send => never,
            };
            breaks.cancel();
            end.send_replace(Some(explain(error, &mut child, complaints).await));
            *shared.lock() = Waiting::default();
        });
        Ok(Self {
            pid,
            waiting,
            frames,
            broken,
            ended,
            _task: AbortOnDropHandle::new(task),
        })
    }

    pub(super) async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let (id, (answer, answered)) = (new_id(), oneshot::channel());
        self.waiting.lock().replies.insert(id, answer);
        let exchange = async {
            self.frames.send(ToAgent::Call(id, request)).await.ok()?;
            answered.await.ok()
        };
        tokio::select! {
            biased;
            Some(reply) = exchange => Ok(reply.map_err(|error| anyhow!(error))?.deserialized()?),
            why = self.end() => Err(anyhow!(why)),
        }
    }

    pub(super) fn ended(&self) -> Option<String> {
        self.ended.borrow().clone()
    }

    /// Waits until the agent has gone, and says why it did.
    pub(super) async fn end(&self) -> String {
        let _ = self.ended.clone().wait_for(Option::is_some).await;
        self.ended().unwrap_or_default()
    }
}

async fn greeting(output: &mut BufReader<ChildStdout>, limit: Duration) -> Result<()> {
    let mut output = output.take(MOST_NOISE_BYTES);
    let find = async {
        loop {
            let mut line = Vec::new();
            ensure!(
                output.read_until(b'\n', &mut line).await? > 0,
                "the agent did not start"
            );
            if let Some(version) = String::from_utf8_lossy(&line)
                .trim_end()
                .strip_prefix(wire::GREETING)
            {
                ensure!(
                    version == wire::VERSION,
                    "its binary is from another release of circlet"
                );
                return Ok(());
            }
        }
    };
    timeout(limit, find)
        .await
        .map_err(|_| anyhow!("the agent did not start in {limit:?}"))?
}

async fn ping(frames: mpsc::Sender<ToAgent>, patience: Option<Duration>) {
    let Some(patience) = patience else { return };
    loop {
        sleep(patience / 8).await;
        let _ = frames.send(ToAgent::Call(new_id(), Request::Ping)).await;
    }
}

async fn receive(
    mut output: BufReader<ChildStdout>,
    waiting: &Mutex<Waiting>,
    patience: Option<Duration>,
) -> anyhow::Error {
    let patience = patience.unwrap_or(Duration::MAX);
    loop {
        let frame = match timeout(patience, wire::read(&mut output)).await {
            Ok(Ok(frame)) => frame,
            Ok(Err(error)) if error.is::<std::io::Error>() => {
                return anyhow!("the connection closed");
            }
            Ok(Err(error)) => return error,
            Err(_) => return anyhow!("it has not answered for {patience:?}"),
        };
        let mut waiting = waiting.lock();
        match frame {
            FromAgent::Reply(id, result) => drop(
                waiting
                    .replies
                    .remove(&id)
                    .map(|caller| caller.send(result)),
            ),
            FromAgent::Line(id, bytes) | FromAgent::Flow(id, bytes) => {
                waiting.sinks.get(&id).inspect(|sink| sink(bytes));
            }
            FromAgent::Exited(id, status) => {
                waiting.sinks.remove(&id);
                waiting
                    .exits
                    .remove(&id)
                    .inspect(|exit| _ = exit.send_replace(Some(status)));
            }
            FromAgent::Probed { tag, number } => {
                _ = waiting.probes.as_ref().inspect(|sink| sink(tag, number))
            }
        }
    }
}

/// The end of what the child writes to its standard error.
async fn complaints(mut errors: ChildStderr) -> String {
    const KEPT_BYTES: usize = 4096;
    let mut kept = Vec::new();
    while let Ok(1..) = errors.read_buf(&mut kept).await {
        kept.drain(..kept.len().saturating_sub(KEPT_BYTES));
    }
    last_words(&kept)
}

/// Ends the child, and adds what it said to the error.
async fn explain(
    error: anyhow::Error,
    child: &mut Child,
    complaints: AbortOnDropHandle<String>,
) -> String {
    const TIME_TO_EXIT: Duration = Duration::from_secs(2);
    if timeout(TIME_TO_EXIT, child.wait()).await.is_err() {
        let _ = child.kill().await;
    }
    match timeout(TIME_TO_EXIT, complaints).await {
        Ok(Ok(said)) if !said.is_empty() => format!("{error:#}: {said}"),
        _ => format!("{error:#}"),
    }
}
