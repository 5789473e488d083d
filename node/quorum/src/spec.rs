//! The text that names a quorum system, and the rules that make one valid.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::family::Form;
use crate::{Error, Family};

/// A valid quorum system, such as `alpha:8x2:7`, `diamond:2,4,2` or `majority:5`.
///
/// A spec may end in the relative capacity of each node, as in `majority:3@2,1,1`. Capacities
/// change how often a quorum is picked, never which sets are quorums.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Spec {
    family: Family,
    arcs: Vec<usize>,
    writing_arcs: usize,
    capacities: Vec<usize>,
}

impl Spec {
    /// The largest system that can be described and analysed. A [`Ring`](crate::Ring) holds fewer.
    pub const MAX_NODES: usize = 4096;

    /// The largest capacity of one node.
    pub const MAX_CAPACITY: usize = 100_000;

    /// How quorums are built from the arcs.
    pub fn family(&self) -> Family {
        self.family
    }

    /// The number of nodes.
    pub fn nodes(&self) -> usize {
        self.capacities.len()
    }

    /// The size of each arc, in ring order.
    pub fn arc_sizes(&self) -> &[usize] {
        &self.arcs
    }

    /// How many arcs a write quorum takes whole: `t`.
    pub fn writing_arcs(&self) -> usize {
        self.writing_arcs
    }

    /// From how many arcs a read quorum takes one node: `k - t + 1`.
    pub fn reading_arcs(&self) -> usize {
        self.arcs.len() - self.writing_arcs + 1
    }

    /// The relative capacity of each node, in ring order. All are 1 unless the spec gives them.
    pub fn capacities(&self) -> &[usize] {
        &self.capacities
    }

    /// The seats of each arc, counted from 0.
    pub fn arc_seats(&self) -> impl Iterator<Item = Range<usize>> {
        self.arcs.iter().scan(0, |end, size| {
            *end += size;
            Some(*end - size..*end)
        })
    }

    /// Whether every seat is like every other.
    pub(crate) fn is_symmetric(&self) -> bool {
        all_equal(&self.arcs) && all_equal(&self.capacities)
    }

    /// Checks every rule. The error is the rule that is broken.
    pub(crate) fn checked(
        family: Family,
        arcs: Vec<usize>,
        t: usize,
        capacities: Option<Vec<usize>>,
    ) -> Result<Self, String> {
        let k = arcs.len();
        if arcs.contains(&0) {
            return Err("every arc needs at least one node".into());
        }
        let nodes = arcs.iter().fold(0, |sum, &size| size.saturating_add(sum));
        check_node_count(nodes)?;
        if family.needs_equal_arcs() && !all_equal(&arcs) {
            return Err(format!(
                "{family} needs arcs of equal size (alpha, beta and diamond take uneven ones)"
            ));
        }
        if !(1..=k).contains(&t) {
            return Err(format!(
                "the number of writing arcs T must be between 1 and the number of arcs ({k}), not {t}"
            ));
        }
        if !family.writes_every_arc() && 2 * t <= k {
            return Err(format!(
                "{family} must write a majority of its arcs, or two write quorums need not \
                 intersect: T must be at least {} of {k}, not {t}",
                k / 2 + 1
            ));
        }
        let capacities = capacities.unwrap_or_else(|| vec![1; nodes]);
        check_capacities(family, nodes, &capacities)?;
        Ok(Self {
            family,
            arcs,
            writing_arcs: t,
            capacities,
        })
    }
}

fn all_equal(numbers: &[usize]) -> bool {
    numbers.windows(2).all(|pair| pair[0] == pair[1])
}

fn check_node_count(nodes: usize) -> Result<(), String> {
    match nodes {
        0 => Err("a system needs at least one node".into()),
        1..=Spec::MAX_NODES => Ok(()),
        _ => Err(format!("a system has at most {} nodes", Spec::MAX_NODES)),
    }
}

