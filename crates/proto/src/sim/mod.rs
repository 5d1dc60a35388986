//! A seeded simulator that runs the real routing, mesh, lease and merge code on virtual time.
//!
//! It stands in for QUIC, SQL and the index only. A link delivers in order, late if a packet was
//! lost, and when it breaks each end finds out by its own timeout. A record is two summary keys.

mod hub;
mod leaf;
mod scenario;
mod store;
#[cfg(test)]
mod tests;
mod transport;
mod world;

pub use scenario::{Report, Scenario};
