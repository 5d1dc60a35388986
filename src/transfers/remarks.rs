//! The wording of remarks about a package's paths.

use std::path::Path;

/// The most paths that one remark names.
const MAX_LISTED: usize = 20;

/// The paths as part of a sentence, if there are any.
pub fn listed(paths: &[impl AsRef<Path>]) -> Option<String> {
    let shown = paths.iter().take(MAX_LISTED).map(|path| path.as_ref().display().to_string());
    let more = (paths.len() > MAX_LISTED).then(|| format!("and {} more", paths.len() - MAX_LISTED));
    (!paths.is_empty()).then(|| Vec::from_iter(shown.chain(more)).join(", "))
}
