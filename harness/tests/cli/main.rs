//! Runs the `circlet` binary.

mod quorum;
