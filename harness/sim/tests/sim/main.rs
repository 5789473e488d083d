//! The protocols in virtual time.

mod models;
mod published;
mod races;
mod seeds;

use circlet_core::Ring;

fn ring(spec: &str) -> Ring {
    Ring::new(spec.parse().unwrap()).unwrap()
}
