//! A counter, which starts at zero. A read holds every add that finished before it began, and may
//! hold any other that began before it finished.

use crate::Options;
use crate::error::Result;
use crate::explain::{Findings, brief};
use crate::history::{Id, Ids, Object, Position};

/// Running sums of the amounts below zero, and of those above.
struct Sums(Vec<(Position, [i128; 2], usize)>);

impl Sums {
    fn new(mut adds: Vec<(Position, i64, usize)>) -> Self {
        adds.sort_unstable();
        let mut sums = [0; 2];
        let running = adds.into_iter().map(|(at, amount, source)| {
            sums[usize::from(amount > 0)] += i128::from(amount);
            (at, sums, source)
        });
        Self(running.collect())
    }

    /// The sums before a moment, and the last add in them.
    fn before(&self, moment: Position) -> ([i128; 2], Option<usize>) {
        let last = self.0[..self.0.partition_point(|sum| sum.0 < moment)].last();
        last.map_or(([0; 2], None), |&(_, sums, source)| (sums, Some(source)))
    }
}

pub(crate) fn check(object: &Object<'_>, _: &Options) -> Result<Findings> {
    let history = object.history;
    let (mut begun, mut finished, mut ids) = (Vec::new(), Vec::new(), Ids::default());
    for (source, op) in object.ops.iter().enumerate() {
        match op.f {
            Id::ADD if !op.failed() => {
                let amount = history.argument(op, &mut ids)?;
                let misfit = || {
                    history.misfit(
                        op.call,
                        format!("{} is not an integer", brief(&amount.value())),
                    )
                };
                let amount = amount.int().ok_or_else(misfit)?;
                begun.push((op.call, amount, source));
                finished.push((op.ret(), amount, source));
            }
            Id::ADD | Id::READ => {}
            _ => return Err(history.unknown_f(op, "add and read")),
        }
    }
    let (begun, finished) = (Sums::new(begun), Sums::new(finished));
    let mut findings = Findings::default();
    for read in object
        .ops
        .iter()
        .filter(|op| op.f == Id::READ && op.is_ok())
    {
        let value = history.node(read.output);
        let Some(count) = value.int().or(value.is_nil().then_some(0)).map(i128::from) else {
            let text = format!("read {}, which is not an integer", brief(&value.value()));
            if value.scalar().is_none() {
                return Err(history.misfit(read.last, format!("it {text}")));
            }
            findings.add("garbage-read", || object.anomaly(&[read], &text, &[]));
            continue;
        };
        let (([sure_down, sure_up], last_sure), ([any_down, any_up], _)) =
            (finished.before(read.call), begun.before(read.last));
        let (least, most) = (sure_up + any_down, sure_down + any_up);
        if !(least..=most).contains(&count) {
            findings.add(
                if count < least {
                    "read-too-low"
                } else {
                    "read-too-high"
                },
                || {
                    let ops: Vec<_> = std::iter::once(read)
                        .chain(last_sure.map(|add| &object.ops[add]))
                        .collect();
                    object.anomaly(
                        &ops,
                        &format!("read {count}, but the adds by then allow only {least} to {most}"),
                        &[],
                    )
                },
            );
        }
    }
    Ok(findings)
}
