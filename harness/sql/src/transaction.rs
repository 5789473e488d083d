//! The statements of each operation, up to its COMMIT.
//!
//! They lean on all that the isolation level promises, so that a breach shows, and on nothing more.

use circlet_checker::{Kind, RangeStep, Record, Value};
use circlet_core::{Guard, Item, Op, Outcome};
use circlet_workloads::{Operation, Workload};

use crate::Isolation;
use crate::connection::{Cell, Error};
use crate::schema::Column;
use crate::session::{Session, Stored};

/// Every level lets a transaction come before the one that opens the accounts, as on a replica
/// that lags. If they never appear, the final read never succeeds.
const NO_ACCOUNTS: Error = Error::Conflict("no-accounts");

pub(crate) enum Transaction {
    Steps(Vec<Step>),
    OnRanges(Vec<RangeStep>),
    /// Of a workload whose check needs them to come from one moment.
    ReadNumbers {
        keys: Vec<i64>,
        are_accounts: bool,
    },
    CompareAndSet {
        key: i64,
        from: i64,
        to: i64,
    },
    Transfer {
        from: i64,
        to: i64,
        amount: i64,
    },
}

pub(crate) enum Step {
    Read(i64, Column),
    Write(i64, Cell),
}

fn number(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok()?.parse().ok()
}

impl Transaction {
    pub(crate) fn of(op: &Operation) -> Option<Self> {
        if let Some(steps) = op.range_steps() {
            return Some(Self::OnRanges(steps));
        }
        let txn = circlet_adapter::to_txn(op);
        let column = match op.workload {
            Workload::ListAppend | Workload::Set => Column::List,
            _ => Column::Number,
        };
        let step = |op: &Op| match op {
            Op::Read(key) => Some(Step::Read(number(key)?, column)),
            Op::Write(key, value) => Some(Step::Write(number(key)?, Cell::Number(number(value)?))),
            Op::Append(key, text) => {
                let text = str::from_utf8(text).ok()?.into();
                Some(Step::Write(number(key)?, Cell::Text(text)))
            }
            _ => None,
        };
        let key_read = |op: &Op| match op {
            Op::Read(key) => number(key),
            _ => None,
        };
        Some(match (&txn.guards[..], &txn.then[..]) {
            ([], ops)
                if op.is_read() && matches!(op.workload, Workload::Bank | Workload::LongFork) =>
            {
                Self::ReadNumbers {
                    keys: ops.iter().map(key_read).collect::<Option<_>>()?,
                    are_accounts: op.workload == Workload::Bank,
                }
            }
            ([], ops) => Self::Steps(ops.iter().map(step).collect::<Option<_>>()?),
            ([Guard::Equals(key, Some(from))], [Op::Write(_, to)]) => Self::CompareAndSet {
                key: number(key)?,
                from: number(from)?,
                to: number(to)?,
            },
            ([Guard::AtLeast(from, amount)], [_, Op::Add(to, _)]) => Self::Transfer {
                from: number(from)?,
                to: number(to)?,
                amount: *amount,
            },
            _ => return None,
        })
    }

    /// Gives the record that holds once it commits. If that is no `ok`, it must be rolled back.
    pub(crate) async fn run(
        self,
        mut session: Session<'_>,
        isolation: Isolation,
        op: &Operation,
        process: u64,
    ) -> Result<Record, Error> {
        let has_snapshot = isolation != Isolation::ReadCommitted;
        let mut reads = Vec::new();
        let guards_held = match self {
            Self::OnRanges(steps) => {
                if op.is_read() {
                    session.connection.expect_only_reads(steps.len());
                }
                let mut done = Vec::new();
                for step in steps {
                    done.push(step.with(session.range_step(&step, isolation).await?));
                }
                return Ok(op.complete(process, Kind::Ok, Value::List(done)));
            }
            Self::Steps(steps) => {
                if steps.iter().all(|step| matches!(step, Step::Read(..))) {
                    session.connection.expect_only_reads(steps.len());
                }
                for step in steps {
                    match step {
                        Step::Read(key, column) => reads.push(session.read(key, column).await?),
                        Step::Write(key, value) => session.write(key, value).await?,
                    }
                }
                true
            }
            Self::ReadNumbers { keys, are_accounts } => {
                if has_snapshot {
                    session.connection.expect_only_reads(keys.len());
                    for key in keys {
                        reads.push(session.read(key, Column::Number).await?);
                    }
                } else {
                    session.connection.expect_only_reads(1);
                    reads = session.read_at_once(&keys).await?;
                }
                if are_accounts && reads.iter().all(Option::is_none) {
                    return Err(NO_ACCOUNTS);
                }
                true
            }
            Self::CompareAndSet { key, from, to } => session.compare_and_set(key, from, to).await?,
            Self::Transfer { from, to, amount } => {
                // In the order of the keys, which avoids deadlocks.
                let mut changes = [(from, -amount), (to, amount)];
                changes.sort_unstable();
                match has_snapshot {
                    true => read_then_write(&mut session, changes).await?,
                    false => add_in_place(&mut session, changes).await?,
                }
            }
        };
        let item = |value: Stored| Item {
            value,
            ..Item::default()
        };
        let reads = reads.into_iter().map(item).collect();
        Ok(circlet_adapter::completion(
            op,
            process,
            &Outcome { guards_held, reads },
        ))
    }
}

/// Loses money if the server loses an update.
async fn read_then_write(
    session: &mut Session<'_>,
    mut changes: [(i64, i64); 2],
) -> Result<bool, Error> {
    for (account, amount) in &mut changes {
        let stored = session
            .read(*account, Column::Number)
            .await?
            .ok_or(NO_ACCOUNTS)?;
        let sum = number(&stored).and_then(|balance| balance.checked_add(*amount));
        *amount = sum.ok_or_else(|| Error::BadReply(format!("a balance of {stored:?}")))?;
    }
    if changes.iter().any(|&(_, balance)| balance < 0) {
        return Ok(false);
    }
    for (account, balance) in changes {
        session.write(account, Cell::Number(balance)).await?;
    }
    Ok(true)
}

async fn add_in_place(session: &mut Session<'_>, changes: [(i64, i64); 2]) -> Result<bool, Error> {
    for (account, amount) in changes {
        if !session.add(account, amount).await? {
            return Ok(false);
        }
    }
    Ok(true)
}
