//! Finding objects on the network and in this node's own collections.
//!
//! [`SearchService`] runs searches, resolves an AXOID to one object, counts facets and writes exports.

mod export;
mod facets;
mod hints;
mod indexes;
mod lookup;
mod saved;
mod service;
mod types;

pub use export::{Export, Exported};
pub use facets::Facets;
pub use indexes::Indexes;
pub use lookup::single_match;
pub use saved::{SavedQueries, SavedQuery};
pub use service::SearchService;
pub use types::{FoundRecord, Hit, Results, Search, Source};
