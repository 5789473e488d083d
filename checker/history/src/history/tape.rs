//! All the values of a history, packed into one array of 32-bit cells.
//!
//! A scalar is one cell, and equal scalars have equal cells. A collection is a cell that holds the
//! length of its body in cells, and then the body.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::value::Keyword;
use crate::{Value, number};

/// Cells below this are the integers themselves.
const FIRST_INTERNED: u32 = 0x8000_0000;
const SPAN_MASK: u32 = 0x0fff_ffff;
/// No collection may be longer than this, nor may there be more distinct scalars.
pub(crate) const MAX_SPAN: usize = SPAN_MASK as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Collection {
    List = 0xd000_0000,
    Set = 0xe000_0000,
    Map = 0xf000_0000,
}

/// Stands for a value: two values are equal when their ids are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(u32);

macro_rules! words {
    ($($name:ident $text:literal)*) => {
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Word { NIL, $($name),* }
        const WORDS: &[&str] = &[$($text),*];
        impl Id {
            pub const NIL: Self = Self(FIRST_INTERNED + Word::NIL as u32);
            $(pub const $name: Self = Self(FIRST_INTERNED + Word::$name as u32);)*

            #[inline]
            pub(crate) fn of_word(text: &[u8]) -> Option<Self> {
                $(const $name: &[u8] = $text.as_bytes();)*
                match text { $($name => Some(Self::$name),)* _ => None }
            }
        }
    };
}

words! {
    R "r" W "w" INVOKE "invoke" OK "ok" FAIL "fail" INFO "info" INIT "init" NEMESIS "nemesis"
    FINAL_READ "final-read" START_PARTITION "start-partition" STOP_PARTITION "stop-partition"
    BROADCAST "broadcast" ECHO "echo" GENERATE "generate" SEND "send" POLL "poll" ASSIGN "assign"
    SUBSCRIBE "subscribe" CRASH "crash" WATCH "watch" RENEW "renew"
    APPEND "append" TXN "txn" READ "read" WRITE "write" CAS "cas" GET "get" PUT "put" ADD "add"
    ACQUIRE "acquire" RELEASE "release" TRANSFER "transfer"
}

impl Id {
    /// Stands for a scalar that the history does not hold.
    const ABSENT: Self = Self(Collection::List as u32 - 1);

    /// Whether some model of keys or transactions has an operation with this `f`.
    #[inline]
    pub fn is_function(self) -> bool {
        (Self::APPEND..=Self::TRANSFER).contains(&self)
    }
}

/// Where a value starts on the tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(u32);

impl Offset {
    /// The tape begins with a nil, for fields that are absent.
    pub const NIL: Self = Self(0);
}

#[derive(Clone)]
pub struct Tape {
    cells: Vec<u32>,
    scalars: Vec<Value>,
    lookup: HashTable<u32>,
    text_bytes: usize,
    /// The collections that have a tag, in order.
    tags: Vec<(Offset, Id)>,
    /// Without it a keyword is the string of its name, as JSON cannot tell them apart.
    pub has_keywords: bool,
}

impl Default for Tape {
    fn default() -> Self {
        let words = WORDS.iter().map(|word| Value::keyword(word));
        Self {
            cells: vec![Id::NIL.0],
            scalars: std::iter::once(Value::Nil).chain(words).collect(),
            lookup: HashTable::new(),
            text_bytes: 0,
            tags: Vec::new(),
            has_keywords: false,
        }
    }
}

fn hash_scalar(value: &Value) -> u64 {
    match value.as_str() {
        Some(text) => FxBuildHasher.hash_one(text),
        None => FxBuildHasher.hash_one(value),
    }
}

/// `is_keyword` is `None` where that makes no difference.
fn word(text: &str, is_keyword: Option<bool>) -> Option<Id> {
    Id::of_word(text.as_bytes()).filter(|_| is_keyword != Some(false))
}

fn spells(value: &Value, text: &str, is_keyword: Option<bool>) -> bool {
    value.as_str() == Some(text)
        && is_keyword.is_none_or(|wanted| matches!(value, Value::Keyword(_)) == wanted)
}

