//! Catalogues in and out, as streams.
//!
//! `formats` recognises a file and opens its [`Source`]. A source has `columns` say what its names
//! and values mean, so that all formats read alike. A [`Catalog`] then tells which object each entry
//! is about. The other way, `export` has one [`Writer`] for each format.

mod cells;
mod columns;
mod dates;
mod delimited;
mod encoding;
mod export;
#[cfg(feature = "import")]
mod formats;
mod grants;
#[cfg(feature = "import")]
mod harvest;
mod input;
mod json;
pub mod mapping;
mod named;
mod names;
mod numbers;
mod prices;
mod reading;
mod row;
mod seen;
mod source;
#[cfg(feature = "import")]
mod stream;
mod table;
#[cfg(test)]
mod tests;
#[cfg(feature = "import")]
mod workbook;
pub mod xml;

pub use cells::{Cell, guarded};
pub use export::{ExportFormat, Listing, Writer};
#[cfg(feature = "import")]
pub use harvest::{Progress, Remote, Selection};
pub use json::json_row;
pub use named::Named;
pub use reading::{DateOrder, Decimal, Files, Options, Reading};
pub use row::Row;
pub use seen::Seen;
pub use source::{CatalogError, Entry, Item, Place, Source, Understanding};
#[cfg(feature = "import")]
pub use stream::Catalog;
