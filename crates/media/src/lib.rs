//! Reads the technical metadata and the tags of media files, and makes thumbnails and previews.
//!
//! | module | job |
//! | --- | --- |
//! | `content` | chooses the main content of a package, from the names and sizes of its files |
//! | `worker`, `program` | run a [`Job`] in a process of its own, under limits of time and memory |
//! | `describe`, `given` | the two jobs: describing content, and taking a publisher's own preview |
//! | `picture`, `photo_tags` | pictures, with their EXIF, IPTC and XMP |
//! | `streams`, `sound_tags` | sound and the common video containers |
//! | `ffmpeg` | all other formats, and the encoding of excerpts |
//!
//! Everything here blocks. This crate is a part of `axep`, which re-exports none of it.

mod content;
mod describe;
mod error;
mod facts;
mod ffmpeg;
mod given;
mod photo_tags;
mod picture;
mod program;
mod sound_tags;
mod streams;
#[cfg(test)]
mod tests;
mod worker;

pub use content::{MainContent, MediaKind};
pub use worker::{Job, Made, Reading, WORKER_ARGUMENT, run, run_worker, use_worker};
