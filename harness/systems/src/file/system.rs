//! Runs what a file describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use circlet_checker::Level;
use circlet_hosts::{Cluster, Command, Site, Tenant};
use circlet_nemesis::{Kind, Ring};
use circlet_workloads::Workload;
use futures_util::future::{join_all, try_join_all};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::client::{Launcher, Trial};
use super::format::{NodeTable, Step, line_number};
use super::template::{CommandLine, Place, Scope, Template};
use super::{Clients, SystemFile};
use crate::redis::RedisClient;
use crate::sql::FEWEST_CLIENTS;
use crate::{Client, SyncedStart, System, etcd};

const TIME_TO_SET_UP: Duration = Duration::from_secs(600);
const TIME_TO_ASK: Duration = Duration::from_secs(10);
const TIME_TO_STOP: Duration = Duration::from_secs(60);

impl SystemFile {
    fn tenant(&self, site: &Site) -> Option<&Tenant> {
        self.tenants.get()?.get(&site.node())
    }

    fn dir<'a>(&'a self, site: &'a Site) -> &'a str {
        self.tenant(site).map_or(site.dir(), Tenant::dir)
    }

    /// Fills in placeholders for this site. A client has its own ways to ports and disks.
    fn within<T>(
        &self,
        cluster: &Cluster,
        site: &Site,
        is_for_client: bool,
        fill: impl FnOnce(Scope) -> T,
    ) -> T {
        let address = if is_for_client {
            Site::client_address
        } else {
            Site::address
        };
        let place = |site: &Site| Place {
            node: site.node(),
            endpoints: (0..Site::PORTS).map(|index| address(site, index)).collect(),
            dir: self.dir(site).into(),
            data_dir: match site.disk_from_outside().filter(|_| is_for_client) {
                Some(path) => path.trim_end_matches('/').into(),
                None => site.data_dir().replacen(site.dir(), self.dir(site), 1),
            },
        };
        let (node, usual_peer) = (site.node(), Template::endpoint());
        let peer = self.document.setting(node, |it| &it.peer);
        let separator = self.document.setting(node, |it| &it.peer_separator);
        fill(Scope {
            places: &cluster.sites().map(place).collect::<Vec<_>>(),
            node,
            peer: peer.map_or(&usual_peer, AsRef::as_ref),
            separator: separator.map_or(",", String::as_str),
            params: &self.params,
            secret: &self.secret,
        })
    }

    fn text(&self, cluster: &Cluster, site: &Site, template: &Template) -> String {
        self.within(cluster, site, false, |scope| template.fill(scope))
    }

    fn step(&self, site: &Site, pick: fn(&NodeTable) -> &Option<Step>) -> Option<&Step> {
        self.document.setting(site.node(), pick)
    }

    /// A command for the node's host.
    fn command(&self, cluster: &Cluster, site: &Site, step: &Step, more: &[String]) -> Command {
        let argv = self.within(cluster, site, false, |scope| {
            step.get_ref().argv(scope, more)
        });
        let dir = match self.starts_nodes() {
            true => self.dir(site).into(),
            false => self.home.display().to_string(),
        };
        let line = line_number(&self.text, &step.span());
        let label = format!("{}, line {line}", self.path.display());
        let mut command = Command::new(argv).dir(dir).label(label);
        for (name, value) in self.document.tables(site.node()).flat_map(|it| &it.env) {
            command = command.env(name, self.text(cluster, site, value.get_ref()));
        }
        match self.tenant(site) {
            Some(tenant) => tenant.runs(command),
            None => command,
        }
    }

    /// Runs the step to its end, if there is one.
    async fn run(
        &self,
        cluster: &Cluster,
        site: &Site,
        step: Option<&Step>,
        limit: Duration,
    ) -> Result<()> {
        if let Some(step) = step {
            let command = self.command(cluster, site, step, &[]);
            let ran = site.host().run(command.time_limit(limit)).await;
            ran.map_err(|error| self.without_secret(&error))?;
        }
        Ok(())
    }

    /// A command that fails may quote its input, and what it says goes into the report.
    fn without_secret(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow!(format!("{error:#}").replace(&self.secret, "{secret}"))
    }

    fn launcher(&self, cluster: &Cluster, site: &Site, command: &CommandLine) -> Launcher {
        Launcher {
            argv: self.within(cluster, site, true, |scope| command.argv(scope, &[])),
            dir: self.home.clone(),
            log: site.log_path().with_extension("client.log"),
            node: site.node(),
            nodes: self.ring().nodes(),
            started: self.clients_started.clone(),
            first_key: self.first_key,
            hears_every_change: self.document.hears_every_change(),
        }
    }

