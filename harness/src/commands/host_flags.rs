//! The flags that say where nodes run.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use circlet::hosts::{Hosts, Local, Namespaces, Ssh, SshSettings};

use crate::cli::usage;

#[derive(clap::Args)]
#[command(next_help_heading = "Hosts")]
pub(crate) struct HostFlags {
    /// Where nodes run [default: local]
    #[arg(long, value_name = "local|netns|FILE.toml", conflicts_with_all = ["nodes", "nodes_file"])]
    hosts: Option<PathBuf>,
    /// Machines to reach over SSH
    #[arg(
        short,
        long,
        visible_alias = "node",
        value_name = "HOST,...",
        value_delimiter = ','
    )]
    nodes: Vec<String>,
    /// A file of such machines, one a line
    #[arg(long, value_name = "FILE")]
    nodes_file: Option<PathBuf>,
    /// The user to log in as
    #[arg(long, value_name = "USER")]
    username: Option<String>,
    /// The key to log in with
    #[arg(long, value_name = "FILE")]
    ssh_private_key: Option<PathBuf>,
    /// An ssh configuration to use in place of ~/.ssh/config
    #[arg(long, value_name = "FILE")]
    ssh_config: Option<PathBuf>,
    /// Refuse unknown host keys, whatever the ssh configuration says
    #[arg(long)]
    strict_host_key_checking: bool,
    /// Never use sudo on the machines
    #[arg(long)]
    no_sudo: bool,
    /// The machines are there to be broken: their clocks may be set, and they may be reset
    #[arg(long)]
    dedicated: bool,
    /// The circlet binary that hosts run [default: this one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

impl HostFlags {
    /// Call it before any thread starts, since it may enter a namespace.
    pub(crate) fn hosts(&self, store: &Path) -> Result<Box<dyn Hosts>> {
        if let Some(ssh) = self.ssh()? {
            return Ok(Box::new(ssh));
        }
        let local = self.local(store)?;
        Ok(match &self.hosts {
            Some(kind) if kind == "netns" => Box::new(Namespaces::enter(local).map_err(usage)?),
            _ => Box::new(local),
        })
    }

    pub(crate) fn local(&self, store: &Path) -> Result<Local> {
        // Whoever gives these thinks that other machines are being tested.
        let for_ssh = [
            ("--username", self.username.is_some()),
            ("--ssh-private-key", self.ssh_private_key.is_some()),
            ("--ssh-config", self.ssh_config.is_some()),
            ("--dedicated", self.dedicated),
        ];
        if let Some((flag, _)) = for_ssh.iter().find(|(_, is_given)| *is_given) {
            return Err(usage(format!(
                "{flag} is for machines reached over SSH: name them with --nodes, --nodes-file or --hosts FILE.toml"
            )));
        }
        Local::new(&self.binary()?, &std::path::absolute(store)?.join(".work")).map_err(usage)
    }

    pub(crate) fn ssh(&self) -> Result<Option<Ssh>> {
        let binary = self.binary()?;
        let ssh = match &self.hosts {
            Some(kind) if kind == "local" || kind == "netns" => return Ok(None),
            Some(file) if !file.exists() => {
                return Err(usage(format!(
                    "--hosts takes local, netns or a file, and there is no file {}",
                    file.display()
                )));
            }
            Some(file) => Ssh::from_file(file, &self.settings(None), &binary),
            None if self.nodes.is_empty() && self.nodes_file.is_none() => return Ok(None),
            None => self.names().and_then(|names| {
                Ssh::new(
                    names
                        .into_iter()
                        .map(|name| self.settings(Some(name)))
                        .collect(),
                    &binary,
                )
            }),
        };
        ssh.map(Some).map_err(usage)
    }

    fn binary(&self) -> Result<PathBuf> {
        match &self.binary {
            Some(path) => Ok(std::path::absolute(path)?),
            None => std::env::current_exe().context("cannot find this program's own file"),
        }
    }

    fn names(&self) -> Result<Vec<String>> {
        let mut names = self.nodes.clone();
        if let Some(path) = &self.nodes_file {
            let text = std::fs::read_to_string(path)
                .with_context(|| format!("cannot read {}", path.display()))?;
            let lines = text.trim_start_matches('\u{feff}').lines();
            names.extend(
                lines
                    .filter_map(|line| line.split('#').next())
                    .map(String::from),
            );
        }
        let names: Vec<_> = names
            .iter()
            .map(|name| name.trim().to_string())
            .filter(|name| !name.is_empty())
            .collect();
        ensure!(!names.is_empty(), "--nodes and --nodes-file name no host");
        Ok(names)
    }

    fn settings(&self, name: Option<String>) -> SshSettings {
        let mut settings = SshSettings::default();
        settings.ssh = name;
        settings.user.clone_from(&self.username);
        settings.identity.clone_from(&self.ssh_private_key);
        settings.ssh_config.clone_from(&self.ssh_config);
        settings.ssh_options.extend(
            self.strict_host_key_checking
                .then(|| "StrictHostKeyChecking=yes".into()),
        );
        settings.sudo = self.no_sudo.then_some(false);
        settings.dedicated = self.dedicated.then_some(true);
        settings
    }
}
