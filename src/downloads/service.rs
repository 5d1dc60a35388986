//! Starting, watching and controlling downloads.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::discovery;
use axep_bittorrent::discovery::{LinkTarget, TorrentLink};
use axep_bittorrent::swarm::{Metainfo, NameRules};
use axep_core::object::{ObjectKey, SignedRecord};
use axep_core::tasks::Tasks;
use axep_net::http::Provenance;
use axep_store::{Store, is_bucket_url};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::completion::run_to_completion;
use crate::error::{Error, ErrorKind};
use crate::search::SearchService;
use crate::subscriptions::feed::Follower;
use crate::transfers::{
    Adjustment, DownloadOrigin, DownloadRequest, Transfer, TransferError, Transfers,
    is_members_only,
};

/// What to download.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Get {
    /// An AXOID or a prefix of one, a magnet link, the absolute path of a `.torrent` file, or the
    /// URL of a `.torrent` or any other file.
    pub id: String,
    /// The object's publisher, if several claim the AXOID.
    pub from: Option<String>,
    /// A version other than the newest.
    pub version: Option<u32>,
    /// A folder to copy the files into, by its absolute path, or the `s3://` URL of a prefix.
    pub out: Option<PathBuf>,
    /// Keep an object's files in that folder alone, and seed them from there.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub in_place: bool,
    /// The system whose rules the names in `out` follow, unless it is that of `storage.names`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<NameRules>,
    /// Let that copy replace files of the same name, and remove those that this version has dropped.
    pub force: bool,
    /// Fetch only the files and folders with these paths, numbers or patterns, and only to `out`.
    pub only: Vec<String>,
    /// Bytes a second that this transfer may receive.
    pub download_limit: Option<u64>,
    /// Bytes a second that it may send.
    pub upload_limit: Option<u64>,
    /// Do not follow the object's channel.
    pub no_follow: bool,
}

impl Get {
    /// A download of the newest version into the inbox.
    pub fn new(id: impl ToString) -> Self {
        Self { id: id.to_string(), ..Self::default() }
    }

    pub(super) fn check_destination(&self) -> Result<(), Error> {
        match &self.out {
            Some(out) if out.is_relative() && !is_bucket_url(out) => {
                return Err(Error::usage(format!("give {} as an absolute path", out.display())));
            }
            None if !self.only.is_empty() => {
                return Err(Error::usage(
                    "chosen files do not enter the inbox: give --out as well",
                ));
            }
            _ => {}
        }
        let is_one_folder =
            self.only.is_empty() && self.out.as_ref().is_some_and(|out| !is_bucket_url(out));
        if self.in_place && !is_one_folder {
            return Err(Error::usage("--in-place needs a folder as --out, and takes all files"));
        }
        Ok(())
    }
}

/// Starts, watches and controls downloads on behalf of operators, rules and subscriptions.
#[derive(Clone)]
pub struct Downloader {
    /// This member's name.
    pub member: String,
    pub store: Store,
    pub transfers: Arc<Transfers>,
    pub search: SearchService,
    pub follower: Arc<Follower>,
    /// Whoever chooses a place in a shared folder holds its one permit.
    pub placing: Arc<tokio::sync::Semaphore>,
    pub tasks: Tasks,
}

impl Downloader {
    /// Starts a download into the inbox, and follows the object.
    pub async fn get(&self, get: Get) -> Result<Transfer, Error> {
        self.get_with_provenance(get, &Provenance::Operator).await
    }

    /// Starts a download whose link comes from `by`, which decides what the address filter allows.
    pub async fn get_with_provenance(&self, get: Get, by: &Provenance) -> Result<Transfer, Error> {
        let egress = self.transfers.egress().with_provenance(by);
        get.check_destination()?;
        let (origin, warning) = if discovery::is_link(&get.id) {
            match discovery::identify(&egress, &get.id).await? {
                LinkTarget::Torrent(link) => (self.origin_of_link(link).await?, None),
                LinkTarget::File(file) if get.only.is_empty() => (DownloadOrigin::File(file), None),
                LinkTarget::File(file) => {
                    let why =
                        format!("{} is one plain file: leave out --only", file.redacted_url());
                    return Err(Error::usage(why));
                }
            }
        } else {
            self.origin_of_object(&get).await?
        };
        if get.in_place && origin.object().is_none() {
            return Err(Error::usage(
                "--in-place is for the network's objects: `axep torrent get` keeps a torrent in its folder alone",
            ));
        }
        let is_exact = get.version.is_some() || discovery::is_link(&get.id);
        let Get { out, in_place, names, force, only, download_limit, upload_limit, .. } = get;
        let adjustment = Adjustment { paused: Some(false), download_limit, upload_limit };
        self.transfers.adjust(origin.info_hash(), adjustment).await?;
        let mut wanted = DownloadRequest::new(origin);
        wanted.out = out;
        wanted.in_place = in_place;
        wanted.names = names;
        wanted.force = force;
        wanted.only = only;
        wanted.is_exact = is_exact;
        Ok(Transfer { warning, ..self.transfers.get(wanted).await? })
    }

