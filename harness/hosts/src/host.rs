//! One host: run a command, copy a file, start a process.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::io::AsyncWriteExt;
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, sleep, timeout};

use super::Command;
use super::connection::{Connection, Sink, new_id};
use crate::agent::disk_server::Order;
use crate::agent::wire::{Facts, Id, MOST_PAYLOAD_BYTES, Request, Signal, Status};

/// Below the ports that the kernel hands out by itself, which start at 32768.
pub(crate) const FIRST_PORT: u16 = 21000;
/// How far above the first port runs may reach.
pub(crate) const PORT_RANGE: u16 = 8000;
const TIME_TO_GREET: Duration = Duration::from_secs(90);
const TIME_TO_REBOOT: Duration = Duration::from_secs(300);

/// How to reach a host, and what may be done to it.
pub(super) struct Access {
    pub(super) name: String,
    /// Makes the command that starts its agent.
    pub(super) agent: Box<dyn Fn() -> tokio::process::Command + Send + Sync>,
    /// The folder that holds the runs' folders.
    pub(super) base: String,
    pub(super) ip: IpAddr,
    pub(super) first_port: u16,
    pub(super) patience: Option<Duration>,
    /// Unset, sudo is used only on a node that has used it itself.
    pub(super) may_sudo: Option<bool>,
    /// If it is reached by SSH: the address that this comes from, and the port that it arrives at.
    pub(super) ssh: Option<(IpAddr, u16)>,
    /// Its clock may be set, and its power cut.
    pub(super) dedicated: bool,
    /// Whether clients reach it through its agent. Unset, they do if they cannot do without.
    pub(super) tunnel: Option<bool>,
}

/// A machine, or a namespace, that nodes run on.
pub struct Host {
    pub(super) access: Access,
    /// Tells this host's share of a run from every other.
    pub(super) id: u64,
    agent: Mutex<(Arc<Connection>, Facts)>,
    powerless: AtomicBool,
    /// Whether a power cut resets it, as opposed to simulated disks.
    pub(super) resets: AtomicBool,
    sudo: OnceCell<bool>,
}

impl Host {
    pub(super) async fn open(access: Access) -> Result<Self> {
        let id = rand::random();
        let agent = Mutex::new(connect(&access, id, TIME_TO_GREET).await?);
        Ok(Self {
            access,
            id,
            agent,
            powerless: false.into(),
            resets: false.into(),
            sudo: OnceCell::new(),
        })
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        &self.access.name
    }

    /// The path of the `circlet` binary there.
    pub fn binary(&self) -> String {
        self.facts().binary
    }

    /// Runs a command to its end and returns its standard output. Any exit code but 0 is an error.
    pub async fn run(&self, command: Command) -> Result<String> {
        command.judge(self.call(Request::Run(command.clone())).await?)
    }

    /// Writes a file of at most 16 MiB that only its owner can read, and the folders above it.
    pub async fn write(&self, path: &str, bytes: impl Into<Bytes>, executable: bool) -> Result<()> {
        let bytes = bytes.into();
        ensure!(
            bytes.len() <= MOST_PAYLOAD_BYTES,
            "{path} is larger than 16 MiB"
        );
        self.call(Request::Write {
            path: path.into(),
            bytes,
            executable,
        })
        .await
    }

