//! Copying all tables from one database into another of either kind, and checking the copy.

use std::hash::Hash;

use siphasher::sip128::{Hasher128, SipHasher13};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};

use super::connection::{Pool, Transaction};
use super::sql::{Row, Sql, Value};
use super::{ROWS_PER_STATEMENT, StoreError, schema};

/// A page ends with the row that takes it beyond this.
const PAGE_BYTES: usize = 4 << 20;
const PAGE_ROWS: usize = 4 * ROWS_PER_STATEMENT;

struct Table {
    name: String,
    /// Each with its type.
    columns: Vec<(String, String)>,
    /// Which of them make up the primary key, in its order.
    key: Vec<usize>,
}

/// The tables of one schema, each after those that it refers to.
pub(super) struct Tables(Vec<Table>);

/// Stands for all rows of a table, in the order of their keys.
#[derive(PartialEq, Eq)]
struct Tally {
    rows: u64,
    digest: u128,
}

impl Tables {
    /// Asks a database in memory, so that no migration needs a list kept up to date here.
    pub async fn of(schema: usize) -> Result<Self, StoreError> {
        let pool = SqlitePoolOptions::new().max_connections(1);
        let pool = pool.connect_with(SqliteConnectOptions::new().in_memory(true)).await?;
        schema::migrate(&pool, schema).await?;
        let (pool, mut tables) = (Pool::Sqlite(pool), Vec::new());
        let sql = "SELECT name FROM sqlite_master WHERE type = 'table' \
                   AND name <> '_sqlx_migrations' ORDER BY rowid";
        for name in Sql::new(sql).fetch_all::<String>(&pool).await? {
            let sql = "SELECT name, type FROM pragma_table_info($1) ORDER BY cid";
            let columns = Sql::new(sql).bind(&name).fetch_all(&pool).await?;
            let sql = "SELECT cid FROM pragma_table_info($1) WHERE pk > 0 ORDER BY pk";
            let key: Vec<i64> = Sql::new(sql).bind(&name).fetch_all(&pool).await?;
            tables.push(Table { name, columns, key: key.iter().map(|at| *at as usize).collect() });
        }
        pool.close().await;
        Ok(Self(tables))
    }

    /// Fills the new tables of `to`, reads them back, and counts the rows.
    pub async fn copy(
        &self,
        from: &mut Transaction,
        to: &mut Transaction,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<u64, StoreError> {
        // The migrations have put these in.
        Sql::new("DELETE FROM counters").execute(&mut *to).await?;
        let mut copied = 0;
        for table in &self.0 {
            let mut pages = Pages::of(table);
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
            let (count, read) = (count.fetch_one::<i64>(&mut *from).await?, pages.tally());
            if read.rows != count as u64 || read != table.tally(to).await? {
                return Err(StoreError::Miscopied(table.name.clone()));
            }
        }
        Ok(copied)
    }

    /// The number of rows in `one`, if `other` has just the same.
    pub async fn compare(
        &self,
        one: &mut Transaction,
        other: &mut Transaction,
    ) -> Result<Option<u64>, StoreError> {
        let mut rows = 0;
        for table in &self.0 {
            let tally = table.tally(one).await?;
            if tally != table.tally(other).await? {
                return Ok(None);
            }
            rows += tally.rows;
        }
        Ok(Some(rows))
    }
}

impl Table {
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

    async fn tally(&self, within: &mut Transaction) -> Result<Tally, StoreError> {
        let mut pages = Pages::of(self);
        while pages.next(within).await?.is_some() {}
        Ok(pages.tally())
    }
}

/// Reads a table in the order of its key.
struct Pages<'a> {
    table: &'a Table,
    last_key: Option<Vec<Value>>,
    /// Follows the size of the rows, since a server sends all that it is asked for.
    limit: usize,
    rows: u64,
    digest: SipHasher13,
}

impl<'a> Pages<'a> {
    fn of(table: &'a Table) -> Self {
        Self { table, last_key: None, limit: 16, rows: 0, digest: SipHasher13::new() }
    }

    async fn next(
        &mut self,
        within: &mut Transaction,
    ) -> Result<Option<Vec<Vec<Value>>>, StoreError> {
        let table = self.table;
        let (columns, key) = (table.list(0..table.width()), table.list(table.key.clone()));
        let mut sql = Sql::new(format!("SELECT {columns} FROM {}", table.name));
        if let Some(last) = self.last_key.clone() {
            sql.push(&format!(" WHERE ({key}) > ")).push_list(last);
        }
        sql.push(&format!(" ORDER BY {key} LIMIT ")).push_bind(self.limit as i64);
        let (mut page, mut bytes) = (Vec::new(), 0);
        let each = |row: &Row| {
            let values = table.values(row)?;
            bytes += values.iter().map(Value::size).sum::<usize>();
            page.push(values);
            Ok(bytes < PAGE_BYTES)
        };
        sql.fetch_while(within, each).await?;
        let Some(last) = page.last() else { return Ok(None) };
        self.last_key = Some(table.key.iter().map(|at| last[*at].clone()).collect());
        self.limit = PAGE_ROWS.min(page.len() * 2);
        self.rows += page.len() as u64;
        page.iter().for_each(|row| row.hash(&mut self.digest));
        Ok(Some(page))
    }

    fn tally(&self) -> Tally {
        Tally { rows: self.rows, digest: self.digest.finish128().as_u128() }
    }
}
