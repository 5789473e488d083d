//! Clients, and the history that they record.

use std::collections::BTreeMap;
use std::time::Duration;

use circlet_checker::{History, Kind, Options, Process, Record, Report, Value, check};
use circlet_core::{NodeId, Outcome, RequestId, Txn, TxnError};
use circlet_workloads::Operation;

#[derive(Clone, Debug)]
struct Call {
    op: Operation,
    process: u64,
    node: NodeId,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Clients {
    pub(crate) records: Vec<Record>,
    open: BTreeMap<RequestId, Call>,
    /// Processes whose last operation ended in `ok` or `fail`.
    idle: Vec<u64>,
    processes: u64,
    unrecorded: u64,
}

impl Clients {
    /// Records an invocation. The request is named after its record's index.
    pub(crate) fn invoke(
        &mut self,
        now: Duration,
        node: NodeId,
        op: Operation,
    ) -> (RequestId, Txn) {
        let process = self.idle.pop().unwrap_or_else(|| {
            self.processes += 1;
            self.processes - 1
        });
        let request = RequestId(self.records.len() as u64);
        let txn = circlet_adapter::to_txn(&op);
        self.record(now, op.invoke(process).with("node", node.to_string()));
        self.open.insert(request, Call { op, process, node });
        (request, txn)
    }

    /// Records a node's answer, unless the client has given up.
    pub(crate) fn complete(
        &mut self,
        now: Duration,
        request: RequestId,
        result: &Result<Outcome, TxnError>,
    ) {
        match result {
            Ok(outcome) => {
                if let Some(Call { op, process, node }) = self.open.remove(&request) {
                    self.end(
                        now,
                        node,
                        circlet_adapter::completion(&op, process, outcome),
                    );
                }
            }
            Err(error) => self.fail(now, request, error.is_definite(), &error.to_string()),
        }
    }

    /// Gives up on a request whose answer may never come.
    pub(crate) fn abandon(&mut self, now: Duration, request: RequestId, why: &str) {
        self.fail(now, request, false, why);
    }

    pub(crate) fn abandon_at(&mut self, now: Duration, node: NodeId) {
        let open = self.open.iter().filter(|(_, call)| call.node == node);
        for request in open.map(|(request, _)| *request).collect::<Vec<_>>() {
            self.abandon(now, request, "the connection was lost");
        }
    }

    /// How many reads, or how many updates, are open at a node.
    pub(crate) fn open_at(&self, node: NodeId, reads: bool) -> usize {
        self.open
            .values()
            .filter(|call| call.node == node && call.op.is_read() == reads)
            .count()
    }

    /// The record that ended a request.
    pub(crate) fn ending(&self, request: RequestId) -> Option<&Record> {
        let (invocation, later) = self.records.get(request.0 as usize..)?.split_first()?;
        later
            .iter()
            .find(|record| record.process == invocation.process)
    }

    /// A name for a request that stays out of the history.
    pub(crate) fn unrecorded(&mut self) -> RequestId {
        self.unrecorded += 1;
        RequestId(u64::from(u32::MAX) + self.unrecorded)
    }

    pub(crate) fn are_idle(&self) -> bool {
        self.open.is_empty()
    }

    pub(crate) fn note_fault(&mut self, now: Duration, f: &'static str, value: Value) {
        self.record(now, Record::new(Process::Nemesis, Kind::Info, f, value));
    }

    pub(crate) fn check(&self, options: &Options) -> Report {
        let report =
            History::from_records(&self.records).and_then(|history| check(&history, options));
        report.unwrap_or_else(|error| Report::unknown(error.to_string()))
    }

    fn fail(&mut self, now: Duration, request: RequestId, definite: bool, why: &str) {
        let Some(Call { op, process, node }) = self.open.remove(&request) else {
            return;
        };
        let kind = if definite || op.is_read() {
            Kind::Fail
        } else {
            Kind::Info
        };
        self.end(
            now,
            node,
            op.complete(process, kind, op.value.clone()).with_error(why),
        );
    }

    fn end(&mut self, now: Duration, node: NodeId, record: Record) {
        if let (Process::Client(process), Kind::Ok | Kind::Fail) = (record.process, record.kind) {
            self.idle.push(process);
        }
        self.record(now, record.with("node", node.to_string()));
    }

    fn record(&mut self, now: Duration, record: Record) {
        self.records
            .push(record.at(self.records.len() as u64, now.as_nanos() as u64));
    }
}
