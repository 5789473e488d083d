//! The node and its client, as users run them.

mod fixture;
mod refusals;
mod service;