    /// One version of the object whose newest record this is.
    pub(super) async fn version_of(
        &self,
        newest: &SignedRecord,
        version: Option<u32>,
    ) -> Result<SignedRecord, Error> {
        let Some(version) = version.filter(|version| *version != newest.record.version) else {
            return Ok(newest.clone());
        };
        let key = newest.record.key();
        let mut history = self.search.history(&key).await?.into_iter();
        history.find(|it| it.record.version == version && !it.record.withdrawn).ok_or_else(|| {
            let why = "`axep show` lists those that are";
            Error::not_found(format!("version {version} of {} is not known: {why}", key.axoid))
        })
    }

    async fn origin_of_object(&self, get: &Get) -> Result<(DownloadOrigin, Option<String>), Error> {
        let (found, warning) = self.search.resolve(&get.id, get.from.as_deref()).await?;
        let key = found.signed.record.key();
        let newest = found.signed;
        let signed = self.version_of(&newest, get.version).await?;
        let origin = DownloadOrigin::of(signed).ok_or_else(|| {
            let contact =
                ["distributor", "owner"].iter().find_map(|f| newest.record.metadata.first(f));
            let contact = contact.map(|contact| format!(" or {contact:?}")).unwrap_or_default();
            Error::not_found(format!(
                "{} has no files on the network: ask {}{contact} for it",
                key.axoid, key.member
            ))
        })?;
        if !get.no_follow && key.member != self.member {
            self.follower.follow_object(&newest.record).await?;
        }
        Ok((origin, if get.version.is_none() { warning } else { None }))
    }

    /// Resolves a link to the signed record of one of the network's objects if it is one, and
    /// otherwise keeps the link. The members are asked first, so that no outsider learns of their
    /// objects.
    async fn origin_of_link(&self, mut link: TorrentLink) -> Result<DownloadOrigin, Error> {
        if link.metainfo.is_none() {
            link.metainfo = self.transfers.metainfo(DownloadOrigin::Link(link.clone())).await?;
        }
        let Some(metainfo) = &link.metainfo else { return Ok(DownloadOrigin::Link(link)) };
        match self.record_of(metainfo).await?.and_then(DownloadOrigin::of) {
            Some(object) => Ok(object),
            None if is_members_only(metainfo) => {
                Err(Error::new(ErrorKind::NotFound, TransferError::MembersOnly))
            }
            None => Ok(DownloadOrigin::Link(link)),
        }
    }

    async fn record_of(&self, metainfo: &Metainfo) -> Result<Option<SignedRecord>, Error> {
        let member =
            metainfo.source().and_then(|source| source.split_once('/')).map(|(member, _)| member);
        let Some((member, axoid)) = member.zip(metainfo.axoid()) else { return Ok(None) };
        let history = self.search.history(&ObjectKey { member: member.to_owned(), axoid }).await?;
        let active = history.into_iter().take_while(|signed| !signed.record.withdrawn);
        let mut with_content = active.filter(|s| {
            s.record.content.as_ref().is_some_and(|c| c.info_hash == metainfo.info_hash())
        });
        Ok(with_content.next())
    }

    /// A transfer with its peers and its log, by its ID or a prefix of its AXOID or info-hash.
    pub async fn transfer(&self, id: &str, timeout: Duration) -> Result<Transfer, Error> {
        Ok(self.transfers.wait_for_transfer(id, timeout).await?)
    }

    /// The downloads of this run, oldest first, and then all else that is seeded.
    pub async fn transfers(&self) -> Result<Vec<Transfer>, Error> {
        Ok(self.transfers.list().await?)
    }

    /// The downloads that have not ended, and every other transfer that has a peer.
    pub async fn active_transfers(&self) -> Result<Vec<Transfer>, Error> {
        Ok(self.transfers.active().await?)
    }

    /// Pauses, resumes or limits a transfer.
    pub async fn adjust(&self, id: &str, adjustment: Adjustment) -> Result<Transfer, Error> {
        let (id, info_hash) = self.transfers.resolve_name(id).await?;
        self.transfers.adjust(info_hash, adjustment).await?;
        self.transfer(&id, Duration::ZERO).await
    }

    /// Stops a download, or the seeding of one that is complete, which also takes it out of the
    /// inbox.
    pub async fn cancel(&self, id: &str, delete: bool) -> Result<Transfer, Error> {
        let downloader = self.clone();
        let id = id.to_owned();
        run_to_completion(&self.tasks, async move {
            Ok(downloader.transfers.cancel(&id, delete).await?)
        })
        .await
    }
}
