use std::path::{Path, PathBuf};

use anyhow::Result;
use circlet::plot::{Axis, Chart, Scale, Series, Shape};
use circlet_quorum::{Family, Probability, Spec};
use serde::Serialize;

use super::analysis::{Analysis, Conditions};
use super::text::{self, csv, row};
use crate::cli::{self, Exit};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The quorum systems
    #[arg(required = true, value_name = "SPEC")]
    specs: Vec<Spec>,
    #[command(flatten)]
    conditions: Conditions,
    /// Also write the table and the curves here, as CSV files and SVG plots
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the table as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print a JSON array with an object for each system
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<Exit> {
    let analyses = args
        .specs
        .iter()
        .map(|spec| Analysis::new(spec, args.conditions));
    let analyses = analyses.collect::<Result<Vec<_>>>()?;
    if let Some(dir) = &args.out {
        write_files(dir, &analyses)?;
    }
    if args.json {
        cli::print_json(&analyses)?;
    } else if args.csv {
        cli::print(csv(&analyses)?.trim_end())?;
    } else {
        let Conditions { p, read_fraction } = args.conditions;
        cli::print(format!(
            "{}\n\nAvailability is at p = {p}, and load at read fraction {read_fraction}.\n\
             Under the paper's rule, writes are as available as reads.",
            table(&analyses)
        ))?;
    }
    Ok(Exit::Valid)
}

fn table(analyses: &[Analysis]) -> String {
    let mut rows = vec![
        row![
            "",
            "",
            "read",
            "write",
            "read",
            "fault",
            "",
            "",
            "read",
            "whole-write"
        ],
        row![
            "spec",
            "nodes",
            "quorum",
            "quorum",
            "capacity",
            "tolerance",
            "resilience",
            "load",
            "availability",
            "availability",
        ],
    ];
    rows.extend(analyses.iter().map(|a| {
        row![
            a.spec,
            a.nodes,
            text::sizes(a.spec.read_quorum_sizes()),
            text::sizes(a.spec.write_quorum_sizes()),
            a.read_capacity,
            a.fault_tolerance,
            a.resilience,
            text::load(a.load),
            text::availability(a.read_availability),
            text::availability(a.write_availability),
        ]
    }));
    text::table(&rows)
}

#[derive(Serialize)]
struct AvailabilityPoint<'a> {
    spec: &'a Spec,
    p: Probability,
    read_availability: f64,
    write_availability: f64,
}

#[derive(Serialize)]
struct LoadPoint<'a> {
    spec: &'a Spec,
    read_fraction: Probability,
    load: f64,
}

/// One system's measures at every hundredth of `p` and of the read fraction.
struct Curves<'a> {
    spec: &'a Spec,
    availability: Vec<AvailabilityPoint<'a>>,
    load: Vec<LoadPoint<'a>>,
}

impl<'a> Curves<'a> {
    fn new(spec: &'a Spec) -> Result<Self> {
        let (mut availability, mut load) = (Vec::new(), Vec::new());
        for percent in 0..=100 {
            let x = Probability::new(f64::from(percent) / 100.0)?;
            availability.push(AvailabilityPoint {
                spec,
                p: x,
                read_availability: spec.read_availability(x),
                write_availability: spec.write_availability(x),
            });
            load.push(LoadPoint {
                spec,
                read_fraction: x,
                load: spec.load(x)?,
            });
        }
        Ok(Self {
            spec,
            availability,
            load,
        })
    }

    fn over_p(&self, y: impl Fn(&AvailabilityPoint) -> f64) -> Vec<(f64, f64)> {
        self.availability
            .iter()
            .map(|at| (at.p.get(), y(at)))
            .collect()
    }
}

fn write_files(dir: &Path, analyses: &[Analysis]) -> Result<()> {
    super::create_dir(dir)?;
    let curves = analyses.iter().map(|a| Curves::new(&a.spec));
    let curves = curves.collect::<Result<Vec<_>>>()?;
    let tables = [
        ("summary.csv", csv(analyses)?),
        (
            "availability.csv",
            csv(curves.iter().flat_map(|c| &c.availability))?,
        ),
        ("load.csv", csv(curves.iter().flat_map(|c| &c.load))?),
    ];
    for (name, table) in tables {
        super::write(&dir.join(name), table)?;
    }
    for (name, chart) in charts(&curves) {
        super::write(&dir.join(name), chart.svg()?)?;
    }
    Ok(())
}

fn charts(curves: &[Curves]) -> [(&'static str, Chart); 4] {
    const P: &str = "probability that a node is up";
    /// Below this, one minus an availability is mostly rounding error.
    const LEAST_DOWNTIME: f64 = 1e-12;

    let chart = |title: &str, x: &str, y: &str, points: fn(&Curves) -> Vec<(f64, f64)>| {
        let series = curves.iter().enumerate().map(|(style, curves)| Series {
            label: curves.spec.to_string(),
            points: points(curves),
            style,
            shape: Shape::Line,
        });
        Chart {
            title: title.into(),
            x: Axis::new(x, Scale::Linear),
            y: Axis::new(y, Scale::Linear),
            series: series.collect(),
            ..Chart::default()
        }
    };
    let reads = chart("Read availability", P, "a read quorum is up", |c| {
        c.over_p(|at| at.read_availability)
    });
    let mut downtime = chart("Read unavailability", P, "no read quorum is up", |c| {
        let mut points = c.over_p(|at| 1.0 - at.read_availability);
        points.retain(|&(_, downtime)| downtime >= LEAST_DOWNTIME);
        points
    });
    downtime.y.scale = Scale::Log;
    let load = chart(
        "Optimal load",
        "read fraction",
        "the busiest node's share",
        |c| {
            c.load
                .iter()
                .map(|at| (at.read_fraction.get(), at.load))
                .collect()
        },
    );

    let mut writes = chart("Write availability", P, "a write can commit", |c| {
        c.over_p(|at| at.write_availability)
    });
    writes
        .series
        .iter_mut()
        .for_each(|series| series.label += ", whole quorum");
    // Figure 5 gives the paper's rule to the circular systems alone.
    for (style, curves) in curves.iter().enumerate() {
        if matches!(curves.spec.family(), Family::Alpha | Family::Beta) {
            writes.series.push(Series {
                label: format!("{}, the paper's rule", curves.spec),
                points: curves.over_p(|at| at.read_availability),
                style,
                shape: Shape::Dashed,
            });
        }
    }
    [
        ("read-availability.svg", reads),
        ("write-availability.svg", writes),
        ("read-unavailability.svg", downtime),
        ("load.svg", load),
    ]
}
