//! The definitions, by brute force.

use circlet_checker::{Kind, Verdict};

use crate::random::Span;

/// Whether some order of the `ok` operations and some of the `info` ones keeps `precedes`, and is
/// accepted by `step`.
pub(crate) fn some_order<S>(
    spans: &[Span],
    precedes: &dyn Fn(&Span, &Span) -> bool,
    state: &S,
    step: &dyn Fn(&S, usize) -> Option<S>,
) -> bool {
    fn extend<S>(
        left: &[usize],
        spans: &[Span],
        precedes: &dyn Fn(&Span, &Span) -> bool,
        state: &S,
        step: &dyn Fn(&S, usize) -> Option<S>,
    ) -> bool {
        left.iter().all(|&op| spans[op].outcome != Kind::Ok)
            || left.iter().any(|&op| {
                let rest: Vec<_> = left.iter().copied().filter(|&other| other != op).collect();
                !rest
                    .iter()
                    .any(|&other| precedes(&spans[other], &spans[op]))
                    && step(state, op)
                        .is_some_and(|next| extend(&rest, spans, precedes, &next, step))
            })
    }
    let live: Vec<_> = (0..spans.len())
        .filter(|&op| spans[op].outcome != Kind::Fail)
        .collect();
    extend(&live, spans, precedes, state, step)
}

pub(crate) fn verdict(is_valid: bool) -> Verdict {
    if is_valid {
        Verdict::Valid
    } else {
        Verdict::Invalid
    }
}
