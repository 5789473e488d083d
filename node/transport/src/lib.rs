//! What Circlet's nodes and clients share: certificates, QUIC, frames and calls.
//!
//! Programs use `circlet-client` or `circlet-node`, which re-export the public parts. The hidden
//! modules serve those two crates, and may change with any release.

#[doc(hidden)]
pub mod call;
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod echo;
mod error;
#[doc(hidden)]
pub mod files;
#[doc(hidden)]
pub mod frame;
#[cfg(any(test, fuzzing))]
mod fuzz;
#[doc(hidden)]
pub mod gossip;
#[doc(hidden)]
pub mod outbox;
#[doc(hidden)]
pub mod pki;
#[doc(hidden)]
pub mod quic;

pub use error::Error;
pub use files::TlsFiles;
#[cfg(fuzzing)]
pub use fuzz::fuzz_frames;
pub use pki::{Authority, Credentials};
