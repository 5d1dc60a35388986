//! A torrent's info dictionary, parsed and validated, together with the bytes that its info-hash
//! covers.
//!
//! The submodules hold what derives from it: the layout of pieces, sets of pieces, file selections,
//! `.torrent` files and magnet links.

pub mod attributes;
pub mod bitfield;
pub mod layout;
pub mod magnet;
pub mod patterns;
pub mod rolling_checksum;
pub mod selection;
pub mod torrent_file;

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_core::object::{Axoid, InfoHash, piece_hash};
use bytes::Bytes;

use crate::bencode::Value;
use crate::swarm::metainfo::attributes::{ATTRIBUTES_KEY, Attributes};
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::metainfo::rolling_checksum::WORD;

/// An info dictionary is held in memory whole. This much describes over 10 TiB.
pub const MAX_INFO_BYTES: usize = 16 << 20;
/// As many piece hashes as fit in the largest info dictionary.
pub const MAX_PIECES: u32 = (MAX_INFO_BYTES / HASH_BYTES) as u32;
/// A piece is assembled in memory, and a download needs room for two.
pub const MAX_PIECE_LENGTH: u32 = 32 << 20;
/// Every file's path is held in memory.
const MAX_FILES: usize = 250_000;
/// The longest name on any common file system is 255 characters, of up to four bytes each.
const MAX_NAME_BYTES: usize = 1020;
const HASH_BYTES: usize = 20;
const DIGEST_BYTES: usize = 32;
/// The key of the files' digests and the pieces' rolling checksums. It sorts before those of BEP 3.
pub const MANIFEST_KEY: &str = "axep manifest";

/// A parsed and validated info dictionary. Cheap to clone.
#[derive(Clone)]
pub struct Metainfo(Arc<Info>);

struct Info {
    bytes: Bytes,
    hash: InfoHash,
    name: String,
    /// Covers the padding too, which `size` does not.
    layout: Layout,
    size: u64,
    private: bool,
    source: Option<String>,
    piece_hashes: Bytes,
    /// Each of these is empty unless the dictionary has a manifest that fits it.
    file_digests: Bytes,
    piece_sums: Bytes,
    files: Vec<FileEntry>,
    attributes: Option<Attributes>,
}

/// One file of a torrent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileEntry {
    /// Relative, and starting with the torrent's name.
    pub path: PathBuf,
    /// Length in bytes.
    pub size: u64,
    /// Where the file starts in the torrent.
    pub(crate) start: u64,
}

/// The part of one file that a range of the torrent covers.
pub(crate) struct Span {
    /// Index into [`Metainfo::files`].
    pub file: usize,
    /// Where the span starts in that file.
    pub offset: u64,
    /// Where the span lies within the range.
    pub within: Range<usize>,
}

/// An info dictionary that cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum MetainfoError {
    /// It is a v2-only torrent (BEP 52).
    #[error("the torrent is for BitTorrent v2 only: ask for a v1 or hybrid torrent")]
    V2Only,
    /// The bytes are not one bencoded value.
    #[error("the metainfo is not well-formed bencode")]
    Syntax,
    /// A key is absent, or its value is of the wrong type or out of range.
    #[error("the metainfo has no usable {0:?}")]
    Field(&'static str),
    /// The dictionary is too long or lists too many files.
    #[error("the metainfo exceeds {} MiB or {MAX_FILES} files", MAX_INFO_BYTES >> 20)]
    TooLarge,
    /// A name could lead outside the target folder, or cannot name a file on this system.
    #[error("{0:?} is not a safe name for a file or folder")]
    UnsafeName(String),
    /// A path is listed twice, or as both a file and a folder.
    #[error("the metainfo uses the path {} more than once", .0.display())]
    Clash(PathBuf),
    /// A symbolic link could lead out of the torrent's folder.
    #[error("the link {} leads outside its folder", .0.display())]
    LinkLeadsOutside(PathBuf),
}

