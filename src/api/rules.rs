//! The routes for rules.

use axum::Router;

use crate::node::Node;

pub fn router() -> Router<Node> {
    Router::new()
}
