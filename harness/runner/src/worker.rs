//! One of Jepsen's processes: a client bound to a node, with one operation open at most.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use circlet_checker::{Kind, Record, Value};
use circlet_folder::history::Timed;
use circlet_nemesis::Node;
use circlet_systems::{Client, Failure};
use circlet_workloads::{Operation, Workload};
use tokio::time::{Instant, sleep, timeout};

use super::{ProblemKind, Run};

/// A node that cannot serve may refuse at once, which would flood the history.
const FIRST_BACK_OFF: Duration = Duration::from_millis(5);
const LONGEST_BACK_OFF: Duration = Duration::from_millis(100);
/// On a busy machine a client can take longer to open than an operation may. Starting it again and
/// again would only add to the load, so each try gets one time-out more, up to this many.
const MOST_TIMEOUTS_TO_OPEN: u32 = 5;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// One of the workload's, and when it was due.
    Timed(Option<Instant>),
    Final,
    Other,
}

pub(super) struct Worker {
    run: Arc<Run>,
    node: Node,
    client: Option<Box<dyn Client>>,
    process: u64,
    processes: Arc<AtomicU64>,
    back_off: Duration,
    /// How many time-outs of an operation the next client has to open.
    timeouts_to_open: u32,
    last_error: String,
    last_failure: Option<Failure>,
}

impl Worker {
    pub(super) fn new(run: Arc<Run>, node: Node, processes: Arc<AtomicU64>) -> Self {
        let process = processes.fetch_add(1, Ordering::Relaxed);
        Self {
            run,
            node,
            client: None,
            process,
            processes,
            back_off: Duration::ZERO,
            timeouts_to_open: 1,
            last_error: String::new(),
            last_failure: None,
        }
    }

    /// Waits a little if the last operation got no answer.
    pub(super) async fn back_off(&mut self) {
        if !self.back_off.is_zero() {
            sleep(self.back_off).await;
        }
    }

    /// Opens the client ahead of its first operation, which tries again if this fails.
    pub(super) async fn connect(mut self) -> Self {
        self.timeouts_to_open = MOST_TIMEOUTS_TO_OPEN;
        self.client = self.open().await.ok();
        self
    }

    pub(super) fn node(&self) -> Node {
        self.node
    }

