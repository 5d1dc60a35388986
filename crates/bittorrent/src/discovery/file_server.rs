//! Serving a file over HTTP with ranges, as a web seed's clients need it.

use std::io::{self, SeekFrom};
use std::ops::Range;
use std::path::Path;

use axep_core::tasks::blocking;
use axum::body::Body;
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE, RANGE,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt as _, stream};
use tokio::fs::File;
use tokio::io::{AsyncReadExt as _, AsyncSeekExt as _, Take};
use tokio_util::io::ReaderStream;

use crate::swarm::{FileReader, RemoteContent, StorageError, Torrent};

/// The bytes read at a time, and so the memory that a slow client holds.
const CHUNK: usize = 128 << 10;

/// Answers a GET for the file at `path`, whole or in one range. One that is missing or no longer
/// has `size` bytes is not found.
pub async fn serve_file(path: &Path, size: u64, headers: &HeaderMap) -> Response {
    let body = async |range| {
        let file = open(path, size, &range).await;
        let file =
            file.inspect_err(|error| tracing::warn!(%error, "cannot serve {}", path.display()));
        Some(Body::from_stream(ReaderStream::with_capacity(file.ok()?, CHUNK)))
    };
    serve(size, headers, body).await
}

/// The same for the file with this index in remote content. Only verified bytes are sent, and the
/// response is cut off at a piece that is wrong.
pub async fn serve_remote_file(
    content: RemoteContent,
    file: usize,
    headers: &HeaderMap,
) -> Response {
    let size = content.metainfo().files()[file].size;
    let next = move |range: Range<u64>| {
        let content = content.clone();
        blocking(move || {
            if range.is_empty() {
                return Ok(None);
            }
            let read = content.read(file, range.start);
            let mut bytes =
                read.inspect_err(|error| tracing::warn!(%error, "cannot serve a file"))?;
            bytes.truncate((range.end - range.start).min(bytes.len() as u64) as usize);
            let rest = range.start + bytes.len() as u64..range.end;
            Ok::<_, StorageError>(Some((bytes, rest)))
        })
    };
    let body = async |range| {
        let Some((first, rest)) = next(range).await.ok()? else { return Some(Body::empty()) };
        Some(Body::from_stream(stream::iter([Ok(first)]).chain(stream::try_unfold(rest, next))))
    };
    serve(size, headers, body).await
}

/// The same for a file of a download, whose pieces are then fetched first. Each is sent once it has been
/// verified, and the response is cut off if the download stops.
pub async fn serve_arriving_file(
    torrent: &Torrent,
    file: usize,
    size: u64,
    headers: &HeaderMap,
) -> Response {
    let next = async |mut reader: FileReader| {
        Ok::<_, io::Error>(reader.read().await?.map(|bytes| (bytes, reader)))
    };
    let body =
        async |range| {
            let reader = torrent.read_file(file, range);
            Some(reader.map_or_else(Body::empty, |reader| {
                Body::from_stream(stream::try_unfold(reader, next))
            }))
        };
    serve(size, headers, body).await
}

async fn serve(
    size: u64,
    headers: &HeaderMap,
    body: impl AsyncFnOnce(Range<u64>) -> Option<Body>,
) -> Response {
    // No validator is ever sent, so none that comes back can match.
    let header = if headers.contains_key(IF_RANGE) { None } else { headers.get(RANGE) };
    let asked = header.and_then(|value| requested(value.to_str().ok()?, size));
    if asked.as_ref().is_some_and(Range::is_empty) {
        let whole = [(CONTENT_RANGE, format!("bytes */{size}"))];
        return (StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response();
    }
    let range = asked.clone().unwrap_or(0..size);
    let Some(body) = body(range.clone()).await else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let status = if asked.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let part = asked
        .map(|Range { start, end }| [(CONTENT_RANGE, format!("bytes {start}-{}/{size}", end - 1))]);
    let fixed = [
        (ACCEPT_RANGES, "bytes"),
        (CONTENT_TYPE, "application/octet-stream"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (status, fixed, [(CONTENT_LENGTH, range.end - range.start)], part, body).into_response()
}

async fn open(path: &Path, size: u64, range: &Range<u64>) -> io::Result<Take<File>> {
    let mut file = File::open(path).await?;
    if file.metadata().await?.len() != size {
        return Err(io::Error::other("its size has changed"));
    }
    file.seek(SeekFrom::Start(range.start)).await?;
    Ok(file.take(range.end - range.start))
}

/// What a `Range` header asks of `size` bytes, which is empty if it lies beyond them. A header with
/// several ranges or a mistake is ignored, as RFC 9110 allows.
fn requested(header: &str, size: u64) -> Option<Range<u64>> {
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", tail) => Some(size.saturating_sub(tail.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_one_range_is_read_and_cut_to_the_file() {
        assert_eq!(requested("bytes=2-4", 10), Some(2..5));
        assert_eq!(requested("bytes=2-", 10), Some(2..10));
        assert_eq!(requested("bytes=-3", 10), Some(7..10));
        assert_eq!(requested("bytes=-30", 10), Some(0..10));
        assert_eq!(requested("bytes=2-18446744073709551615", 10), Some(2..10));
        for beyond in ["bytes=10-", "bytes=11-12", "bytes=-0"] {
            assert!(requested(beyond, 10).unwrap().is_empty(), "{beyond}");
        }
        for ignored in ["bytes=4-2", "bytes=0-1,3-4", "bytes=-", "lines=1-2"] {
            assert_eq!(requested(ignored, 10), None, "{ignored}");
        }
    }
}
