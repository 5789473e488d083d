//! What the reads of a list show.
//!
//! The longest read of a key gives the order of its appends, and every append that it lacks came
//! later. So all dependencies that matter to serializability are known, and the check is exact.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Found;
use super::access::{Accesses, At, limits_are_due};
use super::graph::{Arc, Arcs, Relation};
use super::level::Phenomenon;
use super::order::Unordered;
use crate::error::Result;
use crate::explain::{brief, brief_around};
use crate::history::{Id, Ids};
use crate::{Kind, Limits, Value};

/// The place of an append that the longest read lacks.
const UNSEEN: usize = usize::MAX;

pub(super) fn analyse(
    accesses: &Accesses<'_>,
    arcs: &mut Arcs,
    found: &mut Found,
    limits: &Limits,
) -> Result<Unordered> {
    let mut list = List {
        accesses,
        arcs,
        found,
        tables: Tables::default(),
        key: 0..0,
        longest: 0,
        first_flaw: UNSEEN,
    };
    let mut unordered = Unordered::default();
    for key in accesses.keys() {
        if limits_are_due(&key) {
            limits.allow(list.arcs.bytes())?;
        }
        list.key = key.clone();
        list.index()?;
        list.order_appends();
        for run in accesses
            .runs(key)
            .filter(|run| accesses[run.start].outcome == Kind::Ok)
        {
            list.check_txn(run);
        }
        list.arcs
            .all_miss(accesses, &list.tables.full_reads, &list.tables.unseen);
        unordered.add_key(&list.tables.unseen, &[]);
    }
    Ok(unordered)
}

pub(super) fn sentence(accesses: &Accesses<'_>, hop: &Arc) -> String {
    let (earlier, later) = (accesses.who(hop.cause), accesses.who(hop.effect));
    let (cause, effect) = (accesses.what(hop.cause), accesses.what(hop.effect));
    match hop.relation {
        Relation::Ww => {
            format!("{earlier} appended {cause}, and {later} appended {effect} after it")
        }
        Relation::Wr => format!("{earlier} appended {cause}, which {later} read"),
        _ => format!("{earlier} read {cause}, without the {effect} that {later} appended"),
    }
}

/// One key's tables, kept from key to key for their memory.
#[derive(Default)]
struct Tables {
    ids: Ids,
    appends: FxHashMap<Id, At>,
    /// The elements of the longest read, and the append of each.
    order: Vec<Id>,
    writers: Vec<Option<At>>,
    /// For each access that is an append: its place in the order, and its transaction's next append.
    places: Vec<(usize, Option<At>)>,
    /// For each length of a read, what comes after it.
    after: Vec<After>,
    /// Of each transaction that may have committed, the first append that no read shows.
    unseen: Vec<At>,
    full_reads: Vec<At>,
    read: Vec<Id>,
    expected: Vec<Id>,
}

#[derive(Clone, Copy, Default)]
struct After {
    /// The next append that did not fail.
    next: Option<At>,
    /// The later append whose `ok` came first.
    first_done: Option<At>,
    /// A read of this length whose transaction went on to append.
    updater: Option<At>,
}

struct List<'a, 'h> {
    accesses: &'a Accesses<'h>,
    arcs: &'a mut Arcs,
    found: &'a mut Found,
    tables: Tables,
    key: Range<At>,
    longest: At,
    /// The first place in the order whose element is repeated, failed or never appended.
    first_flaw: usize,
}

impl List<'_, '_> {
    fn place(&self, append: At) -> (usize, Option<At>) {
        self.tables.places[(append - self.key.start) as usize]
    }

    fn element(&self, read: At, place: usize) -> Value {
        let item = self
            .accesses
            .node(read)
            .members()
            .and_then(|mut items| items.nth(place));
        item.map_or(Value::Nil, |item| item.value())
    }

    /// Finds the appends and the longest read.
    fn index(&mut self) -> Result<()> {
        let (accesses, tables) = (self.accesses, &mut self.tables);
        // Clearing takes as long as the table is large, which one busy key must not make the rule.
        tables.appends.clear();
        tables.appends.shrink_to(4 * self.key.len() + 64);
        tables.order.clear();
        tables.places.clear();
        tables.places.resize(self.key.len(), (UNSEEN, None));
        let mut previous: Option<At> = None;
        let mut longest = None;
        for at in self.key.clone() {
            let node = accesses.node(at);
            if accesses[at].is_write {
                if let Some(first) = tables.appends.insert(tables.ids.of(node), at) {
                    return Err(accesses.written_twice(first, at));
                }
                if let Some(before) = previous
                    .replace(at)
                    .filter(|&before| accesses[before].txn == accesses[at].txn)
                {
                    tables.places[(before - self.key.start) as usize].1 = Some(at);
                }
            } else if node.list().is_none() && !node.is_nil() {
                let cause = format!("a read gives {}, which is not a list", accesses.what(at));
                return Err(accesses.history.misfit(accesses.op(at).last, cause));
            } else if longest.is_none_or(|longest| node.cells() > accesses.node(longest).cells()) {
                longest = Some(at);
            }
        }
        if let Some(longest) = longest {
            self.longest = longest;
            tables.ids.extend(&mut tables.order, accesses.node(longest));
        }
        Ok(())
    }

