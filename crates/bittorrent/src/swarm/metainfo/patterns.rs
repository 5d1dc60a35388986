//! Choosing files within a torrent by number, by path or by glob.

use std::collections::BTreeSet;

use glob::Pattern;

use crate::swarm::{FileEntry, Metainfo};

/// A pattern that matches no file.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} matches none of the torrent's {1} files: give a number from 1, a file or folder, or a \
     glob such as *.mkv"
)]
pub struct NoSuchFile(String, usize);

/// The indexes of the files that `patterns` match, or `None` if that is all of them.
pub fn select_files(
    metainfo: &Metainfo,
    patterns: &[String],
) -> Result<Option<BTreeSet<usize>>, NoSuchFile> {
    if patterns.is_empty() {
        return Ok(None);
    }
    let paths: Vec<_> = metainfo.files().iter().map(FileEntry::portable_path).collect();
    let mut chosen = BTreeSet::new();
    for pattern in patterns {
        let picked = pick(&paths, pattern);
        if picked.is_empty() {
            return Err(NoSuchFile(pattern.clone(), paths.len()));
        }
        chosen.extend(picked);
    }
    Ok((chosen.len() < paths.len()).then_some(chosen))
}

fn pick(paths: &[String], pattern: &str) -> Vec<usize> {
    if let Ok(number) = pattern.parse::<usize>() {
        return number.checked_sub(1).filter(|index| *index < paths.len()).into_iter().collect();
    }
    let glob = Pattern::new(pattern).ok();
    // Names with brackets are common, so the text also stands for itself.
    let folder = format!("{}/", pattern.trim_end_matches('/'));
    let fits = |path: &str| {
        path == pattern
            || path.starts_with(&folder)
            || glob.as_ref().is_some_and(|glob| glob.matches(path))
    };
    let is_picked =
        |path: &str| fits(path) || path.split_once('/').is_some_and(|(_, rest)| fits(rest));
    (0..paths.len()).filter(|index| is_picked(&paths[*index])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_picked_by_number_glob_or_exact_path() {
        let paths = ["top/a.mkv", "top/subs/a [en].srt", "top/subs/b.srt"].map(String::from);
        assert_eq!(pick(&paths, "1"), [0]);
        assert_eq!(pick(&paths, "*.srt"), [1, 2]);
        assert_eq!(pick(&paths, "top/subs/b*"), [2]);
        assert_eq!(pick(&paths, "subs/a [en].srt"), [1]);
        for folder in ["subs", "subs/", "top/subs"] {
            assert_eq!(pick(&paths, folder), [1, 2]);
        }
        for nothing in ["0", "4", "*.txt", "[", "sub"] {
            assert!(pick(&paths, nothing).is_empty(), "{nothing}");
        }
    }
}
