//! Carrying out steps atomically: plan them on what the keys are thought to hold, and run the plan
//! under guards that it is so.
//!
//! The first plan is on a guess: the keys are plain, and have the indexes that the steps expect. So
//! the usual update is one transaction. Later plans are on what was read.

use std::collections::BTreeSet;
use std::time::Duration;

use circlet_client::{
    Client, ClientError, Holding, Item, KeyRange, Listing, Op, OwnerId, Txn, TxnError, Value,
    Version,
};
use tokio::time::{Instant, sleep};

use super::entry::{Entry, Fetch, bar_key, barred_by, extras_key};
use super::plan::{Belief, Plan, Refusal};
use super::step::{Step, Verb};
use crate::failure::{Failure, Result};
use crate::session::shadow_of;

const GIVE_UP_AFTER: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    Nothing,
    Entries,
}

/// The results, or the place of the step that could not be done.
pub(super) type Verdict = Result<Vec<Entry>, (usize, Refusal)>;

pub(super) async fn commit(client: &Client, steps: &[Step], answer: Answer) -> Result<Verdict> {
    let fetch = |step: &Step| step.fetch().filter(|_| answer == Answer::Entries);
    let fetches: Vec<_> = steps.iter().filter_map(fetch).collect();
    let entries = |reads: Vec<Item>| {
        let mut reads = reads.into_iter();
        fetches
            .iter()
            .flat_map(|it| it.entries(&mut reads))
            .collect()
    };
    let mut others = BTreeSet::new();
    if !steps.iter().any(Step::writes) {
        let (belief, rest) = read(client, steps, &mut others, &fetches).await?;
        return Ok(Plan::make(steps, &belief, fetch).map(|_| entries(rest)));
    }
    let (began, mut belief) = (Instant::now(), guess(steps));
    for attempt in 0.. {
        match Plan::make(steps, &belief, fetch) {
            Ok(txn) => match client.execute(txn).await {
                Ok(outcome) if outcome.guards_held => return Ok(Ok(entries(outcome.reads))),
                // A session has ended since, or its keys have yet to be seen to.
                Ok(_) | Err(ClientError::Txn(TxnError::OwnerEnded)) => {}
                Err(error) => return Err(error.into()),
            },
            Err(refusal) if attempt > 0 => return Ok(Err(refusal)),
            Err(_) => {}
        }
        if began.elapsed() > GIVE_UP_AFTER {
            break;
        } else if attempt > 1 {
            sleep(LONGEST_PAUSE.mul_f64(rand::random())).await;
        }
        belief = read(client, steps, &mut others, &[]).await?.0;
    }
    Err(Failure::try_again(
        "other updates kept changing these keys, so this one had no effect",
    ))
}

fn guess(steps: &[Step]) -> Belief {
    let mut belief = Belief::default();
    for step in steps {
        if let Verb::Cas(index @ 1..)
        | Verb::DeleteCas(index @ 1..)
        | Verb::CheckIndex(index @ 1..) = step.verb
        {
            let (version, value) = (Version::from_number(index), Some(Value::new()));
            belief
                .items
                .entry(step.key.clone())
                .or_insert(Item { version, value });
        }
    }
    belief
}

/// Reads at one instant all that the steps depend on, and then `fetches`. That includes the records
/// of the `sessions` that bars name, of which it may learn as it goes.
async fn read(
    client: &Client,
    steps: &[Step],
    sessions: &mut BTreeSet<OwnerId>,
    fetches: &[Fetch],
) -> Result<(Belief, Vec<Item>)> {
    let (mut keys, mut trees) = (BTreeSet::new(), BTreeSet::new());
    for Step { verb, key, .. } in steps {
        match verb {
            Verb::GetTree | Verb::GetOrEmpty => continue,
            Verb::DeleteTree => drop(trees.insert(key.clone())),
            _ => keys.extend([
                key.clone(),
                Holding::key(key),
                extras_key(key),
                bar_key(key),
            ]),
        }
        if let Verb::Lock(session) = verb {
            keys.extend(
                session
                    .parse()
                    .into_iter()
                    .flat_map(|id: OwnerId| [id.key(), shadow_of(id).key()]),
            );
        }
    }
    let mut rounds = 0;
    loop {
        keys.extend(sessions.iter().map(|id| id.key()));
        let bars = trees
            .iter()
            .map(|tree| Op::List(KeyRange::prefix(bar_key(tree)), None));
        let ops = keys.iter().cloned().map(Op::Read).chain(bars);
        let ops = ops.chain(fetches.iter().flat_map(Fetch::ops));
        let mut reads = client.execute(Txn::new(ops)).await?.reads.into_iter();
        let mut belief = Belief {
            items: keys.iter().cloned().zip(reads.by_ref()).collect(),
            ..Belief::default()
        };
        for (tree, item) in trees.iter().zip(reads.by_ref()) {
            let listing = Listing::of(&item).unwrap_or_default();
            belief.bars.insert(tree.clone(), listing);
        }
        let of_keys = steps
            .iter()
            .filter_map(|step| belief.items.get(&bar_key(&step.key)));
        let of_trees = belief
            .bars
            .values()
            .flat_map(|it| &it.entries)
            .map(|(_, item)| item);
        let named: BTreeSet<_> = of_keys
            .chain(of_trees)
            .filter_map(barred_by)
            .take(Plan::MOST_BARS)
            .collect();
        let is_whole = named.iter().all(|id| keys.contains(&id.key()));
        rounds += 1;
        // A session that was not read counts as ended, which errs towards a delay.
        if is_whole || rounds == 3 {
            return Ok((belief, reads.collect()));
        }
        *sessions = named;
    }
}
