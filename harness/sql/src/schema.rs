//! A run's tables, and the text of every statement on them.
//!
//! A key is a row. Its number is in `id`, the primary key, and in `sk`, which may have an index of
//! its own. Its value is in `num` or in `list`, as the workload needs.

use circlet_workloads::KEYS_PER_GROUP;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::Protocol;

const MOST_TABLES: usize = 4;

#[derive(Debug)]
pub(crate) struct Schema {
    protocol: Protocol,
    tables: Vec<Table>,
}

#[derive(Debug)]
struct Table {
    name: String,
    /// Otherwise a write is an update, and an insert if that found no row.
    upserts: bool,
    /// Otherwise rows are found by their primary key.
    has_index: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TableId(usize);

/// A write replaces a number, and appends to a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Column {
    Number,
    List,
}

/// A statement, with its parameters in order. Those that read give rows of a key and a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Statement {
    /// Key.
    Select(TableId, Column),
    /// The least and the greatest key, once for each table.
    SelectRange,
    /// Value, key.
    Update(TableId, Column),
    /// Key, key, value.
    Insert(TableId, Column),
    /// Key, key, value.
    Upsert(TableId, Column),
    /// New number, key, old number.
    CompareAndSet(TableId),
    /// Amount, key, the least that the number must be beforehand.
    Add(TableId),
    /// The first key and the end of a range, as in all below.
    Scan(TableId),
    /// It gives the count, twice.
    Count(TableId),
    /// A scan that locks its rows.
    Claim(TableId),
    /// It gives its rows in PostgreSQL, and none in MySQL.
    Delete(TableId),
}

impl Table {
    fn finder(&self) -> &'static str {
        if self.has_index { "sk" } else { "id" }
    }
}

