//! A leaderless transactional store over QUIC, and its client.
//!
//! Programs use the store through a [`Client`]. A node is started with [`run`], from a
//! [`Config`] and certificates of the cluster's [`Authority`].

mod client;
mod command;
mod config;
mod error;
mod net;
mod pki;
mod server;
mod storage;

pub use circlet_core::{
    Command, Epoch, Guard, Hindrance, Item, Key, NodeId, NodeSet, Op, Outcome, Protocol, Ring,
    Spec, Status, Txn, TxnError, Value, Version, limits,
};
pub use client::{Client, ClientError, ClientOptions, Snapshot};
pub use command::{Args, run};
pub use config::{ClientConfig, Config, TlsFiles};
pub use error::Error;
#[cfg(fuzzing)]
pub use net::fuzz::fuzz_frames;
pub use pki::{Authority, Credentials};
