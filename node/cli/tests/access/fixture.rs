//! A `circlet cluster up --http` in a folder of its own.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::wire::{Answer, Wire};

pub(crate) const STORE: &str = env!("CARGO_BIN_EXE_circlet-store");

pub(crate) struct Cluster {
    dir: TempDir,
    up: Option<Child>,
    /// Of its gateway.
    pub(crate) address: String,
}

/// A process that ends with its test.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed().as_secs() < 60, "waited in vain: {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

impl Cluster {
    pub(crate) fn new(quorum: &str) -> Self {
        let (dir, address) = (TempDir::new().unwrap(), String::new());
        let mut cluster = Self {
            dir,
            up: None,
            address,
        };
        cluster.up(&format!("--quorum {quorum}"));
        cluster
    }

    pub(crate) fn up(&mut self, flags: &str) {
        let log = File::create(self.dir.path().join("up.log")).unwrap();
        let mut command = self.command(&format!("cluster up --http 127.0.0.1:0 {flags}"));
        self.up = Some(
            command
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        eventually("it is up", || {
            self.after("../up.log", "at http://").is_some()
        });
        self.address = self.after("../up.log", "at http://").unwrap();
    }

    pub(crate) fn down(&mut self) {
        if let Some(mut up) = self.up.take() {
            kill_process(Pid::from_child(&up), Signal::TERM).unwrap();
            up.wait().unwrap();
        }
    }

    pub(crate) fn signal(&self, node: &str, signal: Signal) {
        let pid = self.after("../up.log", &format!("started {node} as process "));
        kill_process(
            Pid::from_raw(pid.unwrap().parse().unwrap()).unwrap(),
            signal,
        )
        .unwrap();
    }

    /// Runs a node that `up` has lost.
    pub(crate) fn start(&self, binary: &str, node: &str) -> Running {
        let log = File::options()
            .append(true)
            .open(self.path(&format!("{node}/node.log")));
        let mut command = Command::new(binary);
        command
            .args(["node", "--config"])
            .arg(self.path(&format!("{node}/node.toml")));
        Running(command.stderr(log.unwrap()).spawn().unwrap())
    }

    /// Within the cluster's folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("circlet-cluster").join(name)
    }

    /// The word after the last `marker` in a file.
    pub(crate) fn after(&self, file: &str, marker: &str) -> Option<String> {
        let text = fs::read_to_string(self.path(file)).ok()?;
        Some(
            text.rsplit_once(marker)?
                .1
                .split_once(['\n', '"'])?
                .0
                .into(),
        )
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(STORE);
        command.current_dir(&self.dir).args(line.split_whitespace());
        command
    }

    /// Gives all its output.
    #[track_caller]
    pub(crate) fn exits(&self, code: i32, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(code), "{line}: {text}");
        text
    }

    /// One request, such as `GET kv/a`, on a connection of its own.
    pub(crate) fn ask(&self, request: &str, body: impl ToString) -> Answer {
        Wire::plain(&self.address)
            .ask(request, &body.to_string())
            .unwrap()
    }

    #[track_caller]
    pub(crate) fn ok(&self, request: &str, body: impl ToString) -> Value {
        let answer = self.ask(request, body);
        assert_eq!(answer.status, 200, "{request}: {}", answer.body);
        answer.json()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.down();
    }
}
