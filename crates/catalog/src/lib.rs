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
pub use export::{ExportFormat, ExportRecord, ExportWriter};
#[cfg(feature = "import")]
pub use harvest::{HarvestProgress, HarvestSelection, Period, RemoteCatalog};
#[cfg(feature = "import")]
pub use import::xml::profile::{BUILT_IN as BUILT_IN_PROFILES, Profile};
#[cfg(feature = "import")]
pub use import::{
    Catalog, CatalogEntry, ColumnUse, EntryLocation, Interpretation, RowBuilder, json_row,
};
pub use row::{ParsedRecord, Row};
pub use seen::SeenSet;
pub use values::{
    Cell, ContentFiles, DateOrder, DecimalMark, ImportOptions, ParseContext, escape_formula,
};

/// The XML reader and writers that other crates use directly.
pub mod xml {
    pub use crate::export::xml as writer;
    #[cfg(feature = "import")]
    pub use crate::import::xml::xml_row;
}
