//! Accounts whose total no transfer changes.

use rustc_hash::FxHashSet;

use crate::Options;
use crate::error::Result;
use crate::explain::{Findings, brief};
use crate::history::{Id, Ids, Object, Op};

pub(crate) fn check(object: &Object<'_>, options: &Options) -> Result<Findings> {
    let history = object.history;
    if let Some(op) = object
        .ops
        .iter()
        .find(|op| ![Id::READ, Id::TRANSFER, Id::INIT].contains(&op.f))
    {
        return Err(history.unknown_f(op, "read, transfer and init"));
    }
    let balances = |op: &Op| {
        let value = history.node(op.output);
        let misfit = || {
            history.misfit(
                op.last,
                format!("{} is not a map of balances", brief(&value.value())),
            )
        };
        value.entries().ok_or_else(misfit)
    };
    let total = |op| {
        Ok(balances(op)?
            .filter_map(|(_, balance)| balance.int())
            .map(i128::from)
            .sum::<i128>())
    };
    let done = |f| object.ops.iter().filter(move |op| op.f == f && op.is_ok());
    let mut findings = Findings::default();
    let opening = done(Id::INIT).find(|op| !history.node(op.output).is_nil());
    let Some(first) = opening.or(done(Id::READ).min_by_key(|op| op.last)) else {
        return Ok(findings);
    };
    let mut ids = Ids::default();
    let accounts: FxHashSet<_> = balances(first)?
        .map(|(account, _)| ids.of(account))
        .collect();
    let expected = options
        .total_amount
        .map_or_else(|| total(first), |amount| Ok(amount.into()))?;

    for read in done(Id::READ) {
        let (mut stranger, mut blank, mut overdrawn) = (None, None, None);
        for (account, balance) in balances(read)? {
            match balance.int() {
                _ if !accounts.contains(&ids.of(account)) => stranger = Some((account, balance)),
                None => blank = Some((account, balance)),
                Some(..0) if !options.allow_negative_balances => {
                    overdrawn = Some((account, balance))
                }
                Some(_) => {}
            }
        }
        let sum = total(read)?;
        let (name, (account, balance), remark) = match (stranger, blank, overdrawn) {
            (Some(entry), ..) => ("unexpected-key", entry, "does not exist"),
            (_, Some(entry), _) => ("nil-balance", entry, "is no balance"),
            _ if sum != expected => {
                findings.add("wrong-total", || match options.total_amount {
                    Some(_) => object.anomaly(
                        &[read],
                        &format!("read a total of {sum}, not {expected}"),
                        &[],
                    ),
                    None => {
                        let text = format!(
                            "read a total of {sum}, not the {expected} of {}",
                            history.label(first)
                        );
                        object.anomaly(&[read, first], &text, &[])
                    }
                });
                continue;
            }
            (.., Some(entry)) => ("negative-value", entry, "is overdrawn"),
            _ => continue,
        };
        findings.add(name, || {
            let (account, balance) = (brief(&account.value()), brief(&balance.value()));
            object.anomaly(
                &[read],
                &format!("read {balance} in account {account}, which {remark}"),
                &[],
            )
        });
    }
    Ok(findings)
}
