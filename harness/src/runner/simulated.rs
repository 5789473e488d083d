//! The folder of a simulated run, which is that of a real one with a trace beside it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use circlet_checker::{Kind, Process, Record};
use circlet_nemesis::{Node, Ring};
use circlet_quorum::NodeSet;
use circlet_sim::{Event, Failure, Outcome, Plan};
use circlet_workloads::Operation;

use super::folder::{Folder, VERSION};
use super::recorder::{Counts, Timed, write_history};
use super::{
    Description, Inflicted, NodeState, Problem, ProblemKind, Results, StateChange, Timeline,
    ViewChange,
};
use crate::systems::View;

/// Saves a plan's run in `store`. `outcome` comes from [`Plan::trace`], and `command` repeats it.
pub fn save_simulated(
    store: &Path,
    plan: &Plan,
    outcome: &Outcome,
    command: &str,
) -> Result<Results> {
    let folder = Folder::create(store, &format!("sim-{}", plan.workload()))?;
    let started = SystemTime::now();
    let timeline = timeline(plan, outcome);
    folder.publish(&description(plan, &timeline, command, started))?;
    folder.write("trace.txt", &outcome.trace)?;

    let mut counts = Counts::default();
    let mut open = BTreeMap::new();
    let mut timed = |record: &Record| {
        let Process::Client(process) = record.process else {
            return None;
        };
        counts.add(record.kind);
        let invoked = open.insert(process, record.time);
        let is_read = Operation::only_reads(&record.f, &record.value);
        invoked
            .filter(|_| record.kind == Kind::Ok)
            .map(|since_ns| Timed { is_read, since_ns })
    };
    let entries = outcome
        .records
        .iter()
        .map(|record| (record.clone(), timed(record)));
    let latency = write_history(folder.path(), started, entries)?;

    let problem = outcome.failure.as_ref().and_then(|failure| {
        let kind = match failure {
            Failure::History(_) => return None,
            Failure::NoRecovery(_) => ProblemKind::NoRecovery,
            Failure::Panic(_) => ProblemKind::NodeDied,
            _ => ProblemKind::BrokenInvariant,
        };
        Some(Problem {
            kind,
            text: failure.to_string(),
        })
    });
    let results = Results::new(
        outcome.check.clone(),
        Vec::from_iter(problem),
        counts,
        &timeline,
        latency,
    )
    .of(plan.seed(), folder.path(), command);
    folder.finish(&results, &timeline)?;
    Ok(results)
}

fn nodes(set: NodeSet) -> Vec<Node> {
    set.iter().map(|id| Node::new(id.get())).collect()
}

fn description(
    plan: &Plan,
    timeline: &Timeline,
    command: &str,
    started: SystemTime,
) -> Description {
    let settings = [
        ("quorum", plan.ring().spec().to_string()),
        ("protocol", plan.protocol().to_string()),
    ];
    let mut nemesis: Vec<_> = timeline.faults.iter().map(|it| it.fault.kind()).collect();
    nemesis.sort();
    nemesis.dedup();
    let spares = nodes(plan.nodes() - plan.ring().nodes())
        .into_iter()
        .map(|spare| vec![spare]);
    Description {
        version: VERSION,
        release: env!("CARGO_PKG_VERSION").into(),
        command: command.into(),
        started: humantime::format_rfc3339_millis(started).to_string(),
        system: "circlet".into(),
        settings: settings.map(|(name, value)| (name.into(), value)).into(),
        ring: Ring::new(plan.ring().arcs().iter().copied().map(nodes).chain(spares)),
        hosts: "simulated".into(),
        placement: BTreeMap::new(),
        workload: plan.workload().to_string(),
        consistency_models: vec![circlet_checker::Level::StrictSerializable],
        nemesis,
        seed: plan.seed(),
        time_limit_ms: timeline
            .workload_end_ns
            .saturating_sub(timeline.workload_start_ns)
            / 1_000_000,
        concurrency: plan.concurrency(),
        rate: None,
        read_fraction: plan.read_fraction(),
    }
}

fn timeline(plan: &Plan, outcome: &Outcome) -> Timeline {
    let ns = |time: Duration| time.as_nanos() as u64;
    let mut timeline = Timeline {
        version: VERSION,
        ..Timeline::default()
    };
    let mut states = BTreeMap::new();
    for (time, event) in &outcome.events {
        let time_ns = ns(*time);
        match event {
            Event::Began => timeline.workload_start_ns = time_ns,
            Event::Healed => {
                timeline.workload_end_ns = time_ns;
                for fault in &mut timeline.faults {
                    fault.end_ns = fault.end_ns.min(Some(time_ns));
                }
            }
            Event::Fault(fault, lasts) => timeline.faults.push(Inflicted {
                fault: fault.clone(),
                start_ns: time_ns,
                end_ns: Some(time_ns + ns(*lasts)),
                took_effect: true,
                notes: Vec::new(),
            }),
            Event::States(down, paused) => {
                let up = plan.nodes() - *down - *paused;
                for (set, state) in [
                    (up, NodeState::Up),
                    (*down, NodeState::Down),
                    (*paused, NodeState::Paused),
                ] {
                    let changed = nodes(set)
                        .into_iter()
                        .filter(|node| states.insert(*node, state) != Some(state));
                    timeline.states.extend(changed.map(|node| StateChange {
                        time_ns,
                        node,
                        state,
                    }));
                }
            }
            Event::View(node, epoch, members) => timeline.views.push(ViewChange {
                time_ns,
                node: Node::new(node.get()),
                view: View {
                    epoch: epoch.0,
                    members: nodes(*members),
                },
            }),
        }
    }
    timeline
}
