//! Takedowns and revoked licences, which every node keeps and passes on.
//!
//! The set only grows, so two nodes can merge theirs in any order, and any neighbour restores what a
//! rollback has lost. A new bulletin is flooded, and each end of a new link asks for what it lacks.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::document::{Licence, LicenceRevocation, SealedDocument, Takedown};
use axep_core::frame::{Frame, FrameKind, Function};
use axep_core::object::{Digest, ObjectKey, Verifier};
use axep_core::tasks::{blocking, lock};
use axep_net::link::LinkError;
use axep_proto::Name;
use axep_proto::messages::{BATCH_BYTES, BulletinPage, BulletinRequest, Refusal, reply};
use axep_proto::release::feature;
use axep_store::{AuditAction, AuditEvent, Store, StoreError, StoredBulletin};
use tokio::sync::{Semaphore, watch};

use super::Overlay;
use super::leaf::request;
use super::session::LinkPeer;
use crate::completion::run_to_completion;
use crate::error::Error;

/// The most bulletins that are kept of the authority, and of each publisher.
const MAX_PER_ISSUER: usize = 20_000;

/// The most bulletins in one message, and the most pages that one peer is asked for.
const MAX_PER_PAGE: usize = 1000;
const MAX_PAGES: usize = 10_000;

/// How long after its start a node waits for a hub's bulletins before it trusts a licence.
const FIRST_SYNC_TIMEOUT: Duration = Duration::from_secs(3);

enum Bulletin {
    Takedown(Takedown),
    Revocation(LicenceRevocation),
}

impl Bulletin {
    fn decode(sealed: &SealedDocument) -> Option<Self> {
        let takedown = sealed.decode_unverified().map(Self::Takedown);
        takedown.or_else(|_| sealed.decode_unverified().map(Self::Revocation)).ok()
    }

    fn verify(sealed: &SealedDocument, verifier: &Verifier) -> Option<Self> {
        let takedown = sealed.verify(verifier).map(Self::Takedown);
        let bulletin = takedown.or_else(|_| sealed.verify(verifier).map(Self::Revocation)).ok()?;
        let may_publish = || sealed.signer.member().is_ok_and(|member| member.role.may_publish());
        (bulletin.issuer().is_empty() || may_publish()).then_some(bulletin)
    }

    fn issuer(&self) -> &str {
        match self {
            Self::Takedown(_) => "",
            Self::Revocation(revocation) => &revocation.publisher,
        }
    }
}

#[derive(Default)]
struct Index {
    known: HashSet<Digest>,
    /// The number of each issuer's bulletins, and the XOR of their digests.
    issuers: BTreeMap<String, (usize, u64)>,
    takedowns: BTreeMap<ObjectKey, Takedown>,
    /// Up to when the licences with a tag are revoked, by publisher.
    revoked: HashMap<String, HashMap<Digest, i64>>,
}

impl Index {
    fn insert(&mut self, digest: Digest, bulletin: Bulletin) {
        if !self.known.insert(digest) {
            return;
        }
        let (count, xor) = self.issuers.entry(bulletin.issuer().to_owned()).or_default();
        *count += 1;
        *xor ^= digest.short();
        match bulletin {
            Bulletin::Takedown(takedown) => {
                self.takedowns.entry(takedown.key()).or_insert(takedown);
            }
            Bulletin::Revocation(LicenceRevocation { publisher, tag, through_ms }) => {
                let known = self.revoked.entry(publisher).or_default().entry(tag).or_default();
                *known = through_ms.max(*known);
            }
        }
    }
}

/// The bulletins that a node knows.
pub struct Bulletins {
    index: Mutex<Index>,
    /// Whoever stores bulletins holds its one permit.
    write_lock: Semaphore,
    /// Whether a hub has been asked in this run.
    is_synced: watch::Sender<bool>,
    added: watch::Sender<()>,
    started: Instant,
}

impl Bulletins {
    pub(super) async fn load(store: &Store) -> Result<Self, StoreError> {
        let mut index = Index::default();
        let loading = store.for_each_bulletin(None, |_, sealed| {
            if let Some(bulletin) = Bulletin::decode(&sealed) {
                index.insert(sealed.digest(), bulletin);
            }
            true
        });
        loading.await?;
        Ok(Self {
            index: Mutex::new(index),
            write_lock: Semaphore::new(1),
            is_synced: watch::Sender::new(false),
            added: watch::Sender::new(()),
            started: Instant::now(),
        })
    }

