//! A client that is a program of the user's.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use circlet_checker::Record;
use circlet_hosts::{last_words_of, status};
use circlet_nemesis::Node;
use circlet_workloads::Operation;
use serde_json::Value as Json;
use serde_json::value::RawValue;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::program::{Envelope, Input, Output, Program, append_to};
use crate::protocol::{self, Line, Session, quote};
use crate::{Client, Failure};

/// How long a program that has closed its output gets to say how it ended.
const TIME_TO_EXIT: Duration = Duration::from_millis(200);
const TIME_FOR_A_TRY: Duration = Duration::from_secs(20);
const TIME_BETWEEN_TRIES: Duration = Duration::from_millis(200);

pub(super) struct ProgramClient(Connection, Session);

struct Connection {
    program: Program,
    input: Input,
    output: Output,
    name: String,
    node: Node,
    log: PathBuf,
    last_id: u64,
}

/// How to start one node's clients.
pub(super) struct Launcher {
    pub(super) argv: Vec<String>,
    pub(super) dir: PathBuf,
    pub(super) log: PathBuf,
    pub(super) node: Node,
    pub(super) nodes: Vec<Node>,
    /// How many have been started, for all nodes.
    pub(super) started: Arc<AtomicU64>,
    /// What the system calls the workload's key 0.
    pub(super) first_key: i64,
    pub(super) hears_every_change: bool,
}

impl Launcher {
    /// A client that has answered `init`.
    pub(super) async fn launch(&self) -> Result<ProgramClient> {
        let (program, input, output) =
            Program::start(&self.argv, &self.dir, append_to(&self.log)?.into())?;
        let mut client = Connection {
            program,
            input,
            output,
            name: format!("c{}", self.started.fetch_add(1, Ordering::Relaxed)),
            node: self.node,
            log: self.log.clone(),
            last_id: 0,
        };
        let reply = client.call(protocol::init(self.node, &self.nodes)).await?;
        ensure!(
            protocol::is_ok("init", &reply),
            "the client answered init with {}",
            quote(reply)
        );
        Ok(ProgramClient(
            client,
            Session::new(self.first_key, self.hears_every_change),
        ))
    }
}

/// Starts clients until one works, so that a broken one is found before the workload.
pub(super) struct Trial {
    result: watch::Receiver<Result<(), String>>,
    _task: AbortOnDropHandle<()>,
}

impl Trial {
    pub(super) fn begin(launcher: Launcher) -> Self {
        let silent = "the client has not answered init; does it flush each line that it prints?";
        let (sender, result) = watch::channel(Err(silent.into()));
        let task = tokio::spawn(async move {
            while sender.borrow().is_err() {
                if let Ok(launched) = timeout(TIME_FOR_A_TRY, launcher.launch()).await {
                    let launched = launched.map(drop).map_err(|error| format!("{error:#}"));
                    sender.send_modify(|result| *result = launched);
                }
                sleep(TIME_BETWEEN_TRIES).await;
            }
        });
        Self {
            result,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub(super) fn result(&self) -> Result<()> {
        self.result.borrow().clone().map_err(anyhow::Error::msg)
    }
}

impl Line for Connection {
    /// A program is never kept after a request without a reply, so its next line must be this one's.
    async fn call(&mut self, mut request: Json) -> Result<Box<RawValue>, Failure> {
        self.last_id += 1;
        request["msg_id"] = self.last_id.into();
        let line = protocol::line(&self.name, &self.node.to_string(), &request.to_string());
        // If it has ended, its output says so.
        let _ = self.input.send(&line).await;
        let bad = |error| Failure::BadReply(format!("the client: {error:#}"));
        let Some(line) = self.output.next().await.map_err(bad)? else {
            return Err(Failure::ClientCrashed(self.ending().await));
        };
        let Envelope { dest, body, .. } = Envelope::of(&line).map_err(bad)?;
        if dest == self.name && protocol::in_reply_to(body.get()) == Some(self.last_id) {
            return Ok(body.to_owned());
        }
        Err(Failure::BadReply(format!(
            "`dest` must be {} and `in_reply_to` {}, in the client's reply {}",
            self.name,
            self.last_id,
            quote(&line)
        )))
    }
}

impl Connection {
    async fn ending(&mut self) -> String {
        let how = match timeout(TIME_TO_EXIT, self.program.exit()).await {
            Ok(Ok(exit)) => format!("ended with {}", status(exit)),
            _ => "closed its output".into(),
        };
        format!(
            "the client {how}; its log ends: {}",
            last_words_of(&self.log)
        )
    }
}

#[async_trait]
impl Client for ProgramClient {
    async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        self.1.perform(&mut self.0, op, process).await
    }
}