    async fn install(&self, cluster: &Cluster, site: &Site) -> Result<()> {
        let (tables, host) = (|| self.document.tables(site.node()), site.host());
        let path = |name: &str| Path::new(self.dir(site)).join(name).display().to_string();
        let text =
            |template: &toml::Spanned<Template>| self.text(cluster, site, template.get_ref());
        let logs = tables().flat_map(|it| &it.logs).map(|log| path(&text(log)));
        self.logs.lock().insert(site.node(), logs.collect());
        for file in &self.uploads {
            host.write(&path(&file.name), file.bytes.clone(), file.is_executable)
                .await?;
        }
        let config: Vec<_> = tables().flat_map(|it| &it.config).collect();
        for (name, template) in config {
            host.write(&path(name.get_ref()), text(template), false)
                .await?;
        }
        if let Some(tenant) = self.tenant(site) {
            tenant.take_over(site).await?;
        }
        let setup = self.step(site, |it| &it.setup);
        self.run(cluster, site, setup, TIME_TO_SET_UP)
            .await
            .context(site.node())
    }
}

async fn check_listening(site: &Site) -> Result<()> {
    let (own, entrance) = (site.address(0), site.client_address(0));
    let silent = || format!("nothing listens on its first port, {own}");
    let mut stream = TcpStream::connect(entrance).await.with_context(silent)?;
    // A tunnel takes any connection, and closes it if the node does not.
    let closed = async { matches!(stream.read(&mut [0]).await, Ok(0) | Err(_)) };
    if own != entrance && timeout(Duration::from_secs(1), closed).await == Ok(true) {
        return Err(anyhow!(silent()));
    }
    Ok(())
}

#[async_trait]
impl System for SystemFile {
    fn name(&self) -> String {
        let stem = self.path.file_stem().unwrap_or_default().display();
        let name = self.document.name.clone().filter(|name| !name.is_empty());
        name.unwrap_or_else(|| stem.to_string())
    }

    fn ring(&self) -> Ring {
        Ring::flat(1..=self.node_count)
    }

    fn settings(&self) -> BTreeMap<String, String> {
        let mut settings = BTreeMap::from([("file".into(), self.path.display().to_string())]);
        let params = self.params.iter();
        settings.extend(params.map(|(name, value)| (format!("param.{name}"), value.clone())));
        if let Clients::Sql(sql) = &self.clients {
            settings.extend(sql.settings());
        }
        if self.first_key != 0 {
            settings.insert("first key".into(), self.first_key.to_string());
        }
        settings
    }

    fn workloads(&self) -> Vec<Workload> {
        self.workloads.clone()
    }

    fn usual_concurrency(&self) -> usize {
        let usual = 2 * usize::from(self.node_count);
        match self.clients {
            Clients::Sql(_) => usual.max(FEWEST_CLIENTS),
            _ => usual,
        }
    }

    fn documented_level(&self) -> Option<Level> {
        match &self.clients {
            Clients::Sql(sql) => Some(sql.level()),
            _ => None,
        }
    }

    fn programs(&self) -> Vec<String> {
        // `setup` may install the rest, and hosts may differ if nodes do.
        let first_program = |node| {
            let step = |pick| self.document.setting(node, pick);
            let first: &Step = step(|it| &it.setup)
                .or(step(|it| &it.first_start))
                .or(step(|it| &it.start))?;
            first.get_ref().program()
        };
        let programs: BTreeSet<_> = self.ring().nodes().into_iter().map(first_program).collect();
        let shared = programs
            .first()
            .copied()
            .flatten()
            .filter(|_| programs.len() == 1);
        let installed = shared.filter(|name| name.starts_with('/') || !name.contains('/'));
        installed.map(String::from).into_iter().collect()
    }

    fn refusal(&self, kind: Kind) -> Option<String> {
        let Some(node) = self.document.common() else {
            return Some("the file has no [node], so only its own faults reach the service".into());
        };
        (kind.destroys_data() && node.rebuilds != Some(true)).then(|| {
            "the file does not say `rebuilds = true`, that a node recovers its data from its peers".into()
        })
    }

    fn stops_gracefully(&self) -> bool {
        let has_stop = |node| self.document.setting(node, |it| &it.stop).is_some();
        self.ring().nodes().into_iter().all(has_stop)
    }

    fn has_primaries(&self) -> bool {
        self.document.all_tables().any(|it| it.is_primary.is_some())
    }

    async fn is_primary(&self, cluster: &Cluster, site: &Site) -> bool {
        let step = self.step(site, |it| &it.is_primary);
        step.is_some() && self.run(cluster, site, step, TIME_TO_ASK).await.is_ok()
    }

    fn custom_faults(&self) -> Vec<String> {
        let names = self.document.faults.keys();
        names.map(|name| name.get_ref().clone()).collect()
    }

    async fn start_fault(&self, name: &str, cluster: &Cluster, site: &Site) -> Result<()> {
        let fault = self
            .document
            .faults
            .get(name)
            .context("there is no such fault")?;
        self.run(cluster, site, Some(&fault.start), TIME_TO_SET_UP)
            .await
    }

    async fn stop_fault(&self, name: &str, cluster: &Cluster, site: &Site) -> Result<()> {
        let stop = self
            .document
            .faults
            .get(name)
            .and_then(|it| it.stop.as_ref());
        self.run(cluster, site, stop, TIME_TO_SET_UP).await
    }