    /// Returns a receiver that is signalled after bulletins have been added.
    pub fn watch(&self) -> watch::Receiver<()> {
        self.added.subscribe()
    }

    /// The takedown of an object, if there is one.
    pub fn takedown(&self, key: &ObjectKey) -> Option<Takedown> {
        lock(&self.index).takedowns.get(key).cloned()
    }

    /// All takedowns, by publisher and object.
    pub fn takedowns(&self) -> Vec<Takedown> {
        lock(&self.index).takedowns.values().cloned().collect()
    }

    /// Up to when a publisher has revoked the licences with this tag.
    pub fn revoked_through(&self, publisher: &str, tag: &Digest) -> Option<i64> {
        lock(&self.index).revoked.get(publisher)?.get(tag).copied()
    }

    pub fn is_revoked(&self, licence: &Licence) -> bool {
        self.revoked_through(&licence.publisher, &licence.tag) >= Some(licence.issued_ms)
    }

    /// Gives a node that has just started a moment to learn what it has missed.
    pub async fn wait_until_synced(&self) {
        let mut is_synced = self.is_synced.subscribe();
        let deadline = self.started + FIRST_SYNC_TIMEOUT;
        let _ = tokio::time::timeout_at(deadline.into(), is_synced.wait_for(|done| *done)).await;
    }
}

impl Overlay {
    /// The takedowns and revoked licences that this node knows.
    pub fn bulletins(&self) -> &Bulletins {
        &self.bulletins
    }

    /// Stores a takedown or a revocation, and floods it.
    #[cfg(feature = "full")]
    pub async fn publish_bulletin(self: &Arc<Self>, sealed: SealedDocument) -> Result<(), Error> {
        let digest = sealed.digest();
        if Bulletin::verify(&sealed, &self.verifier).is_none() {
            return Err(Error::usage("it is not signed by this network's authority"));
        }
        self.accept_bulletins(vec![sealed], None).await?;
        if lock(&self.bulletins.index).known.contains(&digest) {
            return Ok(());
        }
        Err(Error::conflict(format!(
            "the network keeps at most {MAX_PER_ISSUER} revocations or takedowns of one issuer"
        )))
    }

    async fn accept_bulletins(
        self: &Arc<Self>,
        mut documents: Vec<SealedDocument>,
        from: Option<Name>,
    ) -> Result<(), Error> {
        documents.truncate(MAX_PER_PAGE);
        documents.retain(|sealed| !lock(&self.bulletins.index).known.contains(&sealed.digest()));
        if documents.is_empty() {
            return Ok(());
        }
        let overlay = self.clone();
        run_to_completion(&self.tasks, async move {
            let verifier = overlay.verifier.clone();
            let verify = move |sealed| Some((Bulletin::verify(&sealed, &verifier)?, sealed));
            let verified = blocking(move || documents.into_iter().filter_map(verify).collect());
            let documents = overlay.store_bulletins(verified.await).await?;
            if !documents.is_empty() {
                let payload = cbor::encode(&BulletinPage { documents, next: None });
                for peer in overlay.links.hubs().into_iter().chain(overlay.links.leaves()) {
                    if peer.release.has(feature::MAIL)
                        && Some(&*peer.link.member.name) != from.as_deref()
                    {
                        peer.link.send(Frame::generic(
                            rand::random(),
                            Function::BULLETINS,
                            payload.clone(),
                        ));
                    }
                }
            }
            Ok(())
        })
        .await
    }