    /// Makes a program of this machine available, at `path` if it must be copied. Says where it is.
    #[doc(hidden)]
    pub async fn provide(&self, program: &Path, path: &str) -> Result<String> {
        if std::env::current_exe().is_ok_and(|own| own == Path::new(&self.binary()))
            && crate::agent::boot_id().is_ok_and(|own| own == self.facts().boot_id)
        {
            return Ok(program.display().to_string());
        }
        let bytes = tokio::fs::read(program).await;
        let bytes = bytes.with_context(|| format!("cannot read {}", program.display()))?;
        self.write(path, "", true).await?;
        for part in bytes.chunks(MOST_PAYLOAD_BYTES) {
            let mut append = Command::new(["sh", "-c", r#"cat >> "$0""#, path]);
            append.input = Bytes::copy_from_slice(part);
            self.run(append).await?;
        }
        Ok(path.into())
    }

    /// Copies a file from the host to this machine.
    pub async fn download(&self, path: &str, to: &Path) -> Result<()> {
        let mut file = tokio::fs::File::create(to)
            .await
            .with_context(|| format!("cannot write {}", to.display()))?;
        let mut offset = 0;
        loop {
            let bytes: Bytes = self
                .call(Request::Read {
                    path: path.into(),
                    offset,
                })
                .await?;
            file.write_all(&bytes).await?;
            offset += bytes.len() as u64;
            if bytes.len() < MOST_PAYLOAD_BYTES {
                return Ok(file.flush().await?);
            }
        }
    }

    pub(super) fn facts(&self) -> Facts {
        self.agent.lock().1.clone()
    }

    pub(super) fn connection(&self) -> Arc<Connection> {
        self.agent.lock().0.clone()
    }

    pub(super) async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.connection().call(request).await
    }

    /// Starts a process, whose lines of output go to `sink`.
    pub(super) async fn spawn(&self, command: Command, sink: Sink) -> Result<Process> {
        let (id, connection, (exit, exited)) = (new_id(), self.connection(), watch::channel(None));
        connection.waiting.lock().sinks.insert(id, sink);
        connection.waiting.lock().exits.insert(id, exit);
        connection.call::<()>(Request::Spawn(id, command)).await?;
        Ok(Process {
            id,
            connection,
            exited,
        })
    }

    /// The command under sudo, if that is needed, allowed and works without a password.
    pub(super) async fn privileged(&self, mut command: Command) -> Command {
        command.is_for_host = true;
        let mut trial = Command::new(["sudo", "-n", "true"]);
        trial.is_for_host = true;
        let works = || async {
            self.access.may_sudo == Some(true)
                && !self.facts().is_root
                && self.run(trial).await.is_ok()
        };
        if *self.sudo.get_or_init(works).await {
            command
                .argv
                .splice(..0, ["sudo", "-n", "--"].map(String::from));
        }
        command
    }

    pub(super) async fn run_privileged(&self, command: Command) -> Result<String> {
        self.run(self.privileged(command).await).await
    }

    /// Has the command run when the run ends there, however it ends.
    pub(super) async fn undo_with(&self, command: Command) -> Result<()> {
        self.call(Request::Undo(self.privileged(command).await))
            .await
    }

    /// Why it can no longer be reached, if that is not our doing.
    #[doc(hidden)]
    pub fn lost(&self) -> Option<String> {
        self.connection().ended().filter(|_| !self.is_powerless())
    }

    /// Waits until it is lost. Its nodes' ports are then free, and another run may take them.
    #[doc(hidden)]
    pub async fn loss(&self) {
        self.connection().broken.cancelled().await;
        // After a reboot the connection is a new one.
        if self.is_powerless() || !self.connection().broken.is_cancelled() {
            std::future::pending().await
        }
    }

    #[doc(hidden)]
    pub fn is_powerless(&self) -> bool {
        self.powerless.load(Ordering::SeqCst)
    }

    #[doc(hidden)]
    pub fn is_up(&self) -> bool {
        !self.is_powerless() && self.connection().ended().is_none()
    }

    /// Why its clock and its power must be left alone.
    pub(super) async fn why_not_ours(&self) -> Option<String> {
        if crate::agent::boot_id().map_or(true, |own| own == self.facts().boot_id) {
            return Some(
                "it shares its kernel with the harness, and this needs a dedicated VM".into(),
            );
        }
        if !self.access.dedicated {
            return Some("it is not marked `dedicated = true` (or --dedicated)".into());
        }
        let root = self
            .run_privileged(Command::new(["test", "-w", "/proc/sysrq-trigger"]))
            .await;
        root.err()
            .map(|_| "this needs root or sudo without a password, and /proc/sysrq-trigger".into())
    }

    /// Why it cannot have simulated disks.
    pub(super) async fn why_no_disks(&self) -> Option<String> {
        if !self.facts().has_disks {
            return Some("its binary is from a release without simulated disks".into());
        }
        let check = self.call::<()>(Request::Disk {
            path: self.facts().dir,
            order: Order::Check,
            after_kill_of: None,
        });
        Some(format!(
            "a simulated disk needs FUSE: {:#}",
            check.await.err()?
        ))
    }

    /// Resets the machine without syncing, and returns when it has stopped answering.
    pub(super) async fn cut_power(&self) -> Result<()> {
        if let Some(reason) = self.why_not_ours().await {
            bail!(reason);
        }
        let reset = self
            .privileged(Command::new(["sh", "-c", "echo b > /proc/sysrq-trigger"]))
            .await;
        self.powerless.store(true, Ordering::SeqCst);
        let silence = async {
            while let Ok(Ok(())) = timeout(Duration::from_secs(2), self.call(Request::Ping)).await {
                sleep(Duration::from_millis(50)).await;
            }
        };
        let result = tokio::select! {
            biased;
            result = self.run(reset) => result,
            () = silence => return Ok(()),
        };
        if self.connection().ended().is_none() {
            self.powerless.store(false, Ordering::SeqCst);
            result?;
            bail!("the kernel ignored the order to reset");
        }
        Ok(())
    }

    /// Waits until the machine has booted again. If it does not, it counts as lost.
    pub(super) async fn await_boot(&self) -> Result<()> {
        let deadline = Instant::now() + TIME_TO_REBOOT;
        // A try that starts before the network is up may hang, so the first ones are short.
        let mut time_to_greet = Duration::from_secs(2);
        let agent = loop {
            time_to_greet += Duration::from_millis(500);
            match connect(&self.access, self.id, time_to_greet).await {
                Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(500)).await,
                agent => break agent,
            }
        };
        let before = self.facts().boot_id;
        let result = agent.map(|agent| *self.agent.lock() = agent);
        self.powerless.store(false, Ordering::SeqCst);
        result.context("it did not come back")?;
        ensure!(self.facts().boot_id != before, "it did not reboot");
        Ok(())
    }

