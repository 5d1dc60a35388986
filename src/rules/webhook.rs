//! Posting an event to a rule's webhook.

use std::sync::OnceLock;
use std::time::Duration;

use axep_net::http::{http_builder, redacted_origin};
use axep_net::link::{Proxy, root_cause, with_proxy};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::redirect::Policy;
use serde_json::Value;
use url::Url;

use super::fields::{Field, Fields, FileProblem};

pub const TIMEOUT: Duration = Duration::from_secs(30);

/// The most bytes of a response that are read.
const MAX_RESPONSE_BYTES: usize = 64 << 10;

pub struct Webhook {
    url: Url,
    headers: HeaderMap,
    timeout: Duration,
    /// The client is built at the first event, because the proxy is not known when the rule is
    /// parsed.
    http: OnceLock<Result<reqwest::Client, String>>,
}

impl Webhook {
    pub(super) fn read(
        table: &Fields,
        field: &Field,
        timeout: Duration,
    ) -> Result<Box<Self>, FileProblem> {
        let url = field.one(|text| {
            let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
            url.ok_or("write a URL such as https://cms.example/hooks/axep")
        })?;
        let mut headers = HeaderMap::new();
        for (name, header) in table.group("headers") {
            let name = HeaderName::try_from(name).map_err(|why| header.problem(why))?;
            headers.append(name, header.one(HeaderValue::from_str)?);
        }
        Ok(Box::new(Self { url, headers, timeout, http: OnceLock::new() }))
    }

    /// Posts an event. Only a status of 2xx counts as received.
    pub async fn post(
        &self,
        event: &Value,
        proxy: Option<&Proxy>,
    ) -> Result<reqwest::Response, String> {
        let http = self.http.get_or_init(|| self.client(proxy)).clone()?;
        match http.post(self.url.clone()).json(event).send().await {
            Ok(response) if response.status().is_success() => Ok(response),
            Ok(response) => Err(format!("{} answered {}", self.site(), response.status())),
            Err(error) => Err(self.no_answer(error)),
        }
    }

    /// Posts an event, and returns the body of the response.
    pub async fn ask(&self, event: &Value, proxy: Option<&Proxy>) -> Result<Vec<u8>, String> {
        let mut response = self.post(event, proxy).await?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| self.no_answer(error))? {
            body.extend(chunk);
            if body.len() > MAX_RESPONSE_BYTES {
                return Err(format!(
                    "{} answered with over {MAX_RESPONSE_BYTES} bytes",
                    self.site()
                ));
            }
        }
        Ok(body)
    }

    /// Messages show only the site, because the rest of the URL is often a secret.
    fn site(&self) -> String {
        redacted_origin(self.url.as_str())
    }

    fn no_answer(&self, error: reqwest::Error) -> String {
        format!("{} did not answer: {}", self.site(), root_cause(&error.without_url()))
    }

    fn client(&self, proxy: Option<&Proxy>) -> Result<reqwest::Client, String> {
        let builder = with_proxy(proxy, http_builder().map_err(|why| why.to_string())?);
        // A redirect would turn the POST into a GET, whose success would not mean that the event
        // arrived.
        let builder = builder.redirect(Policy::none()).default_headers(self.headers.clone());
        let http = builder.read_timeout(self.timeout).timeout(self.timeout).build();
        http.map_err(|why| why.to_string())
    }
}
