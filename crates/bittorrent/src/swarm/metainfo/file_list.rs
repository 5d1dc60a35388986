//! Reads the files of an info dictionary: the list of BEP 3, or the tree of BEP 52.

use std::collections::HashMap;

use axep_core::object::Digest;

use super::{MAX_FILES, MAX_PIECES, MetainfoError, field, valid_name};
use crate::bencode::Value;

/// A tree names each folder once, so its paths can take far more memory than its dictionary.
const MAX_PATH_BYTES_IN_ALL: usize = 64 << 20;

/// A file under its published path, which starts with the torrent's name and is separated by `/`.
pub(super) struct ListedFile {
    pub path: String,
    pub size: u64,
    pub start: u64,
}

#[derive(Default)]
pub(super) struct FileList {
    pub files: Vec<ListedFile>,
    /// Where the torrent ends, with its padding.
    pub end: u64,
    /// In a v2 torrent, the root of each file's Merkle tree.
    pub roots: Vec<Digest>,
}

/// Whether an entry has this attribute of BEP 47.
fn has_attribute(entry: Value<'_>, letter: u8) -> bool {
    entry.get("attr").and_then(Value::bytes).is_some_and(|letters| letters.contains(&letter))
}

/// Before BEP 47, padding files were recognised by their name.
fn is_padding(entry: Value<'_>) -> bool {
    let name = entry.get("path").and_then(|path| path.list()?.last()?.bytes());
    has_attribute(entry, b'p') || name.is_some_and(|name| name.starts_with(b"_____padding_file_"))
}

impl FileList {
    fn push(&mut self, path: String, size: u64, start: u64) -> Result<(), MetainfoError> {
        if self.files.len() == MAX_FILES {
            return Err(MetainfoError::TooLarge);
        }
        self.end = start.checked_add(size).ok_or(MetainfoError::Field("length"))?;
        self.files.push(ListedFile { path, size, start });
        Ok(())
    }

    pub fn read_v1(info: Value<'_>, name: &str) -> Result<Self, MetainfoError> {
        let mut list = Self::default();
        if info.get("files").is_none() {
            // A torrent that is only a symbolic link has no content.
            if has_attribute(info, b'l') {
                return Err(MetainfoError::Field("length"));
            }
            return list
                .push(name.to_owned(), field(info, "length", Value::int)?, 0)
                .map(|()| list);
        }
        for entry in field(info, "files", Value::list)?.filter(|it| !has_attribute(*it, b'l')) {
            let size = field(entry, "length", Value::int)?;
            if is_padding(entry) {
                list.end = list.end.checked_add(size).ok_or(MetainfoError::Field("length"))?;
                continue;
            }
            let mut path = name.to_owned();
            let parts = entry.get("path.utf-8").or_else(|| entry.get("path")).and_then(Value::list);
            for part in parts.into_iter().flatten() {
                path.extend(["/", valid_name(part.bytes().ok_or(MetainfoError::Field("path"))?)?]);
            }
            if path == name {
                return Err(MetainfoError::Field("path"));
            }
            list.push(path, size, list.end)?;
        }
        // A second size would let two programs read one info-hash as different content.
        if list.files.is_empty() || info.get("length").is_some() {
            return Err(MetainfoError::Field("files"));
        }
        Ok(list)
    }

    /// A tree of one file stands for that file, and any other for the folder `name`.
    pub fn read_v2(info: Value<'_>, name: &str, piece_length: u32) -> Result<Self, MetainfoError> {
        let malformed = || MetainfoError::Field("file tree");
        let mut list = Self::default();
        let mut sizes = HashMap::new();
        let mut path_bytes = 0;
        let mut open = vec![(name.to_owned(), field(info, "file tree", Value::entries)?)];
        while let Some((folder, entries)) = open.last_mut() {
            let Some((name, node)) = entries.next() else {
                open.pop();
                continue;
            };
            let path = format!("{folder}/{}", valid_name(name)?);
            path_bytes += path.len();
            if path_bytes > MAX_PATH_BYTES_IN_ALL {
                return Err(MetainfoError::TooLarge);
            }
            let Some(file) = node.get("") else {
                open.push((path, node.entries().ok_or_else(malformed)?));
                continue;
            };
            if has_attribute(file, b'l') {
                continue;
            }
            let size = field(file, "length", Value::int)?;
            let mut root = Digest([0; 32]);
            let mut start = list.end;
            if size > 0 {
                root = field(file, "pieces root", |it| it.bytes()?.try_into().ok().map(Digest))?;
                start = start.next_multiple_of(piece_length.into());
            }
            if size > 0 && *sizes.entry(root).or_insert(size) != size {
                return Err(MetainfoError::Field("pieces root"));
            }
            list.push(path, size, start)?;
            list.roots.push(root);
            if list.end.div_ceil(piece_length.into()) > MAX_PIECES.into() {
                return Err(MetainfoError::TooLarge);
            }
        }
        match &mut list.files[..] {
            [] => return Err(malformed()),
            [only] if only.path.matches('/').count() == 1 => _ = only.path.drain(..=name.len()),
            _ => {}
        }
        Ok(list)
    }
}
