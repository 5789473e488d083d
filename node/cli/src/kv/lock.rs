//! `circlet kv lock`: a command that runs only while a lock is held.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use circlet_admin::Contact;
use circlet_node::{ClientError, Guard, TxnError};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use super::words::bytes;
use crate::cli::{Exit, parse_duration, usage};

#[derive(clap::Args)]
#[command(
    after_help = "The command gets the fencing token in CIRCLET_LOCK_TOKEN, and in \
CIRCLET_LOCK_VERSION the version for a guard on the key. If the lock is lost it gets SIGTERM, and \
SIGKILL a twentieth of the time to live later.

Exit codes: the command's, or 1 the lock was not free in time, 2 it was lost, 254 bad usage, 255 \
the cluster is unavailable.

Examples:
  circlet kv lock migration -- ./migrate.sh
  circlet kv lock nightly --wait 0 --ttl 30s -- make backup"
)]
pub(super) struct Lock {
    /// It has a value for as long as the lock is held
    key: OsString,
    /// That value. The default names this machine and process
    #[arg(long)]
    value: Option<OsString>,
    /// How long the lock outlasts this process, or its link to the cluster
    #[arg(long, value_name = "D", default_value = "10s", value_parser = parse_ttl)]
    ttl: Duration,
    /// Give up if the lock is not free by then
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    wait: Option<Duration>,
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn parse_ttl(text: &str) -> Result<Duration> {
    let ttl = parse_duration(text)?;
    if ttl < Duration::from_millis(100) {
        bail!("the time to live must be at least 100ms");
    }
    Ok(ttl)
}

pub(super) async fn run(client: &Contact, args: Lock) -> Result<Exit> {
    let Some(lock) = take(client, &args).await? else {
        eprintln!("the lock {:?} is taken", args.key);
        return Ok(Exit::Invalid);
    };
    let code = supervise(&lock, &args).await;
    if let Err(error) = lock.unlock().await {
        eprintln!("warning: the lock is left to expire: {error}");
    }
    match code? {
        Some(code) => std::process::exit(code),
        None => Ok(Exit::Unknown),
    }
}

async fn take(client: &Contact, args: &Lock) -> Result<Option<circlet_node::Lock>> {
    let key = bytes(args.key.clone());
    let value = args.value.clone().map(bytes).unwrap_or_else(|| {
        let machine = rustix::system::uname();
        let machine = machine.nodename().to_string_lossy();
        format!("process {} on {machine}", std::process::id()).into()
    });
    let wait = args.wait.unwrap_or(Duration::MAX);
    match client.lock_within(key, value, args.ttl, wait).await {
        Err(ClientError::Txn(TxnError::OwnerEnded)) => {
            bail!("the cluster answers too slowly for this time to live: raise --ttl")
        }
        result => client.explain(result).await,
    }
}

/// Gives the command's exit code, unless the lock was lost first.
async fn supervise(lock: &circlet_node::Lock, args: &Lock) -> Result<Option<i32>> {
    let catch = |kind| signal(kind).context("cannot catch signals");
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut terminate = catch(SignalKind::terminate())?;
    let mut job = Job::start(lock, &args.command)?;
    // Only now, so that under `nohup` the command ignores it too.
    let mut hangup = catch(SignalKind::hangup())?;
    let mut lost = std::pin::pin!(lock.lost());
    let status = loop {
        tokio::select! {
            biased;
            () = &mut lost => break None,
            status = job.command.wait() => break Some(status?),
            // A terminal tells the command itself.
            _ = interrupt.recv() => if job.keeper.is_some() { job.signal(Signal::INT) },
            _ = terminate.recv() => job.signal(Signal::TERM),
            _ = hangup.recv() => job.signal(Signal::HUP),
        }
    };
    // After a pause, the command's end can be noticed before the lapse.
    if let Some(status) = status.filter(|_| lock.owner().is_alive()) {
        job.dismiss_keeper().await;
        return Ok(status.code().or(status.signal().map(|it| 128 + it)));
    }
    job.signal(Signal::TERM);
    // The nodes wait a ninth longer than the holder.
    let _ = timeout(args.ttl / 20, job.command.wait()).await;
    job.signal(Signal::KILL);
    // Only now, since the command may have filled the pipe.
    eprintln!(
        "error: the lock {:?} was lost while the command ran",
        args.key
    );
    job.command.wait().await?;
    Ok(None)
}

/// The command, with all that it starts.
struct Job {
    command: Child,
    /// Leads their process group, and kills it if this process dies. A command at a terminal has
    /// none, since it could not read from another group.
    keeper: Option<Child>,
}

fn pid(child: &Child) -> Option<Pid> {
    Pid::from_raw(child.id()?.try_into().ok()?)
}

impl Job {
    fn start(lock: &circlet_node::Lock, words: &[OsString]) -> Result<Self> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command.env("CIRCLET_LOCK_TOKEN", lock.token().to_string());
        if let Guard::Version(_, version) = lock.guard() {
            command.env("CIRCLET_LOCK_VERSION", version.to_string());
        }
        let mut keeper = None;
        if !std::io::stdin().is_terminal() {
            // Ctrl-Z would stop the renewals, and not reach the command's group.
            let suspend = SignalKind::from_raw(Signal::TSTP.as_raw());
            drop(signal(suspend).context("cannot catch signals")?);
            let mut shell = Command::new("/bin/sh");
            shell.args(["-c", "trap '' INT TERM HUP; read -r _; kill -s KILL 0"]);
            shell.process_group(0).stdin(Stdio::piped());
            let shell = shell.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
            let shell = keeper.insert(shell.context("cannot start /bin/sh")?);
            command.process_group(Pid::as_raw(pid(shell)));
        }
        let command = command.spawn();
        let command = command.map_err(|it| usage(format!("cannot run {:?}: {it}", words[0])))?;
        Ok(Self { command, keeper })
    }

    fn signal(&self, signal: Signal) {
        let _ = match &self.keeper {
            Some(keeper) => pid(keeper).map(|group| kill_process_group(group, signal)),
            None => pid(&self.command).map(|command| kill_process(command, signal)),
        };
    }

    /// Leaves what the command has put in the background running.
    async fn dismiss_keeper(&mut self) {
        if let Some(keeper) = &mut self.keeper {
            let _ = keeper.kill().await;
        }
    }
}
