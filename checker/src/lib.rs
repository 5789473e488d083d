//! Checks histories for linearizability and transactional anomalies.
