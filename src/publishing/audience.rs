//! Checks that a new version can be restricted to the members that its draft names.

use std::collections::BTreeSet;

use axep_core::object::{MAX_READERS, Record};

use crate::error::Error;

/// Whether the version after `last` is restricted. It fails if the version cannot be restricted to
/// these members.
pub fn check_audience(
    to: Option<&BTreeSet<String>>,
    last: Option<&Record>,
    open: bool,
    has_path: bool,
) -> Result<bool, Error> {
    let Some(to) = to.or(last.map(|last| &last.to)).filter(|to| !to.is_empty()) else {
        return Ok(false);
    };
    for name in to {
        let unusable = |error| Error::usage(format!("--to {name:?} names no member: {error}"));
        axep_certs::check_name(name).map_err(unusable)?;
    }
    let is_outside =
        last.and_then(|last| last.content.as_ref()).is_some_and(|c| c.outside.is_some());
    Err(Error::usage(if to.len() > MAX_READERS {
        format!("an object can be for at most {MAX_READERS} members: name fewer")
    } else if last.is_some_and(|last| last.open) {
        "an open object stays open: publish the files as a new object with --to".to_owned()
    } else if open {
        "an object for named members cannot be open: leave out --open, or give --to-all".to_owned()
    } else if is_outside && !has_path {
        "its files are in a swarm outside the network: give their path as well".to_owned()
    } else {
        return Ok(true);
    }))
}
