//! Copies all tables from one database into another of either kind, and verifies the copy.

use std::hash::Hash;

use siphasher::sip128::{Hasher128, SipHasher13};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};

use super::statement::{Row, Value};
use super::{Pool, ROWS_PER_STATEMENT, Sql, Transaction, migrations};
use crate::error::StoreError;

/// A page ends with the first row that takes it over this size.
const PAGE_BYTES: usize = 4 << 20;
const PAGE_ROWS: usize = 4 * ROWS_PER_STATEMENT;

/// The tables into which a migration inserts rows. The others are not cleared, because on
/// PostgreSQL the audit log refuses a `DELETE` even when it is empty.
const TABLES_WITH_INITIAL_ROWS: [&str; 2] = ["counters", "audit_head"];

struct TableSchema {
    name: String,
    /// The name and type of each column.
    columns: Vec<(String, String)>,
    /// The indices of the columns that make up the primary key, in key order.
    key: Vec<usize>,
}

/// The tables of one schema version, ordered so that each follows those that it refers to.
pub(crate) struct Tables(Vec<TableSchema>);

/// A checksum of all rows of a table, in key order.
#[derive(PartialEq, Eq)]
struct TableChecksum {
    rows: u64,
    digest: u128,
}

impl Tables {
    /// Lists the tables of a schema version. They are read from an in-memory database, so that no
    /// list has to be maintained beside the migrations.
    pub async fn of(schema: usize) -> Result<Self, StoreError> {
        let pool = SqlitePoolOptions::new().max_connections(1);
        let pool = pool.connect_with(SqliteConnectOptions::new().in_memory(true)).await?;
        migrations::migrate(&pool, schema).await?;
        let pool = Pool::sqlite(pool);
        let mut tables = Vec::new();
        let sql = "SELECT name FROM sqlite_master WHERE type = 'table' \
                   AND name <> '_sqlx_migrations' ORDER BY rowid";
        for name in Sql::new(sql).fetch_all::<String>(&pool).await? {
            let sql = "SELECT name, type FROM pragma_table_info($1) ORDER BY cid";
            let columns = Sql::new(sql).bind(&name).fetch_all(&pool).await?;
            let sql = "SELECT cid FROM pragma_table_info($1) WHERE pk > 0 ORDER BY pk";
            let key: Vec<i64> = Sql::new(sql).bind(&name).fetch_all(&pool).await?;
            tables.push(TableSchema {
                name,
                columns,
                key: key.iter().map(|at| *at as usize).collect(),
            });
        }
        pool.close().await;
        Ok(Self(tables))
    }

    /// Fills the newly created tables of `to`, reads them back, and returns the number of rows.
    pub async fn copy(
        &self,
        from: &mut Transaction,
        to: &mut Transaction,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<u64, StoreError> {
        let mut copied = 0;
        for table in &self.0 {
            if TABLES_WITH_INITIAL_ROWS.contains(&table.name.as_str()) {
                Sql::new(format!("DELETE FROM {}", table.name)).execute(&mut *to).await?;
            }
            let mut pages = PageReader::of(table);
            let insert = format!("INSERT INTO {} ({})", table.name, table.list(0..table.width()));
            while let Some(page) = pages.next(from).await? {
                copied += page.len() as u64;
                let mut rows = page.into_iter().peekable();
                while rows.peek().is_some() {
                    let mut sql = Sql::new(insert.clone());
                    sql.push_rows(rows.by_ref().take(ROWS_PER_STATEMENT));
                    sql.execute(&mut *to).await?;
                }
                progress(copied);
            }
            if let Transaction::Postgres(server) = to {
                server.session()?.script(&format!("ANALYZE {}", table.name)).await?;
            }
            let count = Sql::new(format!("SELECT COUNT(*) FROM {}", table.name));
            let count = count.fetch_one::<i64>(&mut *from).await?;
            let read = pages.checksum();
            if read.rows != count as u64 || read != table.checksum(to).await? {
                return Err(StoreError::CopyMismatch(table.name.clone()));
            }
        }
        Ok(copied)
    }

    /// Returns the number of rows in `one` if `other` has exactly the same rows.
    pub async fn compare(
        &self,
        one: &mut Transaction,
        other: &mut Transaction,
    ) -> Result<Option<u64>, StoreError> {
        let mut rows = 0;
        for table in &self.0 {
            let checksum = table.checksum(one).await?;
            if checksum != table.checksum(other).await? {
                return Ok(None);
            }
            rows += checksum.rows;
        }
        Ok(Some(rows))
    }
}

impl TableSchema {
    fn width(&self) -> usize {
        self.columns.len()
    }

    fn list(&self, columns: impl IntoIterator<Item = usize>) -> String {
        Vec::from_iter(columns.into_iter().map(|at| &*self.columns[at].0)).join(", ")
    }

    fn values(&self, row: &Row) -> Result<Vec<Value>, StoreError> {
        let value = |(at, (_, kind)): (usize, &(String, String))| match &**kind {
            "TEXT" => row.get(at).map(Value::Text),
            "BLOB" => row.get(at).map(Value::Bytes),
            _ => row.get(at).map(Value::Integer),
        };
        self.columns.iter().enumerate().map(value).collect()
    }

    async fn checksum(&self, tx: &mut Transaction) -> Result<TableChecksum, StoreError> {
        let mut pages = PageReader::of(self);
        while pages.next(tx).await?.is_some() {}
        Ok(pages.checksum())
    }
}

/// Reads a table page by page, in key order.
struct PageReader<'a> {
    table: &'a TableSchema,
    last_key: Option<Vec<Value>>,
    /// The rows to request next. It adapts to their size, because a server sends all that it is
    /// asked for.
    limit: usize,
    rows: u64,
    digest: SipHasher13,
}

impl<'a> PageReader<'a> {
    fn of(table: &'a TableSchema) -> Self {
        Self { table, last_key: None, limit: 16, rows: 0, digest: SipHasher13::new() }
    }

    async fn next(&mut self, tx: &mut Transaction) -> Result<Option<Vec<Vec<Value>>>, StoreError> {
        let table = self.table;
        let columns = table.list(0..table.width());
        let key = table.list(table.key.clone());
        let mut sql = Sql::new(format!("SELECT {columns} FROM {}", table.name));
        if let Some(last) = self.last_key.clone() {
            sql.push(&format!(" WHERE ({key}) > ")).push_list(last);
        }
        sql.push(&format!(" ORDER BY {key} LIMIT ")).push_bind(self.limit as i64);
        let mut page = Vec::new();
        let mut bytes = 0;
        let each = |row: &Row| {
            let values = table.values(row)?;
            bytes += values.iter().map(Value::size).sum::<usize>();
            page.push(values);
            Ok(bytes < PAGE_BYTES)
        };
        sql.fetch_while(tx, each).await?;
        let Some(last) = page.last() else { return Ok(None) };
        self.last_key = Some(table.key.iter().map(|at| last[*at].clone()).collect());
        self.limit = PAGE_ROWS.min(page.len() * 2);
        self.rows += page.len() as u64;
        for row in &page {
            row.hash(&mut self.digest);
        }
        Ok(Some(page))
    }

    fn checksum(&self) -> TableChecksum {
        TableChecksum { rows: self.rows, digest: self.digest.finish128().as_u128() }
    }
}
