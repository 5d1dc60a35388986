//! The routes. Each reads its request, calls the node and writes the result.

pub mod catalogues;
mod events;
pub mod follows;
pub mod library;
pub mod network;
pub mod objects;
pub mod operators;
#[cfg(feature = "full")]
pub mod publishing;
#[cfg(feature = "full")]
mod rules;
mod searching;
mod sign_in;
pub mod transfers;
pub mod upkeep;
mod watching;

use super::paging::Page;
use super::table::Table;
use crate::api::json::Json;
use crate::error::Error;

type Reply<T> = Result<Json<T>, Error>;
type List<T> = Result<Page<Vec<T>>, Error>;

/// Those that need a token.
pub(super) fn guarded() -> Table {
    let all = [
        network::routes(),
        searching::routes(),
        objects::routes(),
        #[cfg(feature = "full")]
        publishing::routes(),
        catalogues::routes(),
        transfers::routes(),
        follows::routes(),
        library::routes(),
        #[cfg(feature = "full")]
        rules::routes(),
        operators::routes(),
        upkeep::routes(),
        events::routes(),
        watching::figures::routes(),
    ];
    all.into_iter().fold(Table::default(), Table::merge)
}

/// Those that need none.
pub(super) fn open() -> Table {
    sign_in::routes().merge(watching::routes())
}