impl Tape {
    pub fn end(&self) -> Offset {
        Offset(self.cells.len() as u32)
    }

    pub fn truncate(&mut self, end: Offset) {
        self.cells.truncate(end.0 as usize);
        while self.tags.pop_if(|tag| tag.0 >= end).is_some() {}
    }

    /// Whether offsets or ids might overflow during the next record.
    pub(crate) fn is_full(&self) -> bool {
        self.cells.len() > u32::MAX as usize - MAX_SPAN || self.scalars.len() > MAX_SPAN
    }

    pub(crate) fn bytes(&self) -> usize {
        self.cells.len() * 4
            + size_of_val(&self.tags[..])
            + self.scalars.len() * (size_of::<Value>() + 24)
            + self.text_bytes
    }

    fn intern(
        &mut self,
        hash: u64,
        is: impl Fn(&Value) -> bool,
        new: impl FnOnce() -> Value,
    ) -> Id {
        let scalars = &mut self.scalars;
        if let Some(&found) = self.lookup.find(hash, |&i| is(&scalars[i as usize])) {
            return Id(FIRST_INTERNED + found);
        }
        let index = scalars.len() as u32;
        let value = new();
        self.text_bytes += match &value {
            Value::Number(text) | Value::Symbol(text) => text.len(),
            other => other.as_str().map_or(0, str::len),
        };
        scalars.push(value);
        self.lookup
            .insert_unique(hash, index, |&i| hash_scalar(&scalars[i as usize]));
        Id(FIRST_INTERNED + index)
    }

    /// The id of a boolean, a number or a symbol.
    pub(crate) fn other(&mut self, value: Value) -> Id {
        self.intern(hash_scalar(&value), |v| *v == value, || value.clone())
    }

    #[inline]
    pub(crate) fn int(&mut self, n: i64) -> Id {
        match u32::try_from(n) {
            Ok(small) if small < FIRST_INTERNED => Id(small),
            _ => self.other(Value::Int(n)),
        }
    }

    pub(crate) fn text(&mut self, text: &str, is_keyword: bool) -> Id {
        let kind = self.has_keywords.then_some(is_keyword);
        word(text, kind).unwrap_or_else(|| {
            let new = || match is_keyword {
                true => Value::Keyword(text.to_owned().into()),
                false => text.into(),
            };
            self.intern(FxBuildHasher.hash_one(text), |v| spells(v, text, kind), new)
        })
    }

    /// The id that a scalar has, without giving it one.
    fn find(&self, value: &Value) -> Id {
        let kind = self
            .has_keywords
            .then_some(matches!(value, Value::Keyword(_)));
        let is = |other: &Value| {
            value
                .as_str()
                .map_or(other == value, |text| spells(other, text, kind))
        };
        let interned = || {
            self.lookup
                .find(hash_scalar(value), |&i| is(&self.scalars[i as usize]))
        };
        let known = match *value {
            Value::Nil => Some(Id::NIL),
            Value::Int(n) if (0..FIRST_INTERNED.into()).contains(&n) => Some(Id(n as u32)),
            _ => value.as_str().and_then(|text| word(text, kind)),
        };
        known.unwrap_or_else(|| interned().map_or(Id::ABSENT, |i| Id(FIRST_INTERNED + i)))
    }

    /// Gives a tag to the collection that comes next.
    pub(crate) fn tag_next(&mut self, tag: Id) {
        self.tags.push((self.end(), tag));
    }

    #[inline]
    pub(crate) fn push(&mut self, id: Id) {
        self.cells.push(id.0);
    }

    #[inline]
    pub(crate) fn open(&mut self) -> Offset {
        let start = self.end();
        self.cells.push(0);
        start
    }

    #[inline]
    pub(crate) fn close(&mut self, start: Offset, collection: Collection) {
        let span = self.end().0 - start.0 - 1;
        self.cells[start.0 as usize] = collection as u32 | span & SPAN_MASK;
    }

