//! Circular quorum systems and their analysis.