    /// Leaves the host as it was found.
    pub(super) async fn close(&self) -> Result<()> {
        let connection = self.connection();
        let closed = connection.call(Request::Close).await;
        connection.end().await;
        closed
    }
}

async fn connect(
    access: &Access,
    run: u64,
    time_to_greet: Duration,
) -> Result<(Arc<Connection>, Facts)> {
    let connection = Connection::start((access.agent)(), time_to_greet, access.patience).await?;
    let facts = connection
        .call(Request::Open {
            base: access.base.clone(),
            run,
            patience: access.patience,
            may_sudo: access.may_sudo == Some(true),
        })
        .await?;
    Ok((Arc::new(connection), facts))
}

/// A process on a host.
#[derive(Clone)]
pub(super) struct Process {
    pub(super) id: Id,
    connection: Arc<Connection>,
    exited: watch::Receiver<Option<Status>>,
}

impl Process {
    /// Returns whether it was still running.
    pub(super) async fn signal(&self, signal: Signal) -> Result<bool> {
        self.connection.call(Request::Signal(self.id, signal)).await
    }

    pub(super) async fn usage(&self) -> Result<Option<crate::agent::wire::Usage>> {
        self.connection.call(Request::Usage(self.id)).await
    }

    pub(super) fn status(&self) -> Option<Status> {
        *self.exited.borrow()
    }

    pub(super) async fn wait(&self) -> Result<Status> {
        let mut exited = self.exited.clone();
        let _ = timeout(Duration::from_secs(60), exited.wait_for(Option::is_some)).await;
        self.status().with_context(|| {
            self.connection
                .ended()
                .unwrap_or_else(|| "the process did not end".into())
        })
    }
}
