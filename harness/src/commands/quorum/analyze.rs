use std::ops::Range;
use std::path::PathBuf;

use anyhow::Result;
use circlet::plot::ring_svg;
use circlet_quorum::Spec;

use super::analysis::{Analysis, Conditions};
use super::text::{self, count, row};
use crate::cli::{self, Exit};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The quorum system, such as alpha:8x2:7
    spec: Spec,
    #[command(flatten)]
    conditions: Conditions,
    /// Also draw the ring in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<Exit> {
    let spec = &args.spec;
    let analysis = Analysis::new(spec, args.conditions)?;
    if let Some(path) = &args.svg {
        super::write(path, ring_svg(spec)?)?;
    }
    if args.json {
        cli::print_json(&analysis)?;
    } else {
        let (nodes, arcs) = (count(analysis.nodes, "node"), count(analysis.arcs, "arc"));
        let (ring, measures) = (ring(spec), measures(&analysis));
        cli::print(format!("{spec}: {nodes} in {arcs}\n\n{ring}\n\n{measures}"))?;
    }
    Ok(Exit::Valid)
}

fn measures(a: &Analysis) -> String {
    let spec = &a.spec;
    let per_capacity = if spec.capacities().iter().all(|&capacity| capacity == 1) {
        ""
    } else {
        " per unit of capacity"
    };
    text::table(&[
        row![
            "Read quorum",
            text::sizes(spec.read_quorum_sizes()),
            read_rule(spec)
        ],
        row![
            "Write quorum",
            text::sizes(spec.write_quorum_sizes()),
            write_rule(spec)
        ],
        row!["Read capacity", a.read_capacity, "disjoint read quorums"],
        row![
            "Fault tolerance",
            a.fault_tolerance,
            "failures leave a read quorum, at best"
        ],
        row![
            "Read resilience",
            a.read_resilience,
            "failures leave a read quorum, at worst"
        ],
        row![
            "Write resilience",
            a.write_resilience,
            "failures leave a whole write quorum, at worst"
        ],
        row![
            "Resilience",
            a.resilience,
            "failures leave a read quorum and a majority, at worst"
        ],
        row![
            "Read availability",
            text::availability(a.read_availability),
            format!("some read quorum is up, at p = {}", a.p),
        ],
        row![
            "Write availability",
            text::availability(a.write_availability),
            "some whole write quorum is up",
        ],
        row![
            "Load",
            text::load(a.load),
            format!(
                "the busiest node's share{per_capacity}, at read fraction {}",
                a.read_fraction
            ),
        ],
    ])
}

fn read_rule(spec: &Spec) -> String {
    let (family, arcs) = (spec.family(), spec.reading_arcs());
    let mut rule = match arcs {
        1 => return "any one node".into(),
        _ => format!("one node from each of {arcs} arcs"),
    };
    if family.is_aligned() {
        rule += ", all in the same position";
    }
    if family.reads_whole_arcs() {
        rule += ", or a whole arc";
    }
    rule
}

fn write_rule(spec: &Spec) -> String {
    let mut rule = count(spec.writing_arcs(), "whole arc");
    if spec.family().writes_every_arc() && spec.reading_arcs() > 1 {
        rule += " and one node from every other";
        if spec.family().is_aligned() {
            rule += ", all in the same position";
        }
    }
    rule
}

/// The arcs clockwise: down the right side of a loop and up the left.
fn ring(spec: &Spec) -> String {
    const MOST_ROWS: usize = 8;
    let mut right: Vec<_> = spec.arc_seats().map(arc_label).collect();
    if right.len() > 2 * MOST_ROWS {
        let hidden = MOST_ROWS - 1..right.len() + 1 - MOST_ROWS;
        right.splice(hidden, ["⋮".to_owned(), "⋮".to_owned()]);
    }
    let mut left = right.split_off(right.len().div_ceil(2));
    left.reverse();
    left.resize(right.len(), "│".into());

    let widest = left.iter().chain(&right).map(|label| label.chars().count());
    let width = widest.fold(0, usize::max) | 1;
    let (indent, across) = (" ".repeat(2 + width / 2), "─".repeat(width + 3));
    let mut lines = vec![format!("{indent}╭{across}╮")];
    for (left, right) in left.iter().zip(&right) {
        let line = format!("  {left:^width$}    {right:^width$}");
        lines.push(line.trim_end().to_owned());
    }
    lines.push(format!("{indent}╰{across}╯"));
    lines.join("\n")
}

fn arc_label(seats: Range<usize>) -> String {
    if seats.len() > 4 {
        return format!("[n{} .. n{}]", seats.start + 1, seats.end);
    }
    let names: Vec<_> = seats.map(|seat| format!("n{}", seat + 1)).collect();
    format!("[{}]", names.join(" "))
}
