//! Forwards a harvester's request to a hub with this member's certificate, which a standard harvester
//! cannot present.

use std::time::Duration;

use axep_certs::Identity;
use axep_net::link::{Proxy, direct_http_builder, read_body, root_cause, with_proxy};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::service::{BASE_URL_HEADER, HarvestRequest, PATH, retry_after, xml};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(90);

/// The size of a page of very short values, which markup inflates about twenty times.
const MAX_PAGE_BYTES: usize = 64 << 20;

/// The `Retry-After` for a hub that cannot be reached.
const RETRY_SECONDS: u32 = 10;

/// The HTTP client with which a node forwards its harvester's requests.
pub struct OaiProxy(reqwest::Client);

impl OaiProxy {
    pub fn new(identity: &Identity, proxy: Option<&Proxy>) -> Result<Self, String> {
        let tls = identity.client_config(&[axep_webcache::HTTP_ALPN]).map_err(|e| e.to_string())?;
        let client = with_proxy(proxy, direct_http_builder(tls)).connect_timeout(CONNECT_TIMEOUT);
        client.timeout(TIMEOUT).build().map(Self).map_err(|error| root_cause(&error))
    }

    /// Returns the response of the hub at `address`, or a 503 with the reason why there is none.
    pub async fn forward(&self, address: Result<String, String>, call: HarvestRequest) -> Response {
        let asked = async { self.ask(&address?, call).await };
        asked.await.unwrap_or_else(|why| retry_after(RETRY_SECONDS, why))
    }

    async fn ask(&self, address: &str, call: HarvestRequest) -> Result<Response, String> {
        let failed = |error: reqwest::Error| format!("{address}: {}", root_cause(&error));
        let request = self.0.get(format!("https://{address}{PATH}")).query(&call.arguments);
        let request = request.header(BASE_URL_HEADER, format!("http://{}", call.host_and_path));
        let mut response = request.send().await.map_err(failed)?;
        let wait = response.headers().get(header::RETRY_AFTER);
        match (response.status(), wait.and_then(|wait| wait.to_str().ok()?.parse().ok())) {
            (StatusCode::OK, _) => {}
            (_, Some(seconds)) => return Ok(retry_after(seconds, "the hub is busy")),
            (status, None) => {
                let why = format!("the hub at {address} answers {status}");
                return Ok((StatusCode::BAD_GATEWAY, why).into_response());
            }
        }
        let page = read_body(&mut response, MAX_PAGE_BYTES).await.map_err(failed)?;
        page.map(xml).ok_or_else(|| format!("the hub at {address} sent a page that is too large"))
    }
}
