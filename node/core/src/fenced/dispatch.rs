//! Gives each message, and each reply from storage, to the part that it is for.

use super::Fenced;
use super::activation::Gathered;
use super::compare;
use super::context::Then;
use super::message::{Message, Part, Phase, Refusal, RoundId};
use super::query::Answer;
use super::reaper;
use super::replica::{Asker, Job, Purpose};
use crate::locks::GrantId;
use crate::reading::Reading;
use crate::{DiskReply, Epoch, Mark, NodeId, TxnId};

impl Fenced {
    pub(super) fn receive(&mut self, from: NodeId, epoch: Epoch, message: Message) {
        let cx = &mut self.cx;
        cx.slow.remove(from);
        match message {
            Message::Heartbeat(beat, grant) => self.hear(from, &beat, grant),
            Message::Decided(view) => self.install(from, *view),
            Message::Pulse(sent) => self.peers.pulse(cx, from, sent),
            _ if epoch != cx.epoch() || !(from == cx.me() || self.peers.knows(from)) => {}
            _ if message.is_about_views() => {
                self.paxos.receive(cx, &self.succession, from, message);
            }
            _ if cx.phase == Phase::Outside || !cx.quorums.members.contains(from) => {}
            Message::Gather(after) => cx.send(from, self.replica.staged.page_after(after)),
            Message::Gathered {
                after,
                staged,
                more,
                receipts,
            } => {
                let page = Gathered {
                    after,
                    staged,
                    more,
                    receipts,
                };
                self.activation.gather(cx, &mut self.replica, from, page);
            }
            _ => {
                // Only a node that knows all members to be ready sends anything else.
                if cx.phase == Phase::Ready {
                    self.activate();
                }
                if self.cx.phase == Phase::Active {
                    self.receive_data(from, message);
                }
            }
        }
    }

    fn receive_data(&mut self, from: NodeId, message: Message) {
        if let Message::Values(_, Err(Refusal::NotNow))
        | Message::Granted(_, _, Err(Refusal::NotNow)) = message
        {
            self.peers.note_refusal(from);
            self.cx.usable.remove(from);
        }
        let Self {
            cx,
            replica,
            updates,
            ..
        } = self;
        match message {
            Message::Read(round, keys) => {
                replica.run(
                    cx,
                    Job::Answer(Asker::query(from, round, None, false), keys.into()),
                );
            }
            Message::WideRead(round, claims, watch) => {
                replica.run(
                    cx,
                    Job::Answer(Asker::query(from, round, watch, false), claims),
                );
            }
            Message::BriefRead(round, claims, watch) => {
                replica.run(
                    cx,
                    Job::Answer(Asker::query(from, round, watch, true), claims),
                );
            }
            Message::Digest(round, digest) => {
                self.take_values(from, round, Ok(Answer::Digest(digest)))
            }
            Message::Values(round, answer) if self.read_repairs.awaits(round) => {
                if let Some(request) = self.read_repairs.receive(cx, from, round, answer) {
                    self.route(request);
                }
            }
            Message::Values(round, answer) => {
                self.take_values(from, round, answer.map(|it| Answer::Items(it.into())))
            }
            Message::WideValues(round, items, pages) => {
                self.take_values(from, round, Ok(Answer::Items(Reading { items, pages })));
            }
            Message::Changed(watches) => {
                cx.mark(Mark::WatchWoken);
                watches.into_iter().for_each(|it| self.watches.stir(it));
            }
            Message::Lock(txn, timestamp, keys) => replica.lock(cx, txn, timestamp, keys.into()),
            Message::WideLock(txn, timestamp, claims) => replica.lock(cx, txn, timestamp, claims),
            Message::Granted(txn, grant, answer) => {
                self.take_grant(from, txn, grant, answer.map(Into::into));
            }
            Message::WideGranted(txn, grant, items, pages) => {
                self.take_grant(from, txn, grant, Ok(Reading { items, pages }));
            }
            Message::Recall(txn, grant) => updates.recalled(cx, from, txn, grant),
            Message::Yield(txn, grant) => replica.take_back(cx, txn, grant),
            Message::Intend(txn, writes) => replica.intend(cx, txn, writes),
            Message::Stage(txn, writes) => replica.stage(cx, txn, writes),
            Message::Staged(txn) => updates.staged(cx, from, txn),
            Message::Remind(txn) => replica.remind(cx, txn),
            Message::Missing(txn) => updates.missing(cx, from, txn),
            Message::Release(txn) => replica.release(cx, txn),
            Message::Inquire(txn) => drop(updates.batch_or_release(cx, from, txn)),
            Message::Page(round, page) => {
                self.receive_data(from, Message::Differences(round, page.into()));
            }
            Message::Differences(round, part) => {
                if let Some(job) = self.copier.receive(cx, from, round, part) {
                    replica.run(cx, job);
                }
            }
            Message::Buried(round) => self.sweeper.buried(cx, from, round),
            // The rest may be dropped: it is repeated, or not needed.
            _ if cx.io.disk_is_backed_up() => {}
            Message::Learn(items) => replica.run(cx, Job::Store(Purpose::Learn, items)),
            _ if !replica.staged.is_settled(cx.epoch()) => {}
            Message::Copy(round, after) => compare::scan(cx, after, Then::SendPage(from, round)),
            Message::Compare(round, comparison) => {
                compare::begin(cx, &replica.changes, from, round, comparison);
            }
            Message::Bury(round, items) => {
                self.sweeper.defer(cx);
                replica.run(cx, Job::Store(Purpose::Bury(from, round), items));
            }
            Message::Purge(items) => replica.run(cx, Job::Store(Purpose::Purge, items)),
            _ => {}
        }
    }

