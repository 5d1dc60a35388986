//! Staying a member: storing each revocation list, renewing the certificate, and warning in time.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use axep_certs::{Authority, Certificate, DateMismatch, Identity, Revocations};
use axep_core::tasks::{Tasks, blocking, lock};
use axep_store::Store;
use axum::body::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::sleep;

use super::register::{Certified, Register, Revoked};
use super::replacement::ReplacementClient;
use super::time::{describe_mismatch, rfc3339};
use crate::completion::run_to_completion;
use crate::error::{Error, ErrorKind};
use crate::home::{AFTER_EXPIRY, Home};

/// How often the authority's node checks whether a new list is due.
const LIST_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How often the certificate's dates are compared with the clock, which may be set at any time.
const DATE_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// The pause after a list could not be issued or stored.
const RETRY_DELAY: Duration = Duration::from_secs(10);

/// What membership needs from the overlay, which lies above it.
pub trait OverlayHandle: Send + Sync {
    /// Why this member counts as revoked, if it does.
    fn revocation_notice(&self) -> Option<String>;

    /// Sends a renewal request to the authority, by way of a hub.
    fn request_renewal(&self, request: Bytes) -> BoxFuture<'_, Result<Certificate, Error>>;
}

/// Keeps a node's certificate and revocation list current. On the authority's node it also admits
/// and revokes members.
#[derive(Clone)]
pub struct MembershipService {
    pub(super) identity: Identity,
    /// The home's folder.
    pub(super) dir: PathBuf,
    pub(super) store: Store,
    /// The member register, if this home holds the authority.
    pub register: Option<Arc<Register>>,
    replacement: Arc<ReplacementClient>,
    /// Why the last attempt at renewal failed, if it did.
    renewal_failure: Arc<Mutex<Option<String>>>,
    tasks: Tasks,
}

impl MembershipService {
    /// Does what must precede the first handshake: opens the register, and brings the certificate,
    /// the revocation list and the records' signatures up to date.
    pub async fn prepare(home: &Home, store: &Store, tasks: &Tasks) -> Result<Self, Error> {
        let Home { dir, config, identity, .. } = home;
        let mut register = None;
        if Authority::exists(dir) {
            let opened = Register::open(dir, config, store, identity.trust())?;
            opened.register_founder(identity.certificate()).await?;
            if identity.member().needs_renewal() {
                identity.renew(opened.renew(identity.certificate()).await?, dir)?;
            }
            if opened.list_is_due() {
                opened.refresh().await?;
            }
            register = Some(Arc::new(opened));
        }
        match store.re_sign_own_records(identity).await? {
            0 => {}
            count => tracing::info!("{count} records have been signed again with the new key"),
        }
        Ok(Self {
            identity: identity.clone(),
            dir: dir.clone(),
            store: store.clone(),
            register,
            replacement: Arc::new(ReplacementClient::new(config)),
            renewal_failure: Arc::default(),
            tasks: tasks.clone(),
        })
    }

    /// Everyone whom the authority has certified.
    pub async fn members(&self) -> Result<Vec<Certified>, Error> {
        self.register()?.members().await
    }

    /// Withdraws a member from the whole network. With `by_name`, the register need not know it.
    pub async fn revoke(&self, name: &str, by_name: bool) -> Result<Revoked, Error> {
        let register = self.register()?.clone();
        let name = name.to_owned();
        if name == self.identity.member().name {
            let why = "holds the authority and cannot revoke itself: name another member";
            return Err(Error::conflict(format!("{name} {why}")));
        }
        let revoked =
            run_to_completion(&self.tasks, async move { register.revoke(&name, by_name).await })
                .await?;
        tracing::info!(member = %revoked.name, "{} has been revoked", revoked.name);
        Ok(revoked)
    }

    pub fn register(&self) -> Result<&Arc<Register>, Error> {
        let why = "this node does not hold the network's authority: ask the one that ran `axep \
                   init`, or use `axep ca` where its key is";
        self.register.as_ref().ok_or_else(|| Error::new(ErrorKind::Forbidden, why))
    }

