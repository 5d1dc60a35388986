//! The errors that stop the reading of a catalogue.

use std::io;
use std::path::PathBuf;

/// A catalogue cannot be read, or not to its end.
#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    /// It cannot be opened or read.
    #[error("cannot read {path}: {1}; check the path and its permissions", path = .0.display())]
    Read(PathBuf, io::Error),
    /// The file is not a catalogue, or is so broken that no later entry can be found.
    #[error("{path}: {1}", path = .0.display())]
    Unusable(PathBuf, String),
    /// A temporary file cannot be written or read.
    #[error("cannot use a temporary file: {0}; check the free space in the temporary folder")]
    Scratch(io::Error),
}
