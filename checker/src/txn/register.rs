//! What the reads of a register show.
//!
//! A read names the write that it saw, but little shows the order of the writes: nil comes first, a
//! transaction's write follows what it read, and in real time a write follows what was known before
//! it began. The rest is left to [`super::order`].

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Found;
use super::access::{Accesses, At, limits_are_due};
use super::graph::{Arc, Arcs, Relation};
use super::level::{Phenomenon, Scope};
use super::order::Unordered;
use crate::error::Result;
use crate::history::{Id, Ids};
use crate::{Kind, Limits};

pub(super) fn analyse(
    accesses: &Accesses<'_>,
    arcs: &mut Arcs,
    found: &mut Found,
    limits: &Limits,
) -> Result<Unordered> {
    let mut register = Register {
        accesses,
        arcs,
        found,
        tables: Tables::default(),
    };
    let mut unordered = Unordered::default();
    for key in accesses.keys() {
        if limits_are_due(&key) {
            limits.allow(register.arcs.bytes())?;
        }
        register.index(key.clone())?;
        for run in accesses
            .runs(key)
            .filter(|run| accesses[run.start].outcome == Kind::Ok)
        {
            register.check_txn(run);
        }
        register.follow_versions();
        unordered.add_key(&register.tables.versions, &register.tables.reads);
    }
    Ok(unordered)
}

pub(super) fn sentence(accesses: &Accesses<'_>, hop: &Arc) -> String {
    let (earlier, later) = (accesses.who(hop.cause), accesses.who(hop.effect));
    let (cause, effect) = (accesses.what(hop.cause), accesses.what(hop.effect));
    match (hop.relation, hop.scope) {
        (Relation::Ww, _) => {
            format!("{earlier} wrote {cause}, which {later} read before it wrote {effect}")
        }
        (Relation::Wr, _) => format!("{earlier} wrote {cause}, which {later} read"),
        (_, Scope::Realtime) => {
            format!(
                "{earlier} read {cause}, which had been written before {later} began and wrote {effect}"
            )
        }
        _ if accesses.node(hop.cause).is_nil() => {
            format!("{earlier} read nil, so it missed the {effect} that {later} wrote")
        }
        _ => format!(
            "{earlier} read {cause}, which {later} also read and then replaced with {effect}"
        ),
    }
}

/// One key's tables, kept from key to key for their memory.
#[derive(Default)]
struct Tables {
    ids: Ids,
    /// Each value's write, and its transaction's next one.
    writes: FxHashMap<Id, (At, Option<At>)>,
    /// The last write of each transaction that may have committed.
    versions: Vec<At>,
    /// The reads of versions, and of nil, from outside: the version and the read.
    reads: Vec<(Option<At>, At)>,
    /// Those whose transactions went on to write: the version, the read and the write.
    updates: Vec<(Option<At>, At, At)>,
}

struct Register<'a, 'h> {
    accesses: &'a Accesses<'h>,
    arcs: &'a mut Arcs,
    found: &'a mut Found,
    tables: Tables,
}

impl Register<'_, '_> {
    fn index(&mut self, key: Range<At>) -> Result<()> {
        let (accesses, tables) = (self.accesses, &mut self.tables);
        tables.writes.clear();
        tables.writes.shrink_to(4 * key.len() + 64);
        tables.versions.clear();
        tables.reads.clear();
        tables.updates.clear();
        for run in accesses.runs(key) {
            let mut next = None;
            for at in run.rev().filter(|&at| accesses[at].is_write) {
                if accesses.node(at).is_nil() {
                    let cause = "it writes nil, which a read could not tell from no write";
                    return Err(accesses.history.misfit(accesses.op(at).call, cause));
                }
                if let Some((other, _)) = tables
                    .writes
                    .insert(tables.ids.of(accesses.node(at)), (at, next))
                {
                    return Err(accesses.written_twice(other, at));
                }
                if next.replace(at).is_none() && accesses[at].outcome != Kind::Fail {
                    tables.versions.push(at);
                }
            }
        }
        Ok(())
    }

    /// Judges one committed transaction's reads of the key.
    fn check_txn(&mut self, run: Range<At>) {
        let accesses = self.accesses;
        let mut next_write = run.clone().find(|&at| accesses[at].is_write);
        let (mut previous, mut has_written) = (None, false);
        for at in run {
            let value = self.tables.ids.of(accesses.node(at));
            let before = previous.replace((at, value));
            if accesses[at].is_write {
                (has_written, next_write) = (true, self.tables.writes[&value].1);
                continue;
            }
            match before {
                Some((_, known)) if known == value => continue,
                Some((before, _)) => self.found.add(Phenomenon::Internal, || {
                    let verb = if accesses[before].is_write {
                        "wrote"
                    } else {
                        "read"
                    };
                    let text = format!(
                        "{} {verb} {}, and then read {}",
                        accesses.who(at),
                        accesses.what(before),
                        accesses.what(at)
                    );
                    accesses.anomaly(&text, &[at], &[])
                }),
                None => {}
            }
            let version = match value {
                Id::NIL => None,
                _ => match self.source(at, value, next_write) {
                    None => continue,
                    version => version,
                },
            };
            if !has_written {
                self.tables.reads.push((version, at));
                self.tables
                    .updates
                    .extend(next_write.map(|write| (version, at, write)));
            }
        }
    }

