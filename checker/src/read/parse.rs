//! Parses EDN and JSON straight onto the tape. The two differ in little but their punctuation.

use std::marker::PhantomData;

use super::{Format, MAX_DEPTH, token};
use crate::explain::brief;
use crate::history::{Collection, Entry, Id, Offset, Tape};
use crate::{Error, Kind, Value};

pub(super) trait Syntax {
    const IS_JSON: bool;
}

pub(super) struct Edn;
pub(super) struct Json;

impl Syntax for Edn {
    const IS_JSON: bool = false;
}

impl Syntax for Json {
    const IS_JSON: bool = true;
}

pub(super) enum Stop {
    /// The bytes ended too soon.
    More,
    Bad(Error),
}

type Parsed<T> = Result<T, Stop>;

#[cold]
fn bad<T>(cause: impl Into<String>) -> Parsed<T> {
    Err(Stop::Bad(Error::new(cause)))
}

/// Bytes from the input, safe to show.
fn quoted(bytes: &[u8]) -> String {
    brief(
        &String::from_utf8_lossy(&bytes[..bytes.len().min(200)])
            .into_owned()
            .into(),
    )
}

/// Whether each byte ends a token.
static ENDS_TOKEN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = matches!(
            byte as u8,
            0..=b' ' | b',' | b'(' | b')' | b'[' | b']' | b'{' | b'}' | b'"' | b';'
        );
        byte += 1;
    }
    table
};

pub(super) struct Parser<'a, S> {
    bytes: &'a [u8],
    at: usize,
    line: u64,
    tape: &'a mut Tape,
    /// Where a comment or a discarded value starts that the bytes end within, and its line.
    unfinished: Option<(usize, u64)>,
    depth: usize,
    syntax: PhantomData<S>,
}

impl<'a, S: Syntax> Parser<'a, S> {
    pub(super) fn new(bytes: &'a [u8], tape: &'a mut Tape, line: u64) -> Self {
        Self {
            bytes,
            at: 0,
            line,
            tape,
            unfinished: None,
            depth: 0,
            syntax: PhantomData,
        }
    }

    /// How many bytes are used, and the line that they end on.
    pub(super) fn position(&self) -> (usize, u64) {
        (self.at, self.line)
    }

    /// The position after [`peek`](Self::peek) that more bytes cannot change.
    pub(super) fn settled(&self) -> (usize, u64) {
        self.unfinished.unwrap_or(self.position())
    }

    pub(super) fn skip_byte(&mut self) {
        self.at += 1;
    }

    #[inline(always)]
    fn byte(&self, at: usize) -> Parsed<u8> {
        match self.bytes.get(at) {
            Some(&byte) => Ok(byte),
            None => Err(Stop::More),
        }
    }

    /// The next byte that counts.
    #[inline(always)]
    pub(super) fn peek(&mut self) -> Parsed<u8> {
        loop {
            match self.byte(self.at)? {
                b' ' | b'\t' | b'\r' => {}
                b',' if !S::IS_JSON => {}
                b'\n' => self.line += 1,
                byte @ (b';' | b'#') if !S::IS_JSON => match self.skip_aside()? {
                    true => continue,
                    false => return Ok(byte),
                },
                byte => return Ok(byte),
            }
            self.at += 1;
        }
    }

    /// Skips a comment or a discarded value, if one is next.
    #[inline(never)]
    fn skip_aside(&mut self) -> Parsed<bool> {
        let (start, outer) = (self.position(), self.unfinished);
        self.unfinished = outer.or(Some(start));
        let skips = if self.bytes[self.at] == b';' {
            while !matches!(self.byte(self.at)?, b'\n' | b'\r') {
                self.at += 1;
            }
            true
        } else if self.byte(self.at + 1)? == b'_' {
            self.at += 2;
            self.nested(Self::value::<false>)?;
            true
        } else {
            false
        };
        self.unfinished = outer;
        Ok(skips)
    }

