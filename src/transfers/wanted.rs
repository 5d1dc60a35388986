//! What a download is for, in a form that outlasts a restart.

use std::path::PathBuf;

use axep_bittorrent::discovery::{Leads, Link, WebFile};
use axep_bittorrent::swarm::{Goal, Metainfo, Resume};
use axep_core::cbor;
use axep_core::object::{Bundle, Content, InfoHash, SignedRecord};
use axep_store::StoreError;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::seeding::leads_of;

/// What vouches for a download.
#[derive(Clone)]
pub enum Origin {
    /// A member's signed record.
    Object(Box<(SignedRecord, Content)>),
    /// Nothing but the info-hash of a torrent from outside.
    Link(Link),
    /// Nothing but the server that has it.
    File(WebFile),
}

impl Origin {
    /// The content of a record, if it has any.
    pub fn of(signed: SignedRecord) -> Option<Self> {
        let content = signed.record.content.clone()?;
        Some(Self::Object(Box::new((signed, content))))
    }

    /// Its swarm, if it has one.
    pub fn swarm(&self) -> Option<InfoHash> {
        (!matches!(self, Self::File(_))).then(|| self.info_hash())
    }

    /// The URL of a plain file, as it may be shown.
    pub fn url(&self) -> Option<String> {
        let Self::File(file) = self else { return None };
        Some(file.shown())
    }

    /// What its transfer and its folders are named after. For a plain file, the hash of its URL.
    pub fn info_hash(&self) -> InfoHash {
        match self {
            Self::Object(object) => object.1.info_hash,
            Self::Link(link) => link.info_hash,
            Self::File(file) => InfoHash::of(file.url.as_bytes()),
        }
    }

    pub fn object(&self) -> Option<&(SignedRecord, Content)> {
        match self {
            Self::Object(object) => Some(object),
            Self::Link(_) | Self::File(_) => None,
        }
    }

    /// Where outsiders meet for it, if they may have it.
    pub(super) fn leads(&self) -> Option<Leads> {
        match self {
            Self::Object(object) => leads_of(&object.1),
            Self::Link(link) => Some(link.leads.clone()),
            Self::File(_) => None,
        }
    }

    /// A download of all of it into `dir`.
    pub(super) fn goal(&self, dir: PathBuf) -> Goal {
        let mut goal = Goal::new(self.info_hash(), dir);
        match self {
            Self::Object(object) => goal.info_digest = Some(object.1.info_digest),
            Self::Link(link) => goal.metainfo = link.metainfo.clone(),
            Self::File(_) => {}
        }
        goal
    }
}

/// What is to be downloaded, and where to.
#[derive(Clone)]
pub struct Wanted {
    pub origin: Origin,
    /// A folder to copy the files into as well.
    pub out: Option<PathBuf>,
    /// Whether that copy may replace something else.
    pub force: bool,
    /// Numbers or patterns of files. If there are any, only those are fetched, and only to `out`.
    pub only: Vec<String>,
    /// Whether just this version was asked for, so that no later one stands in for it.
    pub is_exact: bool,
    /// How far an earlier run got.
    pub(super) resume: Option<Resume>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredOrigin {
    Object(Bundle<()>),
    Link { info_hash: InfoHash, info: Option<Bytes>, name: Option<String>, leads: Leads },
    File(WebFile),
}

#[derive(Serialize, Deserialize)]
struct Stored {
    origin: StoredOrigin,
    out: Option<PathBuf>,
    force: bool,
    only: Vec<String>,
    is_exact: bool,
    resume: Option<Resume>,
}

impl Wanted {
    /// A download into the inbox alone.
    pub fn new(origin: Origin) -> Self {
        Self { origin, out: None, force: false, only: Vec::new(), is_exact: false, resume: None }
    }

    /// Whether `other` asks for just the same.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let key = |wanted: &Self| {
            let signature =
                wanted.origin.object().map(|(signed, _)| signed.sealed.signature.clone());
            (
                wanted.origin.info_hash(),
                signature,
                wanted.out.clone(),
                wanted.force,
                wanted.only.clone(),
                wanted.is_exact,
            )
        };
        key(self) == key(other)
    }

    pub(super) fn encode(self) -> Bytes {
        let Self { origin, out, force, only, is_exact, resume } = self;
        let origin = match origin {
            Origin::Object(object) => StoredOrigin::Object(Bundle(vec![((), object.0.sealed)])),
            Origin::File(file) => StoredOrigin::File(file),
            Origin::Link(Link { info_hash, metainfo, name, leads }) => {
                let info = metainfo.map(|metainfo| metainfo.info_bytes().clone());
                StoredOrigin::Link { info_hash, info, name, leads }
            }
        };
        cbor::encode(&Stored { origin, out, force, only, is_exact, resume })
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        let Stored { origin, out, force, only, is_exact, resume } =
            cbor::decode_own(bytes).map_err(StoreError::damaged)?;
        let origin = match origin {
            StoredOrigin::Object(mut bundle) => {
                let open = |((), sealed): ((), axep_core::object::Sealed)| {
                    Origin::of(SignedRecord { record: sealed.peek().ok()?, sealed })
                };
                bundle
                    .0
                    .pop()
                    .and_then(open)
                    .ok_or_else(|| StoreError::damaged("a download's record"))?
            }
            StoredOrigin::File(file) => Origin::File(file),
            StoredOrigin::Link { info_hash, info, name, leads } => {
                let metainfo =
                    info.map(Metainfo::from_info).transpose().map_err(StoreError::damaged)?;
                Origin::Link(Link { info_hash, metainfo, name, leads })
            }
        };
        Ok(Self { origin, out, force, only, is_exact, resume })
    }
}
