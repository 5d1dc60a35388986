//! Fetching pages over HTTP: a channel's from whichever hub gives it, with every item verified.

use std::sync::Arc;
use std::time::Duration;

use axep_certs::Identity;
use axep_core::object::Verifier;
use axep_core::tasks::blocking;
use axep_net::link::{dialable, read_body, root_cause};
use reqwest::header::{self, HeaderName};
use reqwest::{RequestBuilder, Response, StatusCode};

use super::rss::Page;
use super::{Channel, FeedError, Params, rss};
use crate::overlay::{Overlay, OverlayError};

/// A page of records, which markup and base64 may inflate a few times over. The largest podcast
/// feeds are about half of this.
const MAX_FEED_BYTES: usize = 64 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const FETCH_TIMEOUT: Duration = Duration::from_secs(90);

/// A hub that finds this member too quick is asked again this often, this long apart.
const BUSY_TRIES: usize = 5;
const BUSY_PAUSE: Duration = Duration::from_secs(1);

/// Makes a GET ask for the body only if it is not the one with these validators.
pub fn unless_known(
    mut request: RequestBuilder,
    etag: Option<&str>,
    last_modified: Option<&str>,
) -> RequestBuilder {
    for (name, value) in [(header::IF_NONE_MATCH, etag), (header::IF_MODIFIED_SINCE, last_modified)]
    {
        request = value.into_iter().fold(request, |request, value| request.header(&name, value));
    }
    request.timeout(FETCH_TIMEOUT)
}

async fn ask(
    request: RequestBuilder,
    etag: Option<&str>,
    last_modified: Option<&str>,
) -> Result<Response, String> {
    let response = unless_known(request, etag, last_modified).send().await;
    response.map_err(|error| root_cause(&error.without_url()))
}

pub fn header_of(response: &Response, name: HeaderName) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.to_owned())
}

/// The body, or nothing if it has not changed.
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
pub struct Hubs {
    client: reqwest::Client,
    own_address: Option<String>,
    overlay: Arc<Overlay>,
    verifier: Verifier,
}

impl Hubs {
    pub fn new(
        identity: &Identity,
        own_address: Option<&str>,
        overlay: Arc<Overlay>,
    ) -> Result<Self, String> {
        let tls = identity.client_config(&[axep_webcache::HTTP_ALPN]).map_err(|e| e.to_string())?;
        let client = axep_net::link::http_client(tls).connect_timeout(CONNECT_TIMEOUT);
        let client = axep_net::link::through(overlay.proxy(), client);
        Ok(Self {
            client: client.build().map_err(|error| root_cause(&error))?,
            own_address: own_address.map(dialable),
            overlay,
            verifier: Verifier::new(identity.trust().clone()),
        })
    }

    /// A page with its ETag from the first hub that gives a genuine one, unless it has `etag`.
    pub async fn page(
        &self,
        channel: &Channel,
        params: Params,
        etag: Option<&str>,
    ) -> Result<Option<(Page, Option<String>)>, FeedError> {
        self.overlay.await_hub().await?;
        let path = channel.path(&Params { signed: true, key: None, ..params });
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

    /// The first page, whatever it was before.
    pub async fn head(&self, channel: &Channel) -> Result<Page, FeedError> {
        let page = self.page(channel, Params::default(), None).await?;
        Ok(page.map(|(page, _)| page).unwrap_or_default())
    }

    async fn fetch(
        &self,
        channel: &Channel,
        url: &str,
        etag: Option<&str>,
    ) -> Result<Option<(Page, Option<String>)>, String> {
        let mut response = ask(self.client.get(url), etag, None).await?;
        for _ in 0..BUSY_TRIES {
            if response.status() == StatusCode::TOO_MANY_REQUESTS {
                tokio::time::sleep(BUSY_PAUSE).await;
                response = ask(self.client.get(url), etag, None).await?;
            }
        }
        let etag = header_of(&response, header::ETAG);
        let Some(xml) = body(response).await? else { return Ok(None) };
        let (channel, verifier) = (channel.clone(), self.verifier.clone());
        Ok(Some((blocking(move || rss::read(&xml, &channel, &verifier)).await?, etag)))
    }
}
