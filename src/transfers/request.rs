//! A download request, and the encoding in which it survives a restart.

use std::path::PathBuf;

use axep_bittorrent::discovery::{PeerSources, TorrentLink, WebFile};
use axep_bittorrent::swarm::{Metainfo, NameRules, ResumeData};
use axep_core::cbor;
use axep_core::object::{Bundle, InfoHash, SealedRecord, SignedRecord};
use axep_store::StoreError;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::export::Anchor;
use super::origin::DownloadOrigin;

/// What is to be downloaded, and where to.
#[derive(Clone)]
pub struct DownloadRequest {
    pub origin: DownloadOrigin,
    /// A folder to copy the files into as well.
    pub out: Option<PathBuf>,
    /// Whether that copy may replace files that differ.
    pub force: bool,
    /// Whether the files are kept in `out` alone, and seeded from there.
    pub in_place: bool,
    /// The rules for the names in `out`, unless they are the node's.
    pub names: Option<NameRules>,
    /// Numbers or patterns of files. If there are any, only those are fetched, and only to `out`.
    pub only: Vec<String>,
    /// Whether exactly this version was requested, so that no later one may replace it.
    pub is_exact: bool,
    /// The operator or the rule that asked for it.
    pub(super) operator: Option<String>,
    /// The pieces that an earlier run of the node had downloaded.
    pub(super) resume: Option<ResumeData>,
    /// What there was of `out` when it was requested.
    pub(super) anchor: Option<Anchor>,
    /// Whether it was made in an earlier run of the node.
    pub(super) is_restored: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredOrigin {
    Object(Bundle<()>),
    Link { info_hash: InfoHash, info: Option<Bytes>, name: Option<String>, leads: PeerSources },
    File(WebFile),
}

#[derive(Serialize, Deserialize)]
struct Stored {
    origin: StoredOrigin,
    out: Option<PathBuf>,
    force: bool,
    only: Vec<String>,
    is_exact: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    operator: Option<String>,
    resume: Option<ResumeData>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    anchor: Option<Anchor>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    in_place: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    names: Option<NameRules>,
}

impl DownloadRequest {
    /// A download into the inbox alone.
    pub fn new(origin: DownloadOrigin) -> Self {
        Self {
            origin,
            out: None,
            force: false,
            only: Vec::new(),
            is_exact: false,
            operator: axep_store::acting_operator(),
            resume: None,
            anchor: None,
            in_place: false,
            names: None,
            is_restored: false,
        }
    }

    /// Whether all files are requested, as opposed to a selection.
    pub(super) fn is_whole(&self) -> bool {
        self.only.is_empty()
    }

    /// Whether `other` requests exactly the same.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let signature = |request: &Self| {
            request.origin.object().map(|(signed, _)| signed.sealed.signature.clone())
        };
        self.origin.info_hash() == other.origin.info_hash()
            && signature(self) == signature(other)
            && self.out == other.out
            && self.force == other.force
            && self.in_place == other.in_place
            && self.names == other.names
            && self.only == other.only
            && self.is_exact == other.is_exact
    }

    pub(super) fn encode(self) -> Bytes {
        let Self {
            origin,
            out,
            force,
            only,
            is_exact,
            operator,
            resume,
            anchor,
            in_place,
            names,
            ..
        } = self;
        let origin = match origin {
            DownloadOrigin::Object(object) => {
                StoredOrigin::Object(Bundle(vec![((), object.0.sealed)]))
            }
            DownloadOrigin::File(file) => StoredOrigin::File(file),
            DownloadOrigin::Link(TorrentLink { info_hash, metainfo, name, leads }) => {
                let info = metainfo.map(|metainfo| metainfo.to_stored());
                StoredOrigin::Link { info_hash, info, name, leads }
            }
        };
        cbor::encode(&Stored {
            origin,
            out,
            force,
            only,
            is_exact,
            operator,
            resume,
            anchor,
            in_place,
            names,
        })
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        let Stored {
            origin,
            out,
            force,
            only,
            is_exact,
            operator,
            resume,
            anchor,
            in_place,
            names,
        } = cbor::decode_trusted(bytes).map_err(StoreError::damaged)?;
        let origin = match origin {
            StoredOrigin::Object(mut bundle) => {
                let open = |sealed: SealedRecord| {
                    DownloadOrigin::of(SignedRecord {
                        record: sealed.decode_unverified().ok()?,
                        sealed,
                    })
                };
                let origin = bundle.0.pop().and_then(|((), sealed)| open(sealed));
                origin.ok_or_else(|| StoreError::damaged("a download's record"))?
            }
            StoredOrigin::File(file) => DownloadOrigin::File(file),
            StoredOrigin::Link { info_hash, info, name, leads } => {
                let metainfo =
                    info.map(Metainfo::from_stored).transpose().map_err(StoreError::damaged)?;
                DownloadOrigin::Link(TorrentLink { info_hash, metainfo, name, leads })
            }
        };
        Ok(Self {
            origin,
            out,
            force,
            only,
            is_exact,
            operator,
            resume,
            anchor,
            in_place,
            names,
            is_restored: true,
        })
    }
}
