//! A cluster that does exactly what a script says, for scenarios that a reader can follow.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use circlet_checker::{Kind, Options, Record, Report, Value};
use circlet_core::{
    Command, Input, Item, Key, Marks, Message, NodeId, NodeSet, Op, Outcome, Protocol, RequestId,
    Ring, Settings, Status, Txn, TxnError,
};
use circlet_workloads::Workload;

use crate::clients::Clients;
use crate::cluster::{Cluster, Effect, LEASE};
use crate::notation;

/// Which messages a script means: any, until it narrows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mail {
    name: Option<&'static str>,
    from: Option<NodeSet>,
    to: Option<NodeSet>,
}

impl Mail {
    /// Messages with this [`Message::name`].
    pub fn named(name: &'static str) -> Self {
        Self {
            name: Some(name),
            ..Self::default()
        }
    }

    /// Every message.
    pub fn any() -> Self {
        Self::default()
    }

    /// Only those that these nodes send.
    pub fn from(self, senders: &[u16]) -> Self {
        Self {
            from: Some(set(senders)),
            ..self
        }
    }

    /// Only those that are sent to these nodes.
    pub fn to(self, receivers: &[u16]) -> Self {
        Self {
            to: Some(set(receivers)),
            ..self
        }
    }

    fn matches(&self, from: NodeId, to: NodeId, name: &str) -> bool {
        self.name.is_none_or(|own| own == name)
            && self.from.is_none_or(|senders| senders.contains(from))
            && self.to.is_none_or(|receivers| receivers.contains(to))
    }
}

#[derive(Clone, Debug)]
struct Letter {
    from: NodeId,
    to: NodeId,
    message: Message,
}

/// Messages that a script has set aside.
#[derive(Clone, Debug)]
pub struct Letters(Vec<Letter>);

impl Letter {
    fn is(&self, mail: &Mail) -> bool {
        mail.matches(self.from, self.to, self.message.name())
    }
}

fn id(number: u16) -> NodeId {
    NodeId::new(number).unwrap_or_else(|| panic!("{number} is no node's number"))
}

fn set(numbers: &[u16]) -> NodeSet {
    numbers.iter().copied().map(id).collect()
}

/// A cluster of real cores in which messages and storage take no time, unless they are held.
/// Every method lets the cluster run until nothing is left to do at that instant. Nodes go by
/// their numbers.
///
/// Methods panic on a mistake in the script, and when an invariant of the fenced protocol breaks.
///
/// ```
/// use circlet_core::Protocol;
/// use circlet_sim::{Mail, Script};
///
/// let mut cluster = Script::new("rowa:3", Protocol::Fenced);
/// cluster.hold(Mail::named("release").to(&[3]));
/// let write = cluster.submit(1, "append x 1");
/// let read = cluster.submit(3, "read x");
/// assert!(cluster.is_ok(write) && cluster.answer(read).is_none());
/// cluster.release(Mail::any());
/// assert_eq!(cluster.reads(read), "[1]");
/// ```
#[derive(Clone, Debug)]
pub struct Script {
    cluster: Cluster,
    workload: Workload,
    clients: Clients,
    /// The requests of [`Script::send`], and their answers.
    results: BTreeMap<RequestId, Option<Result<Outcome, TxnError>>>,
    in_flight: VecDeque<Letter>,
    held: Vec<Letter>,
    holds: Vec<Mail>,
    losses: Vec<Mail>,
    held_disks: NodeSet,
    paused: NodeSet,
    /// Who last sent each kind of message to whom.
    last_sent: BTreeMap<(&'static str, NodeId), NodeSet>,
}

impl Script {
    /// A cluster that has started and settled, for transactions on lists.
    pub fn new(spec: &str, protocol: Protocol) -> Self {
        let spec = spec.parse().unwrap_or_else(|error| panic!("{error}"));
        let ring = Ring::new(spec).unwrap_or_else(|error| panic!("{error}"));
        let mut settings = Settings::default();
        settings.protocol = protocol;
        Self::with(ring, 0, settings, Workload::ListAppend, 0)
    }

