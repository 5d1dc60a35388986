//! Fetching feeds over HTTP. A channel's page comes from the first hub that serves it, and every
//! item is verified.

use std::sync::Arc;
use std::time::Duration;

use axep_certs::Identity;
use axep_core::object::Verifier;
use axep_core::tasks::blocking;
use axep_net::link::{dialable, read_body, root_cause};
use reqwest::header::{self, HeaderName};
use reqwest::{RequestBuilder, Response, StatusCode};

use super::rss::ChannelPage;
use super::{Channel, FeedError, PageParams, rss};
use crate::overlay::{Overlay, OverlayError};

/// The limit on a feed's size. It fits a page of records, which markup and base64 may inflate a few
/// times over. The largest podcast feeds are about half of this.
const MAX_FEED_BYTES: usize = 64 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const FETCH_TIMEOUT: Duration = Duration::from_secs(90);

/// How often a request is retried when a hub answers 429.
const BUSY_RETRIES: usize = 5;
const BUSY_RETRY_DELAY: Duration = Duration::from_secs(1);

/// Makes a GET conditional on these validators.
pub fn conditional(
    mut request: RequestBuilder,
    etag: Option<&str>,
    last_modified: Option<&str>,
) -> RequestBuilder {
    for (name, value) in [(header::IF_NONE_MATCH, etag), (header::IF_MODIFIED_SINCE, last_modified)]
    {
        if let Some(value) = value {
            request = request.header(name, value);
        }
    }
    request.timeout(FETCH_TIMEOUT)
}

async fn send_conditional(
    request: RequestBuilder,
    etag: Option<&str>,
    last_modified: Option<&str>,
) -> Result<Response, String> {
    let response = conditional(request, etag, last_modified).send().await;
    response.map_err(|error| root_cause(&error.without_url()))
}

pub fn header_of(response: &Response, name: HeaderName) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.to_owned())
}

/// Reads the body. `None` means that it has not changed.
pub async fn body(mut response: Response) -> Result<Option<Vec<u8>>, String> {
    match response.status() {
        StatusCode::OK => {}
        StatusCode::NOT_MODIFIED => return Ok(None),
        status => return Err(format!("the server answered {status}")),
    }
    let body =
        read_body(&mut response, MAX_FEED_BYTES).await.map_err(|error| root_cause(&error))?;
    body.map(Some).ok_or_else(|| format!("it is longer than {} MiB", MAX_FEED_BYTES >> 20))
}

/// Reads channels from the linked hubs, or from this node if it is a hub.
pub struct ChannelClient {
    client: reqwest::Client,
    own_address: Option<String>,
    overlay: Arc<Overlay>,
    verifier: Verifier,
}

impl ChannelClient {
    pub fn new(
        identity: &Identity,
        own_address: Option<&str>,
        overlay: Arc<Overlay>,
    ) -> Result<Self, String> {
        let tls = identity.client_config(&[axep_webcache::HTTP_ALPN]).map_err(|e| e.to_string())?;
        let client = axep_net::link::direct_http_builder(tls).connect_timeout(CONNECT_TIMEOUT);
        let client = axep_net::link::with_proxy(overlay.proxy(), client);
        Ok(Self {
            client: client.build().map_err(|error| root_cause(&error))?,
            own_address: own_address.map(dialable),
            overlay,
            verifier: Verifier::new(identity.trust().clone()),
        })
    }

    /// Fetches a page and its ETag from the first hub that serves a valid one. `None` means that it
    /// still has `etag`.
    pub async fn page(
        &self,
        channel: &Channel,
        params: PageParams,
        etag: Option<&str>,
    ) -> Result<Option<(ChannelPage, Option<String>)>, FeedError> {
        self.overlay.await_hub().await?;
        let path = channel.path(&PageParams { signed: true, key: None, ..params });
        let linked = self.overlay.hubs().into_iter().map(|(_, address)| address);
        let mut failure = OverlayError::NoHub("the last link has just ended".into()).into();
        for address in self.own_address.clone().into_iter().chain(linked) {
            match self.fetch(channel, &format!("https://{address}{path}"), etag).await {
                Ok(page) => return Ok(page),
                Err(cause) => {
                    failure = FeedError::Fetch { url: format!("{channel} on {address}"), cause };
                }
            }
        }
        Err(failure)
    }

    /// Fetches the first page unconditionally.
    pub async fn head(&self, channel: &Channel) -> Result<ChannelPage, FeedError> {
        let page = self.page(channel, PageParams::default(), None).await?;
        Ok(page.map(|(page, _)| page).unwrap_or_default())
    }

    async fn fetch(
        &self,
        channel: &Channel,
        url: &str,
        etag: Option<&str>,
    ) -> Result<Option<(ChannelPage, Option<String>)>, String> {
        let mut response = send_conditional(self.client.get(url), etag, None).await?;
        for _ in 0..BUSY_RETRIES {
            if response.status() == StatusCode::TOO_MANY_REQUESTS {
                tokio::time::sleep(BUSY_RETRY_DELAY).await;
                response = send_conditional(self.client.get(url), etag, None).await?;
            }
        }
        let etag = header_of(&response, header::ETAG);
        let Some(xml) = body(response).await? else { return Ok(None) };
        let channel = channel.clone();
        let verifier = self.verifier.clone();
        Ok(Some((blocking(move || rss::read(&xml, &channel, &verifier)).await?, etag)))
    }
}
