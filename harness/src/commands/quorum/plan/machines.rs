//! The flags that describe the machines to plan for.

use std::iter::repeat_n;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use circlet_quorum::Probability;
use circlet_quorum::plan::Machine;

#[derive(clap::Args)]
#[command(next_help_heading = "Machines")]
pub(super) struct Machines {
    /// How many nodes to arrange
    #[arg(long, required_unless_present = "zones", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(circlet_quorum::NodeId::MAX)))]
    nodes: Option<u16>,
    /// Zones and their sizes (east=3,west=3 or 3,3), or names that share --nodes evenly
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    zones: Vec<Zone>,
    /// The probability that a node is up: one value, or one for each node or zone
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "0.9",
        value_name = "LIST"
    )]
    p: Vec<Probability>,
    /// Relative capacity, as whole numbers: one for each node or zone
    #[arg(long, value_delimiter = ',', default_value = "1", value_name = "LIST")]
    capacities: Vec<usize>,
}

#[derive(Clone)]
struct Zone {
    name: Option<String>,
    size: Option<u16>,
}

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, size) = match text.split_once(['=', ':']) {
            Some((name, size)) => (Some(name), Some(size)),
            None if text.starts_with(|c: char| c.is_ascii_digit()) => (None, Some(text)),
            None => (Some(text), None),
        };
        if name == Some("") {
            return Err("a zone needs a name or a size".into());
        }
        let size = size.map(|size| match size.parse() {
            Ok(size @ 1..) => Ok(size),
            _ => Err(format!(
                "a zone's size is a whole number from 1 up, not {size:?}"
            )),
        });
        Ok(Self {
            name: name.map(str::to_owned),
            size: size.transpose()?,
        })
    }
}

impl Machines {
    /// Each machine, and what to call it.
    pub(super) fn list(&self) -> Result<(Vec<Machine>, Vec<String>)> {
        let (sizes, zone_names) = (self.zone_sizes()?, self.zone_names()?);
        let p = for_each_node("--p", &self.p, &sizes)?;
        let capacities = for_each_node("--capacities", &self.capacities, &sizes)?;
        let places = (0..sizes.len()).flat_map(|zone| (1..=sizes[zone]).map(move |i| (zone, i)));
        let machines = places.enumerate().map(|(index, (zone, number))| {
            let mut machine = Machine::new(p[index]);
            (machine.capacity, machine.zone) = (capacities[index], zone);
            let prefix = zone_names.get(zone).map_or("machine", String::as_str);
            (machine, format!("{prefix}-{number}"))
        });
        Ok(machines.unzip())
    }

    fn zone_names(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for zone in &self.zones {
            let numbered = format!("zone{}", names.len() + 1);
            let name = zone.name.clone().unwrap_or(numbered);
            ensure!(!names.contains(&name), "--zones lists {name:?} twice");
            names.push(name);
        }
        Ok(names)
    }

    fn zone_sizes(&self) -> Result<Vec<usize>> {
        let given = self.zones.iter().filter_map(|zone| zone.size);
        let given: Vec<_> = given.map(usize::from).collect();
        let (zones, total) = (self.zones.len().max(1), given.iter().sum::<usize>());
        match self.nodes.map(usize::from) {
            Some(nodes) if given.is_empty() => {
                ensure!(nodes >= zones, "{zones} zones need at least {zones} nodes");
                Ok((0..zones)
                    .rev()
                    .map(|zone| (nodes + zone) / zones)
                    .collect())
            }
            _ if given.len() < zones => {
                bail!("give every zone a size (east=3), or none of them and --nodes")
            }
            Some(nodes) if nodes != total => bail!("--nodes is {nodes}, but --zones has {total}"),
            _ => Ok(given),
        }
    }
}

fn for_each_node<T: Copy>(flag: &str, values: &[T], zone_sizes: &[usize]) -> Result<Vec<T>> {
    let (nodes, zones) = (zone_sizes.iter().sum(), zone_sizes.len());
    match values.len() {
        1 => Ok(vec![values[0]; nodes]),
        given if given == nodes => Ok(values.to_vec()),
        given if given == zones => {
            let per_zone = values.iter().zip(zone_sizes);
            Ok(per_zone.flat_map(|(&v, &size)| repeat_n(v, size)).collect())
        }
        given => bail!(
            "{flag} has {given} values: give one, one for each node ({nodes}), \
             or one for each zone ({zones})"
        ),
    }
}