    /// The same, with `spares` blank nodes after those of the ring. `workload` is list-append,
    /// rw-register or register, and `seed` decides which quorums the nodes pick.
    pub fn with(
        ring: Ring,
        spares: usize,
        settings: Settings,
        workload: Workload,
        seed: u64,
    ) -> Self {
        let mut script = Self {
            cluster: Cluster::new(ring, spares, settings, seed),
            workload,
            clients: Clients::default(),
            results: BTreeMap::new(),
            in_flight: VecDeque::new(),
            held: Vec::new(),
            holds: Vec::new(),
            losses: Vec::new(),
            held_disks: NodeSet::EMPTY,
            paused: NodeSet::EMPTY,
            last_sent: BTreeMap::new(),
        };
        for id in script.cluster.nodes().iter() {
            script.cluster.start(id);
        }
        script.pass(LEASE * 2);
        script
    }

    /// Sends a node a transaction such as `append x 1, read y`; on registers `write x 1`,
    /// `delete x` or `read x`. The keys `x`, `y` and `z` are 1, 2 and 3.
    pub fn submit(&mut self, node: u16, txn: &str) -> RequestId {
        let op = notation::operation(self.workload, txn);
        let (request, txn) = self.clients.invoke(self.cluster.now, id(node), op);
        self.input(id(node), Input::Request(request, txn));
        request
    }

    /// Submits a transaction to the first node of `quorum`, at a point at which that node picks
    /// this very quorum. Reads that stay out of the history use up its picks until then.
    pub fn submit_to(&mut self, quorum: &[u16], txn: &str) -> RequestId {
        let node = id(quorum[0]);
        for _ in 0..1000 {
            let mut trial = self.clone();
            let op = notation::operation(self.workload, txn);
            let (request, sent) = trial.clients.invoke(self.cluster.now, node, op);
            trial.step(node, Input::Request(request, sent));
            let asked: NodeSet = trial.in_flight.iter().map(|letter| letter.to).collect();
            if asked | NodeSet::of(node) == set(quorum) {
                return self.submit(quorum[0], txn);
            }
            let idle_read = Txn::new([Op::Read("unused".into())]);
            let request = self.clients.unrecorded();
            self.input(node, Input::Request(request, idle_read));
        }
        panic!("{node} never picks {quorum:?} for {txn}");
    }

    /// Submits a transaction, and lets time pass until it is answered, or for twenty leases.
    pub fn call(&mut self, node: u16, txn: &str) -> RequestId {
        let request = self.submit(node, txn);
        self.pass_until(LEASE * 20, |script| script.answer(request).is_some());
        request
    }

    /// Runs any transaction, which stays out of the history. Gives its answer, if one comes within
    /// twenty leases.
    pub fn execute(&mut self, node: u16, txn: Txn) -> Option<Result<Outcome, TxnError>> {
        let request = self.send(node, txn);
        self.pass_until(LEASE * 20, |it| it.result(request).is_some());
        self.results.remove(&request)?
    }

    /// The same, but lets no time pass.
    pub fn send(&mut self, node: u16, txn: Txn) -> RequestId {
        let request = self.clients.unrecorded();
        self.results.insert(request, None);
        self.input(id(node), Input::Request(request, txn));
        request
    }

    /// The answer to such a request, if it has come.
    pub fn result(&self, request: RequestId) -> Option<&Result<Outcome, TxnError>> {
        self.results.get(&request)?.as_ref()
    }

    /// Puts an item on every disk, for a key that no node has used yet.
    pub fn preload(&mut self, key: &Key, item: &Item) {
        self.cluster.preload(key, item);
    }

    /// What the node's disk has of a key.
    pub fn stored(&self, node: u16, key: &Key) -> Option<&Item> {
        self.cluster.disk(id(node)).items().get(key)
    }

    /// Gives a node an operator's order.
    pub fn command(&mut self, node: u16, command: Command) {
        self.input(id(node), Input::Command(command));
    }

    /// The record that ended a request: its node's answer, or that node's crash.
    pub fn answer(&self, request: RequestId) -> Option<&Record> {
        self.clients.ending(request)
    }

    /// Whether the request has committed.
    pub fn is_ok(&self, request: RequestId) -> bool {
        self.answer(request)
            .is_some_and(|record| record.kind == Kind::Ok)
    }