    pub fn push_value(&mut self, value: &Value) -> Offset {
        let start = self.end();
        let id = match value {
            Value::Nil => Id::NIL,
            Value::Int(n) => self.int(*n),
            // One that EDN cannot spell is written as a string.
            Value::Keyword(name) => {
                self.text(name, !self.has_keywords || Keyword(name).is_spellable())
            }
            Value::Text(text) => self.text(text, false),
            Value::Number(text) => match number::parse(text) {
                Some(Value::Int(n)) => self.int(n),
                number => self.other(number.unwrap_or_else(|| value.clone())),
            },
            Value::Bool(_) | Value::Symbol(_) => self.other(value.clone()),
            Value::List(items) => {
                self.open();
                for item in items {
                    self.push_value(item);
                }
                self.close(start, Collection::List);
                return start;
            }
            Value::Map(entries) => {
                self.open();
                for (key, value) in entries {
                    self.push_value(key);
                    self.push_value(value);
                }
                self.close(start, Collection::Map);
                return start;
            }
        };
        self.push(id);
        start
    }

    #[inline]
    pub(crate) fn get(&self, at: Offset) -> Node<'_> {
        Node { tape: self, at }
    }

    #[inline]
    fn interned(&self, id: Id) -> Option<&Value> {
        self.scalars.get(id.0.checked_sub(FIRST_INTERNED)? as usize)
    }

    /// The scalar with this id.
    #[inline]
    pub fn scalar(&self, id: Id) -> Value {
        let interned = self.interned(id).cloned();
        interned.unwrap_or(Value::Int(id.0.into()))
    }
}

/// A value on the tape.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    tape: &'a Tape,
    pub at: Offset,
}

impl<'a> Node<'a> {
    #[inline]
    fn cell(self) -> u32 {
        self.tape.cells[self.at.0 as usize]
    }

    #[inline]
    fn body(self) -> &'a [u32] {
        let span = match self.cell() {
            cell if cell < Collection::List as u32 => 0,
            cell => cell & SPAN_MASK,
        };
        &self.tape.cells[self.at.0 as usize + 1..][..span as usize]
    }

    #[inline]
    fn is(self, collection: Collection) -> bool {
        self.cell() & !SPAN_MASK == collection as u32
    }

    /// The size of a collection's contents. A list is larger than any prefix of it.
    #[inline]
    pub fn cells(self) -> usize {
        self.body().len()
    }

    /// The id, unless this is a collection. [`Ids`] has one for those too.
    #[inline]
    pub fn scalar(self) -> Option<Id> {
        let cell = self.cell();
        (cell < Collection::List as u32).then_some(Id(cell))
    }

    /// Like [`scalar`](Self::scalar), but a word such as `read` may be a string or a symbol too.
    #[inline]
    pub fn word(self) -> Option<Id> {
        let id = self.scalar()?;
        if id <= Id::TRANSFER {
            return Some(id);
        }
        match self.tape.interned(id) {
            Some(Value::Text(text) | Value::Symbol(text)) => word(text, None).or(Some(id)),
            _ => Some(id),
        }
    }

    #[inline]
    pub fn is_nil(self) -> bool {
        self.cell() == Id::NIL.0
    }

    #[inline]
    pub fn int(self) -> Option<i64> {
        match self.cell() {
            cell if cell < FIRST_INTERNED => Some(cell.into()),
            cell => self.tape.interned(Id(cell))?.as_int(),
        }
    }

    #[inline]
    pub fn text(self) -> Option<&'a str> {
        match self.tape.interned(Id(self.cell()))? {
            Value::Symbol(name) => Some(name),
            other => other.as_str(),
        }
    }

    #[inline]
    fn children(self) -> Items<'a> {
        Items {
            tape: self.tape,
            next: self.at.0 + 1,
            end: self.at.0 + 1 + self.body().len() as u32,
        }
    }

    /// The items of a list.
    #[inline]
    pub fn list(self) -> Option<Items<'a>> {
        self.is(Collection::List).then(|| self.children())
    }

    /// The items of a list or a set. Nil has none.
    #[inline]
    pub fn members(self) -> Option<Items<'a>> {
        (self.is(Collection::List) || self.is(Collection::Set) || self.is_nil())
            .then(|| self.children())
    }

    /// The items of a list of exactly `N`.
    #[inline]
    pub fn tuple<const N: usize>(self) -> Option<[Self; N]> {
        let mut items = self.list()?;
        let mut tuple = [self; N];
        for slot in &mut tuple {
            *slot = items.next()?;
        }
        items.next().is_none().then_some(tuple)
    }

    #[inline]
    pub fn entries(self) -> Option<impl Iterator<Item = (Self, Self)>> {
        let mut items = self.is(Collection::Map).then(|| self.children())?;
        Some(std::iter::from_fn(move || items.next().zip(items.next())))
    }

    pub fn value(self) -> Value {
        if let Some(id) = self.scalar() {
            self.tape.scalar(id)
        } else if let Some(entries) = self.entries() {
            Value::Map(entries.map(|(k, v)| (k.value(), v.value())).collect())
        } else {
            Value::list(self.children().map(Self::value))
        }
    }
}

