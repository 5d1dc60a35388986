//! Taking a harvester's request to a hub under this member's certificate, which a stock harvester
//! cannot show.

use std::time::Duration;

use axep_certs::Identity;
use axep_net::link::{Proxy, http_client, read_body, root_cause, through};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::service::{BASE, Call, PATH, come_back, xml};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(90);

/// A page of the shortest values, which markup inflates some twenty times.
const MAX_PAGE_BYTES: usize = 64 << 20;

/// Seconds after which a hub that is away is worth another try.
const PAUSE: u32 = 10;

pub struct Relay(reqwest::Client);

impl Relay {
    pub fn new(identity: &Identity, proxy: Option<&Proxy>) -> Result<Self, String> {
        let tls = identity.client_config(&[axep_webcache::HTTP_ALPN]).map_err(|e| e.to_string())?;
        let client = through(proxy, http_client(tls)).connect_timeout(CONNECT_TIMEOUT);
        client.timeout(TIMEOUT).build().map(Self).map_err(|error| root_cause(&error))
    }

    /// The answer of the hub at `address`, or if there is none the reason as a 503.
    pub async fn pass(&self, address: Result<String, String>, call: Call) -> Response {
        let asked = async { self.ask(&address?, call).await };
        asked.await.unwrap_or_else(|why| come_back(PAUSE, why))
    }

    async fn ask(&self, address: &str, call: Call) -> Result<Response, String> {
        let failed = |error: reqwest::Error| format!("{address}: {}", root_cause(&error));
        let request = self.0.get(format!("https://{address}{PATH}")).query(&call.arguments);
        let request = request.header(BASE, format!("http://{}", call.place));
        let mut response = request.send().await.map_err(failed)?;
        let wait = response.headers().get(header::RETRY_AFTER);
        match (response.status(), wait.and_then(|wait| wait.to_str().ok()?.parse().ok())) {
            (StatusCode::OK, _) => {}
            (_, Some(seconds)) => return Ok(come_back(seconds, "the hub is busy")),
            (status, None) => {
                let why = format!("the hub at {address} answers {status}");
                return Ok((StatusCode::BAD_GATEWAY, why).into_response());
            }
        }
        let page = read_body(&mut response, MAX_PAGE_BYTES).await.map_err(failed)?;
        page.map(xml).ok_or_else(|| format!("the hub at {address} sends a page without end"))
    }
}