impl Metainfo {
    /// Parses and checks a bencoded info dictionary.
    pub fn from_info(bytes: Bytes) -> Result<Self, MetainfoError> {
        if bytes.len() > MAX_INFO_BYTES {
            return Err(MetainfoError::TooLarge);
        }
        let Some((info, [])) = Value::split(&bytes) else {
            return Err(MetainfoError::Syntax);
        };
        if info.get("pieces").is_none() && info.get("meta version").is_some() {
            return Err(MetainfoError::V2Only);
        }
        let name = info.get("name.utf-8").or_else(|| info.get("name")).and_then(Value::bytes);
        let name = safe_name(name.ok_or(MetainfoError::Field("name"))?)?;
        let source = info.get("source").and_then(|value| str::from_utf8(value.bytes()?).ok());
        let piece_length = field(info, "piece length", |value| {
            value.int().filter(|length| (1..=MAX_PIECE_LENGTH).contains(length))
        })?;
        let (files, size) = read_files(info, name)?;
        let piece_hashes = field(info, "pieces", |value| {
            let expected = size.div_ceil(piece_length.into()).checked_mul(HASH_BYTES as u64)?;
            value.bytes().filter(|hashes| hashes.len() as u64 == expected)
        })?;
        let listed = |key, length| {
            let list = info.get(MANIFEST_KEY).and_then(|manifest| manifest.get(key)?.bytes());
            bytes.slice_ref(list.filter(|list| list.len() == length).unwrap_or_default())
        };
        let summed = if (piece_length as usize).is_multiple_of(WORD) {
            piece_hashes.len() / HASH_BYTES
        } else {
            0
        };
        let attributes = info.get(ATTRIBUTES_KEY).map(|it| Attributes::decode(it, name, &files));
        Ok(Self(Arc::new(Info {
            attributes: attributes.transpose()?,
            file_digests: listed("sha256", files.len() * DIGEST_BYTES),
            piece_sums: listed("sums", summed * WORD),
            hash: InfoHash::of(&bytes),
            name: name.to_owned(),
            layout: Layout { size, piece_length },
            size: files.iter().map(|file| file.size).sum(),
            private: info.get("private").and_then(Value::int::<i64>).is_some_and(|flag| flag != 0),
            source: source.map(str::to_owned),
            piece_hashes: bytes.slice_ref(piece_hashes),
            files,
            bytes,
        })))
    }

    /// The SHA-1 of the info dictionary, which identifies the torrent.
    pub fn info_hash(&self) -> InfoHash {
        self.0.hash
    }

    /// The dictionary as it was given.
    pub fn info_bytes(&self) -> &Bytes {
        &self.0.bytes
    }

    /// The name of the file, or of the folder that holds the files.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Bytes in all files together, without padding.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// Bytes in every piece but the last.
    pub fn piece_length(&self) -> u32 {
        self.0.layout.piece_length
    }

    /// Whether peers may come from its trackers only (BEP 27).
    pub fn is_private(&self) -> bool {
        self.0.private
    }

    /// The `source` key, which sets the swarm apart from others with the same content.
    pub fn source(&self) -> Option<&str> {
        self.0.source.as_deref()
    }

    /// The AXOID in the `source` key, if that has the form `NAME/AXOID`. It is unverified.
    pub fn axoid(&self) -> Option<Axoid> {
        self.source()?.rsplit_once('/')?.1.parse().ok()
    }

    /// The files, in the order in which the pieces cover them. Padding and symbolic links
    /// (BEP 47) are left out, and never reach the disk.
    pub fn files(&self) -> &[FileEntry] {
        &self.0.files
    }

    /// The files' attributes, the empty folders and the links, if the torrent has that entry.
    pub fn attributes(&self) -> Option<&Attributes> {
        self.0.attributes.as_ref()
    }

    pub(crate) fn layout(&self) -> Layout {
        self.0.layout
    }

    /// Whether `data` is the content of `piece`.
    pub(crate) fn verify_piece(&self, piece: u32, data: &[u8]) -> bool {
        let expected = self.0.piece_hashes.chunks_exact(HASH_BYTES).nth(piece as usize);
        expected == Some(&piece_hash(data)[..])
    }

    /// The SHA-256 that the manifest gives for a file.
    pub fn file_digest(&self, file: usize) -> Option<&[u8]> {
        self.0.file_digests.chunks_exact(DIGEST_BYTES).nth(file)
    }

