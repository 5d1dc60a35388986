//! Decodes the database's description of stored content, and checks its files against that, and says who it
//! is for.

use std::path::Path;

use axep_bittorrent::discovery::PeerSources;
use axep_bittorrent::swarm::{self, FileStamps, Metainfo, StorageError};
use axep_core::cbor;
use axep_core::object::Content;
use axep_store::{HeldContent, StoreError};
use bytes::Bytes;
use tokio_util::sync::CancellationToken;

/// Decodes the content's metainfo, and the stamps that its files had when they were verified.
pub(super) fn unpack(held: &HeldContent) -> Result<(Metainfo, FileStamps), StoreError> {
    let metainfo = Metainfo::from_stored(held.info.clone()).map_err(StoreError::damaged)?;
    Ok((metainfo, cbor::decode_trusted(&held.stamps).map_err(StoreError::damaged)?))
}

/// The stamps that the content's files in `dir` have now. Blocks.
pub(super) fn read_stamps(
    held: &HeldContent,
    metainfo: &Metainfo,
    dir: &Path,
) -> Result<FileStamps, StorageError> {
    if held.is_in_place() {
        FileStamps::read_strict(metainfo, dir)
    } else {
        FileStamps::read(metainfo, dir)
    }
}

/// Hashes the files of `held` in `dir`, and returns their size and stamps, or what is wrong with
/// them. Blocks.
pub fn verify_files(
    held: &HeldContent,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<(u64, Bytes), String> {
    let unknown = |_| "this node has no description of its files".to_owned();
    let metainfo = Metainfo::from_stored(held.info.clone()).map_err(unknown)?;
    // Taken first, so that an edit during the check shows later as a changed stamp.
    let stamps = read_stamps(held, &metainfo, dir).map_err(|error| error.to_string())?;
    let wrong = |path: &Path| format!("{} does not match its hash", path.display());
    let verify_pieces = || match swarm::verify(&metainfo, dir, stop) {
        Err(StorageError::Changed(file)) => Err(wrong(&file)),
        verified => verified.map(drop).map_err(|error| error.to_string()),
    };
    let manifest = match swarm::proven_manifest(&metainfo) {
        Some(manifest) => verify_pieces().map(|()| manifest)?,
        None => swarm::manifest(&metainfo, dir, stop).map_err(|error| error.to_string())?,
    };
    if manifest.digest() == held.manifest {
        return Ok((metainfo.size(), cbor::encode(&stamps)));
    }
    verify_pieces().and(Err(wrong(&dir.join(&held.name))))
}

/// Decodes the content's public trackers and web seeds, if it has any.
pub(super) fn stored_leads(held: &HeldContent) -> Result<Option<PeerSources>, StoreError> {
    held.peer_sources.as_deref().map(cbor::decode).transpose().map_err(StoreError::damaged)
}

/// The public trackers and web seeds that a record names, if its content is open to outsiders.
pub(super) fn leads_of(content: &Content) -> Option<PeerSources> {
    let outside = content.outside.clone()?;
    Some(PeerSources {
        trackers: outside.trackers,
        web_seeds: outside.web_seeds,
        ..PeerSources::default()
    })
}

/// Whether a torrent belongs to an object that is not open. No outsider may learn of such a torrent.
pub fn is_members_only(metainfo: &Metainfo) -> bool {
    metainfo.is_private() && metainfo.axoid().is_some()
}
