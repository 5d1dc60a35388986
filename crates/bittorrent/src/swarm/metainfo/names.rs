//! The names under which a torrent's files are stored on systems that cannot hold them as they are.
//!
//! A name is changed only if the system reserves it, if it collides with a sibling there, or if it looks
//! like a changed name. Its offending bytes become `%%` and two hexadecimal digits, so decoding those
//! gives the published name back.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization as _;
use unicode_normalization::char::is_combining_mark;

const MARK: &str = "%%";

/// The system whose rules the names of received files follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NameRules {
    /// Every name stays as it is.
    Linux,
    /// Names that differ only in case or Unicode form are told apart.
    Macos,
    /// The same, and the characters and names that Windows reserves are escaped. FAT, exFAT and most
    /// SMB shares need this too.
    Windows,
}

impl Default for NameRules {
    /// The rules of this system.
    fn default() -> Self {
        if cfg!(windows) {
            Self::Windows
        } else if cfg!(target_os = "macos") {
            Self::Macos
        } else {
            Self::Linux
        }
    }
}

impl NameRules {
    /// The word that [`FromStr`] reads.
    pub fn name(self) -> &'static str {
        match self {
            Self::Linux => "linux",
            Self::Macos => "macos",
            Self::Windows => "windows",
        }
    }
}

impl FromStr for NameRules {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut all = [Self::Linux, Self::Macos, Self::Windows].into_iter();
        all.find(|rules| rules.name().eq_ignore_ascii_case(text))
            .ok_or_else(|| "write linux, macos or windows".to_owned())
    }
}

/// A name as a file system that ignores case and Unicode form compares it.
pub fn fold_name(name: &str) -> String {
    if name.is_ascii() {
        name.to_ascii_lowercase()
    } else {
        name.to_uppercase().to_lowercase().nfd().collect()
    }
}

fn is_reserved_character(character: char) -> bool {
    character < ' ' || r#"\:*?"<>|"#.contains(character)
}

fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end().to_ascii_uppercase();
    let port = stem.strip_prefix("COM").or_else(|| stem.strip_prefix("LPT"));
    matches!(stem.as_str(), "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || port.is_some_and(|n| n.chars().count() == 1 && "0123456789¹²³".contains(n))
}

/// Whether Windows cannot hold a name: separators, drive letters, streams, devices, and endings that
/// it silently drops.
pub fn is_reserved_on_windows(name: &str) -> bool {
    name.contains(is_reserved_character) || name.ends_with(['.', ' ']) || is_device(name)
}

/// The byte that `text` starts with in escaped form.
fn escaped_byte(text: &[u8]) -> Option<u8> {
    let digits = text.strip_prefix(MARK.as_bytes())?.get(..2)?;
    data_encoding::HEXUPPER_PERMISSIVE.decode(digits).ok()?.pop()
}

