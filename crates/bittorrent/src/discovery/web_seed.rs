//! An HTTP server as a source of a torrent's data (BEP 19).

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use axep_core::tasks::lock;
use axep_net::http::Egress;
use axep_net::link::root_cause;
use bytes::{Buf as _, Bytes, BytesMut};
use futures_util::FutureExt as _;
use futures_util::future::BoxFuture;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{CONTENT_RANGE, RANGE};
use reqwest::{Response, StatusCode};

use crate::swarm::{Metainfo, WebSeedSource};

/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// One URL under which a torrent's files are served.
struct WebSeed {
    http: Egress,
    url: String,
    metainfo: Metainfo,
    /// The unread rest of a whole file from a server that ignores `Range`. Later ranges go on from
    /// it, so that the file's start is not fetched again for each.
    rest: Mutex<Option<BodyReader>>,
}

/// A response body, read up to `position` in `file`.
struct BodyReader {
    file: usize,
    position: u64,
    unread: Bytes,
    response: Response,
}

impl WebSeed {
    /// Makes no request yet.
    fn new(http: Egress, url: &str, metainfo: &Metainfo) -> Self {
        Self { http, url: url.to_owned(), metainfo: metainfo.clone(), rest: Mutex::default() }
    }

    /// A URL names the file itself only if the torrent is one file and it does not end in a slash.
    fn url_of(&self, file: usize) -> Option<String> {
        let path = &self.metainfo.files().get(file)?.portable_path();
        let (base, query) = self.url.split_at(self.url.find('?').unwrap_or(self.url.len()));
        if !path.contains('/') && !base.ends_with('/') {
            return Some(self.url.clone());
        }
        let escaped = |name| format!("/{}", utf8_percent_encode(name, ESCAPED));
        let path: String = path.split('/').map(escaped).collect();
        Some(format!("{}{path}{query}", base.strip_suffix('/').unwrap_or(base)))
    }

    async fn fetch(&self, file: usize, range: Range<u64>) -> Result<Bytes, String> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let rest =
            lock(&self.rest).take_if(|rest| rest.file == file && rest.position <= range.start);
        let mut body = match rest {
            Some(rest) => rest,
            None => self.request(file, &range).await?,
        };
        let bytes = body.read(range).await?;
        if body.response.status() == StatusCode::OK {
            *lock(&self.rest) = Some(body);
        }
        Ok(bytes)
    }

    async fn request(&self, file: usize, range: &Range<u64>) -> Result<BodyReader, String> {
        let url = self.url_of(file).ok_or("the torrent has no such file")?;
        let header = format!("bytes={}-{}", range.start, range.end - 1);
        let response = self.http.send(self.http.get(&url).header(RANGE, header)).await?;
        let position = match response.status() {
            StatusCode::OK => 0,
            StatusCode::PARTIAL_CONTENT => first_byte(&response)
                .filter(|first| *first <= range.start)
                .ok_or("it answered with another range than was asked for")?,
            status => return Err(format!("it answered {status}")),
        };
        Ok(BodyReader { file, position, unread: Bytes::new(), response })
    }
}

impl BodyReader {
    /// Skips to `range`, and reads no further than its end whatever the server sends.
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, String> {
        let mut bytes = BytesMut::with_capacity((range.end - range.start) as usize);
        while self.position < range.end {
            if self.unread.is_empty() {
                let chunk = self.response.chunk().await.map_err(|error| root_cause(&error))?;
                self.unread = chunk.ok_or("its file is shorter than the torrent says")?;
            }
            let wanted = self.position >= range.start;
            let until = if wanted { range.end } else { range.start };
            let count = (until - self.position).min(self.unread.len() as u64) as usize;
            if wanted {
                bytes.extend_from_slice(&self.unread[..count]);
            }
            self.unread.advance(count);
            self.position += count as u64;
        }
        Ok(bytes.freeze())
    }
}

fn first_byte(response: &Response) -> Option<u64> {
    let range = response.headers().get(CONTENT_RANGE)?.to_str().ok()?;
    range.strip_prefix("bytes ")?.split_once('-')?.0.trim().parse().ok()
}

/// A web seed that remembers its results, so that the reason is known when the engine drops it.
pub struct MonitoredWebSeed {
    seed: WebSeed,
    delivered: AtomicBool,
    failure: Mutex<Option<String>>,
}

impl MonitoredWebSeed {
    /// Makes no request yet.
    pub fn new(http: Egress, url: &str, metainfo: &Metainfo) -> Self {
        Self {
            seed: WebSeed::new(http, url, metainfo),
            delivered: AtomicBool::new(false),
            failure: Mutex::default(),
        }
    }

    /// The URL, which is also the web seed's name in the engine.
    pub fn url(&self) -> &str {
        &self.seed.url
    }

    /// Whether it has delivered any data since the last [`Self::take_delivered`].
    pub fn delivers(&self) -> bool {
        self.delivered.load(Ordering::Relaxed)
    }

    /// Returns and resets [`Self::delivers`].
    pub fn take_delivered(&self) -> bool {
        self.delivered.swap(false, Ordering::Relaxed)
    }

    /// The latest error since the last call.
    pub fn take_failure(&self) -> Option<String> {
        lock(&self.failure).take()
    }
}

impl WebSeedSource for MonitoredWebSeed {
    fn read(&self, file: usize, range: Range<u64>) -> BoxFuture<'_, Result<Bytes, String>> {
        let record = |result: &Result<Bytes, String>| match result {
            Ok(_) => self.delivered.store(true, Ordering::Relaxed),
            Err(error) => *lock(&self.failure) = Some(error.clone()),
        };
        self.seed.fetch(file, range).inspect(record).boxed()
    }
}
