//! The library: the objects that this member has loaded, with metadata in its own fields.

mod details;
mod service;
mod withdrawn;

pub use details::{Details, Version};
pub use service::{Library, Loaded, Mapping};
