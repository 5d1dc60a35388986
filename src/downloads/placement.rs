//! Where an object goes in a folder that many objects share.
//!
//! The ledger remembers which object has which name there. Another object of that name gets a folder of
//! its own, and a later version may replace only what its own object has put there.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use axep_core::object::{Axoid, Digest, MAX_COLLECTIONS, Metadata, ObjectKey, PART_OF, unix_time};
use axep_core::sanitize::is_unsafe_char;
use axep_store::{LedgerChange, LedgerEntry, LedgerKey, is_bucket_url};
use serde::{Deserialize, Serialize};

use super::service::Downloader;
use crate::error::Error;

/// The longest name of a collection's folder.
const MAX_FOLDER_BYTES: usize = 120;

/// The object that has a name in a folder.
#[derive(Serialize, Deserialize)]
struct Placement {
    id: String,
    object: ObjectKey,
    /// Whether nothing had that name before.
    was_free: bool,
}

impl LedgerEntry for Placement {
    const KIND: &str = "placement";

    fn key(&self) -> LedgerKey {
        let axoid = Some(self.object.axoid);
        LedgerKey {
            id: self.id.clone(),
            member: String::new(),
            axoid,
            is_pending: false,
            time: unix_time(),
        }
    }
}

/// A title as the name of a folder that every system can hold.
pub fn folder_name(title: &str) -> String {
    let safe = title.replace(|c| is_unsafe_char(c) || r#"/\:*?"<>|"#.contains(c), "_");
    let name = safe[..safe.floor_char_boundary(MAX_FOLDER_BYTES)].trim_matches([' ', '.']);
    let stem =
        name.split('.').next().unwrap_or_default().trim_end_matches(|c: char| c.is_ascii_digit());
    let is_device =
        ["con", "prn", "aux", "nul", "com", "lpt"].iter().any(|it| stem.eq_ignore_ascii_case(it));
    if name.is_empty() || is_device { format!("_{name}") } else { name.to_owned() }
}

/// The titles of the collections around a part, from `root` inwards. `known` has their fields.
pub fn collection_titles(
    part: &Metadata,
    root: Axoid,
    known: &HashMap<Axoid, Metadata>,
) -> Vec<String> {
    let mut chain = Vec::new();
    let mut inner = part;
    while chain.len() < MAX_COLLECTIONS
        && !inner.axoids(PART_OF).any(|it| it == root)
        && let Some((axoid, fields)) = inner.axoids(PART_OF).find_map(|it| known.get_key_value(&it))
    {
        chain.push(*axoid);
        inner = fields;
    }
    let title = |axoid: Axoid| {
        known
            .get(&axoid)
            .and_then(|it| it.first("title"))
            .map_or(axoid.uuid().to_string(), folder_name)
    };
    chain.into_iter().chain([root]).rev().map(title).collect()
}

/// The innermost of these folders, each inside the one before, the first in `dir`.
pub fn nested_folder(dir: PathBuf, names: impl IntoIterator<Item = String>) -> PathBuf {
    names.into_iter().fold(dir, |dir, name| subfolder(&dir, &name))
}

/// A subfolder of a folder, or of a prefix in a bucket.
fn subfolder(dir: &Path, name: &str) -> PathBuf {
    if is_bucket_url(dir) {
        format!("{}/{name}", dir.to_string_lossy().trim_end_matches('/')).into()
    } else {
        dir.join(name)
    }
}

impl Downloader {
    /// The folder for an object's file or folder `name` in `dir`, and whether what is there is the
    /// object's own.
    pub async fn place(
        &self,
        dir: &Path,
        object: &ObjectKey,
        name: &str,
    ) -> Result<(PathBuf, bool), Error> {
        let _permit = self.placing.acquire().await;
        // macOS and Windows ignore case.
        let id = Digest::of(format!("{}\0{}", dir.display(), name.to_lowercase()).as_bytes())
            .to_string();
        match self.store.ledger_entry::<Placement>(&id, "").await? {
            Some(known) if known.object == *object => Ok((dir.to_owned(), known.was_free)),
            Some(_) => {
                Ok((subfolder(dir, &format!("{}-{}", object.member, object.axoid.uuid())), true))
            }
            None => {
                let was_free = !is_bucket_url(dir)
                    && tokio::fs::symlink_metadata(dir.join(name)).await.is_err();
                let mut change = LedgerChange::default();
                change.put(&Placement { id, object: object.clone(), was_free });
                self.store.change_ledger(&change).await?;
                Ok((dir.to_owned(), false))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_title_cannot_leave_its_folder_or_name_a_device() {
        let titles = ["AC/DC: Live?", "..", "../x", "COM1.txt", " Low Tide. ", "a\nb"];
        assert_eq!(
            titles.map(folder_name),
            ["AC_DC_ Live_", "_", "_x", "_COM1.txt", "Low Tide", "a_b"]
        );
        assert_eq!(folder_name(&"é".repeat(200)).len(), MAX_FOLDER_BYTES);
    }
}
