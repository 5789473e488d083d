//! Which levels mean something for which model, and the weaker ones of registers and sets.

pub(crate) mod eventual;
pub(crate) mod sequential;

use crate::history::{Id, Ids, Node, Op, Result, brief};
use crate::{Error, History, Level, Model, Options};

/// What a level asks of a model, if anything. Outside transactions, the default level stands for
/// the model's own check.
fn meaning(model: Model, level: Level) -> Option<Level> {
    use Level::{Eventual, Linearizable, Sequential, StrictSerializable};
    use Model::*;
    match (model, level) {
        (ListAppend | RwRegister | Range, Linearizable | Sequential | Eventual) => None,
        (ListAppend | RwRegister | Range, _)
        | (_, StrictSerializable)
        | (Set | SetFull, Linearizable)
        | (CasRegister | Set | SetFull, Sequential)
        | (CasRegister | Set | SetFull | Counter, Eventual) => Some(level),
        (CasRegister | Set | SetFull, Level::StrongSessionSerializable) => Some(Sequential),
        (CasRegister | Kv | Mutex | Counter, Linearizable) | (PnCounter, Eventual) => {
            Some(StrictSerializable)
        }
        _ => None,
    }
}

impl Options {
    /// The levels that will be checked, and a warning if others were asked for.
    #[doc(hidden)]
    pub fn levels(&self) -> Result<(Vec<Level>, Option<String>)> {
        let model = self.model;
        let is_of_transactions = model.takes_isolation();
        let (mut levels, mut idle) = (Vec::new(), Vec::new());
        for &level in &self.consistency_models {
            match meaning(model, level) {
                // Elle takes it, and then passes every history.
                None if is_of_transactions && level == Level::Linearizable => {
                    return Err(Error::new(
                        "`linearizable` is no level that forbids an anomaly of transactions; \
                         ask for strict-serializable",
                    ));
                }
                None => idle.push(level.name()),
                Some(level) if !levels.contains(&level) => levels.push(level),
                Some(_) => {}
            }
        }
        if levels.is_empty() && !(is_of_transactions && idle.is_empty()) {
            levels.push(Level::StrictSerializable);
        }
        // Its search may use up the time that the others need.
        levels.sort_by_key(|&level| level == Level::Sequential);
        let name = |&level: &Level| match model {
            _ if is_of_transactions || level != Level::StrictSerializable => level.name(),
            Model::CasRegister | Model::Kv | Model::Mutex => "linearizable",
            Model::SetFull if self.linearizable => "linearizable",
            _ => "its own invariant",
        };
        let choices = match model {
            Model::CasRegister | Model::Set | Model::SetFull => {
                ". It takes linearizable, sequential and eventual"
            }
            Model::Counter => ". It also takes eventual",
            _ => "",
        };
        let warning = (!idle.is_empty()).then(|| {
            let checked: Vec<_> = levels.iter().map(name).collect();
            format!(
                "{} has no meaning for {model}, which is checked for: {}{choices}",
                idle.join(" or "),
                checked.join(", ")
            )
        });
        Ok((levels, warning))
    }
}

/// What an operation on a register must find there, and what it leaves, if it happens.
pub(crate) struct Effect<'a> {
    pub finds: Option<Node<'a>>,
    pub leaves: Option<Node<'a>>,
}

impl<'a> Effect<'a> {
    pub(crate) fn of(history: &'a History, op: &Op, options: &Options) -> Result<Self> {
        let argument = || history.argument(op, &mut Ids::default());
        let (finds, leaves) = match op.f {
            Id::READ => {
                let value = history.node(op.output);
                let tells = op.is_ok() && !(options.nil_matches_any && value.is_nil());
                (tells.then_some(value), None)
            }
            Id::INIT => (None, Some(history.opening(op))),
            Id::WRITE => (None, Some(argument()?)),
            Id::CAS => {
                let value = argument()?;
                let [from, to] = value.tuple().ok_or_else(|| {
                    let value = brief(&value.value());
                    history.misfit(op.call, format!("a cas takes [from to], not {value}"))
                })?;
                (Some(from), Some(to))
            }
            _ => return Err(history.unknown_f(op, "read, write and cas")),
        };
        Ok(Self { finds, leaves })
    }
}
