//! The ways into a cluster beside the Rust client, and shutting a client out.

mod api;
mod fixture;
mod real_clients;
mod revoke;
mod wire;