    /// The rolling checksum that the manifest gives for a piece.
    pub(crate) fn piece_sum(&self, piece: u32) -> Option<u64> {
        self.0.piece_sums.as_chunks().0.get(piece as usize).copied().map(u64::from_be_bytes)
    }

    /// The parts of files that hold `piece`.
    pub(crate) fn piece_spans(&self, piece: u32) -> impl Iterator<Item = Span> {
        self.spans(self.layout().start(piece), self.layout().len(piece) as usize)
    }

    /// The parts of files that hold `len` bytes from `start` on. Any gaps are padding.
    pub(crate) fn spans(&self, start: u64, len: usize) -> impl Iterator<Item = Span> {
        let end = start + len as u64;
        let first = self.files().partition_point(|file| file.start + file.size <= start);
        (first..)
            .zip(&self.files()[first..])
            .take_while(move |(_, file)| file.start < end)
            .filter(|(_, file)| file.size > 0)
            .map(move |(index, file)| {
                let from = file.start.max(start);
                let to = end.min(file.start + file.size);
                let within = (from - start) as usize..(to - start) as usize;
                Span { file: index, offset: from - file.start, within }
            })
    }
}

impl fmt::Debug for Metainfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Metainfo({:?}, {})", self.name(), self.info_hash())
    }
}

impl FileEntry {
    /// The path as a manifest spells it, the same on every system.
    pub fn portable_path(&self) -> String {
        attributes::portable(&self.path)
    }
}

fn field<'a, T>(
    dictionary: Value<'a>,
    key: &'static str,
    read: impl FnOnce(Value<'a>) -> Option<T>,
) -> Result<T, MetainfoError> {
    dictionary.get(key).and_then(read).ok_or(MetainfoError::Field(key))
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

/// The files, and their total size with the padding.
fn read_files(info: Value<'_>, name: &str) -> Result<(Vec<FileEntry>, u64), MetainfoError> {
    if info.get("files").is_none() {
        // A torrent that is only a symbolic link has no content.
        if has_attribute(info, b'l') {
            return Err(MetainfoError::Field("length"));
        }
        let size = field(info, "length", Value::int)?;
        return Ok((vec![FileEntry { path: name.into(), size, start: 0 }], size));
    }
    let mut files = Vec::new();
    let mut end = 0u64;
    for entry in field(info, "files", Value::list)? {
        if files.len() == MAX_FILES {
            return Err(MetainfoError::TooLarge);
        }
        if has_attribute(entry, b'l') {
            continue;
        }
        let size = field(entry, "length", Value::int)?;
        let start = end;
        end = start.checked_add(size).ok_or(MetainfoError::Field("length"))?;
        if is_padding(entry) {
            continue;
        }
        let mut path = PathBuf::from(name);
        let parts = entry.get("path.utf-8").or_else(|| entry.get("path")).and_then(Value::list);
        for part in parts.into_iter().flatten() {
            path.push(safe_name(part.bytes().ok_or(MetainfoError::Field("path"))?)?);
        }
        if path == Path::new(name) {
            return Err(MetainfoError::Field("path"));
        }
        files.push(FileEntry { path, size, start });
    }
    // A second size would let two programs read one info-hash as different content.
    if files.is_empty() || info.get("length").is_some() {
        return Err(MetainfoError::Field("files"));
    }
    check_clashes(files.iter().map(|file| file.path.as_path()))?;
    Ok((files, end))
}

/// Fails if a path is there twice, or lies below another.
fn check_clashes<'a>(paths: impl Iterator<Item = &'a Path>) -> Result<(), MetainfoError> {
    // Paths sort by component, so whatever lies below a path follows it directly.
    let mut paths = Vec::from_iter(paths);
    paths.sort_unstable();
    match paths.windows(2).find(|pair| pair[1].starts_with(pair[0])) {
        Some(pair) => Err(MetainfoError::Clash(pair[0].to_owned())),
        None => Ok(()),
    }
}

