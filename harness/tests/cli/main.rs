//! Runs the `circlet` binary.

mod check;
mod quorum;
mod run;
