//! Makes a torrent and a manifest of a file or folder, reading it once.

mod hashing;
pub mod walk;

use std::path::Path;

use axep_core::object::{Digest, Manifest, ManifestFile};
use tokio_util::sync::CancellationToken;

use crate::bencode::{put_bytes, put_entry};
use crate::swarm::create::hashing::{Hashes, hash};
use crate::swarm::create::walk::{CreateError, Exclude, Tree, WalkedFile, ensure_unchanged, walk};
use crate::swarm::metainfo::attributes::Attributes;
use crate::swarm::metainfo::layout::{BLOCK, Layout};
use crate::swarm::metainfo::{MANIFEST_KEY, MAX_INFO_BYTES, MAX_PIECE_LENGTH, Metainfo};
use crate::swarm::storage::stamps::FileStamps;

/// The options for creating a torrent.
#[derive(Clone, Debug, Default)]
pub struct CreateOptions {
    /// The `source` key of the info dictionary. It gives equal content from different sources
    /// different info-hashes.
    pub source: Option<String>,
    /// Whether peers may come from its trackers only (BEP 27).
    pub private: bool,
    /// A power of two from 16 KiB to 32 MiB. By default it follows from the size.
    pub piece_length: Option<u32>,
    /// Whether to embed file digests and rolling checksums in the info dictionary, with which a
    /// downloader finds the data that an earlier version already has.
    pub with_manifest: bool,
}

/// The result of hashing a file or folder.
#[derive(Clone, Debug)]
pub struct CreatedTorrent {
    /// The new torrent.
    pub metainfo: Metainfo,
    /// The SHA-256 of each file, if the options ask for a manifest.
    pub manifest: Manifest,
    /// The stamps that the files had from before hashing until after.
    pub stamps: FileStamps,
}

/// The further options for a torrent that has [`Attributes`].
#[derive(Clone, Copy)]
pub struct PackageOptions<'a> {
    /// What is left out.
    pub exclude: Exclude<'a>,
    /// The result is this torrent if only modification times differ from it.
    pub previous: Option<&'a Metainfo>,
    /// Whether the stamps are strict, because others may edit the files.
    pub is_in_place: bool,
}

/// Hashes a file or folder into a plain torrent. Blocks.
pub fn create(
    path: &Path,
    recipe: &CreateOptions,
    stop: &CancellationToken,
) -> Result<CreatedTorrent, CreateError> {
    let tree = walk(path, &|_| false, stop)?;
    if let Some(link) = tree.attributes.links.first() {
        return Err(CreateError::Symlink(path.with_file_name(&link.path)));
    }
    create_from(path, &tree, recipe, None, stop)
}

/// Hashes the `tree` that [`walk()`] has found at `path` into a torrent with attributes. Blocks.
pub fn create_package(
    path: &Path,
    tree: &Tree,
    recipe: &CreateOptions,
    package: PackageOptions,
    stop: &CancellationToken,
) -> Result<CreatedTorrent, CreateError> {
    create_from(path, tree, recipe, Some(package), stop)
}

