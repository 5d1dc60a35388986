//! Makes a torrent and a manifest of a file or folder, reading it once.

mod encode;
mod hashing;
mod plan;
pub mod walk;

use std::path::Path;

use axep_core::object::{Digest, Manifest, ManifestFile};
use tokio_util::sync::CancellationToken;

use crate::swarm::create::hashing::{Wanted, hash};
use crate::swarm::create::plan::{Padding, Plan};
use crate::swarm::create::walk::{CreateError, Exclude, Tree, WalkedFile, ensure_unchanged, walk};
use crate::swarm::metainfo::attributes::Attributes;
use crate::swarm::metainfo::hashes::{is_aligned, listed_hashes};
use crate::swarm::metainfo::layout::BLOCK;
use crate::swarm::metainfo::merkle::PieceTree;
use crate::swarm::metainfo::{MAX_INFO_BYTES, MAX_PIECE_LENGTH, Metainfo, MetainfoError};
use crate::swarm::storage::remote::RemoteFiles;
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
    /// downloader finds the data that an earlier version already has. The files' Merkle trees are
    /// embedded too if the layout allows it. A private torrent is padded so that it does, but a public
    /// one is not, since some clients would store the padding as files.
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
    /// Where the files of a [listed](Tree::of_listing) tree are read from.
    pub remote: Option<&'a dyn RemoteFiles>,
}

/// Hashes a file or folder into a plain torrent. Blocks.
pub fn create(
    path: &Path,
    recipe: &CreateOptions,
    stop: &CancellationToken,
) -> Result<CreatedTorrent, CreateError> {
    create_from(path, &walk_plain(path, recipe, stop)?, recipe, None, stop)
}

/// Hashes a file or folder into a v2 torrent (BEP 52), which has no manifest. Blocks.
pub fn create_v2(
    path: &Path,
    recipe: &CreateOptions,
    stop: &CancellationToken,
) -> Result<Metainfo, CreateError> {
    let files = walk_plain(path, recipe, stop)?.files;
    let sizes = Vec::from_iter(files.iter().map(|file| file.stamp.size));
    let plan = Plan::new(&sizes, Padding::Always, recipe.piece_length);
    let wanted = Wanted { sha1: false, manifest: false, layers_above: Some(0) };
    let mut hashes = hash(&files, &plan, wanted, None, stop)?.layers.into_iter();
    ensure_unchanged(path, &files, &|_| false, stop)?;
    let piece_length = plan.layout.piece_length;
    let tree = |size: &u64| {
        let pieces = hashes.by_ref().take(size.div_ceil(piece_length.into()) as usize);
        (*size > 0).then(|| PieceTree::new(pieces.collect(), piece_length))
    };
    let trees = Vec::from_iter(sizes.iter().map(tree));
    let roots = Vec::from_iter(trees.iter().map(|tree| tree.as_ref().map(PieceTree::root)));
    let layers = trees.iter().flatten().map(|tree| (tree.root(), tree.pieces().to_vec()));
    let metainfo = Metainfo::from_info(encode::v2(&files, &plan, &roots, recipe).into());
    metainfo.and_then(|metainfo| metainfo.with_layers(layers)).map_err(unfit(path))
}

fn unfit(path: &Path) -> impl FnOnce(MetainfoError) -> CreateError {
    move |cause| CreateError::Unfit { path: path.to_owned(), cause }
}

/// Checks the options, and lists what a torrent without attributes is to hold.
fn walk_plain(
    path: &Path,
    recipe: &CreateOptions,
    stop: &CancellationToken,
) -> Result<Tree, CreateError> {
    check_piece_length(recipe)?;
    let tree = walk(path, &|_| false, stop)?;
    match tree.attributes.links.first() {
        Some(link) => Err(CreateError::Symlink(path.with_file_name(&link.path))),
        None => Ok(tree),
    }
}

fn check_piece_length(recipe: &CreateOptions) -> Result<(), CreateError> {
    let is_valid = |it: &u32| it.is_power_of_two() && (BLOCK..=MAX_PIECE_LENGTH).contains(it);
    recipe
        .piece_length
        .filter(|it| !is_valid(it))
        .map_or(Ok(()), |it| Err(CreateError::PieceLength(it)))
}

/// Hashes the `tree` that [`walk()`] has found at `path` into a torrent with attributes. Blocks.
pub fn create_package(
    path: &Path,
    tree: &Tree,
    recipe: &CreateOptions,
    package: PackageOptions,
    stop: &CancellationToken,
) -> Result<CreatedTorrent, CreateError> {
    check_piece_length(recipe)?;
    create_from(path, tree, recipe, Some(package), stop)
}

