//! A torrent's info dictionary, parsed and validated, together with the bytes that its info-hash
//! covers.
//!
//! The submodules hold its parts and what derives from it: files and their local names, hashes, the
//! layout of pieces, sets of pieces, file selections, `.torrent` files and magnet links.

pub mod attributes;
pub mod bitfield;
mod file_list;
pub mod hashes;
pub mod layout;
pub mod magnet;
pub mod merkle;
pub mod names;
mod parse;
pub mod patterns;
pub mod rolling_checksum;
pub mod selection;
pub mod torrent_file;

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_core::object::{Axoid, Digest, InfoHash, Manifest, ManifestFile};
use bytes::Bytes;

use crate::bencode::Value;
use crate::swarm::metainfo::attributes::Attributes;
use crate::swarm::metainfo::hashes::PieceHashes;
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::metainfo::names::{NameRules, is_reserved_on_windows};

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
/// The key of the files' digests and piece layers, and the pieces' rolling checksums. It sorts before
/// those of BEP 3.
pub const MANIFEST_KEY: &str = "axep manifest";

/// A parsed and validated info dictionary. Cheap to clone.
#[derive(Clone)]
pub struct Metainfo(Arc<Info>);

struct Info {
    bytes: Bytes,
    hash: InfoHash,
    /// The local form, like all paths here.
    name: String,
    /// The rules by which names have been changed, if any has been.
    renamed_by: Option<NameRules>,
    /// Covers the padding too, which `size` does not.
    layout: Layout,
    size: u64,
    private: bool,
    source: Option<String>,
    hashes: PieceHashes,
    /// Each of these is empty unless the dictionary has a manifest that fits it.
    file_digests: Bytes,
    piece_sums: Bytes,
    files: Vec<FileEntry>,
    attributes: Option<Attributes>,
}

/// One file of a torrent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileEntry {
    /// Where it is stored: relative, and starting with the torrent's name.
    pub path: PathBuf,
    /// Length in bytes.
    pub size: u64,
    /// Where the file starts in the torrent.
    pub(crate) start: u64,
    is_renamed: bool,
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
    /// Its `meta version` is later than that of BEP 52.
    #[error("the torrent is for BitTorrent v{0}: ask for a v1 or v2 torrent")]
    Version(i64),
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
    /// What identifies the torrent: the SHA-1 of the info dictionary, or for v2 the start of its SHA-256.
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

    /// The published form of one of its paths, separated by `/`.
    pub fn published_path(&self, path: &Path) -> String {
        published(path, self.0.renamed_by.is_some())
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

    pub(crate) fn layout(&self) -> &Layout {
        &self.0.layout
    }

    /// The manifest as the info dictionary states it, if it does.
    pub fn listed_manifest(&self) -> Option<Manifest> {
        let listed = self.files().iter().enumerate().map(|(index, file)| {
            let sha256 = Digest(self.file_digest(index)?.try_into().ok()?);
            Some(ManifestFile { path: file.portable_path(), size: file.size, sha256 })
        });
        listed.collect::<Option<_>>().map(Manifest)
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
        spans(self.files(), |file| (file.start, file.size), start, len)
    }
}

/// The parts of `files` that hold `len` bytes from `start` on. `extent` gives a file's start and size.
pub(crate) fn spans<T>(
    files: &[T],
    extent: fn(&T) -> (u64, u64),
    start: u64,
    len: usize,
) -> impl Iterator<Item = Span> {
    let end = start + len as u64;
    let first = files.partition_point(|file| {
        let (file_start, size) = extent(file);
        file_start + size <= start
    });
    (first..)
        .zip(files[first..].iter().map(extent))
        .take_while(move |(_, (file_start, _))| *file_start < end)
        .filter(|(_, (_, size))| *size > 0)
        .map(move |(index, (file_start, size))| {
            let from = file_start.max(start);
            let to = end.min(file_start + size);
            let within = (from - start) as usize..(to - start) as usize;
            Span { file: index, offset: from - file_start, within }
        })
}

impl fmt::Debug for Metainfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Metainfo({:?}, {})", self.name(), self.info_hash())
    }
}

impl FileEntry {
    /// The path as it was published, the same on every system.
    pub fn portable_path(&self) -> String {
        published(&self.path, self.is_renamed)
    }

    /// Whether [`Self::path`] differs from the published one.
    pub fn is_renamed(&self) -> bool {
        self.is_renamed
    }
}

fn published(path: &Path, is_renamed: bool) -> String {
    let path = attributes::portable(path);
    if is_renamed { names::unescape(&path) } else { path }
}

fn field<'a, T>(
    dictionary: Value<'a>,
    key: &'static str,
    read: impl FnOnce(Value<'a>) -> Option<T>,
) -> Result<T, MetainfoError> {
    dictionary.get(key).and_then(read).ok_or(MetainfoError::Field(key))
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

/// The name, if it is one that stays within its folder once it has its local form.
fn valid_name(bytes: &[u8]) -> Result<&str, MetainfoError> {
    let is_valid = |name: &&str| {
        !(matches!(*name, "" | "." | "..")
            || name.len() > MAX_NAME_BYTES
            || name.contains(['/', '\0']))
    };
    str::from_utf8(bytes).ok().filter(is_valid).ok_or_else(|| {
        let shown = &bytes[..bytes.len().min(MAX_NAME_BYTES)];
        MetainfoError::UnsafeName(String::from_utf8_lossy(shown).into_owned())
    })
}

/// The name, if it stays within its folder on this system as it is.
pub fn safe_name(bytes: &[u8]) -> Result<&str, MetainfoError> {
    match valid_name(bytes)? {
        name if cfg!(windows) && is_reserved_on_windows(name) => {
            Err(MetainfoError::UnsafeName(name.to_owned()))
        }
        name => Ok(name),
    }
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
    fn local_names_are_stored_with_the_metainfo_and_leave_the_published_ones_alone() {
        let published = parse("a:b", &[(&["Take"], 1), (&["take"], 1)]).unwrap();
        let stored = published.with_names(NameRules::Windows).unwrap().to_stored();
        let local = Metainfo::from_stored(stored).unwrap();
        assert_eq!((local.name(), local.info_hash()), ("a%%3Ab", published.info_hash()));
        assert_eq!(local.files()[0].path, Path::new("a%%3Ab/%%54ake"));
        assert_eq!(local.files()[0].portable_path(), "a:b/Take");
        let plain = parse("top", &[(&["a"], 1)]).unwrap().with_names(NameRules::Windows).unwrap();
        assert_eq!(plain.to_stored(), plain.info_bytes());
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
