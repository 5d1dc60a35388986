//! The fuzz target of the payloads, which `axep-proto` defines.

pub use axep_proto::messages::fuzzing::{payload, payloads};
