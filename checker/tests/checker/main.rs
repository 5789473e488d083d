//! The checker's tests, through its public interface.

mod oracle;
mod random;
mod registers;
mod transactions;
