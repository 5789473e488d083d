//! Runs the `circlet` binary.

mod check;
mod quorum;
mod run;
mod sim;