    async fn set_up(&self, cluster: &Cluster) -> Result<()> {
        // First for all, since a node's files may name another's folder.
        let mut tenants = BTreeMap::new();
        for site in cluster.sites() {
            if let Some(user) = self.document.setting(site.node(), |it| &it.user) {
                let tenant = Tenant::move_in(site, user).await.context(site.node())?;
                tenants.extend(tenant.map(|tenant| (site.node(), tenant)));
            }
        }
        let _ = self.tenants.set(tenants);
        let installs = cluster.sites().map(|site| self.install(cluster, site));
        try_join_all(installs).await.map(drop)
    }

    async fn start(&self, cluster: &Cluster, site: &Site) -> Result<()> {
        let is_first = self.started.lock().insert(site.node());
        let first = self.step(site, |it| &it.first_start).filter(|_| is_first);
        let Some(start) = first.or(self.step(site, |it| &it.start)) else {
            return Ok(());
        };
        if let Some(tenant) = self.tenant(site).filter(|_| !is_first) {
            tenant.take_over(site).await?;
        }
        site.start(self.command(cluster, site, start, &self.args))
            .await
    }

    /// A file of version 1 may rely on what they lack, and `all` must go on working for it.
    fn suits_simulated_disks(&self) -> bool {
        self.document.is_after_version_1()
    }

    fn synced_start(&self) -> SyncedStart {
        match self.clients {
            _ if self.is_shipped() => SyncedStart::Everything,
            Clients::Sql(_) => SyncedStart::ClientSetUp,
            _ => SyncedStart::Nothing,
        }
    }

    async fn after_start(&self, cluster: &Cluster) -> Result<bool> {
        for site in cluster.sites() {
            let step = self.step(site, |it| &it.after_start);
            self.run(cluster, site, step, TIME_TO_SET_UP)
                .await
                .context(site.node())?;
        }
        Ok(self.awaits_after_start.swap(false, Ordering::Relaxed))
    }

    async fn stop(&self, cluster: &Cluster, site: &Site) -> Result<()> {
        let stop = self
            .step(site, |it| &it.stop)
            .context("the file has no `stop`")?;
        let command = self.command(cluster, site, stop, &[]);
        let stopped = site.stop_with(command.time_limit(TIME_TO_STOP)).await;
        stopped.map_err(|error| self.without_secret(&error))
    }

    async fn ready(&self, cluster: &Cluster, site: &Site) -> Result<()> {
        match self.step(site, |it| &it.ready) {
            None if self.starts_nodes() => check_listening(site).await?,
            ready => self.run(cluster, site, ready, TIME_TO_ASK).await?,
        }
        match &self.clients {
            _ if self.awaits_after_start.load(Ordering::Relaxed) => Ok(()),
            Clients::Program(command) => {
                let begin = || Trial::begin(self.launcher(cluster, site, command));
                let mut trials = self.trials.lock();
                trials.entry(site.node()).or_insert_with(begin).result()
            }
            Clients::Sql(sql) => sql.ready(cluster, site).await,
            Clients::Etcd => etcd::client_of(site, None, false)?.check_ready().await,
            Clients::Redis => {
                RedisClient::new(cluster, site, &self.secret)
                    .check_ready()
                    .await
            }
        }
    }

    fn serves_everywhere(&self) -> bool {
        !matches!(self.clients, Clients::Program(_))
    }

    fn has_client_program(&self) -> bool {
        matches!(self.clients, Clients::Program(_))
    }

    async fn client(&self, cluster: &Cluster, site: &Site) -> Result<Box<dyn Client>> {
        Ok(match &self.clients {
            Clients::Program(command) => {
                Box::new(self.launcher(cluster, site, command).launch().await?)
            }
            Clients::Sql(sql) => sql.client(cluster, site).await?,
            Clients::Etcd => {
                let client = etcd::client_of(site, None, false)?;
                Box::new(etcd::Session::new(client, etcd::Habits::default()))
            }
            Clients::Redis => Box::new(RedisClient::new(cluster, site, &self.secret)),
        })
    }

    async fn tear_down(&self, cluster: &Cluster) -> Result<()> {
        let has_stop = |site: &&Site| site.is_running() && self.step(site, |it| &it.stop).is_some();
        let stops = cluster
            .sites()
            .filter(has_stop)
            .map(|site| async move { self.stop(cluster, site).await.context(site.node()) });
        join_all(stops).await.into_iter().collect()
    }

    async fn collect_logs(&self, site: &Site) -> Result<()> {
        let logs = self.logs.lock().remove(&site.node()).unwrap_or_default();
        let mut result = Ok(());
        for log in logs {
            let within = log.strip_prefix(self.dir(site)).unwrap_or(&log);
            let name = within.trim_start_matches('/').replace('/', "-");
            let copy = site
                .log_path()
                .with_file_name(format!("{}-{name}", site.node()));
            result = result.and(site.host().download(&log, &copy).await);
        }
        result
    }
}
