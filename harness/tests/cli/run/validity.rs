//! Each reason for a run not to be valid, shown by a system that misbehaves on purpose.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use circlet::hosts::{self, Cluster, Local, Network, Site, Traffic};
use circlet::runner::{self, Faults, Interrupts, ProblemKind, Results, Test};
use circlet::systems::{Client, Failure, System, async_trait};
use circlet_checker::{Kind, Record, Value, Verdict};
use circlet_nemesis::probe::{Arrival, Probe};
use circlet_nemesis::{Links, Ring, Schedule};
use circlet_workloads::{Operation, Workload};
use tokio::sync::Mutex;

use super::{CIRCLET, Duration, Path, TempDir};

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    ForgetsWrites,
    DiesOnRestart,
    IsNotReadyAfterRestart,
    RefusesWritesOnceKilled,
    RefusesEverythingForAWhile,
    AnswersNonsense,
    IgnoresCuts,
    KeepsCuts,
    StallsOnce,
    HangsOnWrites,
    HoldsAWriteUntilItIsRead,
    OpensSlowly,
}

/// Registers in memory. Its nodes are processes that do nothing.
#[derive(Clone)]
struct Fake {
    flaw: Flaw,
    registers: Arc<Mutex<std::collections::BTreeMap<Option<i64>, Value>>>,
    starts: Arc<AtomicU32>,
    kills: Arc<AtomicU32>,
    cuts: Arc<AtomicU32>,
    operations: Arc<AtomicU32>,
    /// The number of the first write after a kill.
    held: Arc<OnceLock<u32>>,
}

impl Fake {
    fn has_restarted(&self) -> bool {
        self.starts.load(Ordering::SeqCst) > 2
    }
}

#[async_trait]
impl System for Fake {
    fn name(&self) -> String {
        "fake".into()
    }

    fn ring(&self) -> Ring {
        Ring::flat(1..=2)
    }

    fn traffic(&self) -> Traffic {
        if matches!(self.flaw, Flaw::IgnoresCuts | Flaw::KeepsCuts) {
            Traffic::Routed(Arc::new(self.clone()))
        } else {
            Traffic::Any
        }
    }

    async fn set_up(&self, _: &Cluster) -> Result<()> {
        Ok(())
    }

    async fn start(&self, _: &Cluster, site: &Site) -> Result<()> {
        self.starts.fetch_add(1, Ordering::SeqCst);
        let dies = self.flaw == Flaw::DiesOnRestart && self.has_restarted();
        let script = if dies {
            "echo out of cheese; exit 3"
        } else {
            "sleep 3600 & wait"
        };
        site.start(hosts::Command::new(["sh", "-c", script])).await
    }

    async fn kill(&self, site: &Site) -> Result<()> {
        self.kills.fetch_add(1, Ordering::SeqCst);
        site.kill().await
    }

    async fn ready(&self, _: &Cluster, _: &Site) -> Result<()> {
        ensure!(
            !(matches!(
                self.flaw,
                Flaw::IsNotReadyAfterRestart | Flaw::DiesOnRestart
            ) && self.has_restarted()),
            "not yet"
        );
        Ok(())
    }

