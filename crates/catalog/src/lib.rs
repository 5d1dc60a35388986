//! Reads and writes catalogue files as streams, maps metadata and harvests OAI-PMH.
//!
//! | module | job |
//! | --- | --- |
//! | `harvest` | downloads a catalogue, or harvests a repository, for `import` |
//! | `import` | recognises a file's format and reads its entries |
//! | `export` | writes records, with one [`Writer`] for each format |
//! | `values` | interprets column names, dates, prices and grants, alike for all formats |
//! | [`mapping`] | converts a publisher's metadata for the library |
//!
//! Without the feature `import`, the first two are left out. `values` stays, because the CSV writer
//! reads each cell back to check it.
//!
//! This crate is a part of `axep`. Only the items that `axep` re-exports are kept compatible.

mod error;
mod export;
#[cfg(feature = "import")]
mod harvest;
#[cfg(feature = "import")]
mod import;
pub mod mapping;
mod row;
mod seen;
#[cfg(all(test, feature = "import"))]
mod tests;
mod values;

pub use error::CatalogError;
pub use export::{ExportFormat, Listing, Writer};
#[cfg(feature = "import")]
pub use harvest::{Period, Progress, Remote, Selection};
#[cfg(feature = "import")]
pub use import::{Catalog, ColumnUse, Entry, Named, Place, Understanding, json_row};
pub use row::{Item, Row};
pub use seen::Seen;
pub use values::{Cell, DateOrder, Decimal, Files, Options, Reading, guarded};

/// The XML reader and writers that other crates use directly.
pub mod xml {
    pub use crate::export::xml as writer;
    #[cfg(feature = "import")]
    pub use crate::import::xml::xml_row;
}
