//! The node and its client, as users run them.

mod availability;
mod bank;
mod disks;
mod endurance;
mod fixture;
mod limits;
mod operations;
mod owners;
mod published;
mod ranges;
mod refusals;
mod routine;
mod service;
mod watches;
mod wire;
