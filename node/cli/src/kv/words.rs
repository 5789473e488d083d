//! A transaction, spelt as command-line words.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use circlet_node::{Epoch, Guard, KeyRange, Op, Txn, Value, Version};

pub(super) const GRAMMAR: &str = "\
A transaction is OP..., or: if GUARD... then OP... [else OP...]
  OP:     get KEY | put KEY VALUE | delete KEY | append KEY VALUE | add KEY INTEGER
          | list PREFIX | count PREFIX | delete-prefix PREFIX
  GUARD:  equals KEY VALUE | absent KEY | version KEY VERSION | at-least KEY INTEGER
          | at-most PREFIX COUNT | unchanged PREFIX FINGERPRINT";

pub(super) fn bytes(word: OsString) -> Value {
    word.into_vec().into()
}

pub(super) fn version(text: &str) -> Result<Version, String> {
    let parts = text.split_once('.');
    let parsed = parts.and_then(|(epoch, count)| epoch.parse().ok().zip(count.parse().ok()));
    parsed
        .map(|(epoch, count)| Version(Epoch(epoch), count))
        .ok_or_else(|| format!("{text:?} is not a version such as 3.14"))
}

/// Each step takes a fixed number of words, so a key or a value may be any word at all.
pub(super) fn parse(words: Vec<OsString>) -> Result<Txn, String> {
    #[derive(Clone, Copy, PartialEq)]
    enum Part {
        Plain,
        If,
        Then,
        Else,
    }
    let mut words = words.into_iter().map(bytes).zip(1..);
    let (mut txn, mut part) = (Txn::default(), Part::Plain);
    while let Some((step, place)) = words.next() {
        let step = text(&step);
        let blame = |problem: String| format!("word {place}, {step:?}: {problem}");
        let mut next = || match words.next() {
            Some((word, _)) => Ok(word),
            None => Err(blame("it needs more words".into())),
        };
        let integer = |word: Value| {
            let problem = |_| blame(format!("{:?} is not an integer", text(&word)));
            text(&word).parse::<i64>().map_err(problem)
        };
        let ops = match part {
            Part::Else => &mut txn.otherwise,
            _ => &mut txn.then,
        };
        match (part, &*step) {
            (_, "if") if place == 1 => part = Part::If,
            (Part::If, "then") if !txn.guards.is_empty() => part = Part::Then,
            (Part::Then, "else") => part = Part::Else,
            (Part::If, guard) => txn.guards.push(match guard {
                "equals" => Guard::Equals(next()?, Some(next()?)),
                "absent" => Guard::Equals(next()?, None),
                "version" => Guard::Version(next()?, version(&text(&next()?)).map_err(blame)?),
                "at-least" => Guard::AtLeast(next()?, integer(next()?)?),
                "at-most" => {
                    let (range, most) = (KeyRange::prefix(next()?), integer(next()?)?);
                    let most = most
                        .try_into()
                        .map_err(|_| blame(format!("{most} is no count")))?;
                    Guard::AtMostKeys(range, most)
                }
                "unchanged" => {
                    let range = KeyRange::prefix(next()?);
                    Guard::Unchanged(range, text(&next()?).parse().map_err(blame)?)
                }
                _ => return Err(blame("expected a guard".into())),
            }),
            (_, "get") => ops.push(Op::Read(next()?)),
            (_, "put") => ops.push(Op::Write(next()?, next()?)),
            (_, "delete") => ops.push(Op::Delete(next()?)),
            (_, "append") => ops.push(Op::Append(next()?, next()?)),
            (_, "add") => ops.push(Op::Add(next()?, integer(next()?)?)),
            (_, "list") => ops.push(Op::List(KeyRange::prefix(next()?), None)),
            (_, "count") => ops.push(Op::Count(KeyRange::prefix(next()?))),
            (_, "delete-prefix") => ops.push(Op::DeleteRange(KeyRange::prefix(next()?))),
            _ => return Err(blame("expected an operation".into())),
        }
    }
    if part == Part::If {
        return Err("`if` has no `then`".into());
    }
    Ok(txn)
}

fn text(word: &[u8]) -> String {
    String::from_utf8_lossy(word).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Result<Txn, String> {
        parse(line.split(' ').map(OsString::from).collect())
    }

    #[test]
    fn keys_and_values_may_be_spelt_like_steps() {
        let expected = Txn {
            guards: vec![
                Guard::Equals("then".into(), None),
                Guard::Version("a".into(), Version(Epoch(3), 14)),
            ],
            then: vec![Op::Write("else".into(), "get".into())],
            otherwise: vec![Op::Add("if".into(), -1)],
        };
        let line = "if absent then version a 3.14 then put else get else add if -1";
        assert_eq!(read(line), Ok(expected));
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        for (line, problem) in [
            ("get a put b", "word 3, \"put\": it needs more"),
            ("add a one", "\"one\" is not an integer"),
            ("get a else get b", "word 3, \"else\": expected an op"),
            ("if then get a", "word 2, \"then\": expected a guard"),
            ("if version a 3 then", "not a version"),
            ("if at-most a -1 then", "-1 is no count"),
            ("if unchanged a 12 then", "not a fingerprint"),
            ("if absent a", "no `then`"),
        ] {
            assert!(read(line).unwrap_err().contains(problem), "{line}");
        }
    }
}
