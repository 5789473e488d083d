//! A client that is a program of the user's.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use circlet_checker::Record;
use circlet_nemesis::Node;
use circlet_workloads::Operation;
use serde_json::Value as Json;
use tokio::time::timeout;

use crate::agent::status;
use crate::hosts::last_words_of;
use crate::systems::program::{Envelope, Input, Output, Program, append_to};
use crate::systems::protocol::{self, quote};
use crate::systems::{Client, Failure};

/// How long a program that has closed its output gets to say how it ended.
const TIME_TO_EXIT: Duration = Duration::from_millis(200);

pub(super) struct ProgramClient {
    program: Program,
    input: Input,
    output: Output,
    name: String,
    node: Node,
    log: PathBuf,
    last_id: u64,
}

impl ProgramClient {
    pub(super) fn start(
        argv: &[String],
        dir: &Path,
        log: PathBuf,
        number: u64,
        node: Node,
    ) -> Result<Self> {
        let (program, input, output) = Program::start(argv, dir, append_to(&log)?.into())?;
        Ok(Self {
            program,
            input,
            output,
            name: format!("c{number}"),
            node,
            log,
            last_id: 0,
        })
    }

    pub(super) async fn init(&mut self, nodes: &[Node]) -> Result<()> {
        let reply = self.call(protocol::init(self.node, nodes)).await?;
        ensure!(
            reply["type"] == "init_ok",
            "the client answered init with {}",
            quote(reply)
        );
        Ok(())
    }

    /// A program is never kept after a request without a reply, so its next line must be this one's.
    async fn call(&mut self, mut request: Json) -> Result<Json, Failure> {
        self.last_id += 1;
        request["msg_id"] = self.last_id.into();
        let line = protocol::line(&self.name, &self.node.to_string(), &request);
        // If it has ended, its output says so.
        let _ = self.input.send(&line).await;
        match self.output.next::<Json>().await {
            Ok(Some((Envelope { dest, body, .. }, _)))
                if dest == self.name && body["in_reply_to"] == self.last_id =>
            {
                Ok(body)
            }
            Ok(Some((_, line))) => Err(Failure::BadReply(format!(
                "`dest` must be {} and `in_reply_to` {}, in the client's reply {}",
                self.name,
                self.last_id,
                quote(line)
            ))),
            Ok(None) => Err(Failure::Indefinite(self.ending().await)),
            Err(error) => Err(Failure::BadReply(format!("the client: {error:#}"))),
        }
    }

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
        let reply = self.call(protocol::request(op)).await?;
        protocol::completion(op, process, &reply)
    }
}
