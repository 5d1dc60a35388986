//! What a watched folder leaves out: the litter of systems and file servers, and a rule's patterns.

use std::path::Path;

use glob::{MatchOptions, Pattern};

use super::fields::{Fields, FileProblem};

/// The most patterns of one rule. Each is tried on every file.
const MAX_PATTERNS: usize = 256;

/// Names, in lower case, that are left out at any depth. One that ends in `*` is a prefix.
const LITTER: &[&str] = &[
    // Synology
    "#recycle",
    "#snapshot",
    "@eadir",
    "@sharebin",
    "@sharesnap",
    "@synoeastream",
    "@synoresource",
    "@tmp",
    ".synologyworking*",
    // QNAP
    "@recycle",
    "@recently-snapshot",
    "@__thumb",
    "@transcode",
    ".@*",
    // Samba, NFS, NetApp, ZFS, Btrfs and other servers
    "#recyclebin",
    ".recycle",
    ".recyclebin",
    ".recycle.bin",
    "@gmt-*",
    ".nfs0*",
    ".snap",
    ".snapshot",
    ".snapshots",
    "~snapshot",
    ".zfs",
    ".wdmc",
    // Linux
    ".trash",
    ".trash-*",
    ".fuse_hidden*",
    "lost+found",
    // macOS
    "._*",
    ".appledb",
    ".appledesktop",
    ".appledouble",
    ".documentrevisions-v100",
    ".ds_store",
    ".fseventsd",
    ".smbdelete*",
    ".spotlight-v100",
    ".temporaryitems",
    ".trashes",
    "__macosx",
    "icon\r",
    "network trash folder",
    "temporary items",
    // Windows
    "$recycle.bin",
    "desktop.ini",
    "ehthumbs.db",
    "recycler",
    "system volume information",
    "thumbs.db",
    "~$*",
    // Programs that synchronise folders
    ".dropbox.cache",
    ".stfolder",
    ".stversions",
    ".sync",
];

/// Whether a name is that of a recycle bin, a snapshot, or a file that a system keeps for itself.
pub fn is_litter(name: &str) -> bool {
    let name = name.to_lowercase();
    LITTER.iter().any(|known| match known.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => name == *known,
    })
}

/// The patterns in a rule's `ignore`.
#[derive(Clone, Default)]
pub struct IgnorePatterns {
    /// Patterns without a slash, which match a name at any depth.
    names: Vec<Pattern>,
    /// Patterns that match a path from the watched folder.
    paths: Vec<Pattern>,
}

impl IgnorePatterns {
    pub(super) fn read(table: &Fields) -> Result<Self, FileProblem> {
        let mut patterns = Self::default();
        let Some(field) = table.field("ignore") else { return Ok(patterns) };
        if table.field("folder").is_none() {
            return Err(field.problem("this is for a watched folder; give `folder` too"));
        } else if field.values.len() > MAX_PATTERNS {
            return Err(field.problem(format!("give at most {MAX_PATTERNS} patterns")));
        }
        for written in &field.values {
            let text = written.trim_end_matches('/');
            let bare = text.trim_start_matches("./").trim_start_matches('/');
            let unusable =
                |why| field.problem(format!("{written:?} is not a pattern such as *.bak: {why}"));
            if bare.is_empty() || bare.contains('\\') {
                return Err(unusable("give a name, or a path with / between its folders"));
            }
            let pattern = Pattern::new(bare).map_err(|error| unusable(error.msg))?;
            if text.contains('/') { &mut patterns.paths } else { &mut patterns.names }
                .push(pattern);
        }
        Ok(patterns)
    }

    /// Whether a path, relative to the watched folder, is left out. Case does not matter.
    pub fn matches(&self, path: &Path) -> bool {
        let options = MatchOptions {
            case_sensitive: false,
            require_literal_separator: true,
            require_literal_leading_dot: false,
        };
        // Names with brackets are common, so a pattern also stands for itself.
        let any = |patterns: &[Pattern], text: &str| {
            patterns.iter().any(|it| it.as_str() == text || it.matches_with(text, options))
        };
        any(&self.names, &path.file_name().unwrap_or_default().to_string_lossy())
            || any(&self.paths, &path.to_string_lossy())
    }
}