/// The published form of a path whose names may have been escaped.
pub(super) fn unescape(path: &str) -> String {
    let mut rest = path.as_bytes();
    let mut bytes = Vec::new();
    while let Some(&first) = rest.first() {
        let escaped = escaped_byte(rest);
        bytes.push(escaped.unwrap_or(first));
        rest = &rest[if escaped.is_some() { MARK.len() + 2 } else { 1 }..];
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The local names of one torrent. All published paths are separated by `/`.
pub(super) struct NameMap {
    rules: NameRules,
    /// The files and folders that have a sibling with the same folded name.
    colliding: HashSet<String>,
}

impl NameMap {
    pub fn new<'a>(rules: NameRules, paths: impl Iterator<Item = &'a str>) -> Self {
        // On Windows an unescaped name could lead out of its folder.
        let rules = if cfg!(windows) { NameRules::Windows } else { rules };
        let mut colliding = HashSet::new();
        let mut first_seen = HashMap::new();
        for path in paths.take_while(|_| rules != NameRules::Linux) {
            let mut start = 0;
            for name in path.split('/') {
                let own = &path[..start + name.len()];
                let first = *first_seen.entry((&path[..start], fold_name(name))).or_insert(own);
                if first != own {
                    colliding.extend([first.to_owned(), own.to_owned()]);
                }
                start = own.len() + 1;
            }
        }
        Self { rules, colliding }
    }

    pub fn rules(&self) -> NameRules {
        self.rules
    }

    /// The local form of the last name in `path`.
    pub fn name<'a>(&self, path: &'a str) -> Cow<'a, str> {
        let name = path.rsplit('/').next().unwrap_or(path);
        if self.rules == NameRules::Linux {
            return name.into();
        }
        let is_reserved = self.rules == NameRules::Windows && is_reserved_on_windows(name);
        let collides = self.colliding.contains(path);
        if !is_reserved && !collides && unescape(name) == name {
            return name.into();
        }
        let mut escaped = String::new();
        for (at, character) in name.char_indices() {
            let text = &name[at..at + character.len_utf8()];
            let is_refused = is_reserved_character(character)
                || at == 0 && is_device(name)
                || at + 1 == name.len() && matches!(character, '.' | ' ');
            let is_ambiguous = is_combining_mark(character) || fold_name(text) != text;
            if character == '%' || is_reserved && is_refused || collides && is_ambiguous {
                escaped.extend(text.bytes().map(|byte| format!("{MARK}{byte:02X}")));
            } else {
                escaped.push(character);
            }
        }
        escaped.into()
    }

    /// The local form of a path.
    pub fn path(&self, path: &str) -> PathBuf {
        let ends = path.match_indices('/').map(|(at, _)| at).chain([path.len()]);
        let mut local = PathBuf::with_capacity(path.len());
        ends.for_each(|end| local.push(&*self.name(&path[..end])));
        local
    }

    /// The local form of the relative `target` of the link at `path`.
    pub fn link_target(&self, path: &str, target: &str) -> PathBuf {
        let parent = |path: &str| path.rsplit_once('/').map_or("", |(parent, _)| parent).to_owned();
        let mut reached = parent(path);
        let mut local = PathBuf::new();
        for name in target.split('/') {
            match name {
                "." => local.push(name),
                ".." => {
                    reached = parent(&reached);
                    local.push(name);
                }
                _ => {
                    reached = format!("{reached}/{name}");
                    local.push(&*self.name(&reached));
                }
            }
        }
        local
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::swarm::portable;

    fn mapped(rules: NameRules, paths: &[&str]) -> Vec<String> {
        let names = NameMap::new(rules, paths.iter().copied());
        paths.iter().map(|path| portable(&names.path(path))).collect()
    }

    #[test]
    fn only_the_names_that_a_system_cannot_hold_are_changed() {
        let paths = ["t/12:30.wav", "t/aux.c", "t/dot.", "t/Take/A", "t/take/A", "t/a%20b É"];
        assert_eq!(
            mapped(NameRules::Windows, &paths),
            ["t/12%%3A30.wav", "t/%%61ux.c", "t/dot%%2E", "t/%%54ake/A", "t/take/A", "t/a%20b É"]
        );
        assert_eq!(mapped(NameRules::Macos, &paths)[..4], [&paths[..3], &["t/%%54ake/A"]].concat());
        let names = NameMap::new(NameRules::Windows, paths.into_iter());
        assert_eq!(portable(&names.link_target("t/take/up", "../Take/A")), "../%%54ake/A");
    }

    #[test]
    fn the_reserved_forms_of_windows_are_recognised() {
        for name in ["C:", r"..\x", "nul", "Com1.txt", "aux .c", "dot.", "space ", "a:stream"] {
            assert!(is_reserved_on_windows(name), "{name}");
        }
        for name in ["console", "com10", "com", ".hidden", "a b.txt"] {
            assert!(!is_reserved_on_windows(name), "{name}");
        }
    }

    proptest! {
        #[test]
        fn any_names_become_distinct_names_that_windows_holds_and_can_be_restored(
            names in prop::collection::btree_set(
                "(a|A|é|e\u{301}|É|ß|ss|:|%|%%|3A|3a|\\.| |nul){1,3}x?", 1..40
            )
        ) {
            let names = Vec::from_iter(names.iter().map(String::as_str));
            let local = mapped(NameRules::Windows, &names);
            prop_assert!(!local.iter().any(|name| is_reserved_on_windows(name)));
            let folded = HashSet::<_>::from_iter(local.iter().map(|name| fold_name(name)));
            prop_assert_eq!(folded.len(), names.len());
            prop_assert_eq!(Vec::from_iter(local.iter().map(|name| unescape(name))), names);
        }
    }
}
