//! Carries out operations, and says of each error whether the transaction may have committed.

use circlet_checker::{Kind, Record};
use circlet_workloads::{Operation, Workload};

use crate::connection::{Connection, Error};
use crate::session::Session;
use crate::transaction::Transaction;
use crate::{Database, Isolation, Role, Url};

/// The workloads that a [`Client`] can run, with the usual one first.
pub const WORKLOADS: &[Workload] = &[
    Workload::ListAppend,
    Workload::RwRegister,
    Workload::Bank,
    Workload::Set,
    Workload::Register,
    Workload::LongFork,
    Workload::Range,
];

/// Why an operation got no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It did not commit and never will.
    Definite(String),
    /// It may commit.
    Indefinite(String),
    /// The reply does not match the request.
    BadReply(String),
}

/// A client of one server. If that only reads, its writes go to another.
pub struct Client {
    database: Database,
    url: Url,
    others: Vec<Url>,
    /// An operation takes these, and puts them back only when it has ended in good order. So one
    /// that fails or is cancelled closes its connection, and the next asks again who takes writes.
    links: Option<Links>,
}

struct Links {
    own: Box<dyn Connection>,
    writer: Option<Box<dyn Connection>>,
}

impl Client {
    pub(crate) async fn open(
        database: Database,
        url: Url,
        others: Vec<Url>,
    ) -> Result<Self, Error> {
        let mut client = Self {
            database,
            url,
            others,
            links: None,
        };
        client.links = Some(client.link().await?);
        Ok(client)
    }

    async fn link(&mut self) -> Result<Links, Error> {
        if let Some(links) = self.links.take() {
            return Ok(links);
        }
        let mut own = self.database.connect(&self.url).await?;
        own.hasten_deadlocks().await?;
        Ok(Links { own, writer: None })
    }

    /// Runs the operation as one transaction, once.
    pub async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        let transaction = Transaction::of(op)
            .ok_or_else(|| Failure::Definite("the SQL client has no such operation".into()))?;
        let mut links = self.link().await.map_err(before_commit)?;
        let connection = self.route(&mut links, op).await.map_err(before_commit)?;
        let schema = &self.database.schema;
        let session = Session { connection, schema };
        let (answer, is_sound) = match transaction
            .run(session, self.database.isolation, op, process)
            .await
        {
            Ok(record) if record.kind == Kind::Ok => match connection.commit().await {
                Ok(()) => (Ok(record), true),
                Err(error @ Error::Conflict(_)) => {
                    (Err(at_commit(error)), connection.roll_back().await.is_ok())
                }
                Err(error) => (Err(at_commit(error)), false),
            },
            answer @ (Ok(_) | Err(Error::Conflict(_))) => (
                answer.map_err(before_commit),
                connection.roll_back().await.is_ok(),
            ),
            Err(error) => (Err(before_commit(error)), false),
        };
        self.links = is_sound.then_some(links);
        answer
    }

    /// Some checks take no level, and forbid what a replica may show: stale reads, or at read
    /// committed a long fork. Their reads go where the writes do.
    async fn route<'a>(
        &self,
        links: &'a mut Links,
        op: &Operation,
    ) -> Result<&'a mut dyn Connection, Error> {
        let needs_latest = match op.workload {
            Workload::Register | Workload::Set => true,
            Workload::LongFork => self.database.isolation == Isolation::ReadCommitted,
            _ => false,
        };
        let role = links.own.role();
        let may_read = !needs_latest && (role != Role::Standby || self.database.reads_on_standbys);
        let stays = role.writes() || (op.is_read() && may_read);
        let connection = match &mut links.writer {
            _ if stays => &mut links.own,
            Some(writer) => writer,
            none => {
                let mut writer = self.database.connect_to_writer(&self.others).await?;
                writer.hasten_deadlocks().await?;
                none.insert(writer)
            }
        };
        if needs_latest {
            connection.forbid_stale_reads().await?;
        }
        Ok(connection.as_mut())
    }
}

/// A transaction that is never sent COMMIT never commits, whatever went wrong.
fn before_commit(error: Error) -> Failure {
    match error {
        Error::Unguarded(text) => Failure::Indefinite(text),
        Error::BadReply(text) => Failure::BadReply(text),
        Error::Conflict(_) | Error::Server(_) | Error::Broken(_) => {
            Failure::Definite(error.to_string())
        }
    }
}

fn at_commit(error: Error) -> Failure {
    match error {
        Error::Conflict(name) => Failure::Definite(name.into()),
        doubtful => Failure::Indefinite(doubtful.to_string()),
    }
}
