//! Makes a torrent and a manifest of a file or folder, reading it once.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read as _};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::{mem, panic, thread};

use sha1::Sha1;
use sha2::{Digest as _, Sha256};
use tokio_util::sync::CancellationToken;

use super::bencode::{put_bytes, put_entry};
use super::layout::BLOCK;
use super::metainfo::{MANIFEST_KEY, MAX_INFO_BYTES, MAX_PIECE_LENGTH, Metainfo, MetainfoError};
use super::rolling;
use super::stamps::{Stamp, Stamps};
use crate::object::{Digest, Manifest, ManifestFile};

/// What passes between the two threads at a time, unless a piece is larger.
const CHUNK: u64 = 1 << 20;
/// Chunks that the reading thread may be ahead.
const READ_AHEAD: usize = 2;

/// How a torrent is to be made.
#[derive(Clone, Debug, Default)]
pub struct Recipe {
    /// Goes into the info dictionary, so that equal content from different sources makes
    /// different swarms.
    pub source: Option<String>,
    /// Whether peers may come from its trackers only (BEP 27).
    pub private: bool,
    /// A power of two from 16 KiB to 32 MiB. By default it follows from the size.
    pub piece_length: Option<u32>,
    /// Whether the info dictionary is to tell a downloader what an earlier version has of it.
    pub with_manifest: bool,
}

/// What hashing a file or folder gives.
#[derive(Clone, Debug)]
pub struct Created {
    /// A torrent of it.
    pub metainfo: Metainfo,
    /// The SHA-256 of each file.
    pub manifest: Manifest,
    /// The stamps that the files had from before hashing until after.
    pub stamps: Stamps,
}

/// A file or folder cannot be made into a torrent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CreateError {
    /// The recipe names a piece length that clients refuse.
    #[error("a piece cannot be {0} bytes long: choose a power of two from 16 KiB to 32 MiB")]
    PieceLength(u32),
    /// The system refused.
    #[error("cannot read {}: {cause}", path.display())]
    Read {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The path is a root, `.`, or ends in `..`.
    #[error("{} does not end in a name: give the full path of a file or folder", .0.display())]
    Nameless(PathBuf),
    /// There is no file anywhere in the folder.
    #[error("the folder {} holds no file", .0.display())]
    EmptyFolder(PathBuf),
    /// The folder holds a link, which might publish something outside it.
    #[error("{} is a symbolic link: remove it, or put a copy in its place", .0.display())]
    Symlink(PathBuf),
    /// A device, socket or pipe.
    #[error("{} is neither a regular file nor a folder", .0.display())]
    Special(PathBuf),
    /// A torrent's names are UTF-8.
    #[error("the name of {} is not UTF-8: rename it", .0.display())]
    NotUtf8(PathBuf),
    /// A file was edited, added or removed meanwhile.
    #[error("{} changed while it was being read: try again when it is at rest", .0.display())]
    Changed(PathBuf),
    /// No peer would accept the result.
    #[error("cannot make a torrent of {}: {cause}", path.display())]
    Unfit {
        /// The file or folder.
        path: PathBuf,
        /// The rule that it breaks.
        cause: MetainfoError,
    },
    /// The work was cancelled.
    #[error("hashing was stopped")]
    Stopped,
}

#[derive(PartialEq)]
struct Found {
    /// Where to read it.
    source: PathBuf,
    /// Starts with the torrent's name.
    relative: PathBuf,
    stamp: Stamp,
}

/// The files that [`create`] would hash, in its order: relative, starting with the last component
/// of `path`. Blocks.
pub fn list_files(path: &Path) -> Result<Vec<PathBuf>, CreateError> {
    Ok(walk(path, &CancellationToken::new())?.into_iter().map(|file| file.relative).collect())
}

/// Hashes a file or folder. Blocks.
pub fn create(
    path: &Path,
    recipe: &Recipe,
    stop: &CancellationToken,
) -> Result<Created, CreateError> {
    if let Some(length) = recipe.piece_length
        && !(length.is_power_of_two() && (BLOCK..=MAX_PIECE_LENGTH).contains(&length))
    {
        return Err(CreateError::PieceLength(length));
    }
    let files = walk(path, stop)?;
    let size = files.iter().fold(0u64, |sum, file| sum.saturating_add(file.stamp.size));
    let piece_length = recipe.piece_length.map_or_else(|| piece_length(size), u64::from);
    let (pieces, digests) = hash(&files, (size, piece_length), recipe.with_manifest, stop)?;
    ensure_unchanged(path, &files, stop)?;

    let mut info = encode(&files, piece_length, &pieces.hashes, recipe);
    if recipe.with_manifest {
        add_manifest(&mut info, &digests, &pieces.sums);
    }
    let metainfo = Metainfo::from_info(info.into())
        .map_err(|cause| CreateError::Unfit { path: path.to_owned(), cause })?;
    let listed = metainfo.files().iter().zip(digests).map(|(file, sha256)| ManifestFile {
        path: file.portable_path(),
        size: file.size,
        sha256,
    });
    let manifest = Manifest(listed.collect());
    let stamps = Stamps(files.iter().map(|file| file.stamp).collect());
    Ok(Created { metainfo, manifest, stamps })
}

