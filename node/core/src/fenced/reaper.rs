//! Ending the owners whose time is over, and removing their keys, by ordinary transactions.
//!
//! Each is guarded on the version of the owner's record, so a renewal that this node has missed
//! stops it, and any node can finish what another has begun. An owner that has ended takes no more
//! keys, so one pass finds them all.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use super::context::{Context, Then};
use super::lifetimes::Lifetimes;
use super::message::Phase;
use super::request::{Origin, Request};
use super::spans::Gap;
use crate::planted::planted;
use crate::reading::covered;
use crate::{Guard, Key, KeyRange, Listing, Mark, Op, Outcome, OwnerId, Page, Txn};
use crate::{TxnError, Version, limits};

/// The most owners that one node reaps at once.
const MAX_JOBS: usize = 64;
const PAGE_KEYS: NonZeroU32 = NonZeroU32::new(128).unwrap();
/// So many keys can be read whatever their values.
const SMALL_PAGE_KEYS: NonZeroU32 =
    NonZeroU32::new((limits::READ_BYTES / limits::VALUE_BYTES) as u32 - 2).unwrap();

#[derive(Clone, Debug, Hash)]
enum Step {
    End,
    List,
    /// With the start of the page after this one.
    Reap(Option<Key>),
}

#[derive(Clone, Debug, Hash)]
struct Job {
    /// Of the owner's record.
    version: Version,
    step: Step,
    /// The part of the owner's index that is left.
    rest: KeyRange,
    page_keys: NonZeroU32,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Reaper {
    jobs: BTreeMap<OwnerId, Job>,
    has_begun_to_load: bool,
}

impl Reaper {
    /// The first transaction for the next owner whose time is over.
    pub(super) fn begin(&mut self, cx: &mut Context, lifetimes: &mut Lifetimes) -> Option<Request> {
        if cx.phase != Phase::Active || !cx.view().is_version_2() {
            return None;
        } else if !std::mem::replace(&mut self.has_begun_to_load, true) {
            load(cx, OwnerId::all());
        }
        while self.jobs.len() < MAX_JOBS {
            let (owner, version) = lifetimes.take_due(cx.now())?;
            if self.jobs.contains_key(&owner) {
                lifetimes.schedule(owner, cx.now() + cx.timing.lease);
                continue;
            }
            let job = Job {
                version,
                step: Step::End,
                rest: KeyRange::prefix(owner.index_key(&[])),
                page_keys: PAGE_KEYS,
            };
            let ops = vec![Op::End(owner), Op::Read(owner.key())];
            return Some(self.run(cx, owner, job, ops));
        }
        None
    }

    /// Takes the result of a transaction, and gives the next.
    pub(super) fn proceed(
        &mut self,
        cx: &mut Context,
        lifetimes: &mut Lifetimes,
        owner: OwnerId,
        result: Result<Outcome, TxnError>,
    ) -> Option<Request> {
        let mut job = self.jobs.remove(&owner)?;
        let is_latest = lifetimes.version(owner) == Some(job.version);
        let mut outcome = match result {
            Ok(outcome) => outcome,
            Err(TxnError::ReadTooLarge) if job.page_keys != SMALL_PAGE_KEYS => {
                job.page_keys = SMALL_PAGE_KEYS;
                return Some(self.list(cx, owner, job));
            }
            Err(_) => {
                if is_latest {
                    lifetimes.schedule(owner, cx.now() + cx.timing.lease);
                }
                return None;
            }
        };
        let found = outcome.reads.pop().unwrap_or_default();
        // This replica may not hear of the record as it is now.
        if is_latest && (!outcome.guards_held || matches!(job.step, Step::End | Step::Reap(None))) {
            lifetimes.see(cx, owner, &found);
        }
        if !outcome.guards_held {
            cx.mark(Mark::ExpiryOvertaken);
            return None;
        }
        match job.step.clone() {
            Step::End => job.version = found.version,
            Step::List => return Some(self.reap(cx, owner, job, Listing::of(&found)?)),
            Step::Reap(Some(next)) => job.rest = job.rest.starting_at(next),
            Step::Reap(None) => {
                cx.mark(Mark::OwnerReaped);
                return None;
            }
        }
        Some(self.list(cx, owner, job))
    }

    fn list(&mut self, cx: &mut Context, owner: OwnerId, mut job: Job) -> Request {
        job.step = Step::List;
        let ops = vec![Op::ListKeys(job.rest.clone(), Some(job.page_keys))];
        self.run(cx, owner, job, ops)
    }

    fn reap(&mut self, cx: &mut Context, owner: OwnerId, mut job: Job, page: Listing) -> Request {
        let entries = page.entries.iter();
        let keys = entries.filter_map(|(key, _)| OwnerId::of_index_key(key));
        let mut ops: Vec<_> = keys.map(|(_, key)| Op::Reap(key, owner)).collect();
        ops.extend(page.next.is_none().then(|| Op::Delete(owner.key())));
        job.step = Step::Reap(page.next);
        self.run(cx, owner, job, ops)
    }

    fn run(&mut self, cx: &mut Context, owner: OwnerId, job: Job, then: Vec<Op>) -> Request {
        let is_guarded = !(planted!(ExpiryUnguarded) && matches!(job.step, Step::End));
        let txn = Txn {
            guards: Vec::from_iter(is_guarded.then(|| Guard::Version(owner.key(), job.version))),
            then,
            otherwise: vec![Op::Read(owner.key())],
        };
        self.jobs.insert(owner, job);
        let bytes = txn.checked_size().unwrap_or(limits::TXN_BYTES);
        Request::new(cx, Origin::Reaper(owner), txn, bytes)
    }
}

/// Asks for the owners that this replica had stored when it started.
fn load(cx: &mut Context, range: KeyRange) {
    let (then, keys) = (Then::LoadOwners(range.clone()), u32::MAX);
    cx.scan(Gap { range, keys }, then);
}

/// Takes a page of them. What the replica has seen since is newer.
pub(super) fn loaded(cx: &mut Context, lifetimes: &mut Lifetimes, range: &KeyRange, page: &Page) {
    for (key, item) in &page.items {
        if let Some(owner) = OwnerId::of_key(key)
            && lifetimes.version(owner).is_none()
            && !planted!(RestartForgetsOwners)
        {
            lifetimes.see(cx, owner, item);
        }
    }
    let rest = range.starting_at(covered(range, page).end().clone());
    if !rest.is_empty() {
        load(cx, rest);
    }
}