    #[inline(always)]
    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<()>) -> Parsed<()> {
        if self.depth >= MAX_DEPTH {
            return bad(format!("a record nests more than {MAX_DEPTH} deep"));
        }
        self.depth += 1;
        parse(self)?;
        self.depth -= 1;
        Ok(())
    }

    #[cold]
    fn unexpected<T>(&self, wanted: &str) -> Parsed<T> {
        let rest = &self.bytes[self.at..];
        let line = rest
            .iter()
            .take(20)
            .take_while(|byte| !b"\r\n".contains(byte))
            .count();
        bad(format!(
            "expected {wanted}, but found {}",
            quoted(&rest[..line])
        ))
    }

    /// Takes a mark that JSON needs here, and EDN does not.
    #[inline(always)]
    fn punctuation(&mut self, mark: u8, wanted: &str) -> Parsed<()> {
        if S::IS_JSON {
            if self.peek()? != mark {
                return self.unexpected(wanted);
            }
            self.at += 1;
        }
        Ok(())
    }

    /// Whether a collection has another item. If not, its closing bracket is taken.
    #[inline(always)]
    fn has_item(&mut self, closer: u8, is_first: bool) -> Parsed<bool> {
        if self.peek()? == closer {
            self.at += 1;
            return Ok(false);
        }
        if !is_first {
            self.punctuation(b',', "a comma or a closing bracket")?;
        }
        Ok(true)
    }

    #[inline(always)]
    fn token(&mut self) -> Parsed<&'a [u8]> {
        let (start, mut end) = (self.at, self.at);
        while !ENDS_TOKEN[usize::from(self.byte(end)?)] {
            end += 1;
        }
        self.at = end;
        Ok(&self.bytes[start..end])
    }

    /// What is between a string's quotes.
    #[inline]
    fn string(&mut self) -> Parsed<&'a [u8]> {
        let (start, mut end) = (self.at + 1, self.at + 1);
        loop {
            match self.byte(end)? {
                b'"' => break,
                b'\\' => end += 1,
                b'\n' => self.line += 1,
                _ => {}
            }
            end += 1;
        }
        self.at = end + 1;
        Ok(&self.bytes[start..end])
    }

    #[inline(always)]
    fn text(&mut self, raw: &[u8], is_keyword: bool) -> Parsed<Id> {
        match Id::of_word(raw) {
            Some(word) => Ok(word),
            None => self.intern(raw, is_keyword),
        }
    }

    fn intern(&mut self, raw: &[u8], is_keyword: bool) -> Parsed<Id> {
        match str::from_utf8(raw) {
            Ok(text) if is_keyword || !text.contains('\\') => Ok(self.tape.text(text, is_keyword)),
            Ok(text) => match token::unescape(text) {
                Some(text) => Ok(self.tape.text(&text, false)),
                None => bad(format!("the string {} has a bad escape", quoted(raw))),
            },
            Err(_) => bad(format!("{} is not UTF-8", quoted(raw))),
        }
    }

    /// Takes a run of up to 18 digits, if that is the whole token.
    #[inline(always)]
    fn digits(&mut self) -> Parsed<Option<i64>> {
        let (mut n, mut end) = (0i64, self.at);
        loop {
            let byte = self.byte(end)?;
            if byte.is_ascii_digit() && end - self.at < 18 {
                n = n.wrapping_mul(10).wrapping_add(i64::from(byte & 0xf));
                end = end.wrapping_add(1);
            } else if end > self.at && ENDS_TOKEN[usize::from(byte)] {
                self.at = end;
                return Ok(Some(n));
            } else {
                return Ok(None);
            }
        }
    }

    /// Parses a value, onto the tape if it is to be kept.
    #[inline(always)]
    fn value<const KEEP: bool>(&mut self) -> Parsed<()> {
        let id = match self.peek()? {
            b'[' => return self.collection::<KEEP>(b']', Collection::List),
            b'{' => return self.collection::<KEEP>(b'}', Collection::Map),
            b'(' if !S::IS_JSON => return self.collection::<KEEP>(b')', Collection::List),
            b'#' if !S::IS_JSON => return self.dispatch::<KEEP>(),
            b'"' => match self.string()? {
                raw if KEEP => self.text(raw, false)?,
                _ => Id::NIL,
            },
            b':' if !S::IS_JSON => match &self.token()?[1..] {
                name if KEEP => self.text(name, true)?,
                _ => Id::NIL,
            },
            _ => match self.digits()? {
                Some(n) if KEEP => self.tape.int(n),
                Some(_) => Id::NIL,
                None => self.atom(KEEP)?,
            },
        };
        if KEEP {
            self.tape.push(id);
        }
        Ok(())
    }

    /// Any other value of one token.
    fn atom(&mut self, keep: bool) -> Parsed<Id> {
        let start = self.at;
        if !S::IS_JSON && self.bytes[start] == b'\\' {
            self.at += 2;
        }
        self.token()?;
        let value = match &self.bytes[start..self.at] {
            b"nil" if !S::IS_JSON => return Ok(Id::NIL),
            b"null" if S::IS_JSON => return Ok(Id::NIL),
            b"true" => Value::Bool(true),
            b"false" => Value::Bool(false),
            [] => return self.unexpected("a value"),
            raw @ ([b'0'..=b'9', ..] | [b'-' | b'+', b'0'..=b'9', ..]) => {
                match str::from_utf8(raw).ok().and_then(token::number) {
                    Some(number) => number,
                    None => return bad(format!("{} is not a number", quoted(raw))),
                }
            }
            // Python writes these.
            b"NaN" | b"Infinity" | b"-Infinity" if !keep => return Ok(Id::NIL),
            raw if S::IS_JSON => return bad(format!("{} is not a JSON value", quoted(raw))),
            symbol => {
                return if keep {
                    self.text(symbol, true)
                } else {
                    Ok(Id::NIL)
                };
            }
        };
        Ok(match value {
            _ if !keep => Id::NIL,
            Value::Int(n) => self.tape.int(n),
            other => self.tape.other(other),
        })
    }

    fn collection<const KEEP: bool>(&mut self, closer: u8, collection: Collection) -> Parsed<()> {
        self.at += 1;
        let start = if KEEP { self.tape.open() } else { Offset::NIL };
        self.nested(|parser| {
            let mut is_first = true;
            while parser.has_item(closer, is_first)? {
                is_first = false;
                if collection == Collection::Map {
                    parser.map_key::<KEEP>()?;
                }
                parser.value::<KEEP>()?;
            }
            Ok(())
        })?;
        if KEEP {
            self.tape.close(start, collection);
        }
        Ok(())
    }

    #[inline(never)]
    fn map_key<const KEEP: bool>(&mut self) -> Parsed<()> {
        self.value::<KEEP>()?;
        self.punctuation(b':', "a colon")
    }

    /// What starts with `#`: a set, a symbolic number, or a tagged value, whose tag does not count.
    fn dispatch<const KEEP: bool>(&mut self) -> Parsed<()> {
        self.at += 1;
        match self.byte(self.at)? {
            b'{' => return self.collection::<KEEP>(b'}', Collection::Set),
            b'#' | b'\'' => self.at += 1,
            _ => drop(self.token()?),
        }
        self.nested(Self::value::<KEEP>)
    }

    /// A value that is kept.
    #[inline(never)]
    pub(super) fn field(&mut self) -> Parsed<Offset> {
        let start = self.tape.end();
        self.value::<true>()?;
        Ok(start)
    }

    /// A value that is kept if it can be, and is nil if it can only be skipped.
    fn aside(&mut self) -> Parsed<Offset> {
        let before = (self.at, self.line, self.depth);
        match self.field() {
            Err(Stop::Bad(_)) => {
                (self.at, self.line, self.depth) = before;
                self.value::<false>().map(|()| Offset::NIL)
            }
            result => result,
        }
    }

    /// A value that must be a scalar, and needs no place on the tape.
    pub(super) fn scalar(&mut self, name: &str) -> Parsed<Id> {
        let start = self.field()?;
        let Some(id) = self.tape.get(start).scalar() else {
            return bad(format!(
                "its {name} is {}, which is not a name or a number",
                brief(&self.tape.get(start).value())
            ));
        };
        self.tape.truncate(start);
        Ok(id)
    }

    /// An index or a time, which only explanations use. Any other value counts as none.
    fn stamp(&mut self) -> Parsed<Option<i64>> {
        self.peek()?;
        let start = self.at;
        if let Some(n) = self.digits()? {
            return Ok(Some(n));
        }
        self.value::<false>()?;
        Ok(str::from_utf8(&self.bytes[start..self.at])
            .ok()
            .and_then(|text| text.parse().ok()))
    }

    pub(super) fn kind(&mut self) -> Parsed<Kind> {
        match self.scalar("type")? {
            Id::INVOKE => Ok(Kind::Invoke),
            Id::OK => Ok(Kind::Ok),
            Id::FAIL => Ok(Kind::Fail),
            Id::INFO => Ok(Kind::Info),
            other => bad(format!(
                "its type is {}, not invoke, ok, fail or info",
                brief(&self.tape.scalar(other))
            )),
        }
    }

    /// Takes the tag of a record, such as `#jepsen.history.Op`.
    fn skip_tag(&mut self) -> Parsed<u8> {
        if !S::IS_JSON && self.peek()? == b'#' && self.byte(self.at + 1)?.is_ascii_alphabetic() {
            self.token()?;
        }
        self.peek()
    }

    /// `is_whole` also keeps the fields that only a [`Line`](super::Line) has.
    pub(super) fn record(&mut self, is_whole: bool) -> Parsed<Entry> {
        let mut entry = Entry::new(self.line);
        if self.skip_tag()? != b'{' {
            return self.unexpected("a record in braces");
        }
        self.at += 1;
        self.depth = 1;
        const TYPE: u8 = 1;
        let (mut seen, mut is_first) = (0, true);
        while self.has_item(b'}', is_first)? {
            is_first = false;
            let name = match self.peek()? {
                b'"' => self.string()?,
                b':' if !S::IS_JSON => &self.token()?[1..],
                _ => return self.unexpected("the name of a field"),
            };
            self.punctuation(b':', "a colon")?;
            let (bit, ()) = match name {
                b"type" => (TYPE, entry.kind = self.kind()?),
                b"process" => (2, entry.process = self.scalar("process")?),
                b"f" => (4, entry.f = self.function()?),
                b"value" => (8, entry.value = self.field()?),
                b"key" => (16, entry.key = self.field()?),
                b"index" => (
                    32,
                    entry.index = self.stamp()?.and_then(|n| n.try_into().ok()),
                ),
                b"time" => (64, entry.time_ns = self.stamp()?),
                b"node" if is_whole => (0, entry.node = self.aside()?),
                b"error" if is_whole => (0, entry.error = self.aside()?),
                b"due" if is_whole => (0, entry.due_ns = self.stamp()?),
                _ => (0, self.value::<false>()?),
            };
            if seen & bit != 0 {
                return bad(format!("it has the field {} twice", quoted(name)));
            }
            seen |= bit;
        }
        if seen & TYPE == 0 {
            bad("the record has no type")
        } else {
            Ok(entry)
        }
    }

    /// A nemesis may have a list for its `f`. No model knows one, so its spelling is enough.
    fn function(&mut self) -> Parsed<Id> {
        let start = self.field()?;
        let node = self.tape.get(start);
        let id = node.scalar().ok_or_else(|| brief(&node.value()));
        self.tape.truncate(start);
        Ok(id.unwrap_or_else(|spelling| self.tape.text(&spelling, false)))
    }

    /// The format that these first bytes are in.
    pub(super) fn detect(&mut self) -> Parsed<Format> {
        let opener = self.peek()?;
        if matches!(opener, b'[' | b'(') {
            self.at += 1;
        }
        match self.peek()? {
            b'{' => self.at += 1,
            b'#' if self.byte(self.at + 1)?.is_ascii_alphabetic() => return Ok(Format::Edn),
            b']' | b')' | b'[' => return Ok(Format::Edn),
            _ => return Ok(Format::Log),
        }
        if self.peek()? != b'"' {
            return Ok(Format::Edn);
        }
        self.string()?;
        if self.peek()? != b':' {
            return Ok(Format::Edn);
        }
        // After a string, `:ok` is EDN's keyword, but `:null` is JSON's colon and value.
        let after = &self.token()?[1..];
        let is_keyword = after.first().is_some_and(u8::is_ascii_alphabetic)
            && !matches!(after, b"null" | b"true" | b"false");
        Ok(if is_keyword {
            Format::Edn
        } else {
            Format::Json
        })
    }
}