    pub(super) fn move_to(&mut self, node: Node) {
        if node != self.node {
            (self.node, self.client) = (node, None);
            // A session does not reach from one node to the next.
            self.process = self.processes.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub(super) fn last_error(&self) -> String {
        format!("{}: {}", self.node, self.last_error)
    }

    /// Why the last operation got no answer, if it got none.
    pub(super) fn last_failure(&self) -> Option<(Node, &Failure)> {
        Some((self.node, self.last_failure.as_ref()?))
    }

    /// Carries out and records an operation whose latency does not count.
    /// `is_final` says whether to mark an `ok` with this node and value `final?`.
    pub(super) async fn perform_marked(
        &mut self,
        op: &Operation,
        is_final: impl FnOnce(Node, &Value) -> bool,
    ) -> Kind {
        self.attempt(op, Role::Other, is_final).await
    }

    /// The same for a read that is final whatever comes of it. Returns its value if it is `ok`.
    pub(super) async fn perform_final(&mut self, read: &Operation) -> Option<Value> {
        let mut found = None;
        let keep = |_, value: &Value| found.replace(value.clone()).is_none();
        self.attempt(read, Role::Final, keep).await;
        found
    }

    /// The same for one of the workload's. Its latency counts from `due`, if it has that.
    pub(super) async fn perform_timed(&mut self, op: &Operation, due: Option<Instant>) -> Kind {
        self.attempt(op, Role::Timed(due), |_, _| false).await
    }

    /// What a read gives, if it succeeds. It is not recorded.
    pub(super) async fn peek(&mut self, read: &Operation) -> Option<Value> {
        let client = self.open().await.ok()?;
        let answer = self.invoke(client, read).await.ok()?;
        (answer.kind == Kind::Ok).then_some(answer.value)
    }

    async fn attempt(
        &mut self,
        op: &Operation,
        role: Role,
        is_final: impl FnOnce(Node, &Value) -> bool,
    ) -> Kind {
        let run = self.run.clone();
        let recorder = &run.journal.recorder;
        let opened = self.open().await;

        let mut invocation = op.invoke(self.process).with("node", self.node.to_string());
        let due_ns = match role {
            Role::Timed(due) => due.map(|due| recorder.time_ns(due)),
            _ => None,
        };
        if role == Role::Final {
            invocation = invocation.with("final?", Value::Bool(true));
        }
        if let Some(due_ns) = due_ns {
            invocation = invocation.with("due", due_ns as i64);
        }
        let invoked_ns = recorder.record(invocation, None);
        let answer = match opened {
            Ok(client) => self.invoke(client, op).await,
            Err(failure) => Err(failure),
        };

        run.obstacles.note(&run, self.node, op, &answer);
        self.last_failure = answer.as_ref().err().cloned();

        let timed = Timed {
            is_read: op.is_read(),
            since_ns: due_ns.unwrap_or(invoked_ns),
        };
        let timed = (matches!(role, Role::Timed(_)) && answer.is_ok()).then_some(timed);
        self.back_off = match answer {
            // A lock that is held stays so for a while.
            Ok(ref refusal) if op.f == "acquire" && refusal.kind == Kind::Fail => LONGEST_BACK_OFF,
            Ok(_) => Duration::ZERO,
            Err(_) => (2 * self.back_off).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF),
        };
        let mut completion = answer.unwrap_or_else(|failure| self.failed(op, failure));
        let kind = completion.kind;
        if kind == Kind::Ok {
            if is_final(self.node, &completion.value) {
                completion = completion.with("final?", Value::Bool(true));
            }
            let time_ns = invoked_ns..recorder.now_ns();
            run.ledger.lock().add(op, &completion.value, time_ns);
        }
        if let Some(error) = &completion.error {
            self.last_error.clone_from(error);
        }
        let completed_ns = recorder.record(completion.with("node", self.node.to_string()), timed);
        // A watch that hears nothing succeeds with no word from the system.
        if kind == Kind::Ok && op.f != "watch" {
            run.journal.successes().add(invoked_ns..completed_ns);
        }
        match kind {
            Kind::Ok if !op.is_read() => {
                _ = run
                    .last_commit_invoked_ns
                    .fetch_max(invoked_ns, Ordering::Relaxed)
            }
            // The operation stays open for ever, so its process can do nothing more.
            Kind::Info => self.process = self.processes.fetch_add(1, Ordering::Relaxed),
            _ => {}
        }
        kind
    }

    async fn open(&mut self) -> Result<Box<dyn Client>, Failure> {
        let (run, kept) = (&*self.run, self.client.take());
        let open = async {
            match kept {
                Some(client) => Ok(client),
                None => (run.system.client(&run.cluster, run.cluster.site(self.node))).await,
            }
        };
        let limit = run.test.op_timeout.saturating_mul(self.timeouts_to_open);
        let opened = within_limits(run, self.node, limit, open).await;
        self.timeouts_to_open = match opened {
            Ok(_) => 1,
            Err(_) => MOST_TIMEOUTS_TO_OPEN.min(self.timeouts_to_open + 1),
        };
        match opened {
            Ok(Ok(client)) => Ok(client),
            Ok(Err(error)) => Err(Failure::Definite(format!("no client: {error:#}"))),
            Err(why) => Err(Failure::Definite(format!("no client: {why}"))),
        }
    }

    async fn invoke(
        &mut self,
        mut client: Box<dyn Client>,
        op: &Operation,
    ) -> Result<Record, Failure> {
        let (limit, call) = (self.run.test.op_timeout, client.invoke(op, self.process));
        let answer = within_limits(&self.run, self.node, limit, call).await;
        let answer = answer.unwrap_or_else(|why| Err(Failure::Indefinite(why.into())));
        if matches!(
            answer,
            Ok(_) | Err(Failure::Definite(_) | Failure::Unsupported(_))
        ) {
            self.client = Some(client);
        }
        answer
    }

    fn failed(&self, op: &Operation, failure: Failure) -> Record {
        // A consumer's place in the logs goes with its client, as a watch does, so its process must
        // end too.
        let is_harmless = op.is_read() && op.workload != Workload::Kafka && op.f != "watch";
        let unknown = if is_harmless { Kind::Fail } else { Kind::Info };
        let (kind, error) = match failure {
            Failure::Definite(error) | Failure::Unsupported(error) => (Kind::Fail, error),
            Failure::BadReply(error) => {
                let text = format!(
                    "a reply from {} does not match its request: {error}",
                    self.node
                );
                self.run.journal.problem(ProblemKind::BadReply, text);
                (unknown, error)
            }
            indefinite => (unknown, indefinite.to_string()),
        };
        op.complete(self.process, kind, op.value.clone())
            .with_error(error)
    }
}

/// Ends a client's work at the limit, or as its node's host is lost: whatever answers at that
/// address later is not ours to ask.
async fn within_limits<T>(
    run: &Run,
    node: Node,
    limit: Duration,
    work: impl Future<Output = T>,
) -> Result<T, &'static str> {
    tokio::select! {
        biased;
        () = run.cluster.site(node).host().loss() => Err("the host was lost"),
        done = timeout(limit, work) => done.map_err(|_| "timeout"),
    }
}
