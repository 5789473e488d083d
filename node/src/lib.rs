//! A leaderless transactional store over QUIC, and its client.
