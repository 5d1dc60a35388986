//! The wording of remarks about a package's paths.

use std::path::Path;

/// The most items that one remark or error names.
const MAX_LISTED: usize = 20;

/// The paths as part of a sentence, if there are any.
pub fn listed(paths: &[impl AsRef<Path>]) -> Option<String> {
    let shown = paths.iter().map(|path| path.as_ref().display().to_string());
    (!paths.is_empty()).then(|| shortened(shown, ", "))
}

/// Joins the first items, and says how many more there are.
pub fn shortened(items: impl ExactSizeIterator<Item = String>, separator: &str) -> String {
    let more = (items.len() > MAX_LISTED).then(|| format!("and {} more", items.len() - MAX_LISTED));
    Vec::from_iter(items.take(MAX_LISTED).chain(more)).join(separator)
}