/// About a thousand pieces. Beyond 4 MiB a piece grows only to keep the metainfo small, since
/// large pieces leave room for few at a time in a downloader's memory.
fn piece_length(size: u64) -> u64 {
    let for_count = |pieces: u64| size.div_ceil(pieces).next_power_of_two();
    for_count(1 << 10).clamp(BLOCK.into(), 4 << 20).max(for_count(1 << 18).min(16 << 20))
}

fn unreadable(path: &Path) -> impl Fn(io::Error) -> CreateError {
    move |cause| CreateError::Read { path: path.to_owned(), cause }
}

/// Depth first, by the bytes of each name. `root` itself may be a link.
fn walk(root: &Path, stop: &CancellationToken) -> Result<Vec<Found>, CreateError> {
    let name = root.file_name().ok_or_else(|| CreateError::Nameless(root.to_owned()))?;
    let metadata = fs::metadata(root).map_err(unreadable(root))?;
    let mut pending = vec![(root.to_owned(), PathBuf::from(name), metadata)];
    let mut files = Vec::new();
    while let Some((source, relative, metadata)) = pending.pop() {
        if stop.is_cancelled() {
            return Err(CreateError::Stopped);
        } else if relative.to_str().is_none() {
            return Err(CreateError::NotUtf8(source));
        } else if metadata.is_symlink() {
            return Err(CreateError::Symlink(source));
        } else if metadata.is_file() {
            files.push(Found { source, relative, stamp: Stamp::of(&metadata) });
        } else if metadata.is_dir() {
            let first = pending.len();
            for entry in fs::read_dir(&source).map_err(unreadable(&source))? {
                let entry = entry.map_err(unreadable(&source))?;
                let path = entry.path();
                let metadata = fs::symlink_metadata(&path).map_err(unreadable(&path))?;
                pending.push((path, relative.join(entry.file_name()), metadata));
            }
            pending[first..].sort_unstable_by(|a, b| b.1.as_os_str().cmp(a.1.as_os_str()));
        } else {
            return Err(CreateError::Special(source));
        }
    }
    if files.is_empty() { Err(CreateError::EmptyFolder(root.to_owned())) } else { Ok(files) }
}

/// Walks again, since a file may also change after its turn, or appear.
fn ensure_unchanged(
    root: &Path,
    before: &[Found],
    stop: &CancellationToken,
) -> Result<(), CreateError> {
    let after = walk(root, stop)?;
    let same = before.iter().zip(&after).take_while(|(old, new)| old == new).count();
    match before.get(same).into_iter().chain(after.get(same)).map(|file| &file.source).min() {
        Some(path) => Err(CreateError::Changed(path.clone())),
        None => Ok(()),
    }
}

/// What is noted of each piece, end to end.
#[derive(Default)]
struct Pieces {
    hashes: Vec<u8>,
    sums: Vec<u8>,
}

/// The piece hashes, made on a second thread, and each file's digest, made while reading.
fn hash(
    files: &[Found],
    (size, piece_length): (u64, u64),
    with_sums: bool,
    stop: &CancellationToken,
) -> Result<(Pieces, Vec<Digest>), CreateError> {
    let (full, to_hash) = sync_channel::<Vec<u8>>(READ_AHEAD);
    let (recycle, spare) = sync_channel(READ_AHEAD + 2);
    thread::scope(|scope| {
        let hasher = scope.spawn(move || {
            let mut pieces = Pieces::default();
            for chunk in to_hash {
                for piece in chunk.chunks(piece_length as usize) {
                    pieces.hashes.extend(Sha1::digest(piece));
                    if with_sums {
                        pieces.sums.extend(rolling::sum(piece).to_be_bytes());
                    }
                }
                _ = recycle.try_send(chunk);
            }
            pieces
        });
        let chunk_length = CHUNK.max(piece_length).min(size) as usize;
        let digests = read(files, chunk_length, full, &spare, stop);
        let pieces = hasher.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
        Ok((pieces, digests?))
    })
}