    /// What the operator should act on, each in one sentence.
    pub fn warnings(&self, overlay: &dyn OverlayHandle) -> Vec<String> {
        if let Some(notice) = overlay.revocation_notice() {
            return vec![notice];
        }
        let identity = &self.identity;
        let now = SystemTime::now();
        let member = identity.member();
        let mut warnings = Vec::new();
        let at = rfc3339(member.expires);
        if let Some(mismatch @ DateMismatch::NotYetValid(_)) = member.date_mismatch() {
            let cause = lock(&self.renewal_failure).clone();
            warnings.push(format!(
                "the certificate {}, and it is not replaced yet ({}): correct the clock, start the \
                 authority's node, or take `axep ca request` to the authority",
                describe_mismatch(mismatch),
                cause.as_deref().unwrap_or("the authority has not answered")
            ));
        } else if now > member.expires {
            warnings.push(format!("the certificate expired at {at}: {AFTER_EXPIRY}"));
        } else if now + member.validity() / 4 > member.expires {
            let cause = lock(&self.renewal_failure).clone();
            warnings.push(format!(
                "the certificate expires at {at} and is not renewed yet ({}): start the \
                 authority's node, or take `axep ca request` to the authority",
                cause.as_deref().unwrap_or("the authority has not answered")
            ));
        }
        if let Some(list) = identity.trust().revocations().filter(|list| now > list.expires()) {
            warnings.push(format!(
                "the revocation list expired at {} and stays in force, but later revocations may \
                 be missing: start the authority's node, or install the list of `axep ca refresh`",
                rfc3339(list.expires())
            ));
        }
        warnings
    }

    /// Starts the tasks that store revocation lists, renew the certificate and reissue the list.
    pub fn start(&self, overlay: Arc<dyn OverlayHandle>) {
        self.tasks.spawn_critical("revocation lists", self.clone().persist_lists(overlay.clone()));
        self.tasks
            .spawn_critical("certificate renewal", self.clone().keep_certificate_current(overlay));
        if let Some(register) = self.register.clone() {
            self.tasks.spawn_critical("revocation list issuer", keep_list_current(register));
        }
    }

    async fn persist_lists(self, overlay: Arc<dyn OverlayHandle>) {
        let mut lists = self.identity.trust().changes();
        loop {
            let list = lists.next().await;
            if let Some(notice) = overlay.revocation_notice() {
                tracing::error!("{notice}");
            }
            while let Err(error) = self.persist_list(&list).await {
                tracing::error!("{error}");
                sleep(RETRY_DELAY).await;
            }
        }
    }

    async fn persist_list(&self, list: &Revocations) -> Result<(), Error> {
        let trust = self.identity.trust().clone();
        let dir = self.dir.clone();
        blocking(move || trust.save_revocations(dir)).await?;
        Ok(self.store.erase_news(list).await?)
    }

    async fn keep_certificate_current(self, overlay: Arc<dyn OverlayHandle>) {
        let identity = &self.identity;
        while !identity.trust().is_revoked(identity.member()) {
            let mut pause = identity.member().renewal_pause().min(DATE_CHECK_INTERVAL);
            if identity.member().needs_renewal() {
                let failure = self.renew(&*overlay).await.err().map(|error| error.to_string());
                // A node whose certificate is not yet valid is locked out, so it retries sooner.
                if !identity.member().is_not_yet_valid() && failure.is_some() {
                    pause = identity.member().renewal_pause();
                }
                let before = std::mem::replace(&mut *lock(&self.renewal_failure), failure.clone());
                match failure {
                    None => tracing::info!(
                        "the certificate is renewed until {}",
                        rfc3339(identity.member().expires)
                    ),
                    Some(why) if before.is_none() => {
                        tracing::warn!("the certificate cannot be renewed yet: {why}")
                    }
                    Some(_) => {}
                }
            }
            sleep(pause).await;
        }
        // A revoked node keeps running, so that it can say what has happened.
        std::future::pending().await
    }

    async fn renew(&self, overlay: &dyn OverlayHandle) -> Result<(), Error> {
        let identity = self.identity.clone();
        let dir = self.dir.clone();
        let offered = match &self.register {
            Some(register) => vec![register.renew(identity.certificate()).await?],
            None if identity.member().is_not_yet_valid() => {
                self.replacement.request(&identity).await?
            }
            None => vec![overlay.request_renewal(identity.renewal_request().into()).await?],
        };
        let install_any = move || {
            let outcomes = offered.into_iter().map(|next| identity.renew(next, &dir));
            outcomes.reduce(Result::or).unwrap_or(Ok(()))
        };
        Ok(blocking(install_any).await?)
    }
}

async fn keep_list_current(register: Arc<Register>) {
    loop {
        sleep(LIST_CHECK_INTERVAL).await;
        if register.list_is_due()
            && let Err(error) = register.refresh().await
        {
            tracing::error!("the revocation list cannot be issued: {error}");
            sleep(RETRY_DELAY).await;
        }
    }
}
