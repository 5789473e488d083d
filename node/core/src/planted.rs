//! Deliberate bugs, which show that the tests can fail. Without the `planted-bugs` feature,
//! which only tests enable, they compile to nothing.

#[cfg(feature = "planted-bugs")]
pub(crate) use enabled::is_planted;
#[cfg(feature = "planted-bugs")]
pub use enabled::{Bug, plant};

/// Whether the named bug is switched on.
macro_rules! planted {
    ($bug:ident) => {{
        #[cfg(feature = "planted-bugs")]
        let on = $crate::planted::is_planted($crate::planted::Bug::$bug);
        #[cfg(not(feature = "planted-bugs"))]
        let on = false;
        on
    }};
}
pub(crate) use planted;

#[cfg(feature = "planted-bugs")]
mod enabled {
    use std::cell::Cell;

    /// One way to break the fenced protocol.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Bug {
        /// A replica answers whether or not its lease has run out.
        NoLeaseCheck,
        /// A replica acknowledges a staged write without syncing it.
        AckBeforeSync,
        /// A multi-key query takes the highest versions of one round.
        NoSecondRound,
        /// A joiner claims to have caught up without copying.
        JoinerServesEarly,
        /// A coordinator commits once a read quorum has staged.
        ReleaseBeforeAllStaged,
        /// A replica answers while a key has a staged write.
        ReadIgnoresStaged,
        /// A voter does not wait for the leases that it granted.
        VoteIgnoresLeases,
        /// A restarted voter assumes that it granted no lease.
        GrantorForgets,
        /// A restarted node carries on in the view that names its former self.
        RestartKeepsSeat,
        /// An excluded node keeps its staged writes.
        ExcludedKeepsStaged,
        /// A member does not gather the staged writes of the others.
        NoGathering,
        /// Keys that an update only reads are not locked against writers.
        NoSharedLocks,
        /// A coordinator still counts a lock that it gave back.
        YieldedLockCounts,
        /// A proposer ignores views that were already accepted.
        ProposerIgnoresAccepted,
        /// An empty disk passes for the one that it replaced.
        EmptyDiskTrusted,
        /// A joiner keeps keys that the cluster has deleted.
        CopyKeepsDeleted,
        /// A tombstone goes as soon as every member has stored it.
        PurgeAtOnce,
        /// The staged writes of a node that was away are gathered like any others.
        AbsenteeIsSource,
        /// A node that was away drops a staged write for which there is a receipt.
        ReceiptsIgnored,
        /// A node that was away keeps only the last batch of each slot.
        OnlyLastOfSlotKept,
        /// Tombstones are swept while an intact node is away.
        SweepIgnoresAbsent,
        /// A fence that has to adopt an earlier view skips no epochs.
        FenceWithoutFloor,
        /// A replica reads a range while a key in it has a staged write.
        RangeIgnoresStaged,
        /// A replica leaves the tombstones out of a range.
        RangeWithoutTombstones,
        /// Pages are merged beyond the end of the shortest.
        MergeReachesFurthest,
        /// A replica forgets the writes that overtake a scan.
        ScanMissesWrites,
        /// A query takes the items of one replica, whatever the digests of the others.
        DigestsIgnored,
        /// Ranges are not locked.
        NoRangeLocks,
        /// A watch forgets a change that is reported before its read ends.
        WatchMissesEarlyChange,
        /// A watch does not register again in a new view.
        WatchOutlivesView,
        /// A watcher gets the result of a read that began before it came.
        LateWatcherShares,
        /// A replica waits no longer than the time to live.
        ExpiryIgnoresDrift,
        /// A node ends an owner whose renewal it has missed.
        ExpiryUnguarded,
        /// A restarted node does not count for the owners on its disk.
        RestartForgetsOwners,
        /// A key can be given to an owner that has ended.
        EndedOwnerTakesKeys,
        /// A key goes with its owner although it was written since.
        ReapsLaterWrite,
        /// A coordinator gives up a batch whose intent may be staged.
        IntentAborted,
        /// A coordinator still counts an intent whose lock it gave back.
        YieldedIntentCounts,
        /// A replica stages the intent of a batch that it has already applied.
        LateIntentStaged,
        /// A coordinator acknowledges an intent that another one hides.
        HiddenIntentCounts,
    }

    impl Bug {
        /// Every bug.
        pub const ALL: &[Self] = &[
            Self::NoLeaseCheck,
            Self::AckBeforeSync,
            Self::NoSecondRound,
            Self::JoinerServesEarly,
            Self::ReleaseBeforeAllStaged,
            Self::ReadIgnoresStaged,
            Self::VoteIgnoresLeases,
            Self::GrantorForgets,
            Self::RestartKeepsSeat,
            Self::ExcludedKeepsStaged,
            Self::NoGathering,
            Self::NoSharedLocks,
            Self::YieldedLockCounts,
            Self::ProposerIgnoresAccepted,
            Self::EmptyDiskTrusted,
            Self::CopyKeepsDeleted,
            Self::PurgeAtOnce,
            Self::AbsenteeIsSource,
            Self::ReceiptsIgnored,
            Self::OnlyLastOfSlotKept,
            Self::SweepIgnoresAbsent,
            Self::FenceWithoutFloor,
            Self::RangeIgnoresStaged,
            Self::RangeWithoutTombstones,
            Self::MergeReachesFurthest,
            Self::ScanMissesWrites,
            Self::DigestsIgnored,
            Self::NoRangeLocks,
            Self::WatchMissesEarlyChange,
            Self::WatchOutlivesView,
            Self::LateWatcherShares,
            Self::ExpiryIgnoresDrift,
            Self::ExpiryUnguarded,
            Self::RestartForgetsOwners,
            Self::EndedOwnerTakesKeys,
            Self::ReapsLaterWrite,
            Self::IntentAborted,
            Self::YieldedIntentCounts,
            Self::LateIntentStaged,
            Self::HiddenIntentCounts,
        ];
    }

    thread_local! {
        static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
    }

    /// Sets the bug of every node that this thread drives.
    pub fn plant(bug: Option<Bug>) {
        PLANTED.set(bug);
    }

    pub(crate) fn is_planted(bug: Bug) -> bool {
        PLANTED.get() == Some(bug)
    }
}
