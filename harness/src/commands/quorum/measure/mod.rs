//! `circlet quorum measure`: the availability that the protocols reach, beside the formulas.

mod spot_checks;
mod study;

use std::path::{Path, PathBuf};

use anyhow::Result;
use circlet::plot::{Axis, Chart, Scale, Series, Shape};
use circlet_checker::Verdict;
use circlet_node::Protocol;
use circlet_quorum::{Probability, Ring, Spec};
use serde::Serialize;

use self::spot_checks::SpotCheck;
use self::study::{Onset, Point};
use super::text::{self, row};
use crate::cli::{self, Exit};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The quorum system
    spec: Spec,
    /// The probabilities that a node is up, for the table
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "0.5,0.6,0.7,0.8,0.9,0.99"
    )]
    p: Vec<Probability>,
    /// How many orders of failure to simulate
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u64).range(2..=1_000_000))]
    trials: u64,
    /// The seed of the first trial
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Repeat this many of the outages on real processes; 8 covers each kind once
    #[arg(long, value_name = "N", default_value_t = 0)]
    spot_checks: usize,
    /// Where the spot checks' run folders go
    #[arg(long, value_name = "DIR", default_value = "store")]
    store: PathBuf,
    /// Also write the curves here, as a CSV file and SVG plots
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the results as one JSON value
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Measurement<'a> {
    spec: &'a Spec,
    trials: u64,
    seed: u64,
    valid: Verdict,
    problems: Vec<String>,
    points: Vec<Point>,
    spot_checks: Vec<SpotCheck>,
}

pub(super) fn run(args: &Args) -> Result<Exit> {
    let ring = Ring::new(args.spec.clone()).map_err(cli::usage)?;
    if let Some(dir) = &args.out {
        super::create_dir(dir)?;
    }
    let trials = study::run_trials(&ring, args.seed, args.trials);
    let points = |ps: &[Probability]| -> Vec<_> {
        let pairs = Onset::BOTH
            .iter()
            .flat_map(|onset| ps.iter().map(|p| (*onset, *p)));
        pairs
            .map(|(onset, p)| Point::new(&ring, &trials, onset, p))
            .collect()
    };
    if let Some(dir) = &args.out {
        let percents = (0..=100).map(|percent| Probability::new(f64::from(percent) / 100.0));
        write_files(
            dir,
            &args.spec,
            &points(&percents.collect::<Result<Vec<_>, _>>()?),
        )?;
    }
    let spot_checks = match args.spot_checks {
        0 => Vec::new(),
        count => spot_checks::run(&args.spec, &trials, count, &args.store)?,
    };

    let mut problems: Vec<_> = trials
        .iter()
        .flat_map(|trial| trial.problems.clone())
        .collect();
    let mut valid = if problems.is_empty() {
        Verdict::Valid
    } else {
        Verdict::Invalid
    };
    for check in &spot_checks {
        let mut note = |verdict, problem: &str| {
            valid = valid.max(verdict);
            problems.push(format!("{}: {problem}", check.dir));
        };
        if check.protocol == Protocol::Fenced && check.valid != Verdict::Valid {
            note(check.valid, &format!("the history is {}", check.valid));
        }
        if check.real_writes != check.simulated_writes {
            note(
                Verdict::Unknown,
                "the real run disagrees with the simulator",
            );
        }
        for problem in &check.problems {
            note(Verdict::Unknown, problem);
        }
    }
    let measurement = Measurement {
        spec: &args.spec,
        trials: args.trials,
        seed: args.seed,
        valid,
        problems,
        points: points(&args.p),
        spot_checks,
    };
    if args.json {
        cli::print_json(&measurement)?;
    } else {
        cli::print(measurement.to_text())?;
    }
    Ok(match valid {
        Verdict::Valid => Exit::Valid,
        Verdict::Unknown => Exit::Unknown,
        Verdict::Invalid => Exit::Invalid,
    })
}

