//! Remembers each catalogue's `--map`, in a file of the home.

use std::collections::BTreeMap;
use std::path::Path;

use crate::error::Error;
use crate::home::files::{IMPORT_MAPS, write_file};

/// Pairs of a column and the name to read it as.
pub type Map = Vec<(String, String)>;

fn read_all(home: &Path) -> Result<BTreeMap<String, Map>, Error> {
    let path = home.join(IMPORT_MAPS);
    let Ok(json) = std::fs::read(&path) else { return Ok(BTreeMap::new()) };
    serde_json::from_slice(&json).map_err(|cause| {
        Error::failed(format!("{} is damaged ({cause}): delete it", path.display()))
    })
}

/// The map that the catalogue of this name was last imported with.
pub fn recall(home: &Path, catalogue: &str) -> Result<Map, Error> {
    Ok(read_all(home)?.remove(catalogue).unwrap_or_default())
}

/// Remembers a map, or forgets the last one if it is empty.
pub fn remember(home: &Path, catalogue: &str, map: &Map) -> Result<(), Error> {
    let mut all = read_all(home)?;
    let before = if map.is_empty() {
        all.remove(catalogue)
    } else {
        all.insert(catalogue.to_owned(), map.clone())
    };
    if before.unwrap_or_default() == *map {
        return Ok(());
    }
    write_file(
        &home.join(IMPORT_MAPS),
        &serde_json::to_vec_pretty(&all).map_err(Error::failed)?,
        false,
    )
}
