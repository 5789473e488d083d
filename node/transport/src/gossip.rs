//! Passing revocations on: one end tells its list, and the other answers with its own.
//!
//! Each exchange has a stream in both directions, which the teller opens. A node of the first
//! release accepts no such stream, so it is not disturbed, and never answers.

use std::io;

use quinn::{Connection, RecvStream, SendStream};

use crate::Credentials;
use crate::pki::Revocations;

/// Above the streams of the protocol, so that a node which returns hears this first.
const PRIORITY: i32 = 2;

/// Tells `list`, and gives the answer.
pub async fn exchange(
    connection: &Connection,
    list: &Revocations,
    member: &Credentials,
) -> io::Result<Revocations> {
    let (ours, theirs) = connection.open_bi().await?;
    tell(ours, list).await?;
    hear(theirs, member).await
}

pub async fn tell(mut stream: SendStream, list: &Revocations) -> io::Result<()> {
    stream.set_priority(PRIORITY)?;
    stream.write_all(list.to_string().as_bytes()).await?;
    Ok(stream.finish()?)
}

pub async fn hear(mut stream: RecvStream, member: &Credentials) -> io::Result<Revocations> {
    let text = stream.read_to_end(Revocations::MOST_BYTES).await;
    let text = String::from_utf8(text.map_err(io::Error::other)?).map_err(io::Error::other)?;
    // A long list takes long enough to check that heartbeats would be late.
    let member = member.clone();
    let list = tokio::task::spawn_blocking(move || Revocations::parse(&text, &member));
    list.await?.map_err(io::Error::other)
}