    /// Adds the ww dependencies, and fills the tables that reads are judged by.
    fn order_appends(&mut self) {
        let (accesses, tables) = (self.accesses, &mut self.tables);
        let (mut last, mut failed) = (None, None);
        self.first_flaw = UNSEEN;
        tables.writers.clear();
        for (place, element) in tables.order.iter().enumerate() {
            let slot = |append: At| (append - self.key.start) as usize;
            let append = tables
                .appends
                .get(element)
                .copied()
                .filter(|&at| tables.places[slot(at)].0 == UNSEEN);
            if let Some(append) = append {
                tables.places[slot(append)].0 = place;
            }
            let live = append.filter(|&at| accesses[at].outcome != Kind::Fail);
            tables.writers.push(live);
            let Some(append) = live else {
                self.first_flaw = self.first_flaw.min(place);
                failed = append.or(failed);
                continue;
            };
            if let Some(before) = last.replace(append) {
                self.arcs.depend(accesses, before, Relation::Ww, append);
            }
            if let Some(failed) = failed.take() {
                self.found.add(Phenomenon::DirtyUpdate, || {
                    let (who, what) = (accesses.who(append), accesses.what(append));
                    let (loser, lost) = (accesses.who(failed), accesses.what(failed));
                    let text =
                        format!("{who} appended {what} after the {lost} of {loser}, which failed");
                    accesses.anomaly(&text, &[append, failed, self.longest], &[])
                });
            }
        }

        let sooner = |best: Option<At>, append: At| match accesses[append].outcome {
            Kind::Ok
                if best.is_none_or(|best| accesses.op(append).last < accesses.op(best).last) =>
            {
                Some(append)
            }
            _ => best,
        };
        let mut after = After::default();
        self.tables.unseen.clear();
        self.tables.full_reads.clear();
        for append in self
            .key
            .clone()
            .filter(|&at| accesses[at].is_write && accesses[at].outcome != Kind::Fail)
        {
            let (place, next) = self.place(append);
            if let Some(next) = next.filter(|&next| self.place(next).0 < place) {
                self.found.add(Phenomenon::IncompatibleOrder, || {
                    let (who, first, second) = (accesses.who(append), accesses.what(append), accesses.what(next));
                    let reader = accesses.who(self.longest);
                    let text = format!("{reader} read {second} with no {first} before it, but {who} appended {first} and then {second}");
                    accesses.anomaly(&text, &[self.longest, append, next], &[])
                });
            }
            let unseen = &mut self.tables.unseen;
            if place == UNSEEN
                && unseen
                    .last()
                    .is_none_or(|&other| accesses[other].txn != accesses[append].txn)
            {
                unseen.push(append);
                after.first_done = sooner(after.first_done, append);
                if let Some(last) = last {
                    self.arcs.depend(accesses, last, Relation::Ww, append);
                }
            }
        }
        let tables = &mut self.tables;
        tables.after.clear();
        tables.after.resize(tables.order.len() + 1, after);
        for (place, writer) in tables.writers.iter().enumerate().rev() {
            if let Some(append) = *writer {
                (after.next, after.first_done) = (Some(append), sooner(after.first_done, append));
            }
            tables.after[place] = after;
        }
    }

    /// Judges one committed transaction's reads of the key.
    fn check_txn(&mut self, run: Range<At>) {
        let accesses = self.accesses;
        let mut next_append = run.clone().find(|&at| accesses[at].is_write);
        let (mut has_read, mut has_appended) = (false, false);
        self.tables.expected.clear();
        for at in run {
            let Tables {
                ids,
                read,
                expected,
                order,
                ..
            } = &mut self.tables;
            if accesses[at].is_write {
                expected.push(ids.of(accesses.node(at)));
                (has_appended, next_append) = (true, self.place(at).1);
                continue;
            }
            read.clear();
            ids.extend(read, accesses.node(at));
            if !read.ends_with(expected) || has_read && read.len() != expected.len() {
                self.found.add(Phenomenon::Internal, || {
                    let (who, what) = (accesses.who(at), accesses.what(at));
                    let text = match has_read {
                        true => format!("{who} read {what}, which is not what it had read before with its own appends since"),
                        false => format!("{who} read {what}, which does not end with its own appends"),
                    };
                    accesses.anomaly(&text, &[at], &[])
                });
            }
            has_read = true;
            let (length, is_prefix) = (read.len(), order.starts_with(read));
            if !is_prefix || length > self.first_flaw {
                self.check_elements(at);
            }
            if is_prefix {
                self.check_prefix(at, length, next_append, has_appended);
            } else {
                self.incompatible(at);
            }
            std::mem::swap(&mut self.tables.read, &mut self.tables.expected);
        }
    }

