//! §5.1 at the coordinator: ask one read quorum, and take the highest version of each item.

use std::collections::BTreeMap;
use std::convert::Infallible;

use super::context::{Client, Context};
use super::message::{Message, ReadSet, RoundId};
use crate::table::Table;
use crate::{Instant, Item, Key, NodeId, NodeSet, Page, Txn, TxnError, TxnId};

/// Who wants the result.
#[derive(Clone, Debug, Hash)]
pub(super) enum Purpose {
    Client(Client, Txn),
    Update(TxnId),
    ReadAll(NodeId, RoundId),
}

/// The pages that a set of sites gives for one question.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Poll {
    pub(super) awaited: NodeSet,
    highest: BTreeMap<Key, Item>,
    /// The last key that all the pages cover, if one of them has more.
    last: Option<Key>,
}

impl Poll {
    pub(super) fn of(awaited: NodeSet) -> Self {
        Self {
            awaited,
            ..Self::default()
        }
    }

    /// Takes a site's page, and says whether it was the last.
    pub(super) fn add(&mut self, from: NodeId, page: Page) -> bool {
        if !self.awaited.remove(from) {
            return false;
        }
        let lasts = self.last.iter().chain(page.next_after());
        self.last = lasts.min().cloned();
        for (key, item) in page.items {
            self.highest.entry(key).or_default().keep_newer(item);
        }
        self.awaited.is_empty()
    }

    /// The highest versions, cut to the size of one page.
    pub(super) fn into_page(self) -> Page {
        let covered = |(key, _): &(Key, Item)| self.last.as_ref().is_none_or(|last| key <= last);
        let items = self.highest.into_iter().take_while(covered);
        let Ok(mut page) = Page::collect(items.map(Ok::<_, Infallible>));
        page.more |= self.last.is_some();
        page
    }

    /// The highest version of each of `keys`.
    pub(super) fn into_items<'a>(mut self, keys: impl Iterator<Item = &'a Key>) -> Vec<Item> {
        keys.map(|key| self.highest.remove(key).unwrap_or_default())
            .collect()
    }
}

#[derive(Clone, Debug, Hash)]
struct Query {
    purpose: Purpose,
    read_set: ReadSet,
    poll: Poll,
    give_up: Instant,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Queries {
    rounds: Table<RoundId, Query>,
}

impl Queries {
    pub(super) fn len(&self) -> usize {
        self.rounds.len()
    }

    pub(super) fn begin(&mut self, cx: &mut Context, purpose: Purpose, read_set: ReadSet) {
        self.ask(cx, purpose, read_set, NodeSet::EMPTY);
    }

    /// Takes a site's answer. The last of a read quorum ends the query.
    pub(super) fn receive(
        &mut self,
        from: NodeId,
        round: RoundId,
        answer: Result<Page, TxnError>,
    ) -> Option<(Purpose, Result<Poll, TxnError>)> {
        let query = self.rounds.get_mut(&round)?;
        let complete = answer.map(|page| query.poll.add(from, page));
        if complete == Ok(false) {
            return None;
        }
        let query = self.rounds.remove(&round)?;
        Some((query.purpose, complete.map(|_| query.poll)))
    }

    pub(super) fn cancel(&mut self, update: TxnId) {
        self.rounds
            .retain(|_, query| !matches!(query.purpose, Purpose::Update(id) if id == update));
    }

    /// Moves on to another read quorum where a site is among the `lost`, or is late.
    pub(super) fn retry(&mut self, cx: &mut Context, lost: NodeSet) {
        let now = cx.now();
        let stalled = self
            .rounds
            .extract_if(|_, query| now >= query.give_up || query.poll.awaited.intersects(lost));
        for (_, query) in stalled.collect::<Vec<_>>() {
            match query.purpose {
                Purpose::Client(client, _) if now >= client.deadline => {
                    cx.io.answer(client.request, Err(TxnError::Unavailable));
                }
                purpose => self.ask(cx, purpose, query.read_set, query.poll.awaited),
            }
        }
    }

    pub(super) fn terminate(&mut self, cx: &mut Context) {
        for (_, query) in self.rounds.drain() {
            if let Purpose::Client(client, _) = query.purpose {
                cx.io.answer(client.request, Err(TxnError::Unavailable));
            }
        }
    }

    fn ask(&mut self, cx: &mut Context, purpose: Purpose, read_set: ReadSet, avoid: NodeSet) {
        // Without a working read quorum the site is about to fail, and the query with it.
        let quorum = cx.pick_read(avoid).unwrap_or_default();
        let round = cx.next_round();
        cx.multicast(quorum, &Message::Read(round, read_set.clone()));
        let query = Query {
            purpose,
            read_set,
            poll: Poll::of(quorum),
            give_up: cx.now() + cx.timeout,
        };
        self.rounds.insert(round, query);
    }
}
