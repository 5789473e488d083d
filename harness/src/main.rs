//! The `circlet` command.

fn main() {}
