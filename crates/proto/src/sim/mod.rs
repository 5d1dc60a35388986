//! A seeded simulator that runs this crate's state machines on virtual time.
//!
//! It replaces only QUIC, SQL and the index. A link delivers in order, and late if a packet was
//! lost. When it breaks, each end finds out by its own timeout.

mod hub;
mod leaf;
mod scenario;
mod store;
#[cfg(test)]
mod tests;
mod transport;
mod world;

pub use scenario::{Report, Scenario};
