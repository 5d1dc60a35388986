//! Publishing an object, and withdrawing it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use axep_core::object::{
    Axoid, AxoidPattern, Content, Grant, InfoHash, Metadata, ObjectKey, Record, SignedRecord,
    unix_time,
};
use axep_store::Collection;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audience::check_audience;
use super::changes::{Applied, Change, CommitPolicy};
use super::media_type::MediaType;
use super::service::PublishService;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::overlay::{Delivery, Overlay};
use crate::search::single_match;
use crate::subscriptions::feed::{Channel, PageParams};
use crate::subscriptions::urls::on_hub;
use crate::transfers::{Snapshot, SnapshotOptions};

/// What is to be published. For a new version, whatever is left out stays as it was.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Draft {
    /// The object that this is a new version of: its AXOID, or a prefix of that.
    pub id: Option<String>,
    /// The file or folder, by its absolute path.
    pub path: Option<PathBuf>,
    /// Seed it from where it is, instead of from a snapshot.
    pub in_place: bool,
    /// Let outsiders have it too, with standard BitTorrent clients. Later versions stay open.
    pub open: bool,
    /// The only members that may find and fetch it. An empty list lets every member again.
    pub to: Option<Vec<String>>,
    /// Fields to set.
    pub metadata: Metadata,
    /// Fields of the last version to drop.
    pub unset: Vec<String>,
    /// The rights on offer.
    pub grants: Option<Vec<Grant>>,
}

/// The outcome of publishing.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Published {
    /// The object.
    pub axoid: Axoid,
    /// Its newest version.
    pub version: u32,
    /// Whether that version is new. It is not if nothing differed from the last.
    pub changed: bool,
    /// The members that it is restricted to, if it is.
    #[serde(default)]
    pub to: Vec<String>,
    /// Bytes of content.
    pub size: Option<u64>,
    /// The swarm of its content.
    pub info_hash: Option<InfoHash>,
    /// The same as a magnet link. Unless the object is open, only members can use it.
    pub magnet: Option<String>,
    /// The URL of an open object's `.torrent` file.
    pub torrent: Option<String>,
    /// The URL of the object's channel on a hub, if one is linked.
    pub feed: Option<String>,
    /// Whether a hub has the record.
    pub delivery: Delivery,
}

/// The outcome of withdrawing.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Withdrawn {
    /// The object.
    pub axoid: Axoid,
    /// Its last version.
    pub version: u32,
    /// Where that version's content still is.
    pub path: Option<PathBuf>,
    /// Whether a hub has the withdrawal.
    pub delivery: Delivery,
}

impl PublishService {
    /// Publishes an object or its next version, and waits until a hub has it if one is linked.
    pub async fn publish(&self, draft: Draft) -> Result<Published, Error> {
        self.publish_and_wait(draft, true).await
    }

    /// Publishes a draft. A caller with many objects passes `wait = false`, and waits for a hub
    /// once at the end.
    pub async fn publish_and_wait(&self, draft: Draft, wait: bool) -> Result<Published, Error> {
        self.check_signing().await?;
        let Draft { id, path, in_place, open, to, mut metadata, unset, mut grants } = draft;
        grants.iter().flatten().try_for_each(Grant::check).map_err(Error::usage)?;
        if id.is_none() && path.is_none() && metadata.is_empty() {
            return Err(Error::usage(
                "there is nothing to publish: give a path, or fields with --set",
            ));
        }
        let axoid = match id.as_deref().map(str::parse).transpose()? {
            None => Axoid::random(),
            Some(AxoidPattern::Whole(axoid)) => axoid,
            Some(prefix) => self.own_object(&prefix).await?.axoid,
        };
        let key = ObjectKey { member: self.member().to_owned(), axoid };
        let history = self.store.versions(Collection::Published, &key).await?;
        if let [.., before, last] = &history[..]
            && last.record.withdrawn
        {
            if path.is_none() && before.record.content.is_some() {
                return Err(Error::usage(format!(
                    "{axoid} is withdrawn: give its path to publish it again"
                )));
            }
            let given = std::mem::replace(&mut metadata, before.record.metadata.clone());
            unset.iter().for_each(|field| metadata.remove(field));
            metadata.overlay(given);
            grants = grants.or_else(|| Some(before.record.grants.clone()));
        } else if history.is_empty() && path.is_none() && metadata.is_empty() {
            return Err(not_published(&axoid.to_string()));
        }
        let last = history.last().map(|signed| &signed.record);
        if open && path.is_none() && !last.is_some_and(|last| last.open) {
            return Err(Error::usage(
                "an open object gets a torrent of its own: give its path as well",
            ));
        }
        let open = open || last.is_some_and(|last| last.open);
        let to = to.map(BTreeSet::from_iter);
        let restricted = check_audience(to.as_ref(), last, open, path.is_some())?;
        let offer = if open && path.is_some() {
            self.open_offer().await?
        } else {
            SnapshotOptions::default()
        };
        let snapshot =
            self.snapshot(&key, path, SnapshotOptions { in_place, restricted, ..offer }).await?;
        let kind = snapshot.as_ref().map(|snapshot| MediaType::of(&snapshot.largest));
        let edit = Box::new(move |record: &mut Record, last: Option<&Record>| {
            if let Some(kind) = &kind {
                kind.renew(record, last);
            }
            unset.iter().for_each(|field| record.metadata.remove(field));
            record.metadata.overlay(metadata);
            record.open = open;
            if let Some(to) = to {
                record.restrict(to);
            }
            record.grants = grants.unwrap_or_else(|| std::mem::take(&mut record.grants));
            // An object that has been edited by hand leaves its catalogue, so that no import
            // withdraws it.
            if last != Some(record) {
                record.catalogue = None;
            }
            Ok(())
        });
        let outcome =
            self.apply(vec![Change { axoid, snapshot, edit }], CommitPolicy::Each).await?.pop();
        let Applied { version, before, to, content, .. } =
            outcome.unwrap_or_else(|| Err(Error::stopping()))?;
        let delivery = if wait { self.deliver().await } else { Delivery::Queued };
        let content = content.as_ref();
        if open && let Some(content) = content {
            self.public_tracker.list_open_objects().await?;
            self.transfers.reannounce(content).await;
        }
        let public_port =
            || self.overlay.public_port().or_else(|| self.overlay.hubs_public_ports().pop());
        let torrent = |content: &Content| {
            Some(format!("http://{}/torrents/{}.torrent", public_port()?, content.info_hash))
        };
        Ok(Published {
            axoid,
            version,
            changed: before != Some(version),
            to: to.into_iter().collect(),
            size: content.map(|content| content.size),
            info_hash: content.map(|content| content.info_hash),
            magnet: content.map(|content| crate::magnet::for_content(content).to_string()),
            torrent: if open { content.and_then(torrent) } else { None },
            feed: object_feed(&self.overlay, key, open),
            delivery,
        })
    }

