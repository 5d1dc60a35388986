//! What publishing leaves out: the litter of systems and file servers, and the operator's patterns.

use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most patterns of one rule or draft. Each is tried on every file.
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

/// How the files of a package are chosen and checked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FileOptions {
    /// Patterns of what to leave out. One with a `/` matches a path inside the folder, and any other a
    /// name at any depth.
    pub exclude: Vec<String>,
    /// Keep `.DS_Store`, `Thumbs.db`, recycle bins and their kin.
    pub keep_litter: bool,
    /// Do not verify the ASC MHL or BagIt checksums that the package carries.
    pub skip_checksums: bool,
}

impl FileOptions {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn exclusions(&self) -> Result<Exclusions, String> {
        let patterns = Patterns::parse(&self.exclude)?;
        Ok(Exclusions { inside: patterns, keeps_litter: self.keep_litter, ..Exclusions::default() })
    }
}

/// What is left out of one package.
#[derive(Clone, Debug, Default)]
pub struct Exclusions {
    /// Patterns whose paths start below the package's folder.
    pub inside: Patterns,
    /// Those of a watched folder, whose paths start with the package's name.
    pub watched: Patterns,
    pub keeps_litter: bool,
}

impl Exclusions {
    /// Whether a path, which starts with the package's name, is left out by a pattern.
    pub(super) fn has_pattern_for(&self, path: &Path) -> bool {
        let mut inside = path.components();
        inside.next();
        self.inside.matches(inside.as_path()) || self.watched.matches(path)
    }

    pub(super) fn is_litter(&self, path: &Path) -> bool {
        !self.keeps_litter && is_litter(&path.file_name().unwrap_or_default().to_string_lossy())
    }
}

/// Patterns of names and of paths.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    /// Patterns without a slash, which match a name at any depth.
    names: Vec<Pattern>,
    paths: Vec<Pattern>,
    /// It is put in front of each path that is matched.
    base: PathBuf,
}

impl Patterns {
    pub fn parse(all: &[String]) -> Result<Self, String> {
        if all.len() > MAX_PATTERNS {
            return Err(format!("give at most {MAX_PATTERNS} patterns"));
        }
        let mut patterns = Self::default();
        for written in all {
            let text = written.trim_end_matches('/');
            let bare = text.trim_start_matches("./").trim_start_matches('/');
            let unusable = |why| format!("{written:?} is not a pattern such as *.bak: {why}");
            if bare.is_empty() || bare.contains('\\') {
                return Err(unusable("give a name, or a path with / between its folders"));
            }
            let pattern = Pattern::new(bare).map_err(|error| unusable(error.msg))?;
            if text.contains('/') { &mut patterns.paths } else { &mut patterns.names }
                .push(pattern);
        }
        Ok(patterns)
    }

    /// The same patterns, for paths that start in the subfolder `base`.
    pub fn below(&self, base: &Path) -> Self {
        Self { base: base.to_owned(), ..self.clone() }
    }

    /// Whether a relative path matches. Case does not matter.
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
            || !self.paths.is_empty() && any(&self.paths, &self.base.join(path).to_string_lossy())
    }
}
