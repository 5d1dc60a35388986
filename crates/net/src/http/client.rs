//! The HTTP client for servers outside the network.

use std::sync::Arc;
use std::time::Duration;

use reqwest::redirect::{Action, Attempt, Policy};

use super::ClientError;
use super::roots::SystemRoots;
use crate::link::{Proxy, root_cause, with_proxy};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This limits the silence between two reads, so a slow server may take as long as it needs.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// A server is silent while a request is sent, and a part of an upload may take this long.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(600);
/// Archives redirect a download to a mirror, in one or two steps.
const MAX_REDIRECTS: usize = 5;

/// A client that trusts the system's root certificates, presents no certificate and uses no proxy.
pub fn http_client() -> Result<reqwest::Client, ClientError> {
    build(http_builder()?)
}

/// A client for buckets. It uses `proxy` and follows no redirect, because requests are signed for
/// their host.
pub fn bucket_client(proxy: Option<&Proxy>) -> Result<reqwest::Client, ClientError> {
    let builder = http_builder()?.redirect(Policy::none()).read_timeout(UPLOAD_TIMEOUT);
    build(with_proxy(proxy, builder))
}

pub(super) fn build(client: reqwest::ClientBuilder) -> Result<reqwest::Client, ClientError> {
    client.build().map_err(|error| ClientError(error.to_string()))
}

/// The builder behind [`http_client`], for callers that need other settings.
pub fn http_builder() -> Result<reqwest::ClientBuilder, ClientError> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let roots = Arc::new(SystemRoots(provider.signature_verification_algorithms));
    let tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| ClientError(error.to_string()))?
        .dangerous()
        .with_custom_certificate_verifier(roots)
        .with_no_client_auth();
    Ok(crate::link::direct_http_builder(tls)
        .user_agent(concat!("axep/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::custom(redirect))
        .referer(false)
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT))
}

fn redirect(attempt: Attempt<'_>) -> Action {
    match check_redirect(attempt.previous(), attempt.url()) {
        Ok(()) => attempt.follow(),
        Err(reason) => attempt.error(reason),
    }
}

/// Checks that a request that has `visited` these URLs may be redirected to `next`.
pub(super) fn check_redirect(visited: &[url::Url], next: &url::Url) -> Result<(), &'static str> {
    let was_secure = visited.iter().any(|url| url.scheme() == "https");
    if visited.len() > MAX_REDIRECTS {
        Err("it redirects too often")
    } else if was_secure && next.scheme() != "https" {
        Err("it redirects from https to plain http")
    } else {
        Ok(())
    }
}

/// Whether `text` starts with `scheme`, whose case does not matter.
pub fn has_scheme(text: &str, scheme: &str) -> bool {
    text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
}

/// Whether `text` is meant as an HTTP or HTTPS URL.
pub fn is_http(text: &str) -> bool {
    has_scheme(text, "http://") || has_scheme(text, "https://")
}

/// The scheme, host and port of `url`, for messages. The rest may hold a password or a passkey.
pub fn redacted_origin(url: &str) -> String {
    match url::Url::parse(url) {
        Ok(url) => {
            let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
            format!("{}://{}{port}", url.scheme(), url.host_str().unwrap_or_default())
        }
        Err(_) => "an unreadable URL".to_owned(),
    }
}

/// `url` without its credentials and its query, for messages.
pub fn redacted_url(url: &str) -> String {
    let path = url::Url::parse(url).map(|url| url.path().to_owned());
    redacted_origin(url) + &path.unwrap_or_default()
}

/// The root cause of a failed request, without its URL, which may hold a passkey.
pub(super) fn cause(error: reqwest::Error) -> String {
    root_cause(&error.without_url())
}
