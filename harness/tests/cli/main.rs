//! Runs the `circlet` binary.

mod quorum;
mod run;
