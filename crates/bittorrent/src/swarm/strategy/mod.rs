//! The algorithms that decide what to request and whom to serve.
//!
//! Each is a state machine without I/O that takes the time as an argument. The session drives them.

pub mod choker;
pub mod partial_piece;
pub mod picker;
pub mod pipeline;
pub mod read_ahead;
pub mod super_seeding;
