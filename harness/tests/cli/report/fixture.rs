//! Runs' folders with known contents.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Serializer, V2Serializer};
use serde_json::{Value, json};

use super::circlet;

pub(super) const MS: u64 = 1_000_000;
/// It closes every context that a page has, and sets `window.injected` if it is ever markup.
pub(super) const MARKUP: &str =
    "</script></text></svg></pre><!--\"'><img src=x onerror=injected=1>&lt;\u{1}";

/// Ten seconds of list-append on three nodes, the last of which is cut off from 3 s to 6 s. No write
/// succeeds from 3 s to 5 s.
pub(super) struct Story {
    pub(super) ops: u64,
    /// Whether a read at 4 s misses a write at 2 s.
    pub(super) has_anomaly: bool,
    pub(super) all_fail: bool,
    /// A key, an error, a line of a log and a word of the command.
    pub(super) text: &'static str,
}

pub(super) const USUAL: Story = Story {
    ops: 1000,
    has_anomaly: false,
    all_fail: false,
    text: "plain",
};

impl Story {
    pub(super) fn write(&self, store: &Path, name: &str) -> PathBuf {
        let dir = store.join("runs").join(name);
        fs::create_dir_all(&dir).unwrap();
        self.write_history(&dir);
        let put = |name, value: Value| fs::write(dir.join(name), value.to_string()).unwrap();
        put(
            "test.json",
            json!({
                "version": 1, "system": "circlet", "workload": "list-append", "command": format!("circlet run {}", self.text),
                "settings": {"quorum": "majority:3"}, "ring": [["n1"], ["n2"], ["n3"]], "nemesis": ["partition"],
            }),
        );
        let state =
            |node, ms: u64, state| json!({"time_ns": ms * MS, "node": node, "state": state});
        let view = |ms: u64, epoch, members: &[&str]| json!({"time_ns": ms * MS, "node": "n1", "epoch": epoch, "members": members});
        let fault = |fault, from: u64, to: u64| json!({"fault": fault, "start_ns": from * MS, "end_ns": to * MS, "took_effect": true, "notes": [self.text]});
        put(
            "timeline.json",
            json!({
                "version": 1, "workload_start_ns": 0, "workload_end_ns": 10_000 * MS, "unstarted": 0,
                "faults": [
                    fault(json!({"kind": "partition", "cut": [["n1", "n2"], ["n3"]]}), 3000, 6000),
                    fault(json!({"kind": "pause", "nodes": ["n2"]}), 8000, 8500),
                ],
                "states": [state("n1", 0, "up"), state("n2", 0, "up"), state("n3", 0, "up"), state("n2", 8000, "paused"), state("n2", 8500, "up")],
                "views": [view(0, 1, &["n1", "n2", "n3"]), view(5000, 2, &["n1", "n2"]), view(6500, 3, &["n1", "n2", "n3"])],
            }),
        );
        let check: Value = serde_json::from_slice(
            &circlet(&["check", "--json"], &dir.join("history.jsonl")).stdout,
        )
        .unwrap();
        put(
            "results.json",
            json!({"version": 1, "valid": check["valid"], "check": check}),
        );
        fs::write(dir.join("n1.log"), format!("a log says {}\n", self.text)).unwrap();
        dir
    }

    fn write_history(&self, dir: &Path) {
        let step = 10_000 * MS / self.ops;
        // Each is a process, a start, a length, an outcome and a transaction.
        let mut ops = Vec::new();
        for n in 0..self.ops {
            let (start, key) = (n * step, n / 2);
            let is_refused = |n: u64| self.all_fail || (3000 * MS..5000 * MS).contains(&(n * step));
            let (outcome, value) = match n % 2 {
                0 => (
                    if is_refused(n) { "fail" } else { "ok" },
                    format!(r#"[["append",{key},1]]"#),
                ),
                _ if self.all_fail => ("fail", format!(r#"[["r",{key},null]]"#)),
                _ => (
                    "ok",
                    format!(
                        r#"[["r",{key},[{}]]]"#,
                        if is_refused(n - 1) { "" } else { "1" }
                    ),
                ),
            };
            ops.push((
                n % 6,
                start,
                step / 10 + n * 7919 % (step / 2),
                outcome,
                value,
            ));
        }
        if !self.all_fail {
            let key = json!(self.text);
            let seen = if self.has_anomaly { "" } else { "1" };
            ops.push((
                6,
                2000 * MS + 1,
                30 * MS,
                "ok",
                format!(r#"[["append",{key},1]]"#),
            ));
            ops.push((
                8,
                4000 * MS + 1,
                20 * MS,
                "ok",
                format!(r#"[["r",{key},[{seen}]]]"#),
            ));
            ops.push((
                6,
                9000 * MS + 1,
                777 * MS,
                "ok",
                format!(r#"[["r",{key},[1]],["r","outlier",[]]]"#),
            ));
            ops.push((
                7,
                7000 * MS + 1,
                1000 * MS,
                "info",
                r#"[["append","lost",1]]"#.into(),
            ));
        }
        let mut records: Vec<_> = ops
            .iter()
            .flat_map(|op| [(op.1, "invoke", op), (op.1 + op.2, op.3, op)])
            .collect();
        records.sort_by_key(|record| record.0);
        let mut out = BufWriter::new(File::create(dir.join("history.jsonl")).unwrap());
        let error = format!(r#","error":{}"#, json!(format!("refused: {}", self.text)));
        for (index, (time, kind, (process, _, _, _, value))) in records.into_iter().enumerate() {
            let (node, error) = (
                process % 3 + 1,
                if matches!(kind, "fail" | "info") {
                    &*error
                } else {
                    ""
                },
            );
            writeln!(out, r#"{{"index":{index},"time":{time},"process":{process},"type":"{kind}","f":"txn","value":{value},"node":"n{node}"{error}}}"#).unwrap();
        }
        out.flush().unwrap();
    }
}

/// A benchmark's folder, which has no history and no check: for 5 s, 100 reads a second take this
/// long, and 100 writes twice as long.
pub(super) fn benchmark(store: &Path, name: &str, system: &str, ms: u64) -> PathBuf {
    let dir = store.join("benchmarks").join(name);
    fs::create_dir_all(&dir).unwrap();
    fs::write(
        dir.join("test.json"),
        json!({"version": 1, "system": system}).to_string(),
    )
    .unwrap();
    fs::write(
        dir.join("results.json"),
        json!({"ops_per_s": 200.0, "error_count": 0, "read": {"p99_us": ms * 1000}}).to_string(),
    )
    .unwrap();
    let mut log = String::new();
    for (tag, ms) in [("read", ms), ("write", 2 * ms)] {
        let (mut histogram, mut bytes) = (Histogram::<u64>::new(3).unwrap(), Vec::new());
        histogram.record_n(ms * MS, 100).unwrap();
        V2Serializer::new()
            .serialize(&histogram, &mut bytes)
            .unwrap();
        let encoded = base64::engine::general_purpose::STANDARD.encode(bytes);
        log.extend(
            (0..5).map(|second| format!("Tag={tag},{second}.000,1.000,{ms}.000,{encoded}\n")),
        );
    }
    fs::write(dir.join("latency.hlog"), log).unwrap();
    dir
}
