//! Seeded generators of operations, each with its check.
