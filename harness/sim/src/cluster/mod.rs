//! Nodes with their disks and clocks. What happens next is for a driver to decide.

mod answers;
mod checks;
mod salvage;

use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use circlet_core::{
    Command, DiskReply, DiskRequest, Epoch, Event, Input, Item, Key, Marks, Message, Node, NodeId,
    NodeSet, NodeState, Outcome, Output, Protocol, RequestId, Ring, Settings, Status, TxnError,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use self::answers::Asked;
use crate::audit::{Audit, Auditor, View};
use crate::clock::{Clock, Rate};
use crate::disk::Disk;

pub(crate) const LEASE: Duration = NodeState::DEFAULT_LEASE;
/// Lines past this size are left out of a trace.
const TRACE_BYTES: usize = 256 << 20;
/// A line of it is cut off here, as it may hold large values.
const LINE_BYTES: usize = 8 << 10;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Machine {
    node: Option<Node>,
    disk: Disk,
    clock: Clock,
    /// How often the node has started.
    starts: u64,
    /// The epoch of the node's last view.
    epoch: Epoch,
    /// The disk was wiped, and no view has been active at the node since.
    blank: bool,
    /// It runs the release that knows only version 1 of the protocol.
    outdated: bool,
}

/// What a node does that its driver must see to.
pub(crate) enum Effect {
    Send(NodeSet, Message),
    Answer(RequestId, Result<Outcome, TxnError>),
    /// A request waits for [`Cluster::serve_disk`].
    Disk {
        sync: bool,
    },
    View(Epoch, NodeSet),
    Active,
    /// It has handed over, and may be stopped.
    Left,
}

#[derive(Clone, Debug)]
pub(crate) struct Cluster {
    /// True time.
    pub(crate) now: Duration,
    ring: Ring,
    settings: Settings,
    seed: u64,
    /// Shared between copies of the cluster until they change, which keeps exploration cheap.
    machines: Vec<Rc<Machine>>,
    auditor: Rc<Auditor>,
    asked: Vec<Asked>,
    /// The auditor knows one cluster, and so stops if a second may be founded.
    pub(crate) is_audited: bool,
    /// Whether the disks scan no more than [`Event::ScanBound`] asks for.
    pub(crate) heeds_scan_bounds: bool,
    /// The marks of the nodes that have stopped.
    marks: Marks,
    /// The first invariant that was broken.
    pub(crate) violation: Option<String>,
    pub(crate) trace: Option<String>,
}

pub(crate) fn slot(id: NodeId) -> usize {
    usize::from(id.get()) - 1
}

/// The first `count` nodes.
pub(crate) fn first_nodes(count: usize) -> NodeSet {
    (1..=count as u16).filter_map(NodeId::new).collect()
}

/// What is left of `nodes` when each in `order` goes that is not needed for the rest to be `enough`.
pub(crate) fn pare(
    nodes: NodeSet,
    order: Vec<NodeId>,
    enough: impl Fn(NodeSet) -> bool,
) -> NodeSet {
    order.into_iter().fold(nodes, |kept, node| {
        let rest = kept - NodeSet::of(node);
        if enough(rest) { rest } else { kept }
    })
}

/// A text that takes only so many more bytes.
struct Line<'a>(&'a mut String, usize);

impl Write for Line<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.1 = self.1.checked_sub(text.len()).ok_or(fmt::Error)?;
        self.0.write_str(text)
    }
}

impl Cluster {
    /// The founders of `ring` and `spares` blank machines, none of them started.
    pub(crate) fn new(ring: Ring, spares: usize, settings: Settings, seed: u64) -> Self {
        let machine = |id: NodeId| {
            let blank = !ring.nodes().contains(id);
            let format = if blank {
                NodeState::blank
            } else {
                NodeState::founder
            };
            Rc::new(Machine {
                node: None,
                disk: Disk::format(format(ring.clone(), LEASE, id.get().into())),
                clock: Clock::new(),
                starts: 0,
                epoch: Epoch::default(),
                blank,
                outdated: settings.max_version < 2,
            })
        };
        Self {
            now: Duration::ZERO,
            machines: first_nodes(ring.nodes().len() + spares)
                .iter()
                .map(machine)
                .collect(),
            auditor: Rc::new(Auditor::new(ring.nodes())),
            asked: Vec::new(),
            is_audited: settings.protocol == Protocol::Fenced,
            heeds_scan_bounds: true,
            ring,
            settings,
            seed,
            marks: Marks::default(),
            violation: None,
            trace: None,
        }
    }

    pub(crate) fn nodes(&self) -> NodeSet {
        first_nodes(self.machines.len())
    }

    pub(crate) fn running(&self) -> NodeSet {
        self.those(|machine| machine.node.is_some())
    }

    /// The nodes whose disks are not the ones that a view may have known them by.
    pub(crate) fn blank(&self) -> NodeSet {
        self.those(|machine| machine.blank)
    }

    pub(crate) fn outdated(&self) -> NodeSet {
        self.those(|machine| machine.outdated)
    }

