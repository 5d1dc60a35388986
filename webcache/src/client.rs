//! The client with which a member queries a WebCache.

use std::time::Duration;

use axep_certs::{Identity, MAX_LIST_BYTES, Trust};
use reqwest::redirect::Policy;
use reqwest::{RequestBuilder, StatusCode};
use rustls::AlertDescription;

use crate::address::cache_url;
use crate::{Error, HTTP_ALPN, Listing, check_address, read_body, root_cause};

/// The timeout of a whole request. A node tries its WebCaches one after another, so a dead one must
/// not delay it for long.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The largest reply that is read. The longest valid one has about 22 KiB.
pub(crate) const MAX_REPLY: usize = 64 * 1024;
const MAX_REASON: usize = 200;

/// The limits on the period that a WebCache asks for, so that it can neither make a hub call
/// continuously nor keep it away permanently.
const MIN_PERIOD: Duration = Duration::from_secs(1);
const MAX_PERIOD: Duration = Duration::from_secs(60 * 60);
const DEFAULT_PERIOD: Duration = Duration::from_secs(60);

/// Queries WebCaches with a member's certificate. It is cheap to clone.
///
/// Each `url` is like `https://hub.example:4444/gwc`. Proxies named in the environment are not
/// used, and redirects are not followed. Every call times out after five seconds.
#[derive(Clone, Debug)]
pub struct Client {
    http: reqwest::Client,
    trust: Trust,
}

impl Client {
    /// Creates a client that authenticates as `identity`, and accepts only members of its network.
    pub fn new(identity: &Identity) -> Result<Self, Error> {
        Self::through(identity, None)
    }

    /// Like [`Client::new`], but connects through `proxy` if there is one.
    pub fn through(identity: &Identity, proxy: Option<reqwest::Proxy>) -> Result<Self, Error> {
        let tls: rustls::ClientConfig = identity.client_config(&[HTTP_ALPN])?;
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .redirect(Policy::none())
            .timeout(TIMEOUT)
            // Calls are minutes apart, and each should check the certificate again.
            .pool_max_idle_per_host(0);
        if let Some(proxy) = proxy {
            builder = builder.proxy(proxy);
        }
        let http = builder.build().map_err(|error| Error::Setup(root_cause(&error)))?;
        Ok(Self { http, trust: identity.trust().clone() })
    }

    /// Fetches the hubs and the other WebCaches that the one at `url` lists.
    pub async fn hubs(&self, url: &str) -> Result<Listing, Error> {
        Ok(Listing::parse(&self.get(url, &[("get", "1")]).await?))
    }

    /// Registers this hub at `address`, and returns when to register again: after a second at
    /// least, and an hour at most.
    ///
    /// For an unspecified host, as in `0.0.0.0:4444`, the WebCache lists the address that it sees.
    pub async fn register(&self, url: &str, address: &str) -> Result<Duration, Error> {
        check_address(address)?;
        let reply = self.get(url, &[("update", "1"), ("ip", address)]).await?;
        match field_after(&reply, "I|update|") {
            Some("OK") => Ok(period(&reply)),
            _ => Err(unexpected(url, "no answer to the update")),
        }
    }

    /// Checks that a WebCache of this network answers at `url`.
    pub async fn ping(&self, url: &str) -> Result<(), Error> {
        let reply = self.get(url, &[("ping", "1")]).await?;
        field_after(&reply, "I|pong").map(drop).ok_or_else(|| unexpected(url, "no pong"))
    }

    /// Exchanges revocation lists with the WebCache at `url`, so that both have the newer one.
    pub async fn exchange_revocations(&self, url: &str) -> Result<(), Error> {
        let own = self.trust.revocations().map(|list| list.der().to_vec()).unwrap_or_default();
        let theirs = self.post(cache_url(url)?.as_str(), own, MAX_LIST_BYTES).await?;
        if !theirs.is_empty() {
            self.trust.adopt(&theirs)?;
        }
        Ok(())
    }

    /// Posts `body`, and returns the body of a successful reply.
    pub(crate) async fn post(
        &self,
        url: &str,
        body: Vec<u8>,
        max: usize,
    ) -> Result<Vec<u8>, Error> {
        match send(self.http.post(url).body(body), url, max).await? {
            (status, body) if status.is_success() => Ok(body),
            (status, _) => Err(unexpected(url, &format!("the status {status}"))),
        }
    }

    async fn get(&self, url: &str, query: &[(&str, &str)]) -> Result<String, Error> {
        let (status, body) =
            send(self.http.get(cache_url(url)?).query(query), url, MAX_REPLY).await?;
        let reply = String::from_utf8_lossy(&body).into_owned();
        if let Some(reason) = field_after(&reply, "I|update|WARNING|") {
            let printable = reason.chars().filter(|c| matches!(c, ' '..='~'));
            let reason = printable.take(MAX_REASON).collect();
            return Err(Error::Refused { url: url.into(), reason });
        }
        if !status.is_success() {
            return Err(unexpected(url, &format!("the status {status}")));
        }
        Ok(reply)
    }
}

async fn send(
    request: RequestBuilder,
    url: &str,
    max: usize,
) -> Result<(StatusCode, Vec<u8>), Error> {
    // The TLS alert is wrapped in errors that expose nothing but its text.
    let revoked = rustls::Error::AlertReceived(AlertDescription::CertificateRevoked).to_string();
    let unreachable = |error| match root_cause(&error) {
        cause if cause == revoked => Error::Revoked(url.into()),
        cause => Error::Unreachable { url: url.into(), cause },
    };
    let mut response = request.send().await.map_err(unreachable)?;
    let body = read_body(&mut response, max).await.map_err(unreachable)?;
    Ok((response.status(), body.ok_or_else(|| unexpected(url, "too long a reply"))?))
}

/// The field that follows `start` on the first line that has it.
fn field_after<'a>(reply: &'a str, start: &str) -> Option<&'a str> {
    reply.lines().find_map(|line| line.strip_prefix(start))?.split('|').next()
}

fn period(reply: &str) -> Duration {
    let seconds = field_after(reply, "I|access|period|").and_then(|field| field.parse().ok());
    seconds.map_or(DEFAULT_PERIOD, Duration::from_secs).clamp(MIN_PERIOD, MAX_PERIOD)
}

fn unexpected(url: &str, reply: &str) -> Error {
    Error::Unexpected { url: url.to_owned(), reply: reply.to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_period_is_clamped_and_has_a_default() {
        assert_eq!(period("I|access|period|200|later\n"), Duration::from_secs(200));
        assert_eq!(period("I|access|period|0\n"), MIN_PERIOD);
        assert_eq!(period("I|access|period|99999999999\n"), MAX_PERIOD);
        assert_eq!(period("I|access|period|soon\n"), DEFAULT_PERIOD);
    }
}
