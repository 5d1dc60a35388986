//! An ordinary file on an HTTP server: its name, and requests that resume its download.

use axep_net::http::{Egress, Provenance, redacted_origin, redacted_url};
use axep_net::link::root_cause;
use percent_encoding::percent_decode_str;
use reqwest::header::{
    ACCEPT_ENCODING, CONTENT_DISPOSITION, CONTENT_RANGE, ETAG, HeaderName, IF_RANGE, LAST_MODIFIED,
    RANGE,
};
use reqwest::{Response, StatusCode};
use serde::{Deserialize, Serialize};

use crate::swarm::safe_name;

/// The longest name on common file systems.
const MAX_NAME_BYTES: usize = 255;

/// A file on a web server that is not a torrent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WebFile {
    /// The URL as it was given, including any credentials.
    pub url: String,
    /// What the server calls it. It is safe as one part of a path.
    pub name: String,
    /// Who supplied the URL, which decides whether the address filter applies.
    #[serde(default)]
    pub by: Provenance,
}

/// Identifies one revision of a file, as far as the server's headers allow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRevision {
    /// A strong ETag, or else the time of the last change.
    validator: Option<String>,
    /// The length of the whole file, if the server gives it.
    pub size: Option<u64>,
}

/// A response whose body holds the file from `start` on.
pub struct FileResponse {
    /// The revision of the file that the body belongs to.
    pub edition: FileRevision,
    /// The offset in the file at which the body starts.
    pub start: u64,
    /// The response, with its body unread.
    pub response: Response,
}

/// Why a server did not send the file.
#[derive(Debug, thiserror::Error)]
pub enum WebFileError {
    /// A retry may succeed.
    #[error("{0}")]
    Transient(String),
    /// Retrying will not help.
    #[error("{0}")]
    Permanent(String),
}

impl From<reqwest::Error> for WebFileError {
    fn from(error: reqwest::Error) -> Self {
        Self::Transient(root_cause(&error))
    }
}

impl WebFile {
    /// Describes the file from a `response` to `url`.
    pub(super) fn new(url: &str, by: Provenance, response: &Response) -> Self {
        let offered = header(response, CONTENT_DISPOSITION).and_then(offered_name);
        let last = response.url().path_segments().and_then(|mut parts| parts.next_back());
        let name = offered.into_iter().chain(last.map(decode)).find_map(|name| usable(&name));
        Self { url: url.to_owned(), name: name.unwrap_or_else(|| "download".to_owned()), by }
    }

    /// Its URL without credentials or query, which may be secret.
    pub fn redacted_url(&self) -> String {
        redacted_url(&self.url)
    }

    /// The scheme, host and port of its URL.
    pub fn site(&self) -> String {
        redacted_origin(&self.url)
    }

    /// Requests the file. `rest` gives an offset to resume from, and the revision downloaded so
    /// far. The response holds the whole file instead if it has changed or the server does not
    /// support ranges.
    pub async fn request(
        &self,
        http: &Egress,
        rest: Option<(u64, FileRevision)>,
    ) -> Result<FileResponse, WebFileError> {
        let http = http.with_provenance(&self.by);
        let request = || http.get(&self.url).header(ACCEPT_ENCODING, "identity");
        let can_tell =
            |edition: &FileRevision| edition.validator.is_some() || edition.size.is_some();
        if let Some((start, known)) = rest.filter(|(start, known)| *start > 0 && can_tell(known)) {
            let mut ranged = request().header(RANGE, format!("bytes={start}-"));
            if let Some(validator) = &known.validator {
                ranged = ranged.header(IF_RANGE, validator);
            }
            // Not every server heeds If-Range.
            let fits = |answer: &FileResponse| {
                let FileRevision { validator, size } = &answer.edition;
                let is_same = *validator == known.validator && known.size.or(*size) == *size;
                answer.start == 0 || answer.start == start && is_same
            };
            if let Some(answer) =
                read(http.send(ranged).await.map_err(WebFileError::Transient)?)?.filter(fits)
            {
                return Ok(answer);
            }
        }
        let whole = http.send(request()).await.map_err(WebFileError::Transient)?;
        let whole = read(whole)?.filter(|answer| answer.start == 0);
        whole.ok_or_else(|| {
            WebFileError::Permanent("the server did not send the start of the file".into())
        })
    }
}

/// Interprets a response. Returns `None` if the range was refused, or if it is unclear which range
/// was sent.
fn read(response: Response) -> Result<Option<FileResponse>, WebFileError> {
    let placed = match response.status() {
        StatusCode::OK => Some((0, response.content_length())),
        StatusCode::PARTIAL_CONTENT => header(&response, CONTENT_RANGE).and_then(|range| {
            let (range, size) = range.strip_prefix("bytes ")?.split_once('/')?;
            Some((range.split_once('-')?.0.trim().parse().ok()?, Some(size.parse().ok()?)))
        }),
        StatusCode::RANGE_NOT_SATISFIABLE => None,
        status => {
            let is_busy =
                matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
            let error = if is_busy || status.is_server_error() {
                WebFileError::Transient
            } else {
                WebFileError::Permanent
            };
            return Err(error(format!("the server answered {status}")));
        }
    };
    let strong = header(&response, ETAG).filter(|tag| !tag.starts_with("W/"));
    let validator = strong.or(header(&response, LAST_MODIFIED)).map(str::to_owned);
    Ok(placed.map(|(start, size)| FileResponse {
        edition: FileRevision { validator, size },
        start,
        response,
    }))
}

fn header(response: &Response, name: HeaderName) -> Option<&str> {
    str::from_utf8(response.headers().get(name)?.as_bytes()).ok()
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// The name in a `Content-Disposition`, by RFC 6266.
fn offered_name(disposition: &str) -> Option<String> {
    let value = |key: &str| {
        let at = disposition.to_ascii_lowercase().find(key)? + key.len();
        match disposition[at..].strip_prefix('"') {
            Some(quoted) => quoted.split('"').next(),
            None => disposition[at..].split(';').next(),
        }
    };
    let encoded = value("filename*=").and_then(|value| value.splitn(3, '\'').nth(2));
    encoded.map(decode).or_else(|| value("filename=").map(str::to_owned))
}

/// The last component of `name` without leading dots, if that is a safe file name.
fn usable(name: &str) -> Option<String> {
    let name = name.rsplit(['/', '\\']).next()?.trim().trim_start_matches('.');
    let fits = name.len() <= MAX_NAME_BYTES && !name.contains(char::is_control);
    (fits && safe_name(name.as_bytes()).is_ok()).then(|| name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_name_for_a_file_is_read_and_leads_nowhere_else() {
        for (disposition, name) in [
            ("attachment; filename=a.mp3; size=3", Some("a.mp3")),
            ("attachment; FileName=\"a; b.mp3\"", Some("a; b.mp3")),
            ("inline; filename=e.mp3; filename*=UTF-8'fr'%C3%A9.mp3", Some("é.mp3")),
            ("attachment; filename=\"../../.profile\"", Some("profile")),
            (r"attachment; filename=C:\x\a.mp3", Some("a.mp3")),
            ("attachment; filename=..", None),
            ("attachment; filename*=UTF-8''a%1Bb", None),
            ("attachment", None),
        ] {
            let found = offered_name(disposition).and_then(|name| usable(&name));
            assert_eq!(found.as_deref(), name, "{disposition}");
        }
        assert_eq!(usable(&"x".repeat(256)), None);
    }
}
