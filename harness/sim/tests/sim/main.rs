//! The protocols in virtual time.

mod races;
