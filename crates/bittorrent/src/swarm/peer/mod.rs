//! The peer protocol: who a peer is, the messages on the wire, and the task that drives a stream.

pub mod connection;
pub mod extension;
pub mod identity;
pub mod pex;
mod upload;
pub mod wire;
