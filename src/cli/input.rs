//! Paths and standard input, as the commands need them.

use std::io;
use std::path::{Path, PathBuf};

use axep_store::{BucketUrl, is_bucket_url};

use crate::error::Error;

/// Makes a path absolute, because the node does not share this process's working folder.
pub fn absolute(path: &Path) -> Result<PathBuf, Error> {
    if is_bucket_url(path) {
        return Err(Error::usage(format!("{path:?} is in a bucket: give a local path here")));
    }
    let unusable =
        |why: &dyn std::fmt::Display| Error::failed(format!("cannot use the path {path:?}: {why}"));
    let absolute = std::path::absolute(path).map_err(|error| unusable(&error))?;
    if absolute.to_str().is_none() {
        return Err(unusable(&"it is not UTF-8; rename it"));
    }
    Ok(absolute)
}

/// The same for an argument that may also be the URL of an object or a prefix in a bucket.
pub fn absolute_or_url(path: &Path) -> Result<PathBuf, Error> {
    BucketUrl::of(path)?.map_or_else(|| absolute(path), |url| Ok(url.to_path()))
}

/// Reads all of standard input as text. PowerShell may have added a byte-order mark.
pub fn read_input() -> Result<String, Error> {
    let unreadable = |error| Error::failed(format!("cannot read standard input: {error}"));
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut io::stdin(), &mut bytes).map_err(unreadable)?;
    axep_core::text::decode(&bytes).map_err(unreadable)
}
