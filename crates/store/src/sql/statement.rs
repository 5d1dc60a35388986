//! Statements and rows that work the same on SQLite and on PostgreSQL.
//!
//! A statement is written once, in SQL that both understand. It uses either `$1`, `$2` with
//! [`Sql::bind`], or [`Sql::push_bind`]. Values are integers, text and bytes: there is no boolean,
//! and a sum needs `CAST(… AS BIGINT)`. On PostgreSQL a failed statement aborts its transaction.

use std::borrow::Cow;

use sqlx::Row as _;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;

use super::SqlExecutor;
use super::postgres::dialect;
use crate::error::StoreError;

/// A bound value. Null has a type too, because PostgreSQL prepares a statement by its types.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

impl Value {
    pub fn size(&self) -> usize {
        match self {
            Self::Text(Some(text)) => text.len(),
            Self::Bytes(Some(bytes)) => bytes.len(),
            _ => size_of::<i64>(),
        }
    }
}

macro_rules! values {
    ($($kind:ident: $($from:ty),+;)+) => {$($(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$kind(Some(value.into()))
            }
        }

        impl From<Option<$from>> for Value {
            fn from(value: Option<$from>) -> Self {
                Self::$kind(value.map(Into::into))
            }
        }
    )+)+};
}

values! {
    Integer: i64, u32;
    Text: String, &String, &str;
    Bytes: Vec<u8>, &[u8];
}

/// A statement with its values.
pub struct Sql {
    pub text: Cow<'static, str>,
    pub values: Vec<Value>,
}

impl Sql {
    /// Starts a statement. `text` must never contain input from a user or a peer.
    pub fn new(text: impl Into<Cow<'static, str>>) -> Self {
        Self { text: text.into(), values: Vec::new() }
    }

    /// Binds the next of `$1`, `$2`, ….
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    pub fn push(&mut self, text: &str) -> &mut Self {
        self.text.to_mut().push_str(text);
        self
    }

    /// Appends a placeholder with its value.
    pub fn push_bind(&mut self, value: impl Into<Value>) -> &mut Self {
        self.values.push(value.into());
        // SQLite looks up a `$1` by name, which is slow when there are thousands.
        self.push("?")
    }

    /// Appends `(?, ?, …)`.
    pub fn push_list(&mut self, values: impl IntoIterator<Item: Into<Value>>) -> &mut Self {
        let mut before = "(";
        for value in values {
            self.push(std::mem::replace(&mut before, ", ")).push_bind(value);
        }
        // PostgreSQL has no empty list, but nothing is ever `IN (NULL)`.
        self.push(if before == "(" { "(NULL)" } else { ")" })
    }

    /// Appends ` VALUES (…), (…)`. There must be at least one row.
    pub fn push_rows(
        &mut self,
        rows: impl IntoIterator<Item: IntoIterator<Item = Value>>,
    ) -> &mut Self {
        for (at, row) in rows.into_iter().enumerate() {
            self.push(if at == 0 { " VALUES " } else { ", " }).push_list(row);
        }
        self
    }

    /// Runs the statement, and returns the number of rows that it changed.
    pub async fn execute(self, on: impl SqlExecutor) -> Result<u64, StoreError> {
        on.run(self, &mut |_| Ok(true)).await
    }

    /// Passes the rows to `each` until it returns `false`.
    pub async fn fetch_while(
        self,
        on: impl SqlExecutor,
        mut each: impl FnMut(&Row) -> Result<bool, StoreError> + Send,
    ) -> Result<(), StoreError> {
        on.run(self, &mut each).await.map(drop)
    }

    pub async fn fetch_all<T: FromRow>(self, on: impl SqlExecutor) -> Result<Vec<T>, StoreError> {
        let mut rows = Vec::new();
        let collect = |row: &Row| {
            rows.push(T::from_row(row)?);
            Ok(true)
        };
        self.fetch_while(on, collect).await?;
        Ok(rows)
    }

    /// Runs a statement that returns one row at most.
    pub async fn fetch_optional<T: FromRow>(
        self,
        on: impl SqlExecutor,
    ) -> Result<Option<T>, StoreError> {
        Ok(self.fetch_all(on).await?.into_iter().next())
    }

    pub async fn fetch_one<T: FromRow>(self, on: impl SqlExecutor) -> Result<T, StoreError> {
        self.fetch_optional(on).await?.ok_or_else(|| StoreError::damaged("a row is missing"))
    }
}

/// A row of either driver.
pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    pub fn get<T: FromColumn>(&self, at: usize) -> Result<T, StoreError> {
        T::read(self, at)
    }
}

/// A type that a column can be read as.
pub trait FromColumn: Sized + Send {
    fn read(row: &Row, at: usize) -> Result<Self, StoreError>;
}

macro_rules! columns {
    ($($kind:ty: $from_postgres:expr;)+) => {$(
        impl FromColumn for Option<$kind> {
            fn read(row: &Row, at: usize) -> Result<Self, StoreError> {
                let read = match row {
                    Row::Sqlite(row) => row.try_get(at),
                    Row::Postgres(row) => $from_postgres(row, at),
                };
                read.map_err(StoreError::damaged)
            }
        }

        impl FromColumn for $kind {
            fn read(row: &Row, at: usize) -> Result<Self, StoreError> {
                row.get::<Option<Self>>(at)?.ok_or_else(|| StoreError::damaged("a value is null"))
            }
        }
    )+};
}

columns! {
    i64: dialect::integer;
    String: dialect::text;
    Vec<u8>: PgRow::try_get;
}

/// A type that a row can be read as: one column, or a tuple of columns.
pub trait FromRow: Sized + Send {
    fn from_row(row: &Row) -> Result<Self, StoreError>;
}

impl<T: FromColumn> FromRow for T {
    fn from_row(row: &Row) -> Result<Self, StoreError> {
        row.get(0)
    }
}

macro_rules! tuples {
    ($(($($name:ident $at:literal),+))+) => {$(
        impl<$($name: FromColumn),+> FromRow for ($($name,)+) {
            fn from_row(row: &Row) -> Result<Self, StoreError> {
                Ok(($(row.get::<$name>($at)?,)+))
            }
        }
    )+};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7, I 8)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7, I 8, J 9, K 10, L 11)
}
