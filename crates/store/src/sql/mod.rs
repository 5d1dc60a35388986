//! The driver layer: one way to run statements on SQLite and on PostgreSQL.
//!
//! It binds and reads integers, text and bytes on either driver. sqlx's `Any` driver would copy
//! every row once more. Nothing here knows what the tables mean; that is the job of
//! [`database`](crate::database).

mod connection;
pub mod copy;
pub mod health;
pub mod location;
pub mod migrations;
pub mod postgres;
mod statement;

pub use connection::{Pool, SqlExecutor, Transaction};
pub use statement::{FromRow, Sql};

/// The rows in one multi-row statement. This needs few round trips, and stays far below either
/// database's limit on bound values.
pub const ROWS_PER_STATEMENT: usize = 250;

/// The number of read connections.
pub const READ_CONNECTIONS: u32 = 6;