    fn take_values(&mut self, from: NodeId, round: RoundId, answer: Result<Answer, Refusal>) {
        if let Some(detour) = self.queries.receive(&mut self.cx, from, round, answer) {
            self.divert(detour);
        }
    }

    fn take_grant(
        &mut self,
        from: NodeId,
        txn: TxnId,
        grant: GrantId,
        answer: Result<Reading, Refusal>,
    ) {
        if let Some(detour) = self.updates.granted(&mut self.cx, from, txn, grant, answer) {
            self.divert(detour);
        }
    }

    pub(super) fn disk_replied(&mut self, reply: DiskReply) {
        let cx = &mut self.cx;
        let Some(work) = cx.io.disk_replied() else {
            return;
        };
        if let Some(asked) = work.sync_asked {
            self.health.synced(cx.now().since(asked));
        }
        let current = work.epoch == cx.epoch();
        match (work.then, reply) {
            (Then::Run(pinned, job), DiskReply::Fetched(items)) => {
                self.replica
                    .fetched(cx, items, pinned, current.then_some(job));
            }
            (Then::Run(pinned, job), DiskReply::Scanned(page)) => {
                self.replica
                    .scanned(cx, page, pinned, current.then_some(job));
            }
            (Then::LoadOwners(range), DiskReply::Scanned(page)) => {
                reaper::loaded(cx, &mut self.replica.lifetimes, &range, &page);
            }
            (Then::Settled, _) => self.settled = work.epoch,
            _ if !current => {}
            (Then::Send(to, message), _) => cx.send(to, *message),
            (Then::Acknowledge(txn), _) => self.replica.acknowledge(cx, txn),
            (Then::BecomeReady, _) => cx.phase = Phase::Ready,
            (Then::CopyOn(round), _) => self.copier.stored(cx, round),
            (Then::SendPage(to, round), DiskReply::Scanned(page)) => {
                cx.send(to, Message::Page(round, page));
            }
            (Then::SendDifferences(to, round, comparison), DiskReply::Scanned(page)) => {
                cx.send(to, compare::differences(round, &comparison, page));
            }
            (Then::SendChanges(to, round, last), DiskReply::Fetched(items)) => {
                cx.send(to, Message::Differences(round, Part { items, last }));
            }
            (Then::Sweep, DiskReply::Scanned(page)) => {
                let wants_new_epoch = self.sweeper.scanned(cx, page);
                self.succession.renewal |= wants_new_epoch;
            }
            _ => {}
        }
    }
}
