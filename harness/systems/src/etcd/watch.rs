//! Follows a range: reads it once, and applies each event from the next revision on.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use circlet_adapter::ranges;
use circlet_checker::Value;
use tokio::time::sleep;

use super::EtcdClient;
use super::grpc::{Channel, Replies};
use super::messages::{self, Events, Found, WatchRequest};
use crate::Failure;
use crate::feed::Sender;

/// A stream is given up after this many replies with events, so that resuming is tested too.
const REPLIES_PER_STREAM: usize = 3;
const PAUSE_BETWEEN_STREAMS: Duration = Duration::from_millis(50);

struct Watch {
    rows: BTreeMap<Bytes, Bytes>,
    /// That of the last event, or of the read.
    revision: i64,
    states: Sender,
}

pub(super) async fn follow(
    channel: Arc<Channel>,
    keys: Range<i64>,
    states: Sender,
) -> Result<(), Failure> {
    let read = messages::Range::of(&keys, false);
    let found: Found = channel.call("/etcdserverpb.KV/Range", &read, true).await?;
    let mut watch = Watch {
        revision: found.revision(),
        rows: (found.entries.into_iter().map(|it| (it.key, it.value))).collect(),
        states,
    };
    watch.tell().await;
    loop {
        match watch.stream(&channel, &keys).await {
            Ok(Some(refusal)) => return Err(Failure::Indefinite(refusal)),
            Err(bad @ Failure::BadReply(_)) => return Err(bad),
            Ok(None) | Err(_) => sleep(PAUSE_BETWEEN_STREAMS).await,
        }
    }
}

impl Watch {
    async fn tell(&mut self) {
        let rows = self.rows.iter().map(|(key, value)| ranges::row(key, value));
        let _ = self.states.send(Ok(Value::list(rows))).await;
    }

    /// Says why, if etcd cannot go on from where the watch is.
    async fn stream(
        &mut self,
        channel: &Channel,
        keys: &Range<i64>,
    ) -> Result<Option<String>, Failure> {
        let request = WatchRequest::of(messages::Range::of(keys, false), self.revision + 1);
        let mut replies = channel
            .stream("/etcdserverpb.Watch/Watch", &request)
            .await?;
        let mut left = REPLIES_PER_STREAM;
        while left > 0 {
            let reply: Events = replies.next().await?;
            if reply.compacted_at != 0 {
                return Ok(Some("compacted".into()));
            } else if reply.is_canceled {
                return Ok(Some("canceled".into()));
            }
            left -= usize::from(!reply.events.is_empty());
            for event in reply.events {
                let entry = event.entry.unwrap_or_default();
                self.revision = entry.mod_revision;
                match event.is_delete {
                    true => self.rows.remove(&entry.key),
                    false => self.rows.insert(entry.key, entry.value),
                };
                self.tell().await;
            }
        }
        Ok(None)
    }
}

/// The values that one key takes, for a benchmark. It does not resume.
#[doc(hidden)]
pub struct EtcdWatch(Replies);

impl EtcdClient {
    /// Returns once etcd has confirmed the watch.
    #[doc(hidden)]
    pub async fn watch(&self, key: Bytes) -> Result<EtcdWatch, Failure> {
        let request = WatchRequest::of(messages::Range::one(key, false), 0);
        let replies = self.channel.stream("/etcdserverpb.Watch/Watch", &request);
        let mut replies = replies.await?;
        replies.next::<Events>().await?;
        Ok(EtcdWatch(replies))
    }
}

impl EtcdWatch {
    /// The last value of the next reply that has any.
    pub async fn next(&mut self) -> Result<Bytes, Failure> {
        loop {
            let mut reply: Events = self.0.next().await?;
            if reply.is_canceled {
                return Err(Failure::Indefinite("canceled".into()));
            } else if let Some(event) = reply.events.pop() {
                return Ok(event.entry.unwrap_or_default().value);
            }
        }
    }
}
