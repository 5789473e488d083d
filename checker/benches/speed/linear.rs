//! Linearizability beside porcupine-rs. Both get parsed histories and all cores.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Instant;

use circlet_checker::{History, Model, Options, Verdict, check};
use porcupine_rs::Operation;

use crate::peer::{Action, Kv, Register, Text, operation};
use crate::{Result, cpu_time};

pub(crate) fn compare(dir: &Path) -> Result {
    println!("histories    files  Circlet wall/CPU ms  porcupine-rs wall/CPU ms  times as fast");
    race(
        "etcd",
        &files(&dir.join("jepsen"), "etcd")?,
        Model::CasRegister,
        etcd,
    )?;
    for name in ["c50-ok", "c50-bad"] {
        race(name, &files(&dir.join("kv"), name)?, Model::Kv, kv)?;
    }
    Ok(())
}

/// The text of each file whose name starts so.
fn files(dir: &Path, start: &str) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path
            .file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with(start))
        {
            texts.push(
                match path.extension().is_some_and(|extension| extension == "gz") {
                    true => std::io::read_to_string(flate2::read::GzDecoder::new(fs::File::open(
                        path,
                    )?))?,
                    false => fs::read_to_string(path)?,
                },
            );
        }
    }
    Ok(texts)
}

fn race<M: porcupine_rs::Model>(
    name: &str,
    texts: &[String],
    model: Model,
    parse: fn(&str) -> Vec<Operation<M>>,
) -> Result {
    let mut options = Options::new(model);
    options.failed_cas_mismatch = true;
    options.limits.threads = std::thread::available_parallelism()?.get();
    let ours = texts
        .iter()
        .map(|text| text.parse())
        .collect::<std::result::Result<Vec<History>, _>>()?;
    let theirs: Vec<_> = texts.iter().map(|text| parse(text)).collect();
    let is_linearizable =
        |history| check(history, &options).is_ok_and(|report| report.valid != Verdict::Invalid);
    let (wall, cpu, verdicts) = best_of_five(|| ours.iter().map(is_linearizable).collect());
    let (peer_wall, peer_cpu, peer_verdicts) = best_of_five(|| {
        theirs
            .iter()
            .map(|ops| porcupine_rs::check_operations(ops))
            .collect()
    });
    assert_eq!(verdicts, peer_verdicts);
    println!(
        "{name:12} {:5}  {wall:10.2} {cpu:8.2}  {peer_wall:15.1} {peer_cpu:8.1}  {:6.0} {:6.0}",
        texts.len(),
        peer_wall / wall,
        peer_cpu / cpu
    );
    Ok(())
}

/// The least wall and processor times, in milliseconds.
fn best_of_five(run: impl Fn() -> Vec<bool>) -> (f64, f64, Vec<bool>) {
    let mut best = (f64::MAX, f64::MAX, Vec::new());
    for _ in 0..5 {
        let (start, cpu_start) = (Instant::now(), cpu_time());
        let verdicts = run();
        best = (
            best.0.min(start.elapsed().as_secs_f64() * 1e3),
            best.1.min((cpu_time() - cpu_start) * 1e3),
            verdicts,
        );
    }
    best
}

/// Lines such as `INFO  jepsen.util - 3 :ok :cas [1 2]`.
fn etcd(text: &str) -> Vec<Operation<Register>> {
    let (mut open, mut ops) = (BTreeMap::new(), Vec::new());
    for (at, line) in text.lines().enumerate() {
        let words: Vec<_> = line
            .split([' ', '\t', '[', ']'])
            .filter(|word| !word.is_empty())
            .collect();
        let [_, _, _, process, kind, f, values @ ..] = &words[..] else {
            continue;
        };
        let action = || match (*f, values[0].parse().ok()) {
            (":read", value) => Action::Read(value),
            (":write", value) => Action::Write(value.unwrap()),
            (_, from) => Action::Cas(from.unwrap(), values[1].parse().unwrap()),
        };
        if *kind == ":invoke" {
            open.insert(*process, (at, action()));
        } else if *kind != ":info" {
            match (*kind, open.remove(process).unwrap()) {
                (":ok", (call, _)) => ops.push(operation((action(), true), call, Some(at))),
                (_, (call, Action::Cas(from, _))) => {
                    ops.push(operation((Action::Mismatch(from), true), call, Some(at)))
                }
                _ => {}
            }
        }
    }
    let updates = open
        .into_values()
        .filter(|(_, action)| !matches!(action, Action::Read(_)));
    ops.extend(updates.map(|(call, action)| operation((action, false), call, None)));
    ops
}

/// Lines such as `{:process 3, :type :ok, :f :get, :key "1", :value "x 3 0 y"}`.
fn kv(text: &str) -> Vec<Operation<Kv>> {
    let (mut open, mut ops) = (BTreeMap::new(), Vec::new());
    for (at, line) in text.lines().enumerate() {
        let values = line
            .trim_matches(['{', '}'])
            .split(", ")
            .filter_map(|field| Some(field.split_once(' ')?.1.trim_matches('"')));
        let [process, kind, f, key, value] = values.collect::<Vec<_>>()[..] else {
            continue;
        };
        let op = match (kind, f) {
            (":invoke", _) => {
                open.insert(process, at);
                continue;
            }
            (_, ":get") => Text::Get,
            (_, ":put") => Text::Put,
            _ => Text::Append,
        };
        ops.push(operation(
            (key.into(), op(value.into())),
            open[process],
            Some(at),
        ));
    }
    ops
}
