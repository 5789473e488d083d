//! Network faults in a Linux kernel: scripts for `nft -f -` and `tc -batch -`.
//!
//! Every rule names the addresses and ports of two nodes, so other traffic, SSH above all, is left
//! alone. Rules live in a table of their own and accept nothing, so they override no other rule.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::{Link, Links, Node};

/// How many consecutive ports a node has. Its first is a multiple of this.
pub const PORTS_PER_NODE: u16 = 8;

/// Where a node's packets come from and go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// Its address.
    pub ip: IpAddr,
    /// The first of its ports.
    pub first_port: u16,
}

/// Writes the scripts for the hosts of one run.
#[derive(Clone, Debug)]
pub struct Firewall {
    table: String,
    handle: String,
    endpoints: BTreeMap<Node, Endpoint>,
    own_ports_only: bool,
}

/// The ports that a packet must have at its source and at its destination, by the first of each.
type Ports = (Option<u16>, Option<u16>);

impl Firewall {
    /// A firewall in the table `circlet_RUN`. The endpoints must all be IPv4 or all IPv6.
    ///
    /// With `own_ports_only`, nodes are taken to send only from their own ports, which tells apart
    /// those that share an address. Without it they may send from any.
    pub fn new(run: u64, endpoints: BTreeMap<Node, Endpoint>, own_ports_only: bool) -> Self {
        let family = family(endpoints.values().any(|endpoint| endpoint.ip.is_ipv6()));
        Self {
            table: format!("{family} circlet_{run:016x}"),
            // The kernel picks handles from 8000 up.
            handle: format!("{:x}:", 0x1000 + run % 0x7000),
            endpoints,
            own_ports_only,
        }
    }

    /// The handle of this run's root queueing discipline.
    pub fn handle(&self) -> &str {
        &self.handle
    }

    /// The nft command that removes the table, whether or not it exists.
    pub fn removal(&self) -> String {
        format!("add table {0}; delete table {0}", self.table)
    }

    /// The nft script that replaces, in one step, the rules of the host of `nodes`.
    ///
    /// Packets are dropped where they arrive, since a sender would be told of a drop at its end.
    pub fn rules(&self, nodes: &[Node], links: &Links) -> String {
        let (mut input, mut output) = (String::new(), String::new());
        let chance = |share: f64| {
            format!(
                "numgen random mod 100000 < {}",
                (share * 1e5).round().min(99_999.0)
            )
        };
        for (from, to) in self.pairs() {
            let link = links.get(from.0, to.0);
            for packets in self
                .ports(from.1, to.1)
                .into_iter()
                .map(|ports| nft_match(from.1, to.1, ports))
            {
                if nodes.contains(&to.0) && link.cut {
                    input += &format!("    {packets} drop\n");
                } else if nodes.contains(&to.0) && link.loss > 0.0 {
                    input += &format!("    {packets} {} drop\n", chance(link.loss));
                }
                if nodes.contains(&from.0) && link.duplicate > 0.0 {
                    output += &format!(
                        "    {packets} {} dup to {}\n",
                        chance(link.duplicate),
                        to.1.ip
                    );
                }
            }
        }
        let chain = |hook, rules| {
            format!("  chain {hook} {{\n    type filter hook {hook} priority -10;\n{rules}  }}\n")
        };
        format!(
            "{}\ntable {} {{\n{}{}}}\n",
            self.removal(),
            self.table,
            chain("input", input),
            chain("output", output)
        )
    }

    /// The tc script that gives each link of `routes` a queue, below a root of kind `htb` with
    /// [`handle`](Self::handle). A route is a link, as (from, to), and the device that it leaves by.
    pub fn queues(&self, routes: &BTreeMap<(Node, Node), String>) -> String {
        let (mut script, root) = (String::new(), self.handle());
        for (class, from, to, device) in self.classes(routes) {
            script += &format!(
                "class add dev {device} parent {root} classid {class} htb rate 30gbit burst 1mb cburst 1mb quantum 65536\n"
            );
            for ports in self.ports(from.1, to.1) {
                let packets = u32_match(from.1, to.1, ports);
                script +=
                    &format!("filter add dev {device} parent {root} {packets} flowid {class}\n");
            }
        }
        script + &self.delays(routes, &Links::default())
    }

