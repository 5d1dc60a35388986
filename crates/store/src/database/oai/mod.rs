//! What a hub needs to serve its published collection by OAI-PMH.

pub mod datestamps;
pub mod items;
pub mod tombstones;
