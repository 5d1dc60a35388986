//! A hub as an OAI-PMH 2.0 provider. Harvesting from others is part of `axep_catalog`.
//!
//! `request` reads the arguments, `provider` finds the answer and `response` writes it. `service`
//! serves that over HTTP, and `proxy` forwards a member's requests to a hub.

mod clock;
mod provider;
mod proxy;
mod request;
mod response;
mod service;
#[cfg(test)]
mod tests;
mod token;

pub use provider::Provider;
pub use proxy::OaiProxy;
pub use response::Repository;
pub use service::{HarvestRequest, PATH};