    /// What a committed request read, such as `[1 2] []`; otherwise `fail`, `info` or `open`.
    pub fn reads(&self, request: RequestId) -> String {
        let record = match self.answer(request) {
            Some(record) if record.kind == Kind::Ok => record,
            Some(record) => return record.kind.to_string(),
            None => return "open".into(),
        };
        let Some(steps) = record.value.as_list() else {
            return record.value.to_string();
        };
        let read = |step: &Value| match step.as_list()? {
            [f, _, value] if f.as_str() == Some("r") => Some(value.to_string()),
            _ => None,
        };
        steps.iter().filter_map(read).collect::<Vec<_>>().join(" ")
    }

    /// Keeps these messages back from now on.
    pub fn hold(&mut self, mail: Mail) {
        self.holds.push(mail);
    }

    /// Delivers those of the held messages that match, oldest first, and says how many. Later
    /// ones are still held.
    pub fn deliver(&mut self, mail: Mail) -> usize {
        let letters: Vec<_> = self
            .held
            .extract_if(.., |letter| letter.is(&mail))
            .collect();
        let count = letters.len();
        for Letter { from, to, message } in letters {
            self.input(to, Input::Message(from, message));
        }
        count
    }

    /// Ends the hold that was made with this very `mail`, or with [`Mail::any`] all of them.
    pub fn release(&mut self, mail: Mail) {
        self.holds
            .retain(|hold| mail != Mail::any() && *hold != mail);
        self.in_flight.extend(self.held.drain(..));
        self.run();
    }

    /// Takes the held messages out of the network, for [`Script::post`].
    pub fn take_held(&mut self) -> Letters {
        Letters(std::mem::take(&mut self.held))
    }

    /// Sends such messages on, and says how many there were.
    pub fn post(&mut self, letters: Letters) -> usize {
        let count = letters.0.len();
        self.in_flight.extend(letters.0);
        self.run();
        count
    }

    /// Puts the held messages in the opposite order.
    pub fn reverse_held(&mut self) {
        self.held.reverse();
    }

    /// How many of the held messages match.
    pub fn held(&self, mail: Mail) -> usize {
        self.held.iter().filter(|letter| letter.is(&mail)).count()
    }

    /// Loses these messages from now on, and those of them that are held.
    pub fn lose(&mut self, mail: Mail) {
        self.held.retain(|letter| !letter.is(&mail));
        self.losses.push(mail);
    }

    /// Loses all messages between two sides.
    pub fn cut(&mut self, one: &[u16], other: &[u16]) {
        self.lose(Mail::any().from(one).to(other));
        self.lose(Mail::any().from(other).to(one));
    }

    /// Loses no more messages.
    pub fn heal(&mut self) {
        self.losses.clear();
    }

    /// The other nodes to which `node` last sent a message of this name.
    pub fn last_sent(&self, node: u16, name: &'static str) -> Vec<u16> {
        let receivers = self
            .last_sent
            .get(&(name, id(node)))
            .copied()
            .unwrap_or_default();
        receivers.iter().map(NodeId::get).collect()
    }

    /// Stops the node's disk from replying, or lets it go on.
    pub fn hold_disk(&mut self, node: u16, held: bool) {
        self.held_disks.remove(id(node));
        if held {
            self.held_disks.insert(id(node));
        }
        self.run();
    }

    /// Stops the node's timers and storage, and holds its mail. It can still be given a request,
    /// which is then the first thing that it sees on waking.
    pub fn pause(&mut self, node: u16) {
        self.paused.insert(id(node));
        self.hold(Mail::any().to(&[node]));
    }

    /// Undoes [`Script::pause`].
    pub fn resume(&mut self, node: u16) {
        self.paused.remove(id(node));
        self.release(Mail::any().to(&[node]));
    }

    /// Cuts the node's power: it loses every write that it has not synced.
    pub fn crash(&mut self, node: u16) {
        self.cluster.crash(id(node), usize::MAX);
        self.clients.abandon_at(self.cluster.now, id(node));
    }