/// Sends the files' bytes to `full` as one run, in chunks of `chunk_length`.
fn read(
    files: &[Found],
    chunk_length: usize,
    full: SyncSender<Vec<u8>>,
    spare: &Receiver<Vec<u8>>,
    stop: &CancellationToken,
) -> Result<Vec<Digest>, CreateError> {
    let (mut chunk, mut filled) = (vec![0; chunk_length], 0);
    let mut digests = Vec::new();
    for Found { source, stamp, .. } in files {
        let mut file = File::open(source).map_err(unreadable(source))?;
        let (mut digest, mut left) = (Sha256::new(), stamp.size);
        while left > 0 {
            if stop.is_cancelled() {
                return Err(CreateError::Stopped);
            }
            if filled == chunk_length {
                let next = spare.try_recv().unwrap_or_else(|_| vec![0; chunk_length]);
                full.send(mem::replace(&mut chunk, next)).map_err(|_| CreateError::Stopped)?;
                filled = 0;
            }
            let count = left.min((chunk_length - filled) as u64) as usize;
            let part = &mut chunk[filled..filled + count];
            file.read_exact(part).map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => CreateError::Changed(source.clone()),
                _ => unreadable(source)(error),
            })?;
            digest.update(part);
            filled += count;
            left -= count as u64;
        }
        digests.push(Digest(digest.finalize().into()));
    }
    chunk.truncate(filled);
    full.send(chunk).map_err(|_| CreateError::Stopped)?;
    Ok(digests)
}

/// The info dictionary of at least one file, with its keys in the order that bencode demands.
fn encode(files: &[Found], piece_length: u64, pieces: &[u8], recipe: &Recipe) -> Vec<u8> {
    let mut names = files[0].relative.iter();
    let name = names.next().unwrap_or_default();
    let mut out = b"d".to_vec();
    if names.next().is_none() {
        put_entry(&mut out, "length", files[0].stamp.size);
    } else {
        out.extend(b"5:filesl");
        for file in files {
            out.push(b'd');
            put_entry(&mut out, "length", file.stamp.size);
            out.extend(b"4:pathl");
            for part in file.relative.iter().skip(1) {
                put_bytes(&mut out, part.as_encoded_bytes());
            }
            out.extend(b"ee");
        }
        out.push(b'e');
    }
    out.extend(b"4:name");
    put_bytes(&mut out, name.as_encoded_bytes());
    put_entry(&mut out, "piece length", piece_length);
    out.extend(b"6:pieces");
    put_bytes(&mut out, pieces);
    if recipe.private {
        put_entry(&mut out, "private", 1);
    }
    if let Some(source) = &recipe.source {
        out.extend(b"6:source");
        put_bytes(&mut out, source.as_bytes());
    }
    out.push(b'e');
    out
}

/// Makes the manifest the first entry of `info`, unless that would grow too large for any peer.
fn add_manifest(info: &mut Vec<u8>, digests: &[Digest], sums: &[u8]) {
    let mut entry = Vec::new();
    put_bytes(&mut entry, MANIFEST_KEY.as_bytes());
    entry.extend(b"d6:sha256");
    put_bytes(&mut entry, &Vec::from_iter(digests.iter().flat_map(|digest| digest.0)));
    entry.extend(b"4:sums");
    put_bytes(&mut entry, sums);
    entry.push(b'e');
    if info.len() + entry.len() <= MAX_INFO_BYTES {
        info.splice(1..1, entry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_grow_with_the_content_up_to_a_limit() {
        let lengths =
            [0, 16 << 20, 64 << 20, 1 << 30, 1 << 40, 1 << 41, u64::MAX].map(piece_length);
        assert_eq!(lengths, [16 << 10, 16 << 10, 64 << 10, 1 << 20, 4 << 20, 8 << 20, 16 << 20]);
    }

    #[test]
    fn a_file_that_shrinks_grows_or_appears_during_hashing_is_named() {
        let (dir, stop) = (tempfile::tempdir().unwrap(), CancellationToken::new());
        for (name, content) in [("b", "x"), ("b", "much longer"), ("a", "new")] {
            fs::write(dir.path().join("b"), "before").unwrap();
            let files = walk(dir.path(), &stop).unwrap();
            fs::write(dir.path().join(name), content).unwrap();
            let result = hash(&files, (6, BLOCK.into()), false, &stop)
                .and_then(|_| ensure_unchanged(dir.path(), &files, &stop));
            assert!(matches!(result, Err(CreateError::Changed(path)) if path.ends_with(name)));
        }
    }
}
