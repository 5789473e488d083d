//! A node of Circlet, a leaderless transactional store over QUIC.
//!
//! The [`Client`] is here too. A program that needs only that should take `circlet-client`, which
//! builds no storage engine.
//!
//! A node is started with [`run`], from a [`Config`] and
//! certificates of the cluster's [`Authority`].

mod command;
mod config;
mod own_name;
mod server;
mod storage;

pub use circlet_client::{
    Client, ClientConfig, ClientError, ClientOptions, KeyWatch, Lock, Owner, RangeWatch, Snapshot,
};
pub use circlet_consul::HttpConfig;
#[doc(hidden)]
pub use circlet_consul::{Gateway, Serving};
pub use circlet_core::{
    Command, Epoch, Fate, Fingerprint, Guard, Hindrance, Holding, Item, Key, KeyRange, Listing,
    NodeId, NodeSet, Op, Outcome, OwnerId, OwnerRecord, Protocol, Ring, Spec, Status, Txn,
    TxnError, Value, Version, limits,
};
#[doc(hidden)]
pub use circlet_transport::echo;
pub use circlet_transport::{Authority, Credentials, Error, TlsFiles};
pub use command::{Args, run};
pub use config::Config;
pub use storage::{Salvage, SalvagedFolder};