    async fn client(&self, _: &Cluster, _: &Site) -> Result<Box<dyn Client>> {
        if self.flaw == Flaw::OpensSlowly {
            tokio::time::sleep(Duration::from_millis(1200)).await;
        }
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Client for Fake {
    async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        let number = self.operations.fetch_add(1, Ordering::SeqCst);
        let refuse = || Err(Failure::Definite("no".into()));
        let is_killed = self.kills.load(Ordering::SeqCst) > 0;
        match self.flaw {
            Flaw::RefusesWritesOnceKilled
                if is_killed && !self.has_restarted() && !op.is_read() =>
            {
                return refuse();
            }
            Flaw::RefusesEverythingForAWhile if !self.has_restarted() => return refuse(),
            Flaw::AnswersNonsense if number == 5 => {
                return Err(Failure::BadReply("a banana".into()));
            }
            Flaw::HangsOnWrites if number < 20 && !op.is_read() => std::future::pending().await,
            Flaw::HoldsAWriteUntilItIsRead if is_killed && !op.is_read() => {
                let held = *self.held.get_or_init(|| number);
                while self.operations.load(Ordering::SeqCst) < held + 40 {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
            Flaw::StallsOnce if number == 0 => tokio::time::sleep(Duration::from_millis(600)).await,
            _ => {}
        }
        let mut registers = self.registers.lock().await;
        let register = registers.entry(op.key).or_insert(Value::Nil);
        let written = match op.value.as_list() {
            _ if op.is_read() => return Ok(op.complete(process, Kind::Ok, register.clone())),
            Some([from, to]) if from == register => to,
            Some(_) => return Ok(op.complete(process, Kind::Fail, op.value.clone())),
            None => &op.value,
        };
        if self.flaw != Flaw::ForgetsWrites {
            *register = written.clone();
        }
        Ok(op.complete(process, Kind::Ok, op.value.clone()))
    }
}

#[async_trait]
impl Network for Fake {
    async fn prepare(&self, _: circlet_nemesis::Kind) -> Vec<String> {
        Vec::new()
    }

    async fn apply(&self, _: &Links) -> Result<()> {
        self.cuts.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    async fn probe(&self, probe: &Probe) -> Result<Vec<Arrival>> {
        if self.flaw == Flaw::KeepsCuts && self.cuts.load(Ordering::SeqCst) > 0 {
            return Ok(Vec::new());
        }
        Ok(probe
            .links
            .iter()
            .map(|&link| Arrival {
                link,
                number: 0,
                after: Duration::ZERO,
            })
            .collect())
    }
}

const KILL: &str = "{at = 0.3, for = 0.2, kind = 'kill', nodes = ['n1']}";
const CUT: &str = "{at = 0.3, kind = 'partition', cut = [['n1'], ['n2']]}";

async fn try_run(flaw: Flaw, fault: &str, adjust: impl FnOnce(&mut Test)) -> Result<Results> {
    let store = TempDir::new()?;
    let fake = Fake {
        flaw,
        registers: Arc::default(),
        starts: Arc::default(),
        kills: Arc::default(),
        cuts: Arc::default(),
        operations: Arc::default(),
        held: Arc::default(),
    };
    let mut test = Test::new(store.path(), 1);
    test.workload = Workload::Register;
    test.rate = Some(500.0);
    test.recovery_timeout = Duration::from_secs(2);
    test.convergence_timeout = Duration::from_millis(100);
    test.faults = Faults::Scripted(Schedule::from_toml(
        &format!("time_limit = 1\nfault = [{fault}]"),
        &fake.ring(),
    )?);
    adjust(&mut test);
    let hosts = Local::new(Path::new(CIRCLET), &store.path().join("work"))?;
    let results = runner::run(&test, Arc::new(fake), &hosts, &Interrupts::default()).await;
    super::eventually("no process", || {
        super::processes_in(store.path()).is_empty()
    });
    results
}

async fn judge(flaw: Flaw, fault: &str) -> (Verdict, Vec<ProblemKind>, String) {
    let results = try_run(flaw, fault, |_| {}).await.unwrap();
    let mut kinds: Vec<_> = results
        .problems
        .iter()
        .map(|problem| problem.kind)
        .collect();
    kinds.dedup();
    (results.valid, kinds, results.to_string())
}

#[tokio::test]
async fn a_client_that_opens_too_slowly_is_not_held_against_the_cluster() {
    let hasty = |test: &mut Test| {
        test.op_timeout = Duration::from_millis(700);
        test.recovery_timeout = Duration::from_secs(30);
    };
    let results = try_run(Flaw::OpensSlowly, "", hasty).await.unwrap();
    assert_eq!(results.valid, Verdict::Valid, "{results}");
}

#[tokio::test]
async fn each_flaw_gets_its_verdict_and_is_named() {
    use ProblemKind::*;
    use Verdict::*;
    let must_commit = "{at = 0.3, kind = 'kill', nodes = ['n1'], must_commit = true}";
    let pause_the_dead =
        &format!("{KILL}, {{at = 0.4, for = 0.05, kind = 'pause', nodes = ['n1']}}");
    let kill_to_the_end = "{at = 0.3, kind = 'kill', nodes = ['n1']}";
    let cases = [
        (Flaw::None, must_commit, Valid, &[][..], "1 kill"),
        (Flaw::OpensSlowly, KILL, Valid, &[], "1 kill"),
        (
            Flaw::DiesOnRestart,
            KILL,
            Invalid,
            &[NodeDied, NoRecovery],
            "n1 died by itself, with exit code 3; its log ends: out of cheese",
        ),
        (
            Flaw::IsNotReadyAfterRestart,
            KILL,
            Invalid,
            &[NoRecovery],
            "did not recover after healing",
        ),
        (
            Flaw::RefusesWritesOnceKilled,
            must_commit,
            Invalid,
            &[NoCommit],
            "no write committed",
        ),
        (Flaw::AnswersNonsense, "", Invalid, &[BadReply], "a banana"),
        (
            Flaw::RefusesEverythingForAWhile,
            kill_to_the_end,
            Unknown,
            &[NothingSucceeded],
            "almost nothing succeeded: 0 of",
        ),
        (
            Flaw::RefusesEverythingForAWhile,
            kill_to_the_end,
            Unknown,
            &[NothingSucceeded],
            "no operation succeeded under kill",
        ),
        (
            Flaw::IgnoresCuts,
            CUT,
            Unknown,
            &[NoEffect],
            "a probe crossed the cut",
        ),
        (
            Flaw::KeepsCuts,
            CUT,
            Unknown,
            &[HealFailed],
            "healing failed: no probe crossed",
        ),
        (
            Flaw::None,
            pause_the_dead,
            Unknown,
            &[NoEffect],
            "`pause` was asked for, and never took effect",
        ),
        (Flaw::ForgetsWrites, "", Invalid, &[], "History     invalid"),
    ];
    let judged =
        futures_util::future::join_all(cases.iter().map(|case| judge(case.0, case.1))).await;
    for ((_, _, verdict, problems, words), (found, kinds, summary)) in cases.iter().zip(judged) {
        assert!(
            found == *verdict && summary.contains(words),
            "expected `{words}`:\n{summary}"
        );
        assert!(
            problems.iter().all(|kind| kinds.contains(kind))
                && kinds.iter().all(|kind| problems.contains(kind)),
            "{summary}"
        );
    }
}

#[tokio::test]
async fn with_a_rate_a_stall_shows_in_every_operation_that_it_held_up() {
    let results = try_run(Flaw::StallsOnce, "", |test| test.concurrency = 1)
        .await
        .unwrap();
    // Of about 500 operations, the 200 that were due in the first 400 ms waited 200 ms or more.
    assert!(
        results.read.p90_us > 200_000 && results.write.p90_us > 200_000,
        "{results}"
    );
}

#[tokio::test]
async fn a_write_that_times_out_is_info_and_its_client_goes_on() {
    let results = try_run(Flaw::HangsOnWrites, "", |test| {
        test.op_timeout = Duration::from_millis(50)
    })
    .await
    .unwrap();
    assert!(
        results.valid == Verdict::Valid && results.info_count > 0,
        "{results}"
    );
}

#[tokio::test]
async fn a_node_is_read_while_its_only_client_hangs_in_a_write() {
    let fault = "{at = 0.3, kind = 'kill', nodes = ['n2'], must_commit = true}";
    let results = try_run(Flaw::HoldsAWriteUntilItIsRead, fault, |test| {
        test.concurrency = 1;
        // Too short for the spare client's one read a second to end the wait.
        test.op_timeout = Duration::from_secs(30);
        test.recovery_timeout = Duration::from_secs(60);
    })
    .await
    .unwrap();
    assert!(
        results.valid == Verdict::Valid && results.info_count == 0,
        "{results}"
    );
}

#[tokio::test]
async fn a_cut_that_local_hosts_cannot_make_names_the_hosts_that_can() {
    let error = try_run(Flaw::None, CUT, |_| {}).await.unwrap_err();
    assert!(
        error.is::<runner::Refused>() && error.to_string().contains("--hosts netns"),
        "{error}"
    );
}
