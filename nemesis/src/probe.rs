//! Evidence that a network fault took effect: numbered datagrams, sent over the links that the
//! nodes use. This module says what to send and judges what arrives. The caller does the sending.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::node::list;
use crate::{Error, Fault, Link, Links, Node};

/// One datagram that arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Its link, as (from, to).
    pub link: (Node, Node),
    /// Its place among those sent on the link, from 0.
    pub number: u32,
    /// The time since the probe started.
    pub after: Duration,
}

/// Datagrams to send: `count` of them, in order, on each of `links`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Probe {
    /// The links, as (from, to).
    pub links: Vec<(Node, Node)>,
    /// How many go on each.
    pub count: u32,
    expected: Links,
}

impl Probe {
    /// A probe of which `links` are cut, on a network that should be as `expected`.
    pub fn of_cuts(links: Vec<(Node, Node)>, expected: &Links) -> Self {
        Self {
            links,
            count: 3,
            expected: expected.clone(),
        }
    }

    /// A probe of a packet fault, on the least lossy of the `links` that it affects.
    pub fn of_packets(
        fault: &Fault,
        links: &[(Node, Node)],
        expected: &Links,
    ) -> Result<Self, Error> {
        let state = |&(from, to): &(Node, Node)| expected.get(from, to);
        let usable = links
            .iter()
            .copied()
            .filter(|link| fault.affects(*link) && !state(link).cut);
        let link = usable
            .min_by(|a, b| state(a).loss.total_cmp(&state(b).loss))
            .ok_or_else(|| Error("every link that it affects was cut".into()))?;
        // Enough that a working fault goes unseen less than once in a million probes.
        let count = (15.0 / fault.rate().unwrap_or(1.0)).max(100.0) as u32;
        Ok(Self {
            links: vec![link],
            count,
            expected: expected.clone(),
        })
    }

    fn states(&self) -> impl Iterator<Item = ((Node, Node), Link)> + '_ {
        self.links
            .iter()
            .map(|&(from, to)| ((from, to), self.expected.get(from, to)))
    }

    /// The longest that the faults should hold a datagram back.
    pub fn longest_delay(&self) -> Duration {
        let delays = self
            .states()
            .map(|(_, link)| link.least_wait() + link.jitter);
        delays.max().unwrap_or_default()
    }

    /// The links that should carry every datagram, but have carried none.
    pub fn silent(&self, arrivals: &[Arrival]) -> Vec<(Node, Node)> {
        let heard: BTreeSet<_> = arrivals.iter().map(|arrival| arrival.link).collect();
        let sound = self
            .states()
            .filter(|(_, link)| !link.cut && link.loss == 0.0);
        sound
            .map(|(link, _)| link)
            .filter(|link| !heard.contains(link))
            .collect()
    }

    /// Confirms that nothing crossed a cut, and that something crossed every sound link.
    pub fn confirm_cuts(&self, arrivals: &[Arrival]) -> Result<(), Error> {
        let heard = arrivals.iter().map(|arrival| arrival.link);
        let leaks: BTreeSet<_> = heard
            .filter(|&(from, to)| self.expected.get(from, to).cut)
            .collect();
        if !leaks.is_empty() {
            return Err(Error(format!("a probe crossed the cut: {}", name(leaks))));
        }
        match self.silent(arrivals) {
            silent if silent.is_empty() => Ok(()),
            silent => Err(Error(format!(
                "no probe crossed a link that should be whole: {}",
                name(silent)
            ))),
        }
    }

    /// Confirms that no datagram was quicker than its link's delay.
    pub fn confirm_delays(&self, arrivals: &[Arrival]) -> Result<(), Error> {
        let early = arrivals.iter().find(|arrival| {
            let link = self.expected.get(arrival.link.0, arrival.link.1);
            link.reorder == 0.0 && arrival.after < link.delay.mul_f64(0.9)
        });
        match early {
            Some(early) => Err(Error(format!(
                "a probe crossed {} in only {:?}",
                name([early.link]),
                early.after
            ))),
            None => Ok(()),
        }
    }

    /// Confirms that the datagrams of [`of_packets`](Self::of_packets) show the fault.
    pub fn confirm_packets(&self, fault: &Fault, arrivals: &[Arrival]) -> Result<(), Error> {
        let distinct = arrivals
            .iter()
            .map(|arrival| arrival.number)
            .collect::<BTreeSet<_>>()
            .len();
        let shown = match fault {
            Fault::Loss { .. } => distinct < self.count as usize,
            Fault::Duplicate { .. } => distinct < arrivals.len(),
            Fault::Jitter { .. } | Fault::Reorder { .. } => {
                !arrivals.is_sorted_by_key(|arrival| arrival.number)
            }
            Fault::Delay { by, .. } => {
                self.confirm_delays(arrivals)?;
                arrivals
                    .iter()
                    .any(|arrival| arrival.after >= by.mul_f64(0.9))
            }
            _ => false,
        };
        if shown {
            return Ok(());
        }
        let (links, count) = (name(self.links.iter().copied()), self.count);
        Err(Error(format!(
            "{count} probes on {links} showed no {}",
            fault.kind()
        )))
    }
}

fn name(links: impl IntoIterator<Item = (Node, Node)>) -> String {
    const MOST_NAMED: usize = 12;
    let mut links = links.into_iter().map(|(from, to)| format!("{from}->{to}"));
    let named = list(links.by_ref().take(MOST_NAMED));
    match links.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
