//! Finding objects on the network and in this node's own collections.
//!
//! [`SearchService`] runs searches, resolves an AXOID to one object, counts facets and writes exports.

mod counts;
mod export;
mod hints;
mod indexes;
mod lookup;
mod plain;
mod plan;
mod saved;
mod service;
mod sources;
mod types;

pub use counts::Facets;
pub use export::{Export, Exported};
pub use indexes::Indexes;
pub use lookup::single_match;
pub use saved::{SavedQueries, SavedQuery};
pub use service::SearchService;
pub use types::{FacetValue, FoundRecord, Hit, Results, Search, Source};
