//! What a system file holds, and the mistakes that can be found without a host.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use circlet_hosts::MOST_PAYLOAD_BYTES;
use circlet_nemesis::{Kind, Node, Selection};
use circlet_workloads::Workload;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::builtin::{Name, Role};
use super::template::{CommandLine, Template};
use crate::program::check_executable;

const VERSION: u32 = 2;
const USUAL_NODES: u16 = 3;
const MOST_NODES: u16 = 250;

pub(super) type Step = Spanned<CommandLine>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Document {
    version: Option<Spanned<u32>>,
    pub(super) name: Option<String>,
    node_count: Option<Spanned<u16>>,
    max_node_count: Option<Spanned<u16>>,
    workloads: Option<Spanned<Vec<String>>>,
    #[serde(default)]
    params: BTreeMap<Spanned<String>, Value>,
    /// Without it, the service is already running.
    node: Option<Spanned<NodeTable>>,
    /// What differs from `node`.
    #[serde(default)]
    nodes: BTreeMap<Node, Spanned<NodeTable>>,
    #[serde(default)]
    pub(super) faults: BTreeMap<Spanned<String>, FaultTable>,
    client: Option<Spanned<ClientTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NodeTable {
    #[serde(default)]
    files: Vec<Spanned<String>>,
    pub(super) user: Option<String>,
    #[serde(default)]
    pub(super) config: BTreeMap<Spanned<String>, Spanned<Template>>,
    #[serde(default)]
    pub(super) env: BTreeMap<String, Spanned<Template>>,
    pub(super) setup: Option<Step>,
    pub(super) first_start: Option<Step>,
    pub(super) start: Option<Step>,
    pub(super) ready: Option<Step>,
    pub(super) after_start: Option<Step>,
    pub(super) is_primary: Option<Step>,
    pub(super) stop: Option<Step>,
    #[serde(default)]
    pub(super) logs: Vec<Spanned<Template>>,
    pub(super) peer: Option<Spanned<Template>>,
    pub(super) peer_separator: Option<String>,
    pub(super) rebuilds: Option<bool>,
    pub(super) role: Option<Role>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FaultTable {
    pub(super) start: Step,
    pub(super) stop: Option<Step>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClientTable {
    command: Option<Step>,
    builtin: Option<Spanned<Name>>,
    user: Option<Spanned<String>>,
    database: Option<Spanned<String>>,
    watch: Option<Spanned<Promise>>,
}

/// What a watcher is sure to hear of.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Promise {
    LatestState,
    EveryChange,
}

/// What a `[client]` asks for.
pub(super) enum ClientChoice<'a> {
    Program(&'a CommandLine),
    Builtin {
        name: Name,
        user: &'a str,
        database: &'a str,
    },
}

/// A file that each node gets a copy of.
pub(super) struct Upload {
    pub(super) name: String,
    pub(super) bytes: Bytes,
    pub(super) is_executable: bool,
}

/// What is wrong, and at which bytes of the file.
pub(super) struct Mistake(Range<usize>, String);

impl Mistake {
    fn at<T>(place: &Spanned<T>, what: impl std::fmt::Display) -> Self {
        Self(place.span(), format!("{what:#}"))
    }

    pub(super) fn explain(&self, path: &Path, text: &str) -> String {
        let number = line_number(text, &self.0);
        let line = text.lines().nth(number - 1).unwrap_or_default().trim();
        format!("{}, line {number}: {}\n    {line}", path.display(), self.1)
    }
}

pub(super) fn line_number(text: &str, span: &Range<usize>) -> usize {
    text.get(..span.start)
        .unwrap_or_default()
        .matches('\n')
        .count()
        + 1
}

impl NodeTable {
    fn steps(&self) -> impl Iterator<Item = &Step> {
        let Self {
            setup,
            first_start,
            start,
            ready,
            after_start,
            is_primary,
            stop,
            ..
        } = self;
        [
            setup,
            first_start,
            start,
            ready,
            after_start,
            is_primary,
            stop,
        ]
        .into_iter()
        .flatten()
    }

    fn texts(&self) -> impl Iterator<Item = &Spanned<Template>> {
        let texts = self.config.values().chain(self.env.values());
        texts.chain(&self.logs).chain(&self.peer)
    }
}

impl Document {
    pub(super) fn is_after_version_1(&self) -> bool {
        self.version.as_ref().is_some_and(|it| *it.get_ref() > 1)
    }

    pub(super) fn parse(text: &str) -> Result<Self, Mistake> {
        let document: Self = toml::from_str(text).map_err(|error: toml::de::Error| {
            Mistake(error.span().unwrap_or_default(), error.message().into())
        })?;
        let version = document.version.as_ref();
        if let Some(version) = version.filter(|it| !(1..=VERSION).contains(it.get_ref())) {
            let what = format!("this release reads only versions 1 to {VERSION}");
            return Err(Mistake::at(version, what));
        }
        document.check_nodes()?;
        document.check_fault_names()?;
        Ok(document)
    }

    fn check_nodes(&self) -> Result<(), Mistake> {
        let may_lack_nodes = self.nodes.is_empty() && self.is_after_version_1();
        if !self
            .common()
            .map_or(may_lack_nodes, |node| node.start.is_some())
        {
            let span = self.node.as_ref().map(Spanned::span).unwrap_or_default();
            let what = r#"a [node] needs the command that runs it, such as start = ["server", "--port", "{port}"]. For a service that is already running, say version = 2 and leave out [node]"#;
            return Err(Mistake(span, what.into()));
        }
        let peer = self.common().and_then(|node| node.peer.as_ref());
        if let Some(peer) = peer.filter(|it| it.get_ref().has_list()) {
            let what = "`peer` is one entry of {peers} and {members}, so it cannot hold them";
            return Err(Mistake::at(peer, what));
        }
        for own in self.nodes.values() {
            let NodeTable {
                files,
                peer,
                peer_separator,
                rebuilds,
                ..
            } = own.get_ref();
            if !files.is_empty() || peer.is_some() || peer_separator.is_some() || rebuilds.is_some()
            {
                let what = "`files`, `peer`, `peer_separator` and `rebuilds` are the same for all nodes, and belong in [node]";
                return Err(Mistake::at(own, what));
            }
        }
        let mut names = self.all_tables().flat_map(|table| table.config.keys());
        match names.find(|name| !is_below(name.get_ref())) {
            Some(name) => Err(Mistake::at(
                name,
                "this must be a path within the node's folder, such as app.conf",
            )),
            None => Ok(()),
        }
    }

    fn check_fault_names(&self) -> Result<(), Mistake> {
        for name in self.faults.keys() {
            let text = name.get_ref();
            check_plain(name)?;
            // Files from before these faults may have their own, which then take their place.
            let is_free = |it: Selection| it.named().iter().any(|kind| kind.troubles_disk());
            let is_taken = text.parse::<Selection>().is_ok_and(|it| !is_free(it));
            if is_taken || *text == Kind::Custom.to_string() {
                return Err(Mistake::at(
                    name,
                    format!("`{text}` already has a meaning in --nemesis"),
                ));
            }
        }
        Ok(())
    }

    /// The `[node]` table.
    pub(super) fn common(&self) -> Option<&NodeTable> {
        self.node.as_ref().map(Spanned::get_ref)
    }

    pub(super) fn all_tables(&self) -> impl Iterator<Item = &NodeTable> {
        self.node
            .iter()
            .chain(self.nodes.values())
            .map(Spanned::get_ref)
    }

    /// The tables that apply to a node. The later one wins.
    pub(super) fn tables(&self, node: Node) -> impl Iterator<Item = &NodeTable> {
        self.node
            .iter()
            .chain(self.nodes.get(&node))
            .map(Spanned::get_ref)
    }

    pub(super) fn setting<T>(&self, node: Node, pick: fn(&NodeTable) -> &Option<T>) -> Option<&T> {
        self.tables(node).flat_map(pick).last()
    }

    /// Every template, and where it is.
    fn templates(&self) -> impl Iterator<Item = (Range<usize>, &Template)> {
        let of_faults = self.faults.values();
        let steps = (self.all_tables().flat_map(NodeTable::steps))
            .chain(of_faults.flat_map(|fault| fault.stop.iter().chain([&fault.start])))
            .chain(self.client.iter().flat_map(|it| &it.get_ref().command));
        let words = steps.flat_map(|step| {
            let words = step.get_ref().templates().iter();
            words.map(|word| (step.span(), word))
        });
        let texts = self.all_tables().flat_map(NodeTable::texts);
        words.chain(texts.map(|text| (text.span(), text.get_ref())))
    }

    /// How many nodes there are, which must include all that the file names.
    pub(super) fn node_count(&self, wanted: Option<u16>) -> Result<u16, Mistake> {
        let own = self.node_count.as_ref();
        if let Some(count) = own.filter(|it| !(1..=MOST_NODES).contains(it.get_ref())) {
            return Err(Mistake::at(
                count,
                format!("it must be from 1 to {MOST_NODES}"),
            ));
        }
        let usual = if self.node.is_some() { USUAL_NODES } else { 1 };
        let count = wanted.or(own.map(|it| *it.get_ref())).unwrap_or(usual);
        if let Some(most) = self
            .max_node_count
            .as_ref()
            .filter(|it| *it.get_ref() < count)
        {
            return Err(Mistake::at(
                most,
                format!("this system cannot have {count} nodes"),
            ));
        }
        let in_templates = self.templates().flat_map(|(span, template)| {
            template.named_nodes().map(move |node| (span.clone(), node))
        });
        let with_tables = self.nodes.iter().map(|(&node, table)| (table.span(), node));
        let mut named = in_templates.chain(with_tables);
        if let Some((span, absent)) = named.find(|(_, it)| !(1..=count).contains(&it.number())) {
            return Err(Mistake(
                span,
                format!("there is no {absent}; the nodes are n1 to n{count}"),
            ));
        }
        match self
            .templates()
            .find(|(_, it)| self.node.is_none() && it.needs_nodes())
        {
            Some((span, _)) => Err(Mistake(
                span,
                "without a [node] there are no addresses or folders to fill in; use a {param.NAME}"
                    .into(),
            )),
            None => Ok(count),
        }
    }

    /// The parameters with their defaults, which must include all that placeholders name.
    pub(super) fn params(&self) -> Result<BTreeMap<String, String>, Mistake> {
        let mut params = BTreeMap::new();
        for (name, value) in &self.params {
            check_plain(name)?;
            let text = match value {
                Value::String(text) => text.clone(),
                Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => value.to_string(),
                _ => {
                    return Err(Mistake::at(
                        name,
                        "a parameter is a string, a number, true or false",
                    ));
                }
            };
            params.insert(name.get_ref().clone(), text);
        }
        for (span, template) in self.templates() {
            if let Some(name) = template.params().find(|&name| !params.contains_key(name)) {
                return Err(Mistake(
                    span,
                    format!("there is no parameter `{name}`; give its default in [params]"),
                ));
            }
        }
        Ok(params)
    }

    /// Those that it names, which must be among those that its client can run.
    pub(super) fn workloads(&self, possible: &[Workload]) -> Result<Vec<Workload>, Mistake> {
        let Some(names) = &self.workloads else {
            // A file that says nothing may be older than these.
            let is_usual = |it: &Workload| !Workload::COORDINATION.contains(it);
            return Ok(possible.iter().copied().filter(is_usual).collect());
        };
        if names.get_ref().is_empty() {
            return Err(Mistake::at(
                names,
                r#"name at least one, such as "register""#,
            ));
        }
        let parse = |name: &String| match name.parse() {
            Ok(workload) if possible.contains(&workload) => Ok(workload),
            Ok(_) => Err(Mistake::at(names, format!("this client cannot run {name}"))),
            Err(error) => Err(Mistake::at(names, error)),
        };
        names.get_ref().iter().map(parse).collect()
    }

    pub(super) fn hears_every_change(&self) -> bool {
        let promise = self
            .client
            .as_ref()
            .and_then(|it| it.get_ref().watch.as_ref());
        promise.is_some_and(|it| *it.get_ref() == Promise::EveryChange)
    }

    /// Reads the files, whose paths start at `home`.
    pub(super) fn uploads(&self, home: &Path) -> Result<Vec<Upload>, Mistake> {
        let read = |file: &Spanned<String>| {
            upload(home, file.get_ref()).map_err(|error| Mistake::at(file, error))
        };
        self.all_tables()
            .flat_map(|it| &it.files)
            .map(read)
            .collect()
    }

    pub(super) fn client(&self, home: &Path) -> Result<ClientChoice<'_>, Mistake> {
        let neither = || {
            let what = r#"a [client] needs either a command, such as command = ["python3", "client.py", "{endpoint}"], or a name, such as builtin = "postgres""#;
            Mistake(
                self.client.as_ref().map(Spanned::span).unwrap_or_default(),
                what.into(),
            )
        };
        let client = self.client.as_ref().ok_or_else(neither)?.get_ref();
        let is_sql = client
            .builtin
            .as_ref()
            .is_some_and(|it| it.get_ref().protocol().is_some());
        for name in client.user.iter().chain(&client.database) {
            if !is_sql {
                return Err(Mistake::at(name, "only the built-in SQL clients take this"));
            }
            check_plain(name)?;
        }
        if let Some((promise, _)) = client.watch.as_ref().zip(client.builtin.as_ref()) {
            return Err(Mistake::at(
                promise,
                "only a client with a command takes this",
            ));
        }
        match (&client.command, &client.builtin) {
            (Some(command), None) => {
                check_program(command, home)?;
                Ok(ClientChoice::Program(command.get_ref()))
            }
            (None, Some(name)) if self.node.is_none() => Err(Mistake::at(
                name,
                "a built-in client needs a [node]; --url tests an SQL database that is already running",
            )),
            (None, Some(name)) => {
                let [user, database] = [&client.user, &client.database]
                    .map(|it| it.as_ref().map_or("circlet", |it| it.get_ref()));
                Ok(ClientChoice::Builtin {
                    name: *name.get_ref(),
                    user,
                    database,
                })
            }
            _ => Err(neither()),
        }
    }
}

fn check_program(command: &Step, home: &Path) -> Result<(), Mistake> {
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let is_in = |dir: &Path, program| check_executable(&dir.join(program)).is_ok();
    match command.get_ref().program() {
        Some(path) if path.contains('/') => {
            check_executable(&home.join(path)).map_err(|error| Mistake::at(command, error))
        }
        Some(name) if !std::env::split_paths(&search_path).any(|dir| is_in(&dir, name)) => {
            let what =
                format!("`{name}` is not installed; a program next to this file is `./{name}`");
            Err(Mistake::at(command, what))
        }
        _ => Ok(()),
    }
}

fn check_plain(name: &Spanned<String>) -> Result<(), Mistake> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
    match name.get_ref() {
        text if !text.is_empty() && text.chars().all(is_plain) => Ok(()),
        _ => Err(Mistake::at(
            name,
            "this name may have only letters, digits, _ and -",
        )),
    }
}

fn is_below(path: &str) -> bool {
    let mut parts = Path::new(path).components();
    !path.is_empty() && parts.all(|part| matches!(part, Component::Normal(_)))
}

fn upload(home: &Path, file: &str) -> Result<Upload> {
    let path = home.join(file);
    let unreadable = || format!("cannot read {}", path.display());
    let metadata = std::fs::metadata(&path).with_context(unreadable)?;
    ensure!(
        metadata.is_file(),
        "{file} is not a file; name each file of a folder"
    );
    ensure!(
        metadata.len() <= MOST_PAYLOAD_BYTES as u64,
        "{file} is larger than 16 MiB; install it on the hosts, and name it by its path there"
    );
    let base = path.file_name().unwrap_or_default().display().to_string();
    Ok(Upload {
        name: if is_below(file) { file.into() } else { base },
        bytes: std::fs::read(&path).with_context(unreadable)?.into(),
        is_executable: metadata.permissions().mode() & 0o111 != 0,
    })
}