fn check_capacities(family: Family, nodes: usize, capacities: &[usize]) -> Result<(), String> {
    let allowed = 1..=Spec::MAX_CAPACITY;
    if capacities.len() != nodes {
        let given = capacities.len();
        Err(format!(
            "{nodes} nodes need {nodes} capacities, not {given}"
        ))
    } else if !capacities.iter().all(|c| allowed.contains(c)) {
        Err(format!("a capacity is between 1 and {}", allowed.end()))
    } else if family.is_aligned() && !all_equal(capacities) {
        Err(format!("{family} needs nodes of equal capacity"))
    } else {
        Ok(())
    }
}

fn parse(text: &str) -> Result<Spec, String> {
    let (system, capacities) = match text.split_once('@') {
        Some((system, list)) => (system, Some(parse_list(list, "a capacity")?)),
        None => (text, None),
    };
    let mut fields = system.split(':');
    let name = fields.next().unwrap_or_default();
    let Some(family) = Family::ALL.into_iter().find(|f| f.name() == name) else {
        let names = Family::ALL.map(Family::name).join(", ");
        return Err(format!("the family must be one of {names}"));
    };
    let (arcs, t) = match (family.form(), &fields.collect::<Vec<_>>()[..]) {
        (Form::Nodes, [nodes]) => {
            let n = parse_number(nodes, "the number of nodes")?;
            check_node_count(n)?;
            let t = if family == Family::Rowa { n } else { n / 2 + 1 };
            (vec![1; n], t)
        }
        (Form::Arcs, [arcs]) => (parse_list(arcs, "an arc size")?, 1),
        (Form::ArcsAndT, [arcs, t]) => (
            parse_list(arcs, "an arc size")?,
            parse_number(t, "the number of writing arcs T")?,
        ),
        (form, _) => {
            let (shape, example) = match form {
                Form::Nodes => ("N", "5"),
                Form::Arcs => ("ARCS", "3x2"),
                Form::ArcsAndT => ("ARCS:T", "3x2:2"),
            };
            return Err(format!(
                "the form is {name}:{shape}, as in {name}:{example}"
            ));
        }
    };
    Spec::checked(family, arcs, t, capacities)
}

/// Expands `2,3x4` to `[2, 4, 4, 4]`.
fn parse_list(text: &str, what: &str) -> Result<Vec<usize>, String> {
    let mut list = Vec::new();
    for item in text.split(',') {
        let (count, value) = item.split_once('x').unwrap_or(("1", item));
        let count = parse_number(count, "the count before x")?;
        if count == 0 {
            return Err(format!("the count in {item:?} must be at least 1"));
        }
        check_node_count(count.saturating_add(list.len()))?;
        list.resize(list.len() + count, parse_number(value, what)?);
    }
    Ok(list)
}

fn parse_number(text: &str, what: &str) -> Result<usize, String> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!("{what} must be a whole number, not {text:?}"));
    }
    text.parse()
        .map_err(|_| format!("{text} is too large for {what}"))
}

impl FromStr for Spec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text).map_err(|rule| Error::Spec {
            spec: text.to_owned(),
            rule,
        })
    }
}

fn list_text(list: &[usize], compact: bool) -> String {
    let runs = list.chunk_by(|a, b| a == b).map(|run| {
        if run.len() == list.len() || compact && run.len() > 2 {
            format!("{}x{}", run.len(), run[0])
        } else {
            vec![run[0].to_string(); run.len()].join(",")
        }
    });
    runs.collect::<Vec<_>>().join(",")
}

/// The alternate form, `{:#}`, shortens runs in uneven lists: `alpha:1,4x2:3`. Both forms parse.
impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (family, arcs) = (self.family, list_text(&self.arcs, f.alternate()));
        let mut text = match family.form() {
            Form::Nodes => format!("{family}:{}", self.nodes()),
            Form::Arcs => format!("{family}:{arcs}"),
            Form::ArcsAndT => format!("{family}:{arcs}:{}", self.writing_arcs),
        };
        if self.capacities.iter().any(|&capacity| capacity != 1) {
            text = format!("{text}@{}", list_text(&self.capacities, f.alternate()));
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Default for Spec {
    /// `alpha:3x2:2`.
    fn default() -> Self {
        Self {
            family: Family::Alpha,
            arcs: vec![2; 3],
            writing_arcs: 2,
            capacities: vec![1; 6],
        }
    }
}

impl Serialize for Spec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Spec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(de::Error::custom)
    }
}
