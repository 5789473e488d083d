//! Setting up and operating a cluster of Circlet: its folder, its changes and its backups.
//!
//! This is the library behind `circlet cluster`, and may change with any release. Progress goes to
//! standard error.

pub mod backup;
mod contact;
mod folder;
mod local;
pub mod reconfigure;
mod replace;
mod revoke;
pub mod roster;
pub mod survey;
mod usage;
mod way_out;

pub use contact::Contact;
pub use folder::{ADMIN, CLIENT, DEFAULT_DIR, Folder};
pub use local::run_locally;
pub use replace::Replacement;
pub use revoke::{Standing, revoke};
pub use usage::{is_usage, usage};
