//! Counts the operations that end after the warm-up, and writes their histograms.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs::File;
use std::io::BufWriter;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use circlet_folder::{Folder, LatencyLog, Percentiles};
use hdrhistogram::Histogram;
use serde::Serialize;
use tokio::time::Instant;

const MOST_KINDS_OF_ERROR: usize = 16;
/// With more than one failure in so many reads, or writes, the figures are not those of the mix.
const OPS_PER_FAILURE: u64 = 10;

pub(super) struct Tally {
    window: Range<Instant>,
    log: LatencyLog<BufWriter<File>>,
    /// The successes of each client within the window.
    successes: Vec<u64>,
    /// For reads and then writes: the last success, and the longest time without one.
    stalls: [(Instant, Duration); 2],
    errors: BTreeMap<String, u64>,
    /// Of reads, and of writes.
    failures: [u64; 2],
    pub(super) unstarted: u64,
}

/// The figures of reads, or of writes.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Latency {
    #[serde(flatten)]
    pub(super) percentiles: Percentiles,
    /// The longest time in which none succeeded.
    pub(super) longest_stall_us: Option<u64>,
    pub(super) error_count: u64,
}

/// What the clients saw.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Totals {
    pub(super) ops_per_s: f64,
    pub(super) ok_count: u64,
    pub(super) error_count: u64,
    pub(super) errors: BTreeMap<String, u64>,
    /// Operations of an open loop that were due, and for which no client became free.
    pub(super) unstarted_count: u64,
    pub(super) read: Latency,
    pub(super) write: Latency,
    /// From a write to each watcher of its key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) notice: Option<Percentiles>,
    pub(super) least_ops_of_a_client: u64,
    pub(super) most_ops_of_a_client: u64,
}

impl Totals {
    pub(super) fn doubt(&self) -> Option<String> {
        let kinds = [("reads", self.read), ("writes", self.write)];
        kinds.into_iter().find_map(|(kind, it)| {
            let (failed, all) = (it.error_count, it.error_count + it.percentiles.count);
            (failed * OPS_PER_FAILURE > all).then(|| {
                format!("{failed} of {all} {kind} failed, so the figures do not measure the mix")
            })
        })
    }
}

impl Tally {
    pub(super) fn new(dir: &Path, window: Range<Instant>, clients: usize) -> Result<Self> {
        let path = dir.join("latency.hlog");
        let file =
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        let wall_start = SystemTime::now() + (window.start - Instant::now());
        Ok(Self {
            log: LatencyLog::new(BufWriter::new(file), wall_start)?,
            successes: vec![0; clients],
            stalls: [(window.start, Duration::ZERO); 2],
            errors: BTreeMap::new(),
            failures: [0; 2],
            unstarted: 0,
            window,
        })
    }

    /// One that ends after the window adds nothing to the throughput, but its latency counts.
    pub(super) fn succeed(
        &mut self,
        client: usize,
        is_read: bool,
        due: Instant,
        now: Instant,
    ) -> Result<()> {
        if now < self.window.start {
            return Ok(());
        }
        self.successes[client] += u64::from(now < self.window.end);
        let time = now.min(self.window.end - Duration::from_nanos(1));
        let (last, longest) = &mut self.stalls[usize::from(!is_read)];
        *longest = (time - std::mem::replace(last, time)).max(*longest);
        let latency_ns = (now - due).as_nanos() as u64;
        self.log
            .record(time - self.window.start, is_read, latency_ns)
    }

    pub(super) fn fail(&mut self, is_read: bool, mut error: String, now: Instant) {
        if self.errors.len() >= MOST_KINDS_OF_ERROR && !self.errors.contains_key(&error) {
            error = "others".into();
        }
        if now >= self.window.start {
            *self.errors.entry(error).or_default() += 1;
            self.failures[usize::from(!is_read)] += 1;
        }
    }

    pub(super) fn finish(self, folder: &Folder) -> Result<Totals> {
        let histograms = self.log.into_histograms()?;
        for (name, histogram) in ["read.hgrm", "write.hgrm"].into_iter().zip(&histograms) {
            folder.write(name, &distribution(histogram)?)?;
        }
        let [read, write] = [0, 1].map(|kind| {
            let (histogram, (last, longest)) = (&histograms[kind], self.stalls[kind]);
            let longest = longest.max(self.window.end - last);
            Latency {
                percentiles: Percentiles::of(histogram),
                longest_stall_us: (!histogram.is_empty()).then_some(longest.as_micros() as u64),
                error_count: self.failures[kind],
            }
        });
        let ok_count = self.successes.iter().sum();
        Ok(Totals {
            ops_per_s: ok_count as f64 / (self.window.end - self.window.start).as_secs_f64(),
            ok_count,
            error_count: self.errors.values().sum(),
            errors: self.errors,
            unstarted_count: self.unstarted,
            read,
            write,
            notice: None,
            least_ops_of_a_client: self.successes.iter().copied().min().unwrap_or(0),
            most_ops_of_a_client: self.successes.iter().copied().max().unwrap_or(0),
        })
    }
}

/// HdrHistogram's percentile distribution, in milliseconds.
fn distribution(histogram_ns: &Histogram<u64>) -> Result<String> {
    let mut text = String::from("       Value     Percentile TotalCount 1/(1-Percentile)\n\n");
    let mut total = 0;
    for step in histogram_ns.iter_quantiles(5) {
        total += step.count_since_last_iteration();
        let (value, quantile) = (
            step.value_iterated_to() as f64 / 1e6,
            step.quantile_iterated_to(),
        );
        write!(text, "{value:12.3} {quantile:.12} {total:10}")?;
        if quantile < 1.0 {
            write!(text, " {:14.2}", 1.0 / (1.0 - quantile))?;
        }
        text.push('\n');
    }
    let (mean, deviation) = (histogram_ns.mean() / 1e6, histogram_ns.stdev() / 1e6);
    writeln!(
        text,
        "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]"
    )?;
    let max = histogram_ns.max() as f64 / 1e6;
    writeln!(text, "#[Max     = {max:12.3}, Total count    = {total:12}]")?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_window_counts_and_a_straggler_keeps_its_latency() {
        let store = tempfile::tempdir().unwrap();
        let folder = Folder::create(store.path(), "bench").unwrap();
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut tally = Tally::new(folder.path(), at(1000)..at(3000), 2).unwrap();
        tally.fail(true, "early".into(), at(900));
        tally.fail(false, "late".into(), at(1100));
        for (client, due, end) in [(0, 0, 999), (0, 999, 1200), (0, 1200, 2500), (1, 0, 4000)] {
            tally.succeed(client, true, at(due), at(end)).unwrap();
        }
        let totals = tally.finish(&folder).unwrap();
        assert_eq!((totals.ops_per_s, totals.error_count), (1.0, 1));
        assert_eq!(
            (totals.least_ops_of_a_client, totals.most_ops_of_a_client),
            (0, 2)
        );
        assert_eq!(totals.read.percentiles.max_us / 100_000, 40);
        assert_eq!(totals.read.longest_stall_us, Some(1_300_000));
        assert_eq!(totals.write.longest_stall_us, None);
        assert!(totals.doubt().unwrap().starts_with("1 of 1 writes failed"));
        let text = std::fs::read_to_string(folder.path().join("read.hgrm")).unwrap();
        assert!(text.contains(" 1.000000000000          3\n"), "{text}");
    }
}
