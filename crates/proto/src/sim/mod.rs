//! A seeded simulator that runs this crate's state machines on virtual time.
//!
//! It replaces only QUIC, SQL and the index. A link delivers in order, and late if a packet was
//! lost. When it breaks, each end finds out by its own timeout. A publisher's recovery reads the
//! stores of the hubs on its side of a partition, and does not route HISTORY.

mod hub;
mod oracle;
mod publisher;
mod record;
mod recovery;
mod report;
mod responder;
mod scenario;
mod store;
#[cfg(test)]
mod tests;
mod transport;
mod world;

pub use report::Report;
pub use scenario::Scenario;
