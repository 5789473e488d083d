//! Runs the `circlet` binary.

mod check;
mod cluster;
mod quorum;
mod run;
mod sim;