    /// The tc script that sets the delay, jitter and reordering of those queues.
    pub fn delays(&self, routes: &BTreeMap<(Node, Node), String>, links: &Links) -> String {
        let lines = self.classes(routes).map(|(class, from, to, device)| {
            format!(
                "qdisc replace dev {device} parent {class} {}\n",
                netem(links.get(from.0, to.0))
            )
        });
        lines.collect()
    }

    fn pairs(&self) -> impl Iterator<Item = ((Node, Endpoint), (Node, Endpoint))> + '_ {
        let all = || {
            self.endpoints
                .iter()
                .map(|(&node, &endpoint)| (node, endpoint))
        };
        all()
            .flat_map(move |from| all().map(move |to| (from, to)))
            .filter(|(from, to)| from.0 != to.0)
    }

    fn classes<'a>(
        &'a self,
        routes: &'a BTreeMap<(Node, Node), String>,
    ) -> impl Iterator<Item = (String, (Node, Endpoint), (Node, Endpoint), &'a str)> {
        let routed = self
            .pairs()
            .filter_map(|(from, to)| Some((from, to, routes.get(&(from.0, to.0))?)));
        routed.zip(1..).map(|((from, to, device), number)| {
            (
                format!("{}{number:x}", self.handle),
                from,
                to,
                device.as_str(),
            )
        })
    }

    fn ports(&self, from: Endpoint, to: Endpoint) -> Vec<Ports> {
        let (source, destination) = (Some(from.first_port), Some(to.first_port));
        if self.own_ports_only {
            vec![(source, destination)]
        } else {
            vec![(None, destination), (source, None)]
        }
    }
}

fn family(ipv6: bool) -> &'static str {
    if ipv6 { "ip6" } else { "ip" }
}

fn nft_match(from: Endpoint, to: Endpoint, (source, destination): Ports) -> String {
    let ip = family(from.ip.is_ipv6());
    let mut text = format!(
        "{ip} saddr {} {ip} daddr {} meta l4proto {{ tcp, udp }}",
        from.ip, to.ip
    );
    let range = |first: u16| format!("{first}-{}", first + (PORTS_PER_NODE - 1));
    if let Some(first) = source {
        text += &format!(" th sport {}", range(first));
    }
    if let Some(first) = destination {
        text += &format!(" th dport {}", range(first));
    } else {
        // A probe has the nodes' ports at both ends, and must not meet its fate twice.
        text += &format!(" th dport != {}", range(to.first_port));
    }
    text
}

fn u32_match(from: Endpoint, to: Endpoint, (source, destination): Ports) -> String {
    let ip = family(from.ip.is_ipv6());
    let protocol = if from.ip.is_ipv6() { "ipv6" } else { "ip" };
    let mut text = format!("protocol {protocol} prio 1 u32 match {ip} dst {}", to.ip);
    for (end, first) in [("sport", source), ("dport", destination)] {
        if let Some(first) = first {
            text += &format!(" match {ip} {end} {first} {:#x}", !(PORTS_PER_NODE - 1));
        }
    }
    text
}

fn netem(link: Link) -> String {
    // Netem spreads jitter to both sides of its delay.
    let spread = link.jitter / 2;
    let middle = link.least_wait() + spread;
    let mut text = format!(
        "netem limit 10000 delay {}us {}us",
        middle.as_micros(),
        spread.as_micros()
    );
    if link.reorder > 0.0 {
        text += &format!(" reorder {:.3}%", link.reorder * 100.0);
    }
    text
}
