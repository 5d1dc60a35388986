//! The HTTP client for external hosts, and the filter on the addresses that it may reach.

mod allow_rule;
mod client;
mod egress;
mod filter;
mod roots;

pub use allow_rule::AllowRule;
pub use client::{
    bucket_client, has_scheme, http_builder, http_client, is_http, redacted_origin, redacted_url,
};
pub use egress::Egress;
pub use filter::{AddressFilter, MemberAddresses, Provenance};

/// The TLS or HTTP library refused its settings.
#[derive(Debug, thiserror::Error)]
#[error("cannot set up an HTTP client: {0}")]
pub struct ClientError(String);
