//! The protocols in virtual time.

mod published;
mod races;
