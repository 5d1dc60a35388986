//! Replacing a certificate that is not yet valid.
//!
//! No hub accepts such a certificate, so its holder asks the authority's node directly, over the
//! kind of connection that a joining node uses.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_certs::{Certificate, Identity, JOIN_ALPN};
use axep_net::link::{Proxy, direct_http_builder, root_cause, with_proxy};
use futures_util::future::join_all;
use reqwest::{Client, StatusCode, Url};

use crate::error::Error;
use crate::home::config::Config;

const TIMEOUT: Duration = Duration::from_secs(10);

/// A certificate takes about 500 bytes, and a refusal is one sentence.
const MAX_ANSWER_BYTES: u64 = 4096;

/// Asks the nodes that a home's configuration names, since one of them may hold the authority.
pub struct ReplacementClient {
    urls: BTreeSet<Url>,
    proxy: Option<Proxy>,
}

impl ReplacementClient {
    pub fn new(config: &Config) -> Self {
        let hubs = config.hubs.iter().map(|address| format!("https://{address}"));
        let nodes = config.webcaches.iter().cloned().chain(hubs);
        let urls = nodes.filter_map(|node| Url::parse(&node).ok()?.join("/replace").ok());
        Self { urls: urls.collect(), proxy: config.connectivity.proxy(None) }
    }

    /// Returns the certificates that are offered, unchecked. It fails if there is none.
    pub async fn request(&self, identity: &Identity) -> Result<Vec<Certificate>, Error> {
        let client = direct_http_builder(identity.client_config(&[JOIN_ALPN])?).timeout(TIMEOUT);
        let client = with_proxy(self.proxy.as_ref(), client).build().map_err(Error::failed)?;
        let asking = self.urls.iter().map(|url| ask(&client, url, identity.renewal_request()));
        let mut offered = Vec::new();
        let mut why = "none of `webcaches` and `hubs` is the authority's node".to_owned();
        for (url, answer) in self.urls.iter().zip(join_all(asking).await) {
            match answer {
                Ok(Some((StatusCode::OK, der))) => offered.push(Certificate::from_der(der)),
                Ok(Some((StatusCode::FORBIDDEN, text))) => {
                    why = String::from_utf8_lossy(&text).replace(char::is_control, " ")
                }
                Ok(_) => {}
                Err(error) => why = format!("{}: {}", url.authority(), root_cause(&error)),
            }
        }
        if offered.is_empty() { Err(Error::failed(why)) } else { Ok(offered) }
    }
}

/// Returns the answer's status and body, unless that is too long.
async fn ask(
    client: &Client,
    url: &Url,
    request: Vec<u8>,
) -> reqwest::Result<Option<(StatusCode, Vec<u8>)>> {
    let response = client.post(url.clone()).body(request).send().await?;
    if response.content_length().is_none_or(|length| length > MAX_ANSWER_BYTES) {
        return Ok(None);
    }
    Ok(Some((response.status(), response.bytes().await?.into())))
}