    /// Looks for elements that no read may hold.
    fn check_elements(&mut self, read: At) {
        let accesses = self.accesses;
        let mut seen = FxHashSet::default();
        let mut flaws: Vec<(Phenomenon, usize, Option<At>)> = Vec::new();
        for (place, element) in self.tables.read.iter().enumerate() {
            let append = self.tables.appends.get(element).copied();
            let flaw = match append {
                _ if !seen.insert(element) => Phenomenon::DuplicateElements,
                None => Phenomenon::GarbageRead,
                Some(append) if accesses[append].outcome == Kind::Fail => Phenomenon::G1a,
                Some(_) => continue,
            };
            if flaws.iter().all(|known| known.0 != flaw) {
                flaws.push((flaw, place, append));
            }
        }
        for (flaw, place, append) in flaws {
            let element = self.element(read, place);
            self.found.add(flaw, || {
                let (who, what) = (accesses.who(read), brief(&element));
                let text = match (flaw, append) {
                    (Phenomenon::G1a, Some(append)) => format!(
                        "{who} read the {what} of {}, which failed",
                        accesses.who(append)
                    ),
                    (Phenomenon::GarbageRead, _) => {
                        format!("{who} read {what}, which nobody appended")
                    }
                    _ => format!("{who} read a list that holds {what} twice"),
                };
                let among: Vec<_> = std::iter::once(read).chain(append).collect();
                accesses.anomaly(&text, &among, &[element])
            });
        }
    }

    fn incompatible(&mut self, read: At) {
        let (accesses, longest) = (self.accesses, self.longest);
        let place = self
            .tables
            .read
            .iter()
            .zip(&self.tables.order)
            .take_while(|(a, b)| a == b)
            .count();
        let focus = [read, longest].map(|at| self.element(at, place));
        self.found.add(Phenomenon::IncompatibleOrder, || {
            let [one, other] = [read, longest].map(|at| {
                format!(
                    "{} read {}",
                    accesses.who(at),
                    brief_around(&accesses.node(at).value(), &focus)
                )
            });
            let text = format!("{one} and {other}, which differ at element {}", place + 1);
            accesses.anomaly(&text, &[read, longest], &focus)
        });
    }

    /// Judges a read of the first `length` elements of the order, and adds its dependencies.
    fn check_prefix(
        &mut self,
        read: At,
        length: usize,
        next_append: Option<At>,
        has_appended: bool,
    ) {
        let accesses = self.accesses;
        let is_own = |append: At| accesses[append].txn == accesses[read].txn;
        if let Some(append) = next_append.filter(|&append| self.place(append).0 < length) {
            self.found.add(Phenomenon::FutureRead, || {
                let text = format!(
                    "{} read {} before it appended that itself",
                    accesses.who(read),
                    accesses.what(append)
                );
                accesses.anomaly(&text, &[read, append], &[])
            });
        }
        let writers = &self.tables.writers[..length];
        let own = writers
            .iter()
            .rev()
            .take_while(|writer| writer.is_some_and(is_own))
            .count();
        let source = writers[..length - own].last().copied().flatten();
        if let Some(source) = source {
            self.arcs.depend(accesses, source, Relation::Wr, read);
            if let Some(next) = self.place(source).1 {
                self.found.add(Phenomenon::G1b, || {
                    let (who, writer) = (accesses.who(read), accesses.who(source));
                    let (seen, unseen) = (accesses.what(source), accesses.what(next));
                    let text = format!("{who} read up to {seen}, in the middle of {writer}, which went on to append {unseen}");
                    accesses.anomaly(&text, &[read, source, next], &[])
                });
                return;
            }
        }
        let after = &mut self.tables.after[length];
        if let Some(missed) = after
            .first_done
            .filter(|&missed| accesses.op(missed).last < accesses.op(read).call)
        {
            self.found.add_stale_read(|| {
                accesses.history.stale_read(
                    Some(accesses.key(read)),
                    (accesses.op(read), &format!("read {}", accesses.what(read))),
                    (
                        accesses.op(missed),
                        &format!("appended {}", accesses.what(missed)),
                    ),
                    &[accesses.node(missed).value()],
                )
            });
        }
        // What follows a transaction's own append already depends on it by ww.
        if own > 0 {
            return;
        }
        match after.next {
            Some(next) => self.arcs.depend(accesses, read, Relation::Rw, next),
            None => self.tables.full_reads.push(read),
        }
        if next_append.is_some()
            && !has_appended
            && let Some(other) = after.updater.replace(read).filter(|&other| !is_own(other))
        {
            self.found.add(Phenomenon::LostUpdate, || {
                let (one, two, what) =
                    (accesses.who(other), accesses.who(read), accesses.what(read));
                accesses.anomaly(
                    &format!("{one} and {two} both read {what}, and both appended to it"),
                    &[read, other],
                    &[],
                )
            });
        }
    }
}