fn create_from(
    path: &Path,
    Tree { files, attributes, .. }: &Tree,
    recipe: &CreateOptions,
    package: Option<PackageOptions>,
    stop: &CancellationToken,
) -> Result<CreatedTorrent, CreateError> {
    let entry = if package.is_some() { attributes.encode() } else { Vec::new() };
    let room = MAX_INFO_BYTES.saturating_sub(entry.len());
    let sizes = Vec::from_iter(files.iter().map(|file| file.stamp.size));
    let merkle_plan = plan_with_merkle_trees(files, &sizes, recipe, room);
    let has_layers = merkle_plan.is_some();
    let plan = merkle_plan.unwrap_or_else(|| Plan::new(&sizes, Padding::None, recipe.piece_length));
    let layers_above = has_layers.then_some(BLOCK.into());
    let wanted = Wanted { sha1: true, manifest: recipe.with_manifest, layers_above };
    let remote = package.and_then(|package| package.remote);
    let hashes = hash(files, &plan, wanted, remote, stop)?;
    if remote.is_none() {
        ensure_unchanged(path, files, package.map_or(&|_| false, |it| it.exclude), stop)?;
    }

    let mut info = encode::v1(files, &plan, &hashes.pieces, recipe);
    let manifest = encode::manifest_entry(&hashes, has_layers);
    if recipe.with_manifest && info.len() + manifest.len() <= room {
        info.splice(1..1, manifest);
    }
    let digests = hashes.digests;
    let is_same = |previous: &&Metainfo| {
        has_same_structure(previous, attributes)
            && (has_same_files(previous, files, &digests, recipe) || has_same_info(previous, &info))
    };
    let metainfo = match package.and_then(|package| package.previous).filter(is_same) {
        Some(previous) => previous.clone(),
        None => {
            info.splice(1..1, entry);
            Metainfo::from_info(info.into()).map_err(unfit(path))?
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

/// A layout in which Merkle trees can check each piece, unless there is none or its dictionary would
/// take more than `room` bytes.
fn plan_with_merkle_trees(
    files: &[WalkedFile],
    sizes: &[u64],
    recipe: &CreateOptions,
    room: usize,
) -> Option<Plan> {
    /// A SHA-1 and a rolling checksum; a SHA-256; and more than the keys around them take.
    const PIECE_BYTES: usize = 28;
    const DIGEST_BYTES: usize = 32;
    const KEY_BYTES: usize = 128;
    if !recipe.with_manifest {
        return None;
    }
    let padding = if recipe.private { Padding::WhereNeeded } else { Padding::None };
    let plan = Plan::new(sizes, padding, recipe.piece_length);
    let Plan { layout, extents } = &plan;
    let digests = sizes.iter().map(|size| 1 + listed_hashes(*size, layout.piece_length));
    let bytes = encode::v1(files, &plan, &[], recipe).len()
        + layout.pieces() as usize * PIECE_BYTES
        + digests.sum::<usize>() * DIGEST_BYTES
        + KEY_BYTES;
    let fits =
        bytes <= room && is_aligned(extents.iter().copied(), layout.piece_length, layout.size);
    fits.then_some(plan)
}

/// Whether `previous` has these attributes, apart from their times. A torrent from before attributes
/// existed stays valid too, unless there are links now.
fn has_same_structure(previous: &Metainfo, attributes: &Attributes) -> bool {
    let before = previous.attributes();
    before.map_or(attributes.links.is_empty(), |before| attributes.has_structure_of(before))
}

/// Whether `previous` lists these files with these digests, in whichever layout.
fn has_same_files(
    previous: &Metainfo,
    files: &[WalkedFile],
    digests: &[Digest],
    recipe: &CreateOptions,
) -> bool {
    let before = previous.files().iter().enumerate();
    let before = before.map(|(index, file)| (&file.path, previous.file_digest(index)));
    let now = files.iter().zip(digests).map(|(file, digest)| (&file.relative, Some(&digest.0[..])));
    previous.is_private() == recipe.private
        && previous.source() == recipe.source.as_deref()
        && before.eq(now)
}

/// Whether `previous` without its attributes is `info`. This decides if it has no manifest.
fn has_same_info(previous: &Metainfo, info: &[u8]) -> bool {
    let attribute_bytes = previous.attributes().map_or(0, |before| before.encode().len());
    previous.info_bytes().get(1 + attribute_bytes..) == info.get(1..)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_that_shrinks_grows_or_appears_during_hashing_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let stop = CancellationToken::new();
        for (name, content) in [("b", "x"), ("b", "much longer"), ("a", "new")] {
            fs::write(dir.path().join("b"), "before").unwrap();
            let files = walk(dir.path(), &|_| false, &stop).unwrap().files;
            fs::write(dir.path().join(name), content).unwrap();
            let wanted = Wanted { sha1: true, manifest: false, layers_above: None };
            let result = hash(&files, &Plan::new(&[6], Padding::None, None), wanted, None, &stop)
                .and_then(|_| ensure_unchanged(dir.path(), &files, &|_| false, &stop));
            assert!(matches!(result, Err(CreateError::Changed(path)) if path.ends_with(name)));
        }
    }
}
