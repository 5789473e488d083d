//! Tests of the crate's public interface.

mod network;
mod schedules;
mod shapes;

use circlet_nemesis::{Node, Ring};

fn n(number: u16) -> Node {
    Node::new(number)
}

/// Three arcs of two.
fn ring() -> Ring {
    Ring::new([1, 3, 5].map(|first| vec![n(first), n(first + 1)]))
}
