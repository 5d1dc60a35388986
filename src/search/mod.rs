//! Finding objects on the network and in this node's own collections.
//!
//! [`SearchService`] runs searches, resolves an AXOID to one object, counts facets and writes exports.

mod counts;
mod export;
mod hints;
mod indexes;
mod lookup;
mod parts;
mod plain;
mod plan;
mod previews;
mod saved;
mod service;
mod sources;
mod types;

pub use counts::Facets;
pub use export::{Export, Exported};
pub use indexes::Indexes;
pub use lookup::single_match;
#[cfg(feature = "full")]
pub use parts::number_in;
pub use parts::{MAX_OBJECTS, parts_query};
pub use previews::{NoPreview, Preview};
pub use saved::{SavedQueries, SavedQuery};
pub use service::SearchService;
pub use types::{FacetValue, FoundRecord, Hit, Results, Search, Source};