impl Measurement<'_> {
    fn to_text(&self) -> String {
        let errors = self.points.iter().map(|point| point.standard_error);
        let mut parts = vec![format!(
            "{}: {} simulated trials. Standard errors of availabilities are at most {:.4}.",
            self.spec,
            self.trials,
            errors.fold(0.0, f64::max)
        )];
        parts
            .extend(Onset::BOTH.map(|onset| format!("Nodes fail {onset}:\n{}", self.table(onset))));
        if !self.spot_checks.is_empty() {
            parts.push(format!("On real processes:\n{}", self.spot_table()));
        }
        parts.extend(
            self.problems
                .iter()
                .map(|problem| format!("Problem: {problem}")),
        );
        parts.join("\n\n")
    }

    fn table(&self, onset: Onset) -> String {
        let mut rows = vec![
            row![
                "",
                "paper's",
                "whole",
                "fenced",
                "",
                "",
                "published",
                "",
                ""
            ],
            row![
                "p", "formula", "quorum", "reads", "writes", "invalid", "reads", "writes",
                "invalid"
            ],
        ];
        for at in self.points.iter().filter(|point| point.onset == onset) {
            let figures = [
                at.formula,
                at.whole_write_quorum,
                at.fenced_reads,
                at.fenced_writes,
                at.fenced_invalid,
                at.published_reads,
                at.published_writes,
                at.published_invalid,
            ];
            rows.push(
                [
                    row![at.p],
                    figures.map(|figure| format!("{figure:.4}")).into(),
                ]
                .concat(),
            );
        }
        text::table(&rows)
    }

    fn spot_table(&self) -> String {
        let writes = |go_on| if go_on { "writes" } else { "stops" };
        let mut rows = vec![row![
            "protocol",
            "dead",
            "onset",
            "simulated",
            "real",
            "history"
        ]];
        rows.extend(self.spot_checks.iter().map(|check| {
            row![
                check.protocol,
                check.dead.len(),
                check.onset,
                writes(check.simulated_writes),
                writes(check.real_writes),
                check.valid,
            ]
        }));
        text::table(&rows)
    }
}

/// A curve's label, whether it is dashed, and its height.
type Curve = (&'static str, bool, fn(&Point) -> f64);

const READS: &[Curve] = &[
    ("fenced", false, |at| at.fenced_reads),
    ("published", false, |at| at.published_reads),
    ("the paper's formula", true, |at| at.formula),
    ("published: share of runs that are invalid", true, |at| {
        at.published_invalid
    }),
];

const WRITES: &[Curve] = &[
    ("fenced", false, |at| at.fenced_writes),
    ("published", false, |at| at.published_writes),
    READS[2],
    READS[3],
    ("classic: a whole write quorum is up", true, |at| {
        at.whole_write_quorum
    }),
];

fn write_files(dir: &Path, spec: &Spec, points: &[Point]) -> Result<()> {
    super::write(&dir.join("measured.csv"), text::csv(points)?)?;
    for onset in Onset::BOTH {
        for (kind, curves) in [("read", READS), ("write", WRITES)] {
            let series = curves
                .iter()
                .enumerate()
                .map(|(style, (label, dashed, y))| {
                    let points = points.iter().filter(|at| at.onset == onset);
                    Series {
                        label: label.to_string(),
                        points: points.map(|at| (at.p.get(), y(at))).collect(),
                        style,
                        shape: if *dashed { Shape::Dashed } else { Shape::Line },
                    }
                });
            let chart = Chart {
                title: format!("{spec}: {kind}s when nodes fail {onset}"),
                x: Axis::new("probability that a node is up", Scale::Linear),
                y: Axis::new(format!("{kind} availability"), Scale::Linear),
                series: series.collect(),
                ..Chart::default()
            };
            let name = format!("{kind}s-{onset}.svg").replace(' ', "-");
            super::write(&dir.join(name), chart.svg()?)?;
        }
    }
    Ok(())
}
