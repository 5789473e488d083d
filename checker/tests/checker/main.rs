//! The checker's tests, through its public interface.

mod cases;
mod formats;
mod invariants;
mod isolation;
mod linear;
mod oracle;
mod peer;
mod random;
mod store;
mod transactions;
