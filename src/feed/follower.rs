//! Polling the followed channels. What a feed announces counts once its signed record has been seen.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axep_certs::Identity;
use reqwest::StatusCode;

use super::{Channel, rss};
use crate::link::{Backoff, dialable, root_cause};
use crate::object::SignedRecord;
use crate::overlay::{Overlay, OverlayError, Refusal};
use crate::store::{Followed, Store, StoreError};
use crate::transfer::{Origin, TransferError, Transfers, Wanted};

/// A full channel is a page of records, which markup may inflate a few times over.
const MAX_FEED_BYTES: usize = 32 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const FETCH_TIMEOUT: Duration = Duration::from_secs(90);

/// A hub that finds this member too quick is asked again this often, this long apart.
const BUSY_TRIES: usize = 5;
const BUSY_PAUSE: Duration = Duration::from_secs(1);

/// Why a channel could not be polled.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    /// No hub gave a feed that can be read.
    #[error("cannot read {url}: {cause}")]
    Fetch { url: String, cause: String },
    /// This member is over its rate.
    #[error("the hub is busy")]
    Busy,
    /// The signed records could not be had.
    #[error(transparent)]
    Overlay(#[from] OverlayError),
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A download could not be started.
    #[error(transparent)]
    Transfer(#[from] TransferError),
}

impl FeedError {
    fn is_busy(&self) -> bool {
        match self {
            Self::Overlay(OverlayError::Refused { refusal, .. }) => refusal.code == Refusal::BUSY,
            other => matches!(other, Self::Busy),
        }
    }
}

/// Follows channels on behalf of a node.
pub struct Follower {
    client: reqwest::Client,
    /// Where this node serves feeds itself, if it is a hub.
    own_address: Option<String>,
    overlay: Arc<Overlay>,
    transfers: Arc<Transfers>,
    store: Store,
}

impl Follower {
    /// A follower that reads feeds from the linked hubs, or from `own_address` if that is a hub's.
    pub fn new(
        identity: &Identity,
        own_address: Option<&str>,
        (overlay, transfers, store): (Arc<Overlay>, Arc<Transfers>, Store),
    ) -> Result<Self, String> {
        let tls = identity.client_config(&[axep_webcache::HTTP_ALPN]).map_err(|e| e.to_string())?;
        let client =
            crate::link::http_client(tls).connect_timeout(CONNECT_TIMEOUT).timeout(FETCH_TIMEOUT);
        let client = client.build().map_err(|error| root_cause(&error))?;
        Ok(Self { client, own_address: own_address.map(dialable), overlay, transfers, store })
    }

    /// Polls every `period`, and sooner after a failure.
    pub async fn run(&self, period: Duration) {
        let mut backoff = Backoff::default();
        loop {
            let failures = self.poll_all().await;
            let pause = match failures.first() {
                None => {
                    backoff = Backoff::default();
                    period
                }
                Some(first) => {
                    if backoff.failures() == 0 {
                        tracing::warn!("{first}");
                    }
                    backoff.fail(&mut rand::rng()).min(period)
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Polls every followed channel once, and says what went wrong.
    pub async fn poll_all(&self) -> Vec<FeedError> {
        let followed = match self.store.followed().await {
            Ok(followed) => followed,
            Err(error) => return vec![error.into()],
        };
        let mut failures = Vec::new();
        for followed in followed {
            let mut polled = self.poll(&followed).await;
            for _ in 0..BUSY_TRIES {
                if polled.as_ref().is_err_and(FeedError::is_busy) {
                    tokio::time::sleep(BUSY_PAUSE).await;
                    polled = self.poll(&followed).await;
                }
            }
            let alone = matches!(polled, Err(FeedError::Overlay(OverlayError::NoHub(_))));
            failures.extend(polled.err());
            if alone {
                break;
            }
        }
        failures
    }

    async fn poll(&self, followed: &Followed) -> Result<(), FeedError> {
        let channel = Channel { member: followed.member.clone(), axoid: followed.axoid };
        let mut new = BTreeSet::new();
        for (axoid, precedence) in self.announced(&channel).await? {
            if precedence > self.store.heard(&channel.member, axoid).await? {
                new.insert((axoid, precedence));
            }
        }
        if new.is_empty() {
            return Ok(());
        }
        let (mut records, _) = self.overlay.history(&channel.member, channel.axoid).await?;
        records.retain(|signed| new.contains(&(signed.record.axoid, signed.record.precedence())));
        // Before the news is noted, so that a crash in between cannot lose the download.
        self.download_newest(&records).await?;
        let oldest_first: Vec<_> = records.iter().rev().map(|signed| &signed.record).collect();
        Ok(self.store.hear(&oldest_first, Some(chrono::Utc::now().timestamp())).await?)
    }

    async fn download_newest(&self, newest_first: &[SignedRecord]) -> Result<(), FeedError> {
        // An object may be in two followed channels, and whichever is polled first hears of it.
        let (followed, mut objects) = (self.store.followed().await?, BTreeSet::new());
        let is_wanted = |signed: &&SignedRecord| {
            followed.iter().any(|f| f.download && f.covers(&signed.record))
        };
        let newest = newest_first.iter().filter(|signed| objects.insert(signed.record.axoid));
        for wanted in newest
            .filter(is_wanted)
            .cloned()
            .filter_map(Origin::of)
            .map(Wanted::new)
            .collect::<Vec<_>>()
        {
            self.transfers.get(wanted).await?;
        }
        Ok(())
    }

    /// The items of a channel, from the first hub that gives them.
    async fn announced(
        &self,
        channel: &Channel,
    ) -> Result<Vec<(crate::object::Axoid, u64)>, FeedError> {
        self.overlay.await_hub().await?;
        let linked = self.overlay.hubs().into_iter().map(|(_, address)| address);
        let mut failure = OverlayError::NoHub("the last link has just ended".into()).into();
        for address in self.own_address.clone().into_iter().chain(linked) {
            let url = channel.url(&address);
            let fetched = match self.fetch(&url).await {
                Ok(Some(xml)) => rss::read(&xml).map_err(|error| error.to_string()),
                Ok(None) => return Err(FeedError::Busy),
                Err(cause) => Err(cause),
            };
            match fetched {
                Ok(items) => return Ok(items),
                Err(cause) => failure = FeedError::Fetch { url, cause },
            }
        }
        Err(failure)
    }

    /// The body at `url`, or nothing if the hub is busy.
    async fn fetch(&self, url: &str) -> Result<Option<Vec<u8>>, String> {
        let mut response = self.client.get(url).send().await.map_err(|error| root_cause(&error))?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::TOO_MANY_REQUESTS => return Ok(None),
            status => return Err(format!("the hub answered {status}")),
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| root_cause(&error))? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_FEED_BYTES {
                return Err(format!("it is longer than {MAX_FEED_BYTES} bytes"));
            }
        }
        Ok(Some(body))
    }
}
