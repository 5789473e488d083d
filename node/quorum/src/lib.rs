//! Circular quorum systems (Kumar and Agarwal, 2014, arXiv:1406.7423) and their analysis.
//!
//! Nodes stand in a ring that is cut into `k` arcs. A write quorum is built on `t` whole arcs and
//! a read quorum on one node from each of `k - t + 1` arcs, so the two share an arc and meet in
//! it. The [`Family`] says what is added to that skeleton.
//!
//! A [`Spec`] describes a system and gives its exact measures. A [`Ring`] seats node ids in one,
//! recognises quorums and picks them, and a [`Picker`] tunes those picks to the workload. [`plan`]
//! searches for the systems that suit a set of machines.
//!
//! ```
//! use circlet_quorum::Ring;
//!
//! let ring = Ring::new("alpha:3x2:2".parse()?)?;
//! let first_arc = ring.arcs()[0];
//! assert!(ring.has_read_quorum(first_arc));
//! assert!(!ring.has_write_quorum(first_arc));
//! # Ok::<(), circlet_quorum::Error>(())
//! ```

mod analysis;
mod availability;
mod error;
mod family;
mod load;
mod node;
mod pick;
pub mod plan;
mod probability;
mod ring;
mod spec;

pub use error::Error;
pub use family::Family;
pub use node::{NodeId, NodeSet, NodeSetIter};
pub use pick::Picker;
pub use probability::Probability;
pub use ring::Ring;
pub use spec::Spec;