#[derive(Clone)]
pub struct Items<'a> {
    tape: &'a Tape,
    next: u32,
    end: u32,
}

impl<'a> Iterator for Items<'a> {
    type Item = Node<'a>;

    #[inline]
    fn next(&mut self) -> Option<Node<'a>> {
        (self.next < self.end).then(|| {
            let node = self.tape.get(Offset(self.next));
            self.next += 1 + node.body().len() as u32;
            node
        })
    }
}

/// Gives ids to collections as well as scalars. The order within a set or a map does not count.
#[derive(Default)]
pub struct Ids(FxHashMap<Vec<Id>, Id>);

impl Ids {
    #[inline]
    pub fn of(&mut self, node: Node<'_>) -> Id {
        node.scalar().unwrap_or_else(|| self.of_collection(node))
    }

    /// The id that a value has if the tape holds it.
    pub fn of_value(&mut self, tape: &Tape, value: &Value) -> Id {
        let (items, collection): (Vec<_>, _) = match value {
            Value::List(items) => (items.iter().collect(), Collection::List),
            Value::Map(entries) => (
                entries
                    .iter()
                    .flat_map(|(key, value)| [key, value])
                    .collect(),
                Collection::Map,
            ),
            // A shell takes the quotes off a string.
            Value::Symbol(text) if tape.find(value) == Id::ABSENT => {
                return tape.find(&text.as_str().into());
            }
            scalar => return tape.find(scalar),
        };
        let parts = items
            .into_iter()
            .map(|item| self.of_value(tape, item))
            .collect();
        self.of_parts(parts, collection as u32, None)
    }

    fn of_collection(&mut self, node: Node<'_>) -> Id {
        let parts = node.children().map(|child| self.of(child)).collect();
        let tags = &node.tape.tags;
        let tag = tags.binary_search_by_key(&node.at, |tag| tag.0).ok();
        self.of_parts(parts, node.cell() & !SPAN_MASK, tag.map(|i| tags[i].1))
    }

    fn of_parts(&mut self, mut parts: Vec<Id>, collection: u32, tag: Option<Id>) -> Id {
        if collection == Collection::Set as u32 {
            parts.sort_unstable();
        } else if collection == Collection::Map as u32 {
            parts.as_chunks_mut::<2>().0.sort_unstable();
        }
        parts.extend([tag.unwrap_or(Id::NIL), Id(collection)]);
        let next = Id(Collection::List as u32 + self.0.len() as u32);
        *self.0.entry(parts).or_insert(next)
    }

    /// Adds the id of each item of a collection to `out`.
    #[inline]
    pub fn extend(&mut self, out: &mut Vec<Id>, node: Node<'_>) {
        let body = node.body();
        if body.iter().fold(0, |max, &cell| cell.max(max)) < Collection::List as u32 {
            out.extend(body.iter().map(|&cell| Id(cell)));
        } else {
            out.extend(node.children().map(|child| self.of(child)));
        }
    }
}
