//! Queries that wait until their answer differs from the one that an index stands for.

use std::time::Duration;

use circlet_client::{Client, Guard, Item, KeyRange, Listing, Op, Outcome, Txn};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::duration;
use crate::failure::{Failure, Result};
use crate::params::Params;

const USUAL_WAIT: Duration = Duration::from_secs(300);
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// A range's index is a count over a digest, in the 53 bits that JavaScript holds exactly.
const DIGEST_BITS: u32 = 32;
const COUNTS: u64 = 1 << (53 - DIGEST_BITS);

/// How long a query may wait, and for a change from what.
pub(crate) struct Blocking<'a> {
    /// It is 0 for a query that does not wait.
    pub(crate) index: u64,
    until: Instant,
    _seat: Option<SemaphorePermit<'a>>,
}

impl<'a> Blocking<'a> {
    pub(crate) fn of(params: &mut Params, seats: &'a Semaphore) -> Result<Self> {
        let index = params.number("index")?.unwrap_or(0);
        let bad = || Failure::bad("wait must be a duration such as 30s or 5m");
        let wait = params
            .text("wait")
            .map(|text| duration::parse(&text).ok_or_else(bad));
        let wait = wait.transpose()?.filter(|wait| !wait.is_zero());
        let seat = (index > 0).then(|| seats.try_acquire()).transpose();
        Ok(Self {
            index,
            until: Instant::now() + wait.unwrap_or(USUAL_WAIT).min(LONGEST_WAIT),
            _seat: seat.map_err(|_| Failure::try_again("too many blocking queries are waiting"))?,
        })
    }

    /// Carries out `reads` once `guard` no longer holds, or the time is over.
    pub(crate) async fn read_unless(
        &self,
        client: &Client,
        guard: Guard,
        reads: &[Op],
    ) -> Result<Outcome> {
        let txn = Txn {
            guards: vec![guard],
            then: [&[Op::Wait(self.until - Instant::now())], reads].concat(),
            otherwise: reads.to_vec(),
        };
        Ok(client.execute(txn).await?)
    }

    /// Carries out `reads`, of which the first lists `range`, once `digest` of that listing differs
    /// from the index. Gives the next index too.
    ///
    /// A range has no version. So the index is the digest under a count, which rises with each
    /// change that this client is told of.
    pub(crate) async fn read_range(
        &self,
        client: &Client,
        range: &KeyRange,
        reads: &[Op],
        digest: impl Fn(&Listing) -> u32,
    ) -> Result<(Vec<Item>, u64)> {
        let count = self.index >> DIGEST_BITS;
        let mut found = client.execute(Txn::new(reads.to_vec())).await?.reads;
        loop {
            let listing = found.first().and_then(Listing::of).unwrap_or_default();
            let digest = digest(&listing);
            if count == 0 || digest != self.index as u32 {
                let count = count % (COUNTS - 1) + 1;
                return Ok((found, count << DIGEST_BITS | u64::from(digest)));
            } else if Instant::now() >= self.until {
                return Ok((found, self.index));
            }
            let unchanged = Guard::Unchanged(range.clone(), listing.fingerprint());
            // A waiting query must not hold megabytes.
            drop((listing, found));
            found = self.read_unless(client, unchanged, reads).await?.reads;
        }
    }
}
