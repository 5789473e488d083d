//! Runs the `circlet` binary.

mod check;
mod cluster;
mod quorum;
mod report;
mod run;
mod sim;