/// The name, if it is one that stays within its folder on this system.
pub fn safe_name(bytes: &[u8]) -> Result<&str, MetainfoError> {
    let is_safe = |name: &&str| {
        !(matches!(*name, "" | "." | "..")
            || name.len() > MAX_NAME_BYTES
            || name.contains(['/', '\0'])
            || cfg!(windows) && is_reserved_on_windows(name))
    };
    str::from_utf8(bytes).ok().filter(is_safe).ok_or_else(|| {
        let shown = &bytes[..bytes.len().min(MAX_NAME_BYTES)];
        MetainfoError::UnsafeName(String::from_utf8_lossy(shown).into_owned())
    })
}

/// Whether Windows cannot hold a name: separators, drive letters, streams, devices, and endings that
/// it silently drops.
pub fn is_reserved_on_windows(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end().to_ascii_uppercase();
    let port = stem.strip_prefix("COM").or_else(|| stem.strip_prefix("LPT"));
    name.contains(|c: char| c < ' ' || r#"\:*?"<>|"#.contains(c))
        || name.ends_with(['.', ' '])
        || matches!(stem.as_str(), "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || port.is_some_and(|n| n.chars().count() == 1 && "0123456789¹²³".contains(n))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &str, files: &[(&[&str], u64)]) -> Result<Metainfo, MetainfoError> {
        let string = |text: &str| format!("{}:{text}", text.len());
        let entry = |(path, size): &(&[&str], u64)| {
            let path: String = path.iter().map(|part| string(part)).collect();
            format!("d6:lengthi{size}e4:pathl{path}ee")
        };
        let pieces = files.iter().map(|(_, size)| size).sum::<u64>().div_ceil(1 << 24);
        let info = format!(
            "d5:filesl{}e4:name{}12:piece lengthi16777216e6:pieces{}e",
            files.iter().map(entry).collect::<String>(),
            string(name),
            string(&"x".repeat(20 * pieces as usize)),
        );
        Metainfo::from_info(info.into())
    }

    #[test]
    fn paths_that_could_leave_the_target_are_refused() {
        for bad in ["..", ".", "", "/etc", "a/b", "../x", "a\0b"] {
            let in_path = parse("top", &[(&["sub", bad, "file"], 1)]);
            assert!(matches!(in_path, Err(MetainfoError::UnsafeName(_))), "{bad:?}");
            assert!(matches!(parse(bad, &[(&["file"], 1)]), Err(MetainfoError::UnsafeName(_))));
        }
        assert!(parse("top", &[(&[], 1)]).is_err());
        assert!(parse("top", &[]).is_err());
        assert!(parse("top", &[(&["..a", "b c#%"], 1)]).is_ok());
    }

    #[test]
    fn a_path_used_twice_or_as_file_and_folder_is_refused() {
        for other in [&["a"][..], &["a", "b"]] {
            let parsed = parse("top", &[(other, 1), (&["a.txt"], 1), (&["a"], 1)]);
            assert!(matches!(parsed, Err(MetainfoError::Clash(_))), "{other:?}");
        }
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

    #[test]
    fn sizes_that_disagree_with_the_pieces_are_refused() {
        for info in [
            "d6:lengthi1e4:name1:a12:piece lengthi16384e6:pieces0:e",
            "d6:lengthi-1e4:name1:a12:piece lengthi16384e6:pieces0:e",
            "d6:lengthi0e4:name1:a12:piece lengthi0e6:pieces0:e",
            "d6:lengthi9223372036854775807e4:name1:a12:piece lengthi1e6:pieces0:e",
        ] {
            assert!(matches!(Metainfo::from_info(info.into()), Err(MetainfoError::Field(_))));
        }
    }

    #[test]
    fn ranges_map_to_files_beyond_four_gibibytes_and_skip_empty_ones() {
        let big = 5 << 30;
        let metainfo = parse("top", &[(&["a"], big), (&["b"], 0), (&["c"], 10)]).unwrap();
        let spans: Vec<_> =
            metainfo.spans(big - 4, 10).map(|span| (span.file, span.offset, span.within)).collect();
        assert_eq!(spans, [(0, big - 4, 0..4), (2, 0, 4..10)]);
        assert_eq!((metainfo.layout().start(320), metainfo.layout().len(320)), (big, 10));
    }
}