fn create_from(
    path: &Path,
    Tree { files, attributes, .. }: &Tree,
    recipe: &CreateOptions,
    package: Option<PackageOptions>,
    stop: &CancellationToken,
) -> Result<CreatedTorrent, CreateError> {
    if let Some(length) = recipe.piece_length
        && !(length.is_power_of_two() && (BLOCK..=MAX_PIECE_LENGTH).contains(&length))
    {
        return Err(CreateError::PieceLength(length));
    }
    let size = files.iter().fold(0u64, |sum, file| sum.saturating_add(file.stamp.size));
    let piece_length = recipe.piece_length.unwrap_or_else(|| piece_length(size));
    let Hashes { pieces, sums, digests } =
        hash(files, Layout { size, piece_length }, recipe.with_manifest, stop)?;
    ensure_unchanged(path, files, package.map_or(&|_| false, |it| it.exclude), stop)?;

    let mut info = encode(files, piece_length, &pieces, recipe);
    let entry = if package.is_some() { attributes.encode() } else { Vec::new() };
    if recipe.with_manifest {
        add_manifest(&mut info, &digests, &sums, MAX_INFO_BYTES.saturating_sub(entry.len()));
    }
    let previous = package.and_then(|package| package.previous);
    let metainfo = match previous.filter(|previous| is_same_package(previous, &info, attributes)) {
        Some(previous) => previous.clone(),
        None => {
            info.splice(1..1, entry);
            Metainfo::from_info(info.into())
                .map_err(|cause| CreateError::Unfit { path: path.to_owned(), cause })?
        }
    };
    let listed = metainfo.files().iter().zip(digests).map(|(file, sha256)| ManifestFile {
        path: file.portable_path(),
        size: file.size,
        sha256,
    });
    let manifest = Manifest(listed.collect());
    let is_strict = package.is_some_and(|package| package.is_in_place);
    let stamp = |file: &WalkedFile| if is_strict { file.stamp } else { file.stamp.lenient() };
    Ok(CreatedTorrent { metainfo, manifest, stamps: FileStamps(files.iter().map(stamp).collect()) })
}

/// Whether `previous` is `info` with these attributes, apart from their times. A torrent from before
/// attributes existed stays valid too, unless there are links now.
fn is_same_package(previous: &Metainfo, info: &[u8], attributes: &Attributes) -> bool {
    let Some(before) = previous.attributes() else {
        return attributes.links.is_empty() && previous.info_bytes() == info;
    };
    attributes.has_structure_of(before)
        && previous.info_bytes().get(1 + before.encode().len()..) == info.get(1..)
}

/// Aims at about a thousand pieces. Beyond 4 MiB a piece grows only to keep the metainfo small,
/// since large pieces leave room for few at a time in a downloader's memory.
fn piece_length(size: u64) -> u32 {
    let for_count = |pieces: u64| size.div_ceil(pieces).next_power_of_two();
    for_count(1 << 10).clamp(BLOCK.into(), 4 << 20).max(for_count(1 << 18).min(16 << 20)) as u32
}

/// The info dictionary of at least one file, with its keys in the order that bencode demands.
fn encode(
    files: &[WalkedFile],
    piece_length: u32,
    pieces: &[u8],
    recipe: &CreateOptions,
) -> Vec<u8> {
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
    put_entry(&mut out, "piece length", u64::from(piece_length));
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

/// Makes the manifest the first entry of `info`, unless that would then be longer than `limit`.
fn add_manifest(info: &mut Vec<u8>, digests: &[Digest], sums: &[u8], limit: usize) {
    let mut entry = Vec::new();
    put_bytes(&mut entry, MANIFEST_KEY.as_bytes());
    entry.extend(b"d6:sha256");
    put_bytes(&mut entry, &Vec::from_iter(digests.iter().flat_map(|digest| digest.0)));
    entry.extend(b"4:sums");
    put_bytes(&mut entry, sums);
    entry.push(b'e');
    if info.len() + entry.len() <= limit {
        info.splice(1..1, entry);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn pieces_grow_with_the_content_up_to_a_limit() {
        let lengths =
            [0, 16 << 20, 64 << 20, 1 << 30, 1 << 40, 1 << 41, u64::MAX].map(piece_length);
        assert_eq!(lengths, [16 << 10, 16 << 10, 64 << 10, 1 << 20, 4 << 20, 8 << 20, 16 << 20]);
    }

    #[test]
    fn a_file_that_shrinks_grows_or_appears_during_hashing_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let stop = CancellationToken::new();
        for (name, content) in [("b", "x"), ("b", "much longer"), ("a", "new")] {
            fs::write(dir.path().join("b"), "before").unwrap();
            let files = walk(dir.path(), &|_| false, &stop).unwrap().files;
            fs::write(dir.path().join(name), content).unwrap();
            let result = hash(&files, Layout { size: 6, piece_length: BLOCK }, false, &stop)
                .and_then(|_| ensure_unchanged(dir.path(), &files, &|_| false, &stop));
            assert!(matches!(result, Err(CreateError::Changed(path)) if path.ends_with(name)));
        }
    }
}
