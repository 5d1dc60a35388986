//! The HTTP client for hosts outside the network, and the guard on the addresses that it may reach.

mod allowance;
mod client;
mod guard;
mod roots;

pub use allowance::Allowance;
pub use client::{has_scheme, http_builder, http_client, is_http, shown, site};
pub use guard::{Egress, Guard, Members, Provenance};

/// The TLS or HTTP library refused its settings.
#[derive(Debug, thiserror::Error)]
#[error("cannot set up an HTTP client: {0}")]
pub struct ClientError(String);