    /// Adds the dependencies on the write that a read saw, and gives it if it is another's version.
    fn source(&mut self, read: At, value: Id, next_write: Option<At>) -> Option<At> {
        let accesses = self.accesses;
        let mut flaw = |phenomenon, others: &[At], rest: &dyn Fn() -> String| {
            self.found.add(phenomenon, || {
                let text = format!(
                    "{} read {}{}",
                    accesses.who(read),
                    accesses.what(read),
                    rest()
                );
                accesses.anomaly(&text, &[&[read], others].concat(), &[])
            });
        };
        let Some(&(write, overwritten)) = self.tables.writes.get(&value) else {
            flaw(Phenomenon::GarbageRead, &[], &|| {
                ", which nobody wrote".into()
            });
            return None;
        };
        if accesses[write].txn == accesses[read].txn {
            if write > read {
                flaw(Phenomenon::FutureRead, &[], &|| {
                    " before it wrote that itself".into()
                });
            }
            return None;
        }
        if accesses[write].outcome == Kind::Fail {
            flaw(Phenomenon::G1a, &[write], &|| {
                format!(" from {}, which failed", accesses.who(write))
            });
            if let Some(own) = next_write {
                flaw(Phenomenon::DirtyUpdate, &[write], &|| {
                    format!(
                        " from {}, which failed, and wrote {} over it",
                        accesses.who(write),
                        accesses.what(own)
                    )
                });
            }
            return None;
        }
        self.arcs.depend(accesses, write, Relation::Wr, read);
        if let Some(own) = next_write {
            self.arcs.depend(accesses, write, Relation::Ww, own);
        }
        if let Some(next) = overwritten {
            flaw(Phenomenon::G1b, &[write], &|| {
                format!(
                    " in the middle of {}, which went on to write {}",
                    accesses.who(write),
                    accesses.what(next)
                )
            });
            return None;
        }
        Some(write)
    }

    /// Adds an rw dependency from the reads of each version to the writes that are known to be newer.
    fn follow_versions(&mut self) {
        let accesses = self.accesses;
        let Tables {
            versions,
            reads,
            updates,
            ..
        } = &mut self.tables;
        reads.sort_unstable();
        updates.sort_unstable();
        updates.dedup_by_key(|&mut (version, _, write)| (version, write));
        // For each version, the one from there on whose `ok` came first.
        let mut first_done = vec![None; versions.len() + 1];
        for (i, &write) in versions.iter().enumerate().rev() {
            let done = Some(write).filter(|&write| accesses[write].outcome == Kind::Ok);
            first_done[i] = done
                .into_iter()
                .chain(first_done[i + 1])
                .min_by_key(|&at| accesses.op(at).last);
        }
        let (mut readers, mut newer) = (Vec::new(), Vec::new());
        for group in reads.chunk_by(|a, b| a.0 == b.0) {
            let version = group[0].0;
            let updates = &updates[updates.partition_point(|u| u.0 < version)
                ..updates.partition_point(|u| u.0 <= version)];
            if let [(_, first, _), (_, second, _), ..] = *updates {
                self.found.add(Phenomenon::LostUpdate, || {
                    let (one, two, what) = (
                        accesses.who(first),
                        accesses.who(second),
                        accesses.what(first),
                    );
                    accesses.anomaly(
                        &format!("{one} and {two} both read {what}, and both wrote over it"),
                        &[second, first],
                        &[],
                    )
                });
            }
            readers.clear();
            readers.extend(group.iter().map(|&(_, read)| read));
            newer.clear();
            newer.extend(updates.iter().map(|&(_, _, write)| write));
            self.arcs.all_miss(
                accesses,
                &readers,
                if version.is_some() { &newer } else { versions },
            );

            let known = version.and_then(|write| {
                readers
                    .iter()
                    .chain([&write])
                    .map(|&at| accesses.op(at).ret())
                    .min()
            });
            let later = versions.partition_point(|&write| Some(accesses.op(write).call) < known);
            let Some(missed) = first_done[later].filter(|&missed| Some(missed) != version) else {
                continue;
            };
            for &read in &readers {
                if version.is_some() {
                    self.arcs.add(Arc {
                        scope: Scope::Realtime,
                        ..Arc::between(accesses, read, Relation::Rw, missed)
                    });
                }
                if accesses.op(missed).last < accesses.op(read).call {
                    self.found.add_stale_read(|| {
                        accesses.history.stale_read(
                            Some(accesses.key(read)),
                            (accesses.op(read), &format!("read {}", accesses.what(read))),
                            (
                                accesses.op(missed),
                                &format!("wrote {}", accesses.what(missed)),
                            ),
                            &[],
                        )
                    });
                }
            }
        }
    }
}
