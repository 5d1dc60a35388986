//! The routes for the library and its mapping tables.

use axum::Router;

use crate::node::Node;

pub fn router() -> Router<Node> {
    Router::new()
}
