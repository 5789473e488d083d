//! The few messages of etcd's services that the client uses, with only the fields that it needs.

use bytes::Bytes;
use circlet_adapter::ranges;
use circlet_checker::{RangeStep, Value};
use prost::{Message, Oneof};

#[derive(Clone, PartialEq, Message)]
pub(super) struct Range {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    end: Bytes,
    #[prost(bool, tag = "7")]
    serializable: bool,
    #[prost(bool, tag = "9")]
    only_counts: bool,
}

impl Range {
    pub(super) fn one(key: Bytes, serializable: bool) -> Self {
        Self {
            key,
            serializable,
            ..Self::default()
        }
    }

    pub(super) fn of(keys: &std::ops::Range<i64>, serializable: bool) -> Self {
        Self::between(ranges::key(keys.start), ranges::key(keys.end), serializable)
    }

    pub(super) fn between(start: Bytes, end: Bytes, serializable: bool) -> Self {
        Self {
            end,
            ..Self::one(start, serializable)
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Found {
    #[prost(message, optional, tag = "1")]
    header: Option<Header>,
    #[prost(message, repeated, tag = "2")]
    pub(super) entries: Vec<Entry>,
    #[prost(int64, tag = "4")]
    count: i64,
}

impl Found {
    pub(super) fn revision(&self) -> i64 {
        self.header.as_ref().map_or(0, |header| header.revision)
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Entry {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) key: Bytes,
    #[prost(int64, tag = "3")]
    pub(super) mod_revision: i64,
    #[prost(bytes = "bytes", tag = "5")]
    pub(super) value: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Put {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub(super) value: Bytes,
    #[prost(int64, tag = "3")]
    pub(super) lease: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Delete {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    end: Bytes,
    #[prost(bool, tag = "3")]
    returns_entries: bool,
}

#[derive(Clone, PartialEq, Message)]
struct Deleted {
    #[prost(message, repeated, tag = "3")]
    entries: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Transaction {
    #[prost(message, repeated, tag = "1")]
    pub(super) compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub(super) success: Vec<Step>,
    #[prost(message, repeated, tag = "3")]
    pub(super) failure: Vec<Step>,
}

/// A test for equality, which is the default comparison.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "bytes", tag = "3")]
    key: Bytes,
    #[prost(int64, optional, tag = "6")]
    mod_revision: Option<i64>,
    #[prost(bytes = "bytes", optional, tag = "7")]
    value: Option<Bytes>,
}

impl Compare {
    /// An absent key has revision 0.
    pub(super) fn revision(key: Bytes, revision: i64) -> Self {
        Self {
            target: 2,
            key,
            mod_revision: Some(revision),
            value: None,
        }
    }

    pub(super) fn holds(key: Bytes, value: Bytes) -> Self {
        Self {
            target: 3,
            key,
            mod_revision: None,
            value: Some(value),
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Step {
    #[prost(oneof = "Request", tags = "1, 2, 3")]
    request: Option<Request>,
}

#[derive(Clone, PartialEq, Oneof)]
enum Request {
    #[prost(message, tag = "1")]
    Range(Range),
    #[prost(message, tag = "2")]
    Put(Put),
    #[prost(message, tag = "3")]
    Delete(Delete),
}

impl Step {
    pub(super) fn read(key: Bytes, serializable: bool) -> Self {
        Self {
            request: Some(Request::Range(Range::one(key, serializable))),
        }
    }

    pub(super) fn write(key: Bytes, value: Option<Bytes>) -> Self {
        let request = match value {
            Some(value) => Request::Put(Put {
                key,
                value,
                lease: 0,
            }),
            None => Request::Delete(Delete {
                key,
                ..Delete::default()
            }),
        };
        Self {
            request: Some(request),
        }
    }

    pub(super) fn put_leased(key: Bytes, lease: i64) -> Self {
        let value = Bytes::new();
        Self {
            request: Some(Request::Put(Put { key, value, lease })),
        }
    }

    pub(super) fn of(step: &RangeStep, serializable: bool) -> Self {
        let range = Range::of(&step.keys(), serializable);
        let request = match step {
            RangeStep::Put(_, value) => {
                return Self::write(range.key, Some(value.to_string().into()));
            }
            RangeStep::Scan(_) => Request::Range(range),
            RangeStep::Count(_) => Request::Range(Range {
                only_counts: true,
                ..range
            }),
            RangeStep::Delete(_) => Request::Delete(Delete {
                key: range.key,
                end: range.end,
                returns_entries: true,
            }),
        };
        Self {
            request: Some(request),
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Done {
    #[prost(message, optional, tag = "1")]
    header: Option<Header>,
    #[prost(bool, tag = "2")]
    pub(super) succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    steps: Vec<StepDone>,
}

#[derive(Clone, PartialEq, Message)]
struct StepDone {
    #[prost(message, optional, tag = "1")]
    found: Option<Found>,
    #[prost(message, optional, tag = "3")]
    deleted: Option<Deleted>,
}

impl Done {
    /// What each read of the branch that ran found.
    pub(super) fn reads(self) -> impl Iterator<Item = Option<Entry>> {
        let found = self.steps.into_iter().filter_map(|step| step.found);
        found.map(|mut found| found.entries.pop())
    }

    pub(super) fn revision(&self) -> i64 {
        self.header.as_ref().map_or(0, |header| header.revision)
    }

    /// The steps with their results, if it has one for each.
    pub(super) fn results(&self, steps: &[RangeStep]) -> Option<Value> {
        let rows =
            |all: &[Entry]| Value::list(all.iter().map(|it| ranges::row(&it.key, &it.value)));
        let fill = |(step, done): (&RangeStep, &StepDone)| {
            Some(step.with(match step {
                RangeStep::Put(..) => Value::Nil,
                RangeStep::Scan(_) => rows(&done.found.as_ref()?.entries),
                RangeStep::Count(_) => done.found.as_ref()?.count.into(),
                RangeStep::Delete(_) => rows(&done.deleted.as_ref()?.entries),
            }))
        };
        let filled = steps
            .iter()
            .zip(&self.steps)
            .map(fill)
            .collect::<Option<_>>()?;
        (steps.len() == self.steps.len()).then_some(Value::List(filled))
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Compact {
    #[prost(int64, tag = "1")]
    pub(super) revision: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct WatchRequest {
    #[prost(message, optional, tag = "1")]
    create: Option<NewWatch>,
}

#[derive(Clone, PartialEq, Message)]
struct NewWatch {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    end: Bytes,
    #[prost(int64, tag = "3")]
    first_revision: i64,
}

impl WatchRequest {
    /// Revision 0 stands for the next.
    pub(super) fn of(Range { key, end, .. }: Range, first_revision: i64) -> Self {
        Self {
            create: Some(NewWatch {
                key,
                end,
                first_revision,
            }),
        }
    }
}

/// A reply on a watch's stream.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Events {
    #[prost(bool, tag = "4")]
    pub(super) is_canceled: bool,
    #[prost(int64, tag = "5")]
    pub(super) compacted_at: i64,
    #[prost(message, repeated, tag = "11")]
    pub(super) events: Vec<Event>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Event {
    #[prost(bool, tag = "1")]
    pub(super) is_delete: bool,
    #[prost(message, optional, tag = "2")]
    pub(super) entry: Option<Entry>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct LeaseRequest {
    #[prost(int64, tag = "1")]
    pub(super) seconds: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct LeaseId {
    #[prost(int64, tag = "1")]
    pub(super) id: i64,
}

/// The reply to a grant or a renewal. One that has expired has no time left.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Lease {
    #[prost(int64, tag = "2")]
    pub(super) id: i64,
    #[prost(int64, tag = "3")]
    pub(super) seconds: i64,
}

/// The reply of `Maintenance.Status`.
#[derive(Clone, PartialEq, Message)]
pub struct MemberStatus {
    #[prost(message, optional, tag = "1")]
    header: Option<Header>,
    #[prost(string, tag = "2")]
    pub version: String,
    #[prost(uint64, tag = "4")]
    leader: u64,
    #[prost(uint64, tag = "6")]
    pub term: u64,
}

#[derive(Clone, PartialEq, Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member: u64,
    #[prost(int64, tag = "3")]
    revision: i64,
}

impl MemberStatus {
    #[doc(hidden)]
    pub fn is_leader(&self) -> bool {
        self.header
            .as_ref()
            .is_some_and(|header| header.member == self.leader)
    }
}
