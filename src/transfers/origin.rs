//! Where a download comes from, and what its content is verified against.

use std::path::PathBuf;

use axep_bittorrent::discovery::{PeerSources, TorrentLink, WebFile};
use axep_bittorrent::swarm::{DownloadParams, Metainfo};
use axep_core::object::{Content, Digest, InfoHash, SignedRecord};

use super::error::TransferError;
use super::held::{is_members_only, leads_of};

/// What describes a download, and so what its content is verified against.
#[derive(Clone)]
pub enum DownloadOrigin {
    /// A member's signed record.
    Object(Box<(SignedRecord, Content)>),
    /// An external torrent, which is verified against its info-hash only.
    Link(TorrentLink),
    /// A file on an HTTP server, which has no hash to verify.
    File(WebFile),
}

impl DownloadOrigin {
    /// The content of a record, if it has any.
    pub fn of(signed: SignedRecord) -> Option<Self> {
        let content = signed.record.content.clone()?;
        Some(Self::Object(Box::new((signed, content))))
    }

    /// Its swarm, if it has one.
    pub fn swarm(&self) -> Option<InfoHash> {
        (!matches!(self, Self::File(_))).then(|| self.info_hash())
    }

    /// The URL of an HTTP download, without credentials or query.
    pub fn url(&self) -> Option<String> {
        let Self::File(file) = self else { return None };
        Some(file.redacted_url())
    }

    /// What its transfer and its folders are named after. For an HTTP download, the hash of its URL.
    pub fn info_hash(&self) -> InfoHash {
        match self {
            Self::Object(object) => object.1.info_hash,
            Self::Link(link) => link.info_hash,
            Self::File(file) => InfoHash::of(file.url.as_bytes()),
        }
    }

    /// The signed record and its content, if this is a member's object.
    pub fn object(&self) -> Option<&(SignedRecord, Content)> {
        match self {
            Self::Object(object) => Some(object),
            Self::Link(_) | Self::File(_) => None,
        }
    }

    /// Its public trackers, peers and web seeds, if it is open to outsiders.
    pub(super) fn leads(&self) -> Option<PeerSources> {
        match self {
            Self::Object(object) => leads_of(&object.1),
            Self::Link(link) => Some(link.leads.clone()),
            Self::File(_) => None,
        }
    }

    /// The engine's goal for downloading all files into `dir`.
    pub(super) fn goal(&self, dir: PathBuf) -> DownloadParams {
        let mut goal = DownloadParams::new(self.info_hash(), dir);
        match self {
            Self::Object(object) => goal.info_digest = Some(object.1.info_digest),
            Self::Link(link) => goal.metainfo = link.metainfo.clone(),
            Self::File(_) => {}
        }
        goal
    }

    /// Rejects content that differs in any way from this origin's description, and members-only
    /// content that would be requested from outsiders.
    pub(super) fn check(
        &self,
        metainfo: &Metainfo,
        manifest: Option<Digest>,
    ) -> Result<(), TransferError> {
        if self.leads().is_some() && is_members_only(metainfo) {
            return Err(TransferError::MembersOnly);
        }
        let Some((SignedRecord { record, .. }, content)) = self.object() else { return Ok(()) };
        // A members-only torrent must name this very object. Otherwise a record that points at the
        // swarm of another member's object would decide who may download that object.
        let belongs_to_record = if is_members_only(metainfo) {
            metainfo.source() == Some(&format!("{}/{}", record.member, record.axoid))
        } else {
            record.to.is_empty() && !record.terms.licensed
        };
        let matches = belongs_to_record
            && metainfo.published_path(metainfo.name().as_ref()) == content.name
            && metainfo.size() == content.size
            && Digest::of(metainfo.info_bytes()) == content.info_digest
            && manifest.is_none_or(|manifest| manifest == content.manifest);
        if matches { Ok(()) } else { Err(TransferError::Mismatch(record.member.clone())) }
    }
}
