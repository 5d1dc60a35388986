//! A hub as an OAI-PMH 2.0 provider. Harvesting from others is part of `catalog`.
//!
//! `request` reads the arguments, `provider` finds the answer and `response` writes it. `service`
//! puts that on the ports, and `relay` takes a member's requests to a hub.

mod clock;
mod provider;
mod relay;
mod request;
mod response;
mod service;
#[cfg(test)]
mod tests;
mod token;

pub use provider::{Provider, Repository};
pub use relay::Relay;
pub use service::{Call, PATH};