impl Schema {
    pub(crate) fn draw(protocol: Protocol, prefix: &str, seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(32));
        let tables = (0..rng.random_range(1..=MOST_TABLES)).map(|number| Table {
            name: format!("{prefix}_{number}"),
            upserts: rng.random(),
            has_index: rng.random(),
        });
        let tables = tables.collect();
        Self { protocol, tables }
    }

    pub(crate) fn table_count(&self) -> usize {
        self.tables.len()
    }

    pub(crate) fn table_of(&self, key: i64) -> TableId {
        TableId(key.rem_euclid(self.tables.len() as i64) as usize)
    }

    /// All keys of a group share a table, so that a range is one statement.
    pub(crate) fn table_of_group(&self, key: i64) -> TableId {
        self.table_of(key.div_euclid(KEYS_PER_GROUP))
    }

    pub(crate) fn deletes_return_rows(&self) -> bool {
        self.protocol == Protocol::Postgres
    }

    pub(crate) fn upserts(&self, table: TableId) -> bool {
        self.tables[table.0].upserts
    }

    pub(crate) fn names(&self) -> String {
        self.each(|table| table.name.clone()).join(", ")
    }

    /// How each table is used, for people to read.
    pub(crate) fn describe(&self) -> String {
        let describe = |table: &Table| {
            let write = ["update then insert", "upsert"][usize::from(table.upserts)];
            let find = ["primary key", "secondary index"][usize::from(table.has_index)];
            format!("{} ({write}, {find})", table.name)
        };
        self.each(describe).join(", ")
    }

    fn each<T>(&self, make: impl Fn(&Table) -> T) -> Vec<T> {
        self.tables.iter().map(make).collect()
    }

    /// The statements that make the tables. They may be run again.
    pub(crate) fn create_all(&self) -> Vec<String> {
        let create = |Table {
                          name, has_index, ..
                      }: &Table| {
            let start = format!(
                "CREATE TABLE IF NOT EXISTS {name} (id BIGINT PRIMARY KEY, sk BIGINT NOT NULL, num BIGINT"
            );
            match (self.protocol, has_index) {
                (Protocol::Postgres, false) => vec![format!("{start}, list TEXT)")],
                (Protocol::Postgres, true) => vec![
                    format!("{start}, list TEXT)"),
                    format!("CREATE INDEX IF NOT EXISTS {name}_sk ON {name} (sk)"),
                ],
                (Protocol::Mysql, _) => {
                    let index = if *has_index { ", INDEX (sk)" } else { "" };
                    let options = "ENGINE = InnoDB CHARACTER SET = utf8mb4";
                    vec![format!("{start}, list MEDIUMTEXT{index}) {options}")]
                }
            }
        };
        self.each(create).concat()
    }

    pub(crate) fn drop_all(&self) -> String {
        format!("DROP TABLE IF EXISTS {}", self.names())
    }

    pub(crate) fn text(&self, statement: Statement) -> String {
        let table = |id: TableId| (&self.tables[id.0].name, self.tables[id.0].finder());
        let insert = |id, column| {
            let (name, column) = (table(id).0, name_of(column));
            format!("INSERT INTO {name} (id, sk, {column}) VALUES (?, ?, ?)")
        };
        let within = |id| {
            let (name, key) = table(id);
            format!("FROM {name} WHERE {key} >= ? AND {key} < ?")
        };
        let text = match statement {
            Statement::Scan(id) => format!("SELECT id, num {}", within(id)),
            Statement::Count(id) => format!("SELECT COUNT(*), COUNT(*) {}", within(id)),
            Statement::Claim(id) => format!("SELECT id, num {} FOR UPDATE", within(id)),
            Statement::Delete(id) if self.deletes_return_rows() => {
                format!("DELETE {} RETURNING id, num", within(id))
            }
            Statement::Delete(id) => format!("DELETE {}", within(id)),
            Statement::Select(id, column) => {
                let ((name, key), column) = (table(id), name_of(column));
                format!("SELECT id, {column} FROM {name} WHERE {key} = ?")
            }
            Statement::SelectRange => {
                let select = |table: &Table| {
                    let (name, key) = (&table.name, table.finder());
                    format!("SELECT id, num FROM {name} WHERE {key} BETWEEN ? AND ?")
                };
                self.each(select).join(" UNION ALL ")
            }
            Statement::Update(id, column) => {
                let (name, key) = table(id);
                let assignment = self.assignment(name, column, "?");
                format!("UPDATE {name} SET {assignment} WHERE {key} = ?")
            }
            Statement::Insert(id, column) => insert(id, column),
            Statement::Upsert(id, column) => {
                let new = name_of(column);
                let (clause, new) = match self.protocol {
                    Protocol::Postgres => {
                        ("CONFLICT (id) DO UPDATE SET", format!("excluded.{new}"))
                    }
                    Protocol::Mysql => ("DUPLICATE KEY UPDATE", format!("VALUES({new})")),
                };
                let assignment = self.assignment(table(id).0, column, &new);
                format!("{} ON {clause} {assignment}", insert(id, column))
            }
            Statement::CompareAndSet(id) => {
                let (name, key) = table(id);
                format!("UPDATE {name} SET num = ? WHERE {key} = ? AND num = ?")
            }
            Statement::Add(id) => {
                let (name, key) = table(id);
                format!("UPDATE {name} SET num = num + ? WHERE {key} = ? AND num >= ?")
            }
        };
        match self.protocol {
            Protocol::Postgres => number_parameters(&text),
            Protocol::Mysql => text,
        }
    }

    fn assignment(&self, table: &str, column: Column, new: &str) -> String {
        match (column, self.protocol) {
            (Column::Number, _) => format!("num = {new}"),
            (Column::List, Protocol::Postgres) => format!("list = {table}.list || {new}"),
            (Column::List, Protocol::Mysql) => format!("list = CONCAT(list, {new})"),
        }
    }
}

fn name_of(column: Column) -> &'static str {
    match column {
        Column::Number => "num",
        Column::List => "list",
    }
}

fn number_parameters(text: &str) -> String {
    let mut parts = text.split('?');
    let first = parts.next().unwrap_or_default().to_string();
    (1..).zip(parts).fold(first, |done, (number, part)| {
        format!("{done}${number}{part}")
    })
}