    /// Waits until a hub has all that this member has published, or it is clear that none will yet.
    pub async fn deliver(&self) -> Delivery {
        self.overlay.deliver().await
    }

    /// Withdraws an object and stops seeding it.
    pub async fn unpublish(&self, id: &str, delete: bool) -> Result<Withdrawn, Error> {
        self.check_signing().await?;
        let service = self.clone();
        let key = self.own_object(&id.parse()?).await?;
        let axoid = key.axoid;
        let (version, content) =
            run_to_completion(&self.tasks, async move { service.withdraw(&key, delete).await })
                .await?;
        let path = match content {
            Some(hash) => self.transfers.path_of(&hash).await?,
            None => None,
        };
        Ok(Withdrawn { axoid, version, path, delivery: self.deliver().await })
    }

    pub async fn withdraw(
        &self,
        key: &ObjectKey,
        delete: bool,
    ) -> Result<(u32, Option<InfoHash>), Error> {
        self.check_signing().await?;
        let _permit = self.version_lock.acquire().await;
        let history = self.store.versions(Collection::Published, key).await?;
        let last = &history.last().ok_or_else(|| not_published(&key.axoid.to_string()))?.record;
        if !last.withdrawn {
            let withdrawal = last.withdrawal(unix_time());
            self.overlay.append(vec![SignedRecord::sign(withdrawal, &self.identity)?], &[]).await?;
        }
        Ok((last.version, self.leave_swarms(&history, delete).await?))
    }

    /// The ports through which outsiders get an open object. A hub's comes first, because it is
    /// more likely to be online.
    pub async fn open_offer(&self) -> Result<SnapshotOptions, Error> {
        let web_seed = self.overlay.public_port();
        if web_seed.is_none() {
            self.overlay.await_hub().await?;
        }
        let trackers: Vec<_> =
            self.overlay.hubs_public_ports().into_iter().chain(web_seed.clone()).collect();
        if trackers.is_empty() {
            let why = "outsiders have no port to connect to: set public.listen on this node or on its hub, and public.peer_listen here";
            return Err(Error::conflict(why));
        }
        Ok(SnapshotOptions { trackers, web_seed, ..SnapshotOptions::default() })
    }

    async fn own_object(&self, pattern: &AxoidPattern) -> Result<ObjectKey, Error> {
        let keys = self.store.objects(Collection::Published, Some(self.member()), pattern).await?;
        single_match(pattern, keys)?.ok_or_else(|| not_published(&pattern.prefix()))
    }

    pub async fn snapshot(
        &self,
        key: &ObjectKey,
        path: Option<PathBuf>,
        offer: SnapshotOptions,
    ) -> Result<Option<Snapshot>, Error> {
        match path {
            Some(path) if path.is_relative() => {
                Err(Error::usage(format!("give {} as an absolute path", path.display())))
            }
            Some(path) => Ok(Some(self.transfers.snapshot(key, path, offer).await?)),
            None => Ok(None),
        }
    }
}

fn not_published(id: &str) -> Error {
    Error::not_found(format!(
        "this member has published no object {id}: `axep list` shows those that it has"
    ))
}

/// The URL of an object's channel. For an open object it is on a public port, if there is one.
fn object_feed(overlay: &Overlay, key: ObjectKey, open: bool) -> Option<String> {
    let path = Channel::of(key).path(&PageParams::default());
    let public = overlay.hubs_public_ports().pop().or_else(|| overlay.public_port());
    match public {
        Some(at) if open => Some(format!("http://{at}{path}")),
        _ => on_hub(overlay, &path),
    }
}
