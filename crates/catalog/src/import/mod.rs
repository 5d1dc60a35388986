//! Reads catalogue files.
//!
//! `formats` recognises a file and opens its [`EntrySource`], which yields one [`CatalogEntry`] for
//! each record. Tables (`delimited`, `workbook`) go through `table`, and records that name their
//! own fields (`json`, `xml`) go through `row_builder`. A [`Catalog`] wraps the source, gives each
//! entry its AXOID and rejects duplicates.

mod catalog;
mod column_use;
mod delimited;
pub mod encoding;
pub mod formats;
pub mod input;
mod json;
pub mod number_format;
mod row_builder;
mod source;
mod table;
mod workbook;
pub mod xml;

pub use catalog::Catalog;
pub use column_use::ColumnUse;
pub use json::json_row;
pub use row_builder::RowBuilder;
pub use source::{CatalogEntry, EntryLocation, EntrySource, Interpretation};