    /// Stores those that are new and within their issuer's limit, and returns them.
    async fn store_bulletins(
        &self,
        mut verified: Vec<(Bulletin, SealedDocument)>,
    ) -> Result<Vec<SealedDocument>, StoreError> {
        let _permit = self.bulletins.write_lock.acquire().await;
        let mut added = HashMap::<String, usize>::new();
        verified.retain(|(bulletin, sealed)| {
            let index = lock(&self.bulletins.index);
            let before = index.issuers.get(bulletin.issuer()).map_or(0, |(count, _)| *count);
            let added = added.entry(bulletin.issuer().to_owned()).or_default();
            let is_kept =
                !index.known.contains(&sealed.digest()) && before + *added < MAX_PER_ISSUER;
            *added += usize::from(is_kept);
            is_kept
        });
        if verified.is_empty() {
            return Ok(Vec::new());
        }
        let stored = Vec::from_iter(verified.iter().map(|(bulletin, sealed)| StoredBulletin {
            issuer: bulletin.issuer().to_owned(),
            sealed: sealed.clone(),
            takes_down: match bulletin {
                Bulletin::Takedown(takedown) => Some(takedown.key()),
                Bulletin::Revocation(_) => None,
            },
        }));
        let logs = self.store.add_bulletins(&stored).await?;
        for (bulletin, sealed) in verified {
            if let Bulletin::Takedown(Takedown { publisher, axoid, reason, .. }) = &bulletin {
                tracing::info!(member = %publisher, %axoid, %reason, "the authority has taken an object down");
                if **publisher == *self.name {
                    let detail = format!("of this member. {reason}");
                    let entry =
                        AuditEvent::new(AuditAction::Takedown, "the authority", detail.trim_end());
                    self.store.audit(entry.for_object(*axoid, None));
                }
            }
            lock(&self.bulletins.index).insert(sealed.digest(), bulletin);
        }
        self.bulletins.added.send_replace(());
        if let Some((_, own)) = logs.iter().find(|(member, _)| **member == *self.name) {
            self.own_log.log.send_modify(|log| log.live = own.live);
        }
        if !logs.is_empty() {
            self.refresh_index().await;
        }
        Ok(stored.into_iter().map(|bulletin| bulletin.sealed).collect())
    }

    /// Fetches what a newly linked peer has and this node lacks.
    pub(super) async fn sync_bulletins(self: Arc<Self>, peer: Arc<LinkPeer>) {
        let mut wanted = BulletinRequest {
            have: lock(&self.bulletins.index)
                .issuers
                .iter()
                .map(|(name, (_, xor))| (name.clone(), *xor))
                .collect(),
            after: None,
            key: Some(self.encryption_key.clone()),
        };
        let pages = if peer.release.has(feature::MAIL) { MAX_PAGES } else { 0 };
        for _ in 0..pages {
            let fetched = async {
                let page: BulletinPage =
                    request(&peer.link, Function::BULLETINS, cbor::encode(&wanted)).await?;
                self.accept_bulletins(page.documents, Some(peer.name.clone())).await?;
                Ok::<_, Error>(page.next)
            };
            match fetched.await {
                Ok(next) if next > wanted.after => wanted.after = next,
                Ok(_) => break,
                Err(error) => return tracing::debug!(%error, "cannot fetch bulletins"),
            }
        }
        if peer.link.member.role == axep_certs::Role::Hub {
            self.bulletins.is_synced.send_replace(true);
        }
    }

    /// Answers a peer's request, or takes the bulletins that it passes on.
    pub(super) async fn handle_bulletins(
        self: &Arc<Self>,
        from: &LinkPeer,
        frame: Frame,
    ) -> Result<(), LinkError> {
        let malformed = |error| LinkError::Protocol(format!("malformed BULLETINS: {error}"));
        match frame.kind {
            FrameKind::Request => {
                let wanted = cbor::decode(&frame.payload).map_err(malformed)?;
                let page = self.bulletin_page(&from.name, wanted).await;
                from.link.send(frame.reply(reply(page.map_err(Refusal::failed))));
            }
            FrameKind::Generic => {
                let page: BulletinPage = cbor::decode(&frame.payload).map_err(malformed)?;
                // Ending the link makes the next one fetch them again.
                let accepted = self.accept_bulletins(page.documents, Some(from.name.clone())).await;
                accepted.map_err(|error| {
                    LinkError::Protocol(format!("cannot store bulletins: {error}"))
                })?;
            }
            FrameKind::Response => {}
        }
        Ok(())
    }

    async fn bulletin_page(
        &self,
        member: &str,
        BulletinRequest { have, after, key }: BulletinRequest,
    ) -> Result<BulletinPage, StoreError> {
        if self.hub.is_some()
            && let Some(key) = key
        {
            self.keep_encryption_key(member, key).await?;
        }
        let mut differing = BTreeSet::new();
        for (issuer, (_, xor)) in &lock(&self.bulletins.index).issuers {
            if have.get(issuer) != Some(xor) {
                differing.insert(issuer.clone());
            }
        }
        let mut page = BulletinPage::default();
        if differing.is_empty() {
            return Ok(page);
        }
        let mut bytes = 0;
        let reading = self.store.for_each_bulletin(after, |issuer, sealed| {
            if differing.contains(&issuer) {
                bytes += sealed.size();
                if bytes >= BATCH_BYTES || page.documents.len() + 1 == MAX_PER_PAGE {
                    page.next = Some((issuer, sealed.digest()));
                }
                page.documents.push(sealed);
            }
            page.next.is_none()
        });
        reading.await.map(|()| page)
    }
}
