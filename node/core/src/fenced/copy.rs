//! Catching up: copying all data from a read quorum, a page at a time.
//!
//! The node has been in every write quorum that names it since the copy began, and a read quorum
//! holds everything from before. So each page may come from another quorum, in another epoch.

use std::collections::BTreeMap;

use super::context::Context;
use super::message::{Message, Phase, RoundId};
use super::replica::{Job, Purpose};
use crate::planted::planted;
use crate::{Epoch, Event, Instant, Item, Key, Mark, NodeId, NodeSet, Page};

#[derive(Clone, Debug, Hash)]
struct Round {
    id: RoundId,
    sources: NodeSet,
    /// From the sources, and from this node for the keys that they no longer have.
    pages: BTreeMap<NodeId, Page>,
    /// Set once the pages are merged and on their way to storage: the last key that they cover.
    stored_up_to: Option<Option<Key>>,
    give_up: Instant,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Copier {
    /// The epoch in which the last finished copy began.
    pub(super) copied: Epoch,
    /// The epoch in which this copy began, and the last key that it has stored.
    progress: Option<(Epoch, Option<Key>)>,
    round: Option<Round>,
    /// Rounds in a row that took too long. Each doubles the time that the next may take.
    lapses: u32,
}

impl Copier {
    pub(super) fn leave_epoch(&mut self) {
        self.round = None;
    }

    /// Begins the next round, if a copy is needed and no round is making headway.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        let goal = cx.voter().and_then(|member| cx.view().copy_goal(member));
        let Some(goal) = goal.filter(|goal| cx.phase == Phase::Active && self.copied < *goal)
        else {
            return;
        };
        if planted!(JoinerServesEarly) {
            self.copied = cx.epoch();
            return;
        }
        if let Some(round) = &self.round {
            if round.stored_up_to.is_some() || cx.now() < round.give_up {
                return;
            }
            self.lapses = (self.lapses + 1).min(4);
        }
        self.progress.take_if(|(began, _)| *began < goal);
        let (_, cursor) = self.progress.get_or_insert((cx.epoch(), None));
        self.round = cx.pick_read().map(|sources| {
            let id = cx.next_round();
            cx.send_all(
                sources | NodeSet::of(cx.me()),
                Message::Copy(id, cursor.clone()),
            );
            Round {
                id,
                sources,
                pages: BTreeMap::new(),
                stored_up_to: None,
                give_up: cx.now() + cx.timing.heartbeat * (1 << self.lapses),
            }
        });
    }

    /// Takes a page. With the last of a round, gives the job that stores their merger.
    pub(super) fn receive(
        &mut self,
        cx: &Context,
        from: NodeId,
        id: RoundId,
        page: Page,
    ) -> Option<Job> {
        let round = self
            .round
            .as_mut()
            .filter(|round| round.id == id && round.stored_up_to.is_none())?;
        let (began, _) = self.progress.as_ref()?;
        round.pages.insert(from, page);
        let answered: NodeSet = round.pages.keys().copied().collect();
        if !(round.sources | NodeSet::of(cx.me())).is_subset(answered) {
            return None;
        }
        let last = round
            .pages
            .values()
            .filter_map(Page::next_after)
            .min()
            .cloned();
        let mut merged = BTreeMap::<Key, Item>::new();
        for (node, page) in std::mem::take(&mut round.pages) {
            for (key, item) in page.items {
                if last.as_ref().is_none_or(|last| key <= last) {
                    let highest = merged.entry(key).or_default();
                    if round.sources.contains(node) {
                        highest.keep_newer(item);
                    }
                }
            }
        }
        round.stored_up_to = Some(last);
        Some(Job::Store(
            Purpose::Adopt(id, *began),
            merged.into_iter().collect(),
        ))
    }

    /// A round's pages are durable.
    pub(super) fn stored(&mut self, cx: &mut Context, id: RoundId) {
        let round = self.round.take_if(|round| round.id == id);
        let (Some(last), Some((began, _))) =
            (round.and_then(|round| round.stored_up_to), &self.progress)
        else {
            return;
        };
        self.lapses = self.lapses.saturating_sub(1);
        if last.is_some() {
            self.progress = Some((*began, last));
            self.advance(cx);
        } else {
            (self.copied, self.progress) = (*began, None);
            cx.mark(Mark::CopyFinished);
            cx.io.report(Event::Copied);
        }
    }
}
