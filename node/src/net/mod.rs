//! QUIC connections, and the frames on their streams.

pub(crate) mod call;
pub(crate) mod frame;
pub(crate) mod outbox;
pub(crate) mod quic;