    fn is_outdated(&self, id: NodeId) -> bool {
        self.machines.get(slot(id)).is_some_and(|it| it.outdated)
    }

    /// Takes effect at the node's next start.
    pub(crate) fn set_outdated(&mut self, id: NodeId, outdated: bool) {
        self.machine_mut(id).outdated = outdated;
    }

    /// Puts an item on every disk, behind the backs of the nodes and the auditor.
    pub(crate) fn preload(&mut self, key: &Key, item: &Item) {
        for id in self.nodes().iter() {
            self.machine_mut(id).disk.preload(key, item);
        }
    }

    /// The nodes no longer count as being on their own disks.
    pub(crate) fn disown(&mut self, nodes: NodeSet) {
        self.books().tenure.end(nodes);
    }

    pub(crate) fn is_running(&self, id: NodeId) -> bool {
        self.machine(id).node.is_some()
    }

    pub(crate) fn is_fenced(&self) -> bool {
        self.settings.protocol == Protocol::Fenced
    }

    pub(crate) fn auditor(&self) -> &Auditor {
        &self.auditor
    }

    /// The latest view that a node still knows. A later one may have gone with a disk.
    pub(crate) fn known_view(&self) -> &View {
        let epochs = self.machines.iter().map(|machine| machine.epoch);
        self.auditor.view(epochs.max().unwrap_or_default())
    }

    pub(crate) fn machine(&self, id: NodeId) -> &Rc<Machine> {
        &self.machines[slot(id)]
    }

    pub(crate) fn disk(&self, id: NodeId) -> &Disk {
        &self.machine(id).disk
    }

    pub(crate) fn starts(&self, id: NodeId) -> u64 {
        self.machine(id).starts
    }

    pub(crate) fn status(&self, id: NodeId) -> Option<Status> {
        let machine = self.machine(id);
        Some(machine.node.as_ref()?.status(machine.clock.read(self.now)))
    }

    /// When the node wants [`Input::Wake`], in true time.
    pub(crate) fn wake_at(&self, id: NodeId) -> Option<Duration> {
        let machine = self.machine(id);
        Some(
            machine
                .clock
                .reaches(machine.node.as_ref()?.wake_at())
                .max(self.now),
        )
    }

    pub(crate) fn marks(&self) -> Marks {
        let mut marks = self.marks.clone();
        let nodes = self
            .machines
            .iter()
            .filter_map(|machine| machine.node.as_ref());
        nodes.for_each(|node| marks.merge(node.marks()));
        marks
    }

    pub(crate) fn log(&mut self, line: fmt::Arguments) {
        if let Some(trace) = self
            .trace
            .as_mut()
            .filter(|trace| trace.len() < TRACE_BYTES)
        {
            let seconds = self.now.as_secs_f64();
            let _ = write!(Line(trace, LINE_BYTES), "{seconds:11.6} {line}");
            trace.push('\n');
        }
    }

    pub(crate) fn set_rate(&mut self, id: NodeId, rate: Rate) {
        let now = self.now;
        self.machine_mut(id).clock.set_rate(now, rate);
    }

    pub(crate) fn start(&mut self, id: NodeId) {
        self.log(format_args!("{id} starts"));
        let mut rng = self.rng(id);
        let machine = Rc::make_mut(&mut self.machines[slot(id)]);
        if machine.starts > 0 {
            machine
                .clock
                .reboot(self.now, Duration::from_millis(rng.next_u64() % 20_000));
        }
        machine.starts += 1;
        let auditor = &mut self.auditor;
        let stored = machine
            .disk
            .open(|change| Rc::make_mut(auditor).synced(id, change));
        let now = machine.clock.read(self.now);
        let mut settings = self.settings.clone();
        settings.max_version = if machine.outdated {
            1
        } else {
            Settings::default().max_version
        };
        machine.node = Some(Node::start(id, settings, stored, now, rng.next_u64()));
    }

    /// Stops the node, and loses the `lost` newest of the writes that its disk has not synced.
    pub(crate) fn crash(&mut self, id: NodeId, lost: usize) {
        self.log(format_args!("{id} crashes"));
        self.asked.retain(|asked| asked.node != id);
        let machine = self.machine_mut(id);
        machine.disk.crash(lost);
        if let Some(node) = machine.node.take() {
            self.marks.merge(node.marks());
        }
    }

    /// Stops the node, and gives it an empty disk, or one that founds a cluster with this lease.
    pub(crate) fn wipe(&mut self, id: NodeId, founding: Option<Duration>) {
        self.crash(id, 0);
        self.log(format_args!("{id} loses its disk"));
        self.disown(NodeSet::of(id));
        let format = match founding {
            Some(_) => NodeState::founder,
            None => NodeState::blank,
        };
        let state = format(
            self.ring.clone(),
            founding.unwrap_or(LEASE),
            self.rng(id).next_u64(),
        );
        let machine = self.machine_mut(id);
        (machine.disk, machine.blank) = (Disk::format(state), true);
    }

