//! Downloads one HTTP response into a temporary file, with limited retries.

use std::io::{self, Write};
use std::time::Duration;

use axep_net::http::http_builder;
use axep_net::link::{Proxy, root_cause, with_proxy};
use chrono::{DateTime, NaiveDateTime, Utc};
use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};
use reqwest::{Response, StatusCode};
use tempfile::NamedTempFile;
use tokio::time::{sleep, timeout};
use url::Url;

/// The most times that a server may answer one request with `Retry-After`, and the longest delay.
const MAX_WAITS: u32 = 10;
const MAX_WAIT: Duration = Duration::from_secs(600);

/// A transient failure is retried this often. The delay starts at a second and doubles.
const MAX_RETRIES: u32 = 3;

/// The limits on one request.
#[derive(Clone, Copy)]
pub struct RequestLimits {
    pub bytes: u64,
    pub time: Duration,
    /// Whether the server has responded before, so that a failure is worth a retry.
    pub has_responded: bool,
}

/// The progress of a harvest or a download.
pub enum HarvestProgress {
    /// The records so far, and the total if it is known.
    Records(u64, Option<u64>),
    /// The bytes downloaded so far.
    Bytes(u64),
    /// The delay before the next attempt.
    Waiting(Duration),
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("the server asks for a wait of {}: try again then", humantime::format_duration(*.0))]
    Busy(Duration),
    #[error("the server is still busy after {MAX_WAITS} waits: try again later")]
    StillBusy,
    #[error("the server answers {0}: check the URL")]
    Status(StatusCode),
    #[error("{0}; check the URL, and `proxy.url` if this machine needs a proxy")]
    Transport(String),
    #[error("the response is longer than {} MiB", .0 >> 20)]
    TooLong(u64),
    #[error("the response cannot be saved: {0}; check the free space for temporary files")]
    Scratch(io::Error),
}

pub struct Fetcher<'a> {
    client: reqwest::Client,
    pub report: &'a (dyn Fn(HarvestProgress) + Sync),
}

impl<'a> Fetcher<'a> {
    pub fn new(
        proxy: Option<&Proxy>,
        report: &'a (dyn Fn(HarvestProgress) + Sync),
    ) -> Result<Self, FetchError> {
        let builder = http_builder().map_err(|error| FetchError::Transport(error.to_string()))?;
        let client = with_proxy(proxy, builder).build();
        Ok(Self {
            client: client.map_err(|error| FetchError::Transport(root_cause(&error)))?,
            report,
        })
    }

    pub async fn get(&self, url: &Url, limits: RequestLimits) -> Result<NamedTempFile, FetchError> {
        let mut waits = 0;
        let mut retries = 0;
        loop {
            let too_slow = |_| Err(FetchError::Transport("the response timed out".into()));
            let wait = match timeout(limits.time, self.attempt(url, limits))
                .await
                .unwrap_or_else(too_slow)
            {
                Err(FetchError::Busy(_)) if waits == MAX_WAITS => {
                    return Err(FetchError::StillBusy);
                }
                Err(FetchError::Busy(wait)) if wait <= MAX_WAIT => {
                    waits += 1;
                    wait
                }
                Err(error)
                    if limits.has_responded && retries < MAX_RETRIES && error.is_transient() =>
                {
                    retries += 1;
                    Duration::from_secs(1 << (retries - 1))
                }
                outcome => return outcome,
            };
            (self.report)(HarvestProgress::Waiting(wait));
            sleep(wait).await;
        }
    }

    async fn attempt(&self, url: &Url, limits: RequestLimits) -> Result<NamedTempFile, FetchError> {
        let broken =
            |error: reqwest::Error| FetchError::Transport(root_cause(&error.without_url()));
        let mut response = self.client.get(url.clone()).send().await.map_err(broken)?;
        check(&response)?;
        if response.content_length() > Some(limits.bytes) {
            return Err(FetchError::TooLong(limits.bytes));
        }
        let mut file = NamedTempFile::new().map_err(FetchError::Scratch)?;
        let mut bytes = 0;
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            bytes += chunk.len() as u64;
            if bytes > limits.bytes {
                return Err(FetchError::TooLong(limits.bytes));
            }
            file.write_all(&chunk).map_err(FetchError::Scratch)?;
            if !limits.has_responded {
                (self.report)(HarvestProgress::Bytes(bytes));
            }
        }
        Ok(file)
    }
}

impl FetchError {
    fn is_transient(&self) -> bool {
        match self {
            Self::Status(status) => {
                status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS
            }
            other => matches!(other, Self::Transport(_)),
        }
    }
}

fn check(response: &Response) -> Result<(), FetchError> {
    let status = response.status();
    let is_busy =
        [StatusCode::SERVICE_UNAVAILABLE, StatusCode::TOO_MANY_REQUESTS].contains(&status);
    // Some repositories send OAI-PMH errors as XML with a 4xx status.
    let kind = response.headers().get(reqwest::header::CONTENT_TYPE);
    let is_xml = kind.and_then(|kind| kind.to_str().ok()).is_some_and(|kind| kind.contains("/xml"));
    let is_oai_request = response.url().query_pairs().any(|(name, _)| name == "verb");
    if is_busy && let Some(wait) = retry_after(response.headers(), Utc::now()) {
        return Err(FetchError::Busy(wait));
    }
    let is_oai_error = is_xml && is_oai_request && [400, 404, 422].contains(&status.as_u16());
    if status == StatusCode::OK || is_oai_error { Ok(()) } else { Err(FetchError::Status(status)) }
}

/// Parses `Retry-After`, in seconds or as a date. A date counts from the server's `Date`, if it
/// sends one.
fn retry_after(headers: &HeaderMap, now: DateTime<Utc>) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |text: &str| {
        // HTTP has two obsolete date formats besides that of RFC 2822.
        let mut older = ["%A, %d-%b-%y %T GMT", "%a %b %e %T %Y"].into_iter();
        let older = older.find_map(|form| NaiveDateTime::parse_from_str(text, form).ok());
        DateTime::parse_from_rfc2822(text)
            .ok()
            .map(|at| at.to_utc())
            .or(older.map(|at| at.and_utc()))
    };
    let asked = text(RETRY_AFTER)?;
    let seconds = match asked.parse::<u64>() {
        Ok(seconds) => seconds,
        Err(_) => {
            let left = date(asked)? - text(DATE).and_then(date).unwrap_or(now);
            left.num_seconds().try_into().unwrap_or(0)
        }
    };
    Some(Duration::from_secs(seconds.max(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_parsed_as_seconds_and_in_each_date_format() {
        let now = "2026-03-01T12:00:00Z".parse().unwrap();
        for (asked, server_time, seconds) in [
            ("120", None, Some(120)),
            ("0", None, Some(1)),
            ("Sun, 01 Mar 2026 12:00:30 GMT", None, Some(30)),
            ("Sunday, 01-Mar-26 12:00:30 GMT", None, Some(30)),
            ("Sun Mar  1 12:00:30 2026", None, Some(30)),
            ("Sun, 01 Mar 2026 11:00:00 GMT", None, Some(1)),
            ("Sun, 01 Mar 2026 15:00:05 GMT", Some("Sun, 01 Mar 2026 15:00:00 GMT"), Some(5)),
            ("soon", None, None),
        ] {
            let headers =
                [(RETRY_AFTER, asked)].into_iter().chain(server_time.map(|it| (DATE, it)));
            let headers = headers.map(|(name, value)| (name, value.parse().unwrap())).collect();
            assert_eq!(retry_after(&headers, now), seconds.map(Duration::from_secs), "{asked}");
        }
    }
}
