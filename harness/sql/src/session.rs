//! Reads and writes of keys, each by the statements that its table calls for.

use bytes::Bytes;
use circlet_checker::{RangeStep, Value};

use crate::Isolation;
use crate::connection::{Cell, Connection, Error, Row};
use crate::schema::{Column, Schema, Statement, TableId};

/// A key's value in the text that the adapter decodes, unless the key has no row.
pub(crate) type Stored = Option<Bytes>;

pub(crate) struct Session<'a> {
    pub connection: &'a mut dyn Connection,
    pub schema: &'a Schema,
}

impl Session<'_> {
    pub(crate) async fn read(&mut self, key: i64, column: Column) -> Result<Stored, Error> {
        let select = Statement::Select(self.schema.table_of(key), column);
        let rows = self.connection.select(select, &[Cell::Number(key)]).await?;
        Ok(stored(key, &rows))
    }

    /// Reads the numbers of neighbouring keys in one statement, and so from one snapshot.
    pub(crate) async fn read_at_once(&mut self, keys: &[i64]) -> Result<Vec<Stored>, Error> {
        let ends = [keys.iter().min(), keys.iter().max()];
        let ends = ends.map(|key| Cell::Number(key.copied().unwrap_or_default()));
        let cells = vec![ends; self.schema.table_count()].concat();
        let rows = self
            .connection
            .select(Statement::SelectRange, &cells)
            .await?;
        let value = |&key: &i64| {
            let own: Vec<_> = rows.iter().filter(|row| row.0 == key).cloned().collect();
            stored(key, &own)
        };
        Ok(keys.iter().map(value).collect())
    }

    /// Replaces a number, or appends text to a list.
    pub(crate) async fn write(&mut self, key: i64, value: Cell) -> Result<(), Error> {
        self.write_in(self.schema.table_of(key), key, value).await
    }

    async fn write_in(&mut self, table: TableId, key: i64, value: Cell) -> Result<(), Error> {
        let column = match value {
            Cell::Text(_) => Column::List,
            Cell::Number(_) | Cell::Null => Column::Number,
        };
        if !self.schema.upserts(table) {
            return self.update_or_insert(table, column, key, value).await;
        }
        let row = [Cell::Number(key), Cell::Number(key), value];
        let upsert = Statement::Upsert(table, column);
        self.connection.change(upsert, &row).await.map(drop)
    }

    async fn update_or_insert(
        &mut self,
        table: TableId,
        column: Column,
        key: i64,
        value: Cell,
    ) -> Result<(), Error> {
        let row = [Cell::Number(key), Cell::Number(key), value];
        let (update, cells) = (
            Statement::Update(table, column),
            [row[2].clone(), Cell::Number(key)],
        );
        if self.connection.change(update, &cells).await? == 0 {
            // If another inserts it first, the primary key fails this transaction.
            let insert = Statement::Insert(table, column);
            self.connection.change(insert, &row).await?;
        }
        Ok(())
    }

    /// Returns the step's result.
    pub(crate) async fn range_step(
        &mut self,
        step: &RangeStep,
        isolation: Isolation,
    ) -> Result<Value, Error> {
        let table = self.schema.table_of_group(step.keys().start);
        let ends = [step.keys().start, step.keys().end].map(Cell::Number);
        let statement = match *step {
            // A key that is put again after a delete is a new row to the server, which then sees no
            // conflict with a snapshot that predates the delete. So the put writes a twin that is
            // never deleted, and it updates the row that it can see, where an upsert would not.
            RangeStep::Put(key, value) if isolation == Isolation::RepeatableRead => {
                self.write_in(table, !key, Cell::Number(value)).await?;
                self.update_or_insert(table, Column::Number, key, Cell::Number(value))
                    .await?;
                return Ok(Value::Nil);
            }
            RangeStep::Put(key, value) => {
                self.write_in(table, key, Cell::Number(value)).await?;
                return Ok(Value::Nil);
            }
            RangeStep::Scan(_) => Statement::Scan(table),
            RangeStep::Count(_) => Statement::Count(table),
            RangeStep::Delete(_) if self.schema.deletes_return_rows() => Statement::Delete(table),
            RangeStep::Delete(_) => Statement::Claim(table),
        };
        let mut rows = self.connection.select(statement, &ends).await?;
        match (statement, &rows[..]) {
            (Statement::Count(_), &[(count, _)]) => return Ok(count.into()),
            (Statement::Count(_), _) => {
                return Err(Error::BadReply(format!("a count of {rows:?}")));
            }
            (Statement::Claim(_), _) => {
                // Without locks on its gaps, a range may have gained rows that would go unrecorded.
                let deleted = self
                    .connection
                    .change(Statement::Delete(table), &ends)
                    .await?;
                if deleted != rows.len() as u64 {
                    return Err(Error::Conflict("range-changed"));
                }
            }
            _ => {}
        }
        rows.sort_by_key(|&(key, _)| key);
        Ok(Value::list(rows.into_iter().map(|row| match row {
            (key, Cell::Number(value)) => Value::list([key, value]),
            (key, other) => Value::list([Value::Int(key), format!("{other:?}").into()]),
        })))
    }

    /// Says whether the key held `from`.
    pub(crate) async fn compare_and_set(
        &mut self,
        key: i64,
        from: i64,
        to: i64,
    ) -> Result<bool, Error> {
        let statement = Statement::CompareAndSet(self.schema.table_of(key));
        let cells = [to, key, from].map(Cell::Number);
        Ok(self.connection.change(statement, &cells).await? > 0)
    }

    /// Says whether the key had a row, and enough in it to stay out of debt.
    pub(crate) async fn add(&mut self, key: i64, amount: i64) -> Result<bool, Error> {
        let statement = Statement::Add(self.schema.table_of(key));
        let cells = [amount, key, amount.saturating_neg()].map(Cell::Number);
        Ok(self.connection.change(statement, &cells).await? > 0)
    }
}

/// Rows that no write could have left, such as two for one key, become text that no check accepts.
fn stored(key: i64, rows: &[Row]) -> Stored {
    let text = match rows {
        [] => return None,
        [(id, Cell::Number(number))] if *id == key => number.to_string(),
        [(id, Cell::Text(text))] if *id == key => text.clone(),
        _ => format!("{rows:?}").replace(',', ""),
    };
    Some(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_row_of_the_key_gives_a_value() {
        let list = |key| (key, Cell::Text("1,".into()));
        assert_eq!(stored(7, &[]), None);
        assert_eq!(stored(7, &[list(7)]), Some("1,".into()));
        assert_eq!(stored(7, &[(7, Cell::Number(-3))]), Some("-3".into()));
        for rows in [&[list(7), list(7)][..], &[list(8)], &[(7, Cell::Null)]] {
            let text = stored(7, rows).unwrap();
            assert!(text.starts_with(b"[") && !text.contains(&b','), "{text:?}");
        }
    }
}
