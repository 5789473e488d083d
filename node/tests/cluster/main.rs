//! The node and its client, as users run them.

mod fixture;
mod published;
mod refusals;
mod service;
