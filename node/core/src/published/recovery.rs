//! §5.4: how a failed site becomes a working one. Data moves a page at a time.

use super::context::{Context, Then};
use super::data::DataManager;
use super::message::{Message, RoundId};
use super::query::Poll;
use crate::{Key, NodeId, NodeSet, Page};

#[derive(Clone, Debug, Hash)]
enum Step {
    /// Awaits a page from the site that got `read-all`.
    Reading(NodeId),
    /// Stores that page. With the key after which the next begins.
    Storing(NodeId, Option<Key>),
    /// As the start coordinator, awaits every site's page.
    Preparing(Poll),
    /// As the start coordinator, awaits `data-received` from these sites.
    Spreading(NodeSet, Option<Key>),
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Recovery {
    attempt: Option<(RoundId, Step)>,
    /// The site has had data from this start coordinator, so others may take it to be working.
    started_by: NodeSet,
}

impl Recovery {
    /// Begins an attempt, if one can succeed and none is under way.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        let working = cx.working();
        self.attempt.take_if(|(_, step)| {
            matches!(step, Step::Preparing(_) | Step::Spreading(..)) && !working.is_empty()
        });
        let sites = cx.ring.nodes();
        if self.attempt.is_some() || !sites.contains(cx.me()) {
            return;
        }
        if let Some(source) = cx.pick_read(NodeSet::EMPTY).and_then(NodeSet::first) {
            self.read_all(cx, source, None);
        } else if sites.first() == Some(cx.me())
            && working.is_empty()
            && cx.links.active().count() == sites.len()
        {
            self.prepare_start(cx, None);
        }
    }

    /// Gives up an attempt that needs one of the `lost`. Says whether the site's life must end,
    /// as `start` may have reached others and will never reach it.
    pub(super) fn lose(&mut self, lost: NodeSet) -> bool {
        self.attempt.take_if(|(_, step)| match step {
            Step::Reading(source) | Step::Storing(source, _) => lost.contains(*source),
            Step::Preparing(_) | Step::Spreading(..) => true,
        });
        self.started_by.intersects(lost)
    }

    /// Takes any message of §5.4 but `read-all` and `start`.
    pub(super) fn receive(
        &mut self,
        cx: &mut Context,
        data: &mut DataManager,
        from: NodeId,
        message: Message,
    ) {
        match message {
            Message::PrepareStart(round, after) => {
                DataManager::scan(cx, after, Then::SendHoldings(from, round));
            }
            Message::StartData(round, page) => {
                self.started_by.insert(from);
                data.write(cx, page.items, Then::DataReceived(from, round));
            }
            Message::All(round, page) => {
                if let Some(step) = self.step(round) {
                    *step = Step::Storing(from, page.next_after().cloned());
                    data.write(cx, page.items, Then::Copied(round));
                }
            }
            Message::Holdings(round, page) => self.gather(cx, from, round, page),
            Message::DataReceived(round) => self.spread(cx, from, round),
            _ => {}
        }
    }

    /// A page from `read-all` is stored. Says whether it was the last.
    pub(super) fn copied(&mut self, cx: &mut Context, round: RoundId) -> bool {
        match self.step(round).cloned() {
            Some(Step::Storing(_, None)) => return true,
            Some(Step::Storing(source, after)) => self.read_all(cx, source, after),
            _ => {}
        }
        false
    }

    fn step(&mut self, round: RoundId) -> Option<&mut Step> {
        let (current, step) = self.attempt.as_mut()?;
        (*current == round).then_some(step)
    }

    fn read_all(&mut self, cx: &mut Context, source: NodeId, after: Option<Key>) {
        let round = cx.next_round();
        cx.send(source, Message::ReadAll(round, after));
        self.attempt = Some((round, Step::Reading(source)));
    }

    fn prepare_start(&mut self, cx: &mut Context, after: Option<Key>) {
        let (round, sites) = (cx.next_round(), cx.ring.nodes());
        cx.multicast(sites, &Message::PrepareStart(round, after));
        self.attempt = Some((round, Step::Preparing(Poll::of(sites))));
    }

    fn gather(&mut self, cx: &mut Context, from: NodeId, round: RoundId, page: Page) {
        if let Some(step) = self.step(round)
            && let Step::Preparing(poll) = step
            && poll.add(from, page)
        {
            let (page, sites) = (std::mem::take(poll).into_page(), cx.ring.nodes());
            *step = Step::Spreading(sites, page.next_after().cloned());
            cx.multicast(sites, &Message::StartData(round, page));
        }
    }

    fn spread(&mut self, cx: &mut Context, from: NodeId, round: RoundId) {
        if let Some(Step::Spreading(awaited, after)) = self.step(round)
            && awaited.remove(from)
            && awaited.is_empty()
        {
            match after.take() {
                None => {
                    let start = Message::Start(cx.links.active().collect());
                    cx.multicast(cx.ring.nodes(), &start);
                }
                after => self.prepare_start(cx, after),
            }
        }
    }
}