    /// Crashes the node, and gives it an empty disk.
    pub fn wipe(&mut self, node: u16) {
        self.crash(node);
        self.cluster.wipe(id(node), None);
    }

    /// Crashes the node, and formats its disk to found a cluster with this lease. The invariants
    /// are those of one cluster, and so are no longer checked.
    pub fn init(&mut self, node: u16, lease: Duration) {
        self.crash(node);
        self.cluster.wipe(id(node), Some(lease));
        self.cluster.is_audited = false;
    }

    /// From its next start on, a node of a cluster with [`Settings::max_version`] 1 is up to date.
    pub fn upgrade(&mut self, node: u16) {
        self.cluster.set_outdated(id(node), false);
    }

    /// Starts a node that has crashed.
    pub fn restart(&mut self, node: u16) {
        assert!(!self.cluster.is_running(id(node)), "n{node} is running");
        self.cluster.start(id(node));
        self.input(id(node), Input::Wake);
    }

    /// Lets time pass.
    pub fn pass(&mut self, span: Duration) {
        self.pass_until(span, |_| false);
    }

    /// Lets time pass until `done`, or for `limit`. Says whether it is done.
    pub fn pass_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> bool {
        let end = self.cluster.now + limit;
        while !done(self) {
            let awake = self.cluster.nodes() - self.paused;
            let wakes = awake
                .iter()
                .filter_map(|id| Some((self.cluster.wake_at(id)?, id)));
            let Some((at, id)) = wakes.min().filter(|(at, _)| *at <= end) else {
                self.cluster.now = end;
                return false;
            };
            self.cluster.now = at;
            self.input(id, Input::Wake);
        }
        true
    }

    /// The status of a running node.
    pub fn status(&self, node: u16) -> Status {
        self.cluster
            .status(id(node))
            .unwrap_or_else(|| panic!("n{node} is not running"))
    }

    /// The rare branches that the nodes have taken.
    pub fn marks(&self) -> Marks {
        self.cluster.marks()
    }

    /// The checker's judgement of the history so far.
    pub fn check(&self) -> Report {
        self.clients.check(&Options::new(self.workload.model()))
    }

    /// Begins a trace of every message, write and answer.
    pub fn start_trace(&mut self) {
        self.cluster.trace = Some(String::new());
    }

    /// The trace so far.
    pub fn trace(&self) -> &str {
        self.cluster.trace.as_deref().unwrap_or_default()
    }

    pub(crate) fn into_cluster(self) -> Cluster {
        self.cluster
    }

    fn input(&mut self, node: NodeId, input: Input) {
        self.step(node, input);
        self.run();
    }

    fn step(&mut self, node: NodeId, input: Input) {
        self.cluster.handle(node, input);
        while let Some(effect) = self.cluster.poll(node) {
            match effect {
                Effect::Send(receivers, message) => {
                    self.last_sent.insert((message.name(), node), receivers);
                    let letter = |to| Letter {
                        from: node,
                        to,
                        message: message.clone(),
                    };
                    self.in_flight
                        .extend((receivers & self.cluster.nodes()).iter().map(letter));
                }
                Effect::Answer(request, result) => match self.results.get_mut(&request) {
                    Some(answer) => *answer = Some(result),
                    None => self.clients.complete(self.cluster.now, request, &result),
                },
                Effect::Left => self.crash(node.get()),
                Effect::Disk { .. } | Effect::View(..) | Effect::Active => {}
            }
        }
        if let Some(violation) = &self.cluster.violation {
            panic!("{violation}");
        }
    }

    fn run(&mut self) {
        loop {
            while let Some(letter) = self.in_flight.pop_front() {
                if self.losses.iter().any(|mail| letter.is(mail)) {
                } else if self.holds.iter().any(|mail| letter.is(mail)) {
                    self.held.push(letter);
                } else {
                    self.step(letter.to, Input::Message(letter.from, letter.message));
                }
            }
            let mut disks = (self.cluster.nodes() - self.held_disks - self.paused).iter();
            let Some((node, reply)) = disks.find_map(|id| Some((id, self.cluster.serve_disk(id)?)))
            else {
                return;
            };
            self.step(node, Input::Disk(reply));
        }
    }
}