    /// Gives an input to the node, if it runs.
    pub(crate) fn handle(&mut self, id: NodeId, input: Input) {
        if self.trace.is_some() && self.is_running(id) {
            match &input {
                Input::Message(from, message) => {
                    self.log(format_args!("{from} -> {id} {message:?}"))
                }
                Input::Request(RequestId(n), txn) => {
                    self.log(format_args!("{id} request {n} {txn:?}"))
                }
                Input::Command(command) => self.log(format_args!("{id} {command:?}")),
                Input::Disk(_) | Input::Wake => {}
            }
        }
        let now = self.now;
        if let Input::Command(Command::Fence(_)) = input {
            self.books().is_forced = true;
        } else if let Input::Request(request, txn) = &input {
            self.ask(id, *request, txn);
        } else if let Input::Wake = input {
            self.audit(|cluster| cluster.check_wake(id));
        }
        let machine = self.machine_mut(id);
        if let Some(node) = &mut machine.node {
            node.handle(machine.clock.read(now), input);
        }
    }

    /// Carries out the oldest request at the node's disk. The reply is the driver's to pass on.
    pub(crate) fn serve_disk(&mut self, id: NodeId) -> Option<DiskReply> {
        if self.trace.is_some()
            && let Some(request @ DiskRequest::Write { .. }) =
                self.disk(id).requests().front().cloned()
        {
            self.log(format_args!("{id} disk {request:?}"));
        }
        let (machine, auditor) = (
            Rc::make_mut(&mut self.machines[slot(id)]),
            &mut self.auditor,
        );
        machine
            .disk
            .serve(|change| Rc::make_mut(auditor).synced(id, change))
    }

    /// The next thing that the node does.
    pub(crate) fn poll(&mut self, id: NodeId) -> Option<Effect> {
        loop {
            let Some(output) = self.machine_mut(id).node.as_mut()?.poll_output() else {
                self.audit(|cluster| cluster.check_rest(id));
                return None;
            };
            match output {
                Output::Send(to, message) => {
                    self.audit(|cluster| cluster.check_send(id, to, &message));
                    return Some(Effect::Send(to, message));
                }
                Output::Answer(request, result) => {
                    self.log(format_args!("{id} answers {} {result:?}", request.0));
                    if let Err(what) = self.check_answer(id, request, &result) {
                        self.violate(what);
                    }
                    return Some(Effect::Answer(request, result));
                }
                Output::Disk(request) => {
                    let sync = matches!(request, DiskRequest::Write { sync: true, .. });
                    if let DiskRequest::Write { changes, .. } = &request {
                        for change in changes {
                            self.audit(|cluster| cluster.check_change(id, change));
                        }
                        let epoch = self.machine(id).epoch;
                        self.books().ledger.note_withdrawals(id, epoch, changes);
                    }
                    self.machine_mut(id).disk.submit(request);
                    return Some(Effect::Disk { sync });
                }
                Output::Event(Event::View {
                    epoch,
                    ring,
                    members,
                    readers,
                    ..
                }) => {
                    let spec = ring.spec().clone();
                    self.log(format_args!(
                        "{id} is in view {epoch}: {members} of {spec}, readers {readers}"
                    ));
                    self.machine_mut(id).epoch = epoch;
                    let view = View {
                        ring,
                        members,
                        readers,
                    };
                    self.audit(|cluster| cluster.check_view(id, epoch, view));
                    return Some(Effect::View(epoch, members));
                }
                Output::Event(Event::ScanBound(bound)) => {
                    if self.heeds_scan_bounds {
                        self.machine_mut(id).disk.bound_next_scan(bound);
                    }
                }
                Output::Event(event) => {
                    self.log(format_args!("{id} {event:?}"));
                    match event {
                        Event::Active(epoch) => {
                            self.machine_mut(id).blank = false;
                            self.audit(|cluster| cluster.check_active(id, epoch));
                            return Some(Effect::Active);
                        }
                        Event::Copied => self.audit(|cluster| cluster.check_copied(id)),
                        Event::Left => return Some(Effect::Left),
                        _ => {}
                    }
                }
            }
        }
    }

    pub(crate) fn violate(&mut self, what: String) {
        self.log(format_args!("VIOLATION: {what}"));
        self.violation.get_or_insert(what);
    }

    pub(crate) fn audit(&mut self, check: impl FnOnce(&mut Self) -> Audit) {
        if self.is_audited
            && let Err(what) = check(self)
        {
            self.violate(what);
        }
    }

    fn machine_mut(&mut self, id: NodeId) -> &mut Machine {
        Rc::make_mut(&mut self.machines[slot(id)])
    }

    fn those(&self, chosen: impl Fn(&Machine) -> bool) -> NodeSet {
        self.nodes()
            .iter()
            .filter(|id| chosen(self.machine(*id)))
            .collect()
    }

    /// Draws that depend on nothing but the seed, the node and how often it has started.
    fn rng(&self, id: NodeId) -> Xoshiro256PlusPlus {
        let mut mixer = rustc_hash::FxHasher::default();
        (self.seed, id, self.starts(id)).hash(&mut mixer);
        Xoshiro256PlusPlus::seed_from_u64(mixer.finish())
    }
}
