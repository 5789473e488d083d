//! Counts of the rare branches that a node has taken.

use std::hash::{Hash, Hasher};

macro_rules! marks {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A branch that tests should show they have reached.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Mark { $($(#[$doc])* $name,)* }

        impl Mark {
            /// Every mark.
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

marks! {
    /// A read waited for a staged write.
    ReadWaitedForRelease,
    /// A replica refused to answer for want of a lease.
    RefusedWithoutLease,
    /// A query asked further replicas, as one was silent.
    QueryHedged,
    /// Replicas disagreed on a multi-key query, so it read again.
    QueryReadAgain,
    /// A query passed what it read on to a replica that lacked it.
    ReplicaRepaired,
    /// A query fell back to shared locks.
    QueryTookLocks,
    /// A coordinator gave a lock back for an older transaction.
    LockYielded,
    /// A lock outlived its transaction and was released on inquiry.
    OrphanReleased,
    /// An update moved to another write quorum.
    UpdateChangedQuorum,
    /// An update that a view change interrupted turned out committed.
    InterruptedUpdateCommitted,
    /// An update that a view change interrupted ran again.
    InterruptedUpdateRetried,
    /// A member took over a staged write from another.
    StagedWriteGathered,
    /// An excluded node dropped a staged write.
    StagedWriteDropped,
    /// A vote waited for a lease to run out.
    VoteWaitedForLease,
    /// A proposer took over another's view.
    ProposalAdopted,
    /// A proposer lost to a higher ballot.
    ProposalOutvoted,
    /// A view was replaced before it became active.
    ViewChangeInterrupted,
    /// A node learnt of a view without having seen the one before.
    ViewSkipped,
    /// A view left out a live node, for its broken links.
    DroppedForBrokenLink,
    /// A node with an empty disk took a member's place.
    DiskReplaced,
    /// A node finished copying.
    CopyFinished,
    /// Copying removed a key that had been deleted meanwhile.
    CopyRemovedKey,
    /// A tombstone was removed.
    TombstonePurged,
    /// The quorum system changed.
    RingSwitched,
    /// A whole write quorum chose a view that the members could not.
    WriteQuorumDecided,
    /// The readers held no read quorum, so a whole write quorum stood in.
    WriteQuorumRead,
    /// A returning node kept a staged write for which a later batch of its coordinator vouched.
    ReceiptVouched,
    /// A returning node dropped a staged write that had not committed.
    StagedWriteOverruled,
    /// A source sent only the keys that had changed.
    ChangesSent,
    /// Repair in the background found a newer item.
    RepairFoundItem,
    /// A view left out a node for its slow disk or links.
    SlowNodePassedOver,
    /// A replica was sent a staged write again.
    StageRepeated,
    /// A range was never free of staged writes, so its query went on under locks.
    RangeBusy,
    /// A transaction needed more of a range than it got, and tried again.
    RangeReadAgain,
    /// A replica's digest did not match, so a query asked all for their items.
    DigestDiffered,
    /// A read waited for its turn to scan.
    ScanWaited,
    /// A query joined an equal one that was waiting.
    WatchShared,
    /// A replica told a watch of a change.
    WatchWoken,
    /// A node left an owner alone, as it had been renewed or another node was first.
    ExpiryOvertaken,
    /// A node removed an owner with the last of its keys.
    OwnerReaped,
    /// Puts or deletes were answered when their intent was synced.
    AnsweredInOneRound,
    /// A view change released the intent of a coordinator that was still a member.
    IntentReleased,
}

/// How often each [`Mark`] was reached.
#[derive(Clone, Debug)]
pub struct Marks([u64; Mark::ALL.len()]);

impl Default for Marks {
    fn default() -> Self {
        Self([0; Mark::ALL.len()])
    }
}

impl Marks {
    /// How often `mark` was reached.
    pub fn count(&self, mark: Mark) -> u64 {
        self.0[mark as usize]
    }

    /// Adds the counts of `other`.
    pub fn merge(&mut self, other: &Self) {
        for (count, more) in self.0.iter_mut().zip(other.0) {
            *count += more;
        }
    }

    pub(crate) fn hit(&mut self, mark: Mark) {
        self.0[mark as usize] += 1;
    }
}

// Counts never steer a node, so they do not tell its states apart.
impl Hash for Marks {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
