//! Results for people: the summary of one run, and the table and the chart of several.

use std::fmt;

use anyhow::Result;
use circlet_folder::Percentiles;
use circlet_report::plot::{Axis, Chart, Scale, Series, Shape};

use super::Results;
use super::tally::Latency;

impl Results {
    fn label(&self) -> String {
        let detail = self.settings.get("quorum").or(self.settings.get("version"));
        detail.map_or(self.system.into(), |detail| {
            format!("{} {detail}", self.system)
        })
    }

    fn load(&self) -> String {
        let clients = match self.concurrency {
            1 => "1 client".into(),
            count => format!("{count} clients"),
        };
        self.rate
            .map_or(clients.clone(), |rate| format!("{clients} at {rate}/s"))
    }

    fn kinds(&self) -> [(&'static str, Latency); 2] {
        [("read", self.totals.read), ("write", self.totals.write)]
    }
}

fn ms(microseconds: u64) -> String {
    format!("{:.3}", microseconds as f64 / 1e3)
}

fn or_dash(figure: Option<String>) -> String {
    figure.unwrap_or_else(|| "-".into())
}

fn percent(share: Option<f64>) -> String {
    or_dash(share.map(|share| format!("{:.1}%", share * 100.0)))
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = &self.totals;
        writeln!(f, "{}, {}", self.label(), self.load())?;
        let (rate, errors, views) = (totals.ops_per_s, totals.error_count, self.view_changes);
        writeln!(f, "{rate:.0} ops/s, {errors} errors, {views} view changes")?;
        for (error, count) in &totals.errors {
            writeln!(f, "  {count} x {error}")?;
        }
        if totals.unstarted_count > 0 {
            let count = totals.unstarted_count;
            writeln!(
                f,
                "{count} operations were due and never began: the rate was not kept"
            )?;
        }
        if totals.ok_count > 0 {
            let (least, most) = (totals.least_ops_of_a_client, totals.most_ops_of_a_client);
            writeln!(f, "each client finished from {least} to {most} operations")?;
            writeln!(
                f,
                "\nms        count       p50       p90       p99     p99.9       max     stall"
            )?;
        }
        for (kind, latency) in self.kinds() {
            if let Some(stall_us) = latency.longest_stall_us {
                let it = latency.percentiles;
                write!(f, "{kind:5} {:9}", it.count)?;
                for figure in [
                    it.p50_us, it.p90_us, it.p99_us, it.p999_us, it.max_us, stall_us,
                ] {
                    write!(f, " {:>9}", ms(figure))?;
                }
                writeln!(f)?;
            }
        }
        if let Some(it) = totals.notice {
            let (count, p50, p99) = (it.count, ms(it.p50_us), ms(it.p99_us));
            writeln!(f, "{count} notices to watchers: p50 {p50} ms, p99 {p99} ms")?;
        }
        writeln!(f, "\n              CPU   peak MB     reads")?;
        for it in &self.nodes {
            let memory = or_dash(
                it.peak_memory_bytes
                    .map(|bytes| format!("{:.1}", bytes as f64 / 1e6)),
            );
            let (node, cpu, reads) = (it.node.to_string(), percent(it.cpu), percent(it.read_share));
            writeln!(f, "{node:7} {cpu:>9} {memory:>9} {reads:>9}")?;
        }
        writeln!(f, "clients {:>9}", percent(self.generator_cpu))?;
        if let Some(reads) = self.reads_per_busiest_cpu_s {
            writeln!(
                f,
                "{reads:.0} reads for each CPU-second of the busiest node"
            )?;
        }
        write!(f, "\n{}/report.html", self.dir)
    }
}

/// One line for each run.
pub fn table(runs: &[Results]) -> String {
    let heading = [
        "",
        "",
        "ops/s",
        "errors",
        "read p50",
        "read p99",
        "write p50",
        "write p99",
    ];
    let rows = runs.iter().map(|run| {
        let totals = &run.totals;
        let cell = |it: Percentiles, figure| or_dash((it.count > 0).then(|| ms(figure) + " ms"));
        let (read, write) = (totals.read.percentiles, totals.write.percentiles);
        [
            run.label(),
            run.load(),
            format!("{:.0}", totals.ops_per_s),
            totals.error_count.to_string(),
            cell(read, read.p50_us),
            cell(read, read.p99_us),
            cell(write, write.p50_us),
            cell(write, write.p99_us),
        ]
    });
    let rows: Vec<_> = [heading.map(String::from)]
        .into_iter()
        .chain(rows)
        .collect();
    let line = |row: &[String; 8]| {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let width = rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
            match column {
                0 => format!("{cell:width$}"),
                _ => format!("  {cell:>width$}"),
            }
        });
        cells.collect::<String>()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// An SVG of latency against throughput, with a line for each system's reads and for its writes.
pub fn chart(runs: &[Results]) -> Result<String> {
    let mut series = Vec::new();
    for (style, runs) in runs.chunk_by(|a, b| a.label() == b.label()).enumerate() {
        for (kind, shape) in [Shape::Line, Shape::Dashed].into_iter().enumerate() {
            let points = runs.iter().filter_map(|run| {
                let latency = run.kinds()[kind].1.percentiles;
                (latency.count > 0).then_some((run.totals.ops_per_s, latency.p99_us as f64 / 1e3))
            });
            series.push(Series {
                label: format!("{}, {}s", runs[0].label(), runs[0].kinds()[kind].0),
                points: points.collect(),
                style,
                shape,
            });
        }
    }
    series.retain(|series| !series.points.is_empty());
    let chart = Chart {
        title: "Latency against throughput".into(),
        x: Axis::new("operations a second", Scale::Log),
        y: Axis::new("99th percentile, ms", Scale::Log),
        series,
        ..Chart::default()
    };
    chart.svg()
}
