//! Outgoing requests to external servers and peers, checked by the address filter.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use reqwest::header::{AUTHORIZATION, LOCATION};
use reqwest::redirect::Policy;
use reqwest::{Client, RequestBuilder, Response};
use tokio::net::lookup_host;
use url::{Host, Url};

use super::ClientError;
use super::client::{build, cause, check_redirect, http_builder, http_client};
use super::filter::{AddressFilter, MAX_ADDRESSES, Provenance};
use crate::link::{Proxy, with_proxy};

/// Makes outgoing requests for URLs and addresses of one provenance. It is cheap to clone.
#[derive(Clone)]
pub struct Egress {
    unfiltered: Client,
    filter: Option<Arc<AddressFilter>>,
    provenance: Provenance,
    /// A proxy, and a client that goes through it and follows no redirect.
    proxied: Option<(Proxy, Client)>,
}

impl Egress {
    /// Creates an egress for the operator. Without a `filter`, no provenance is restricted.
    pub fn new(filter: Option<Arc<AddressFilter>>) -> Result<Self, ClientError> {
        Ok(Self {
            unfiltered: http_client()?,
            filter,
            provenance: Provenance::Operator,
            proxied: None,
        })
    }

    /// Makes HTTP requests use `proxy`.
    pub fn with_proxy(self, proxy: Option<&Proxy>) -> Result<Self, ClientError> {
        let Some(proxy) = proxy else { return Ok(self) };
        let builder = || http_builder().map(|builder| with_proxy(Some(proxy), builder));
        let proxied = Some((proxy.clone(), build(builder()?.redirect(Policy::none()))?));
        Ok(Self { unfiltered: build(builder()?)?, proxied, ..self })
    }

    /// A copy of this egress for URLs and addresses of `provenance`.
    pub fn with_provenance(&self, provenance: &Provenance) -> Self {
        Self { provenance: provenance.clone(), ..self.clone() }
    }

    /// The provenance that requests are checked against.
    pub fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    /// The filter, if it applies to this provenance.
    fn filter(&self) -> Option<&Arc<AddressFilter>> {
        if self.provenance == Provenance::Operator { None } else { self.filter.as_ref() }
    }

    /// Starts a GET request, to be passed to [`Self::send`].
    pub fn get(&self, url: &str) -> RequestBuilder {
        self.unfiltered.get(url)
    }

    /// Sends a request and follows its redirects. The filter checks every hop.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, String> {
        let Some(filter) = self.filter() else { return request.send().await.map_err(cause) };
        let mut request = request.build().map_err(cause)?;
        let mut visited = Vec::new();
        loop {
            let url = request.url().clone();
            let client = self.checked_client(filter, &url).await?;
            let attempt = request.try_clone().ok_or("the request cannot be repeated")?;
            let response = client.execute(attempt).await.map_err(cause)?;
            let is_redirect = [301, 302, 303, 307, 308].contains(&response.status().as_u16());
            if !is_redirect {
                return Ok(response);
            }
            let location = response.headers().get(LOCATION);
            let next = location.and_then(|to| url.join(str::from_utf8(to.as_bytes()).ok()?).ok());
            let Some(next) = next else { return Ok(response) };
            if next.origin() != url.origin() {
                request.headers_mut().remove(AUTHORIZATION);
            }
            visited.push(url);
            check_redirect(&visited, &next)?;
            *request.url_mut() = next;
        }
    }

    /// Checks `url`, and returns a client that connects only to addresses that `filter` permits.
    async fn checked_client(
        &self,
        filter: &Arc<AddressFilter>,
        url: &Url,
    ) -> Result<Client, String> {
        let port = url.port_or_known_default().ok_or("it is not an http or https URL")?;
        // The feed's own URL comes from the operator.
        let provenance = match &self.provenance {
            Provenance::Feed(feed) if feed == url.as_str() => &Provenance::Operator,
            other => other,
        };
        // An IP address in a URL never reaches the resolver.
        let host = url.host_str().unwrap_or_default();
        match url.host() {
            Some(Host::Ipv4(ip)) => filter.check(provenance, host, (ip, port).into()).await?,
            Some(Host::Ipv6(ip)) => filter.check(provenance, host, (ip, port).into()).await?,
            Some(Host::Domain(_)) | None => {}
        }
        let authority = format!("{host}:{port}");
        let proxied = self.proxied.as_ref().filter(|(proxy, _)| proxy.applies_to(&authority));
        let Some((_, client)) = proxied else { return filter.client(provenance, port) };
        // The proxy resolves the name. If it also resolves locally, those addresses are checked.
        if *provenance != Provenance::Operator
            && let Ok(resolved) = lookup_host(&authority).await
        {
            for address in resolved.take(MAX_ADDRESSES) {
                filter.check(provenance, host, address).await?;
            }
        }
        Ok(client.clone())
    }

    /// Fails with the reason if `address` may not be contacted.
    pub async fn check_address(&self, address: SocketAddr) -> Result<(), String> {
        let Some(filter) = self.filter() else { return Ok(()) };
        let host = match address.ip() {
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => format!("[{ip}]"),
        };
        filter.check(&self.provenance, &host, address).await
    }
}
