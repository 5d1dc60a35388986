//! Interprets column names and cell values, in the same way for every format.
//!
//! `names` decides what a column means, and `columns` turns a row's cells into a
//! [`Row`](crate::Row) with the help of `audience`, `cells`, `dates`, `prices` and `grants`.

mod audience;
pub mod cells;
pub mod columns;
pub mod context;
mod damage;
pub mod dates;
mod grants;
pub mod names;
pub mod prices;

pub use cells::{Cell, escape_formula};
pub use context::{ContentFiles, DateOrder, DecimalMark, ImportOptions, ParseContext};
