//! Checks a package's paths against what receivers' systems can hold.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use axep_bittorrent::swarm::{Tree, fold_name, is_reserved_on_windows};

use crate::remarks::listed;

/// The longest name on Linux, in bytes.
const MAX_NAME_BYTES: usize = 255;

/// Linux takes paths of 4,095 bytes, and macOS of 1,023. The rest is for the receiver's own folders.
const MAX_PATH_BYTES: usize = 3584;
const MAX_MACOS_PATH_BYTES: usize = 768;

/// Fails for a package that a receiver on Linux could not store. Otherwise it returns warnings of what
/// one on Windows or macOS could not.
pub fn check_names(tree: &Tree) -> Result<Vec<String>, String> {
    let leaves = tree.files().chain(tree.attributes.other_paths());
    let mut paths = BTreeSet::from_iter(leaves.flat_map(Path::ancestors));
    paths.remove(Path::new(""));
    check_paths(&Vec::from_iter(paths))
}

fn check_paths(paths: &[&Path]) -> Result<Vec<String>, String> {
    let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let length = |path: &Path| path.as_os_str().len();
    let is_too_long =
        |path: &&&Path| length(path) > MAX_PATH_BYTES || name(path).len() > MAX_NAME_BYTES;
    if let Some(path) = paths.iter().find(is_too_long) {
        return Err(format!(
            "no receiver could store {:.200}…: keep each name within {MAX_NAME_BYTES} bytes, and each path within {MAX_PATH_BYTES}",
            path.to_string_lossy()
        ));
    }
    let mut by_folded = HashMap::<_, Vec<_>>::new();
    for path in paths {
        let folded = fold_name(&name(path));
        by_folded.entry((path.parent(), folded)).or_default().push(*path);
    }
    let mut colliding =
        Vec::from_iter(by_folded.into_values().filter(|all| all.len() > 1).flatten());
    colliding.sort();
    let reserved = Vec::from_iter(paths.iter().filter(|path| is_reserved_on_windows(&name(path))));
    let is_deep = paths.iter().any(|path| length(path) > MAX_MACOS_PATH_BYTES);
    let warnings = [
        listed(&reserved).map(|paths| format!("Windows cannot hold these names: {paths}")),
        listed(&colliding)
            .map(|paths| format!("these names collide on Windows and macOS: {paths}")),
        is_deep
            .then(|| format!("macOS may not hold its paths of over {MAX_MACOS_PATH_BYTES} bytes")),
    ];
    Ok(warnings.into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_other_systems_cannot_hold_or_tell_apart_are_warned_of() {
        let check = |paths: &[&str]| check_paths(&Vec::from_iter(paths.iter().map(Path::new)));
        assert_eq!(check(&["top/a/Take", "top/b/take", "top/é"]), Ok(Vec::new()));
        let warnings = check(&["top/12:30.wav", "top/Take", "top/take", "top/é", "top/e\u{301}"]);
        assert_eq!(
            warnings.unwrap(),
            [
                "Windows cannot hold these names: top/12:30.wav",
                "these names collide on Windows and macOS: top/Take, top/e\u{301}, top/take, top/é"
            ]
        );
        assert!(check(&[&"é".repeat(128)]).is_err());
        assert!(check(&[&"d/".repeat(1800)]).is_err());
    }
}
