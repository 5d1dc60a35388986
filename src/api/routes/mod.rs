//! The routes. Each reads its request, calls the node and writes the result.

pub mod catalogues;
mod events;
pub mod follows;
pub mod library;
pub mod maintenance;
mod monitoring;
pub mod network;
pub mod objects;
pub mod operators;
#[cfg(feature = "full")]
pub mod publishing;
#[cfg(feature = "full")]
mod rules;
mod search;
#[cfg(feature = "full")]
mod selling;
mod sign_in;
pub mod trade;
pub mod transfers;

use super::paging::Page;
use super::route_table::RouteTable;
use crate::api::json::Json;
use crate::error::Error;

type Reply<T> = Result<Json<T>, Error>;
type List<T> = Result<Page<Vec<T>>, Error>;

/// The routes that need a token.
pub(super) fn guarded() -> RouteTable {
    let all = [
        network::routes(),
        search::routes(),
        objects::routes(),
        #[cfg(feature = "full")]
        publishing::routes(),
        catalogues::routes(),
        transfers::routes(),
        trade::routes(),
        #[cfg(feature = "full")]
        selling::routes(),
        follows::routes(),
        library::routes(),
        #[cfg(feature = "full")]
        rules::routes(),
        operators::routes(),
        maintenance::routes(),
        events::routes(),
        monitoring::metrics::routes(),
    ];
    all.into_iter().fold(RouteTable::default(), RouteTable::merge)
}

/// The routes that need no token.
pub(super) fn open() -> RouteTable {
    sign_in::routes().merge(monitoring::routes())
}
