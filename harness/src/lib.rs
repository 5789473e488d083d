//! A Jepsen-style test harness.
//!
//! [`runner::run`] puts a [`systems::System`] on some [`hosts::Hosts`], drives a workload through
//! it under faults, checks the history, and leaves a folder with all that happened.

pub mod agent;
#[doc(hidden)]
pub mod bench;
pub mod hosts;
#[doc(hidden)]
pub mod plot;
pub mod report;
pub mod runner;
pub mod systems;
pub mod vms;

use std::sync::{Mutex, MutexGuard, PoisonError};

trait Lock<T> {
    /// Locks, even after another holder has panicked: cleaning up must go on.
    fn locked(&self) -> MutexGuard<'_, T>;
}

impl<T> Lock<T> for Mutex<T> {
    fn locked(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
