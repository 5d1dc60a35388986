//! Publishing an object, and withdrawing it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use axep_core::object::{
    Axoid, AxoidPattern, Content, Grant, InfoHash, Metadata, ObjectKey, PART_OF, PreviewKind,
    Record, SignedRecord, format_rfc3339, unix_time,
};
use axep_store::{Collection, is_bucket_url};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audience::{ReaderChange, check_audience, listed};
use super::changes::{Applied, Change, CommitPolicy};
use super::media::{MediaOptions, MediaSource};
use super::service::PublishService;
use super::terms::TermsChange;
use crate::completion::run_to_completion;
use crate::error::Error;
use crate::overlay::{Delivery, Overlay};
use crate::search::single_match;
use crate::subscriptions::feed::{Channel, PageParams};
use crate::subscriptions::urls::on_hub;
use crate::transfers::{Exclusions, FileOptions, Patterns, Snapshot, SnapshotOptions};

/// What is to be published. For a new version, whatever is left out stays as it was.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Draft {
    /// The object that this is a new version of: its AXOID, or a prefix of that.
    pub id: Option<String>,
    /// The file or folder, by its absolute path, or the `s3://` URL of an object or a prefix. That is
    /// always seeded from where it is.
    pub path: Option<PathBuf>,
    /// Seed it from where it is, instead of from a snapshot.
    pub in_place: bool,
    /// Which files are left out, and whether checksums are verified.
    #[serde(skip_serializing_if = "FileOptions::is_default")]
    pub files: FileOptions,
    /// Let outsiders have it too, with standard BitTorrent clients. Later versions stay open.
    pub open: bool,
    /// The only members that may find and fetch it. An empty list lets every member again.
    pub to: Option<Vec<String>>,
    /// Members to add to the last version's `to`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub add_readers: Vec<String>,
    /// Members to remove from the last version's `to`. At least one has to remain.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub remove_readers: Vec<String>,
    /// Refuse the draft unless the object is at this version. 0 stands for one that is withdrawn or
    /// does not exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub if_version: Option<u32>,
    /// Who may have its files, and when.
    #[serde(skip_serializing_if = "TermsChange::is_empty")]
    pub terms: TermsChange,
    /// Fields to set.
    pub metadata: Metadata,
    /// Fields of the last version to drop.
    pub unset: Vec<String>,
    /// The rights on offer.
    pub grants: Option<Vec<Grant>>,
    /// A picture to be its thumbnail, by its absolute path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thumbnail: Option<PathBuf>,
    /// A picture, a sound or a film to be its preview, by its absolute path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preview: Option<PathBuf>,
    /// What is taken from its pictures, sound or video.
    #[serde(skip_serializing_if = "MediaOptions::is_default")]
    pub media: MediaOptions,
    /// Read the files that it already has, as if they were new.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub describe: bool,
    /// One of this member's objects, which is its collection. A new part has the collection's readers and
    /// terms, unless the draft gives others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub part_of: Option<String>,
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
    /// Whether outsiders may have it.
    #[serde(default)]
    pub open: bool,
    /// Whether its files need a licence.
    #[serde(default)]
    pub licensed: bool,
    /// When its embargo ends, in RFC 3339.
    #[serde(default)]
    pub not_before: Option<String>,
    /// When it expires, in RFC 3339.
    #[serde(default)]
    pub expires: Option<String>,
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
    /// Who has lost or gained access, which of the named readers are not known as members, which files
    /// were left out, and which names other systems cannot hold.
    #[serde(default)]
    pub warnings: Vec<String>,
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
        self.publish_draft(draft, Patterns::default(), true).await
    }

    /// Publishes a draft without what a watched folder ignores. A rule has many objects, so it waits for
    /// a hub, and looks for unknown readers, once at the end.
    pub async fn publish_for_rule(
        &self,
        draft: Draft,
        ignore: Patterns,
    ) -> Result<Published, Error> {
        self.publish_draft(draft, ignore, false).await
    }

    async fn publish_draft(
        &self,
        draft: Draft,
        watched: Patterns,
        wait: bool,
    ) -> Result<Published, Error> {
        self.check_signing().await?;
        let Draft {
            id,
            path,
            in_place,
            files,
            open,
            to,
            add_readers,
            remove_readers,
            if_version,
            terms,
            mut metadata,
            unset,
            mut grants,
            thumbnail,
            preview,
            media,
            describe,
            part_of,
        } = draft;
        let keeps_catalogue = describe && path.is_none() && metadata.is_empty();
        let mut readers = ReaderChange {
            to: to.map(BTreeSet::from_iter),
            add: BTreeSet::from_iter(add_readers),
            remove: BTreeSet::from_iter(remove_readers),
        };
        grants.iter().flatten().try_for_each(Grant::check).map_err(Error::usage)?;
        if let Some(grant) = grants.iter().flatten().find(|grant| grant.ends_before_it_starts()) {
            return Err(Error::usage(format!(
                "the grant {grant} ends before it starts: check `from` and `until`"
            )));
        }
        let mut terms = terms.parse(self.is_licensed_by_default)?;
        let exclusions = Exclusions { watched, ..files.exclusions().map_err(Error::usage)? };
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
        let last = history.last().map(|signed| &signed.record);
        check_version(if_version, last)?;
        if let Some(id) = &part_of {
            let collection = self.join_collection(id, &mut metadata, last).await?;
            if last.is_none() && !open {
                readers.to.get_or_insert(collection.to);
                terms.inherit(&collection.terms);
            }
        }
        let mut chosen = Vec::new();
        if let [.., before, last] = &history[..]
            && last.record.withdrawn
        {
            if path.is_none() && before.record.content.is_some() {
                return Err(Error::usage(format!(
                    "{axoid} is withdrawn: give its path to publish it again"
                )));
            }
            let given = std::mem::replace(&mut metadata, before.record.metadata.clone());
            unset.iter().chain(&before.record.derived).for_each(|field| metadata.remove(field));
            metadata.overlay(given);
            let files = before
                .record
                .previews
                .files()
                .filter(|(_, it)| it.given.is_some() && media.previews.is_none());
            let is_kept = |digest| self.overlay.preview_files().own(axoid, digest).is_some();
            chosen.extend(
                files.filter(|(_, it)| is_kept(&it.digest)).map(|(kind, it)| (kind, it.clone())),
            );
            grants = grants.or_else(|| Some(before.record.grants.clone()));
        } else if history.is_empty() && path.is_none() && metadata.is_empty() {
            return Err(not_published(&axoid.to_string()));
        }
        if open && path.is_none() && !last.is_some_and(|last| last.open) {
            return Err(Error::usage(
                "an open object gets a torrent of its own: give its path as well",
            ));
        }
        let open = open || last.is_some_and(|last| last.open);
        let has_path = path.is_some();
        let restricted = check_audience(readers.resolve(last)?.as_ref(), last, open, has_path)?;
        let restricted = restricted || terms.is_licensed(last, !open);
        let mut named = readers.named();
        named.extend(terms.distributors.iter().flatten().cloned());
        let not_readers = last.and_then(|last| listed(readers.remove.difference(&last.to)));
        let offer = if open && path.is_some() {
            self.open_offer().await?
        } else {
            SnapshotOptions::default()
        };
        let skips_checksums = files.skip_checksums;
        let offer = SnapshotOptions { in_place, restricted, exclusions, skips_checksums, ..offer };
        let snapshot = self.snapshot(&key, path, offer).await?;
        let is_all_automatic = |last: &Record| {
            PreviewKind::ALL
                .iter()
                .all(|kind| last.previews.get(*kind).is_none_or(|it| it.given.is_none()))
                && !last.previews.off
        };
        let reads_again = describe
            || media.gps && wait
            || media.previews == Some(true) && !last.is_none_or(is_all_automatic);
        let held = match last.and_then(|last| last.content.as_ref()) {
            Some(content) if reads_again && snapshot.is_none() => {
                let why = format!("the files of {axoid} are not on this node: run `axep verify`");
                Some(
                    self.transfers
                        .main_file(&content.info_hash)
                        .await?
                        .ok_or_else(|| Error::not_found(why))?,
                )
            }
            _ => None,
        };
        let source = MediaSource::new(media, snapshot.as_ref(), last, [thumbnail, preview]);
        let main = source.main.or(held.as_ref().map(|(main, _)| main.clone()));
        let source = MediaSource { main, is_new: source.is_new || reads_again, ..source };
        let (mut update, previews) = self.read_media(axoid, last, source).await?;
        drop(held);
        for (kind, file) in chosen {
            if update.given.get(kind).is_none() {
                update.given.set(kind, Some(file));
            }
        }
        let remarks = std::mem::take(&mut update.remarks);
        // A rule unsets whatever it has set before, and does not mean that the field is unwanted.
        if wait && let Some(derived) = &mut update.derived {
            unset.iter().for_each(|field| derived.fields.remove(field));
        }
        let collections = metadata.axoids(PART_OF).collect();
        let edit = Box::new(move |record: &mut Record, last: Option<&Record>| {
            // Another version may have been published while the files were being hashed.
            check_version(if_version, last)?;
            let open = open || record.open;
            let to = readers.resolve(last)?;
            check_audience(to.as_ref(), last, open, has_path)?;
            update.patch(record, last, metadata, &unset);
            record.open = open;
            if let Some(to) = to {
                record.restrict(to);
            }
            terms.apply(record, last)?;
            record.grants = grants.unwrap_or_else(|| std::mem::take(&mut record.grants));
            // An object that has been edited by hand leaves its catalogue, so that no import
            // withdraws it.
            if last != Some(record) && !keeps_catalogue {
                record.catalogue = None;
            }
            Ok(())
        });
        let outcome = self
            .apply(
                vec![Change { axoid, snapshot, previews, collections, remarks, edit }],
                CommitPolicy::Each,
            )
            .await?
            .pop();
        let Applied { version, before, open, to, terms, content, mut warnings, .. } =
            outcome.unwrap_or_else(|| Err(Error::stopping()))?;
        warnings.extend(not_readers.map(|names| format!("{names} had no access to take away")));
        let mut delivery = Delivery::Queued;
        if wait {
            let unknown;
            (delivery, unknown) = tokio::join!(self.deliver(), self.unknown_readers(&named));
            warnings.extend(unknown.warning(&named));
        }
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
            open,
            licensed: terms.licensed,
            not_before: terms.not_before.map(format_rfc3339),
            expires: terms.expires.map(format_rfc3339),
            size: content.map(|content| content.size),
            info_hash: content.map(|content| content.info_hash),
            magnet: content.map(|content| crate::magnet::for_content(content).to_string()),
            torrent: if open { content.and_then(torrent) } else { None },
            feed: object_feed(&self.overlay, key, open),
            delivery,
            warnings,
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
        if delete {
            let (files, axoid) = (self.overlay.preview_files().clone(), key.axoid);
            axep_core::tasks::blocking(move || files.retain(axoid, &[])).await;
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

    pub(super) async fn own_object(&self, pattern: &AxoidPattern) -> Result<ObjectKey, Error> {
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
            Some(path) if path.is_relative() && !is_bucket_url(&path) => {
                Err(Error::usage(format!("give {} as an absolute path", path.display())))
            }
            Some(path) => Ok(Some(self.transfers.snapshot(key, path, offer).await?)),
            None => Ok(None),
        }
    }
}

/// Fails if a draft is based on another version than `last`.
fn check_version(expected: Option<u32>, last: Option<&Record>) -> Result<(), Error> {
    let current = last.filter(|last| !last.withdrawn).map_or(0, |last| last.version);
    if expected.is_none_or(|expected| expected == current) {
        return Ok(());
    }
    Err(Error::conflict(match last {
        None => "the object has no version yet: check its AXOID".to_owned(),
        Some(last) if last.withdrawn => {
            "the object has been withdrawn: to publish it again, base the change on version 0"
                .into()
        }
        Some(_) => format!(
            "the object is at version {current}, and this change is based on another: see what \
             has changed, and make it again"
        ),
    }))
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
