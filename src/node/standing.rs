//! Staying a member: storing each revocation list, renewing the certificate, and warning in time.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use axep_certs::{Authority, Identity, Revocations};
use axep_core::tasks::{blocking, lock};
use axep_store::Store;
use axep_webcache::Caller;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Extension, Router};
use futures_util::FutureExt;
use tokio::time::sleep;

use super::register::{Register, date};
use super::{Error, ErrorKind, Home, Node, Revoked};
use crate::overlay::Overlay;

/// How often the authority's node looks whether a list is due.
const LIST_CHECK: Duration = Duration::from_secs(1);

/// The pause after a list could not be issued or stored.
const RETRY: Duration = Duration::from_secs(10);

/// A renewal request takes some 600 bytes.
const MAX_RENEWAL_BYTES: usize = 2048;

/// What a node keeps for the sake of its membership.
pub(super) struct Standing {
    /// If this home holds the authority.
    pub register: Option<Arc<Register>>,
    /// Why the last attempt at renewal failed, if it did.
    renewal_failure: Mutex<Option<String>>,
}

impl Standing {
    /// Does what must be done before the first handshake.
    pub async fn prepare(home: &Home, store: &Store) -> Result<Self, Error> {
        let Home { dir, config, identity, .. } = home;
        let mut register = None;
        if Authority::exists(dir) {
            let books = Register::open(dir, config, store, identity.trust())?;
            books.enter_founder(identity.certificate()).await?;
            if renewal_is_due(identity) {
                identity.renew(books.renew(identity.certificate()).await?, dir)?;
            }
            if books.list_is_due() {
                books.refresh().await?;
            }
            register = Some(Arc::new(books));
        }
        match store.sign_anew(identity).await? {
            0 => {}
            count => tracing::info!("{count} records have been signed again with the new key"),
        }
        Ok(Self { register, renewal_failure: Mutex::default() })
    }
}

fn renewal_is_due(identity: &Identity) -> bool {
    SystemTime::now() >= identity.member().renewal_due()
}

/// On a hub: the route by which a member without links, such as a WebCache by itself, renews.
pub(super) fn renewal_route(overlay: Arc<Overlay>) -> Router {
    let renew = async move |Extension(caller): Extension<Caller>, request: Bytes| {
        let charged = overlay.charge(&caller.member.name);
        charged.map_err(|busy| (StatusCode::TOO_MANY_REQUESTS, busy.to_string()))?;
        let renewed = overlay.recertify(request).await.map(|next| next.der().to_vec());
        renewed.map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
    };
    Router::new().route("/renew", post(renew).layer(DefaultBodyLimit::max(MAX_RENEWAL_BYTES)))
}

impl Node {
    /// Withdraws a member from the whole network. Only the authority's node can.
    pub async fn revoke(&self, name: &str) -> Result<Revoked, Error> {
        let (register, name) = (self.register()?.clone(), name.to_owned());
        if name == self.name() {
            let why = "holds the authority and cannot revoke itself: name another member";
            return Err(Error::conflict(format!("{name} {why}")));
        }
        let revoked = self.to_the_end(async move { register.revoke(&name).await }).await?;
        tracing::info!("{} has been revoked", revoked.name);
        Ok(revoked)
    }

    pub(super) fn register(&self) -> Result<&Arc<Register>, Error> {
        let why = "this node does not hold the network's authority: ask the one that ran `axep \
                   init`, or use `axep ca` where its key is";
        self.0.standing.register.as_ref().ok_or_else(|| Error::new(ErrorKind::Forbidden, why))
    }

    /// What the operator should act on, each in one sentence.
    pub(super) fn warnings(&self) -> Vec<String> {
        if let Err(revoked) = self.0.overlay.check_standing() {
            return vec![revoked.to_string()];
        }
        let (identity, now) = (&self.0.home.identity, SystemTime::now());
        let (member, mut warnings) = (identity.member(), Vec::new());
        let at = date(member.expires);
        if now > member.expires {
            warnings.push(format!("the certificate ran out at {at}: {AFTER_EXPIRY}"));
        } else if now + member.validity() / 4 > member.expires {
            let cause = lock(&self.0.standing.renewal_failure).clone();
            warnings.push(format!(
                "the certificate runs out at {at} and is not renewed yet ({}): start the \
                 authority's node, or take `axep ca request` to the authority",
                cause.as_deref().unwrap_or("the authority has not answered")
            ));
        }
        if let Some(list) = identity.trust().revocations().filter(|list| now > list.expires()) {
            warnings.push(format!(
                "the revocation list ran out at {} and stays in force, but later revocations may \
                 be missing: start the authority's node, or install the list of `axep ca refresh`",
                date(list.expires())
            ));
        }
        warnings
    }

    pub(super) fn start_standing(&self) {
        self.0.tasks.spawn(self.clone().store_lists());
        self.0.tasks.spawn(self.clone().keep_certificate());
        if let Some(register) = self.0.standing.register.clone() {
            self.0.tasks.spawn(keep_list(register.clone()));
            #[cfg(feature = "full")]
            self.0.overlay.renew_with(Box::new(move |held| {
                let register = register.clone();
                async move { register.renew_if_due(&held).await.map_err(|e| e.to_string()) }.boxed()
            }));
        }
    }

    async fn store_lists(self) {
        let mut lists = self.0.home.identity.trust().changes();
        loop {
            let list = lists.next().await;
            if let Err(revoked) = self.0.overlay.check_standing() {
                tracing::error!("{revoked}");
            }
            while let Err(error) = self.store_list(&list).await {
                tracing::error!("{error}");
                sleep(RETRY).await;
            }
        }
    }

    async fn store_list(&self, list: &Revocations) -> Result<(), Error> {
        let (trust, dir) = (self.0.home.identity.trust().clone(), self.0.home.dir.clone());
        blocking(move || trust.save_revocations(dir)).await?;
        Ok(self.0.store.erase_news(list).await?)
    }

    async fn keep_certificate(self) {
        let identity = &self.0.home.identity;
        while !self.0.overlay.is_revoked() {
            if renewal_is_due(identity) {
                let failure = self.renew().await.err().map(|error| error.to_string());
                let before = std::mem::replace(
                    &mut *lock(&self.0.standing.renewal_failure),
                    failure.clone(),
                );
                match failure {
                    None => tracing::info!(
                        "the certificate is renewed until {}",
                        date(identity.member().expires)
                    ),
                    Some(why) if before.is_none() => {
                        tracing::warn!("the certificate cannot be renewed yet: {why}")
                    }
                    Some(_) => {}
                }
            }
            sleep(identity.member().renewal_pause()).await;
        }
    }

    async fn renew(&self) -> Result<(), Error> {
        let (identity, dir) = (self.0.home.identity.clone(), self.0.home.dir.clone());
        let next = match &self.0.standing.register {
            Some(register) => register.renew(identity.certificate()).await?,
            None => self.0.overlay.recertify(identity.renewal_request().into()).await?,
        };
        Ok(blocking(move || identity.renew(next, dir)).await?)
    }
}

/// The ways back for a member whose certificate has run out.
pub(super) const AFTER_EXPIRY: &str = "check the clock; else have the member revoked and invited \
    again and run `axep join` in this home, or take `axep ca request` to an offline authority";

async fn keep_list(register: Arc<Register>) {
    loop {
        sleep(LIST_CHECK).await;
        if register.list_is_due()
            && let Err(error) = register.refresh().await
        {
            tracing::error!("the revocation list cannot be issued: {error}");
            sleep(RETRY).await;
        }
    }
}
