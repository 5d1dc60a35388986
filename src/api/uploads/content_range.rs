//! The `Content-Range` header, by which a request sends a part of a file.

use axum::extract::FromRequestParts;
use axum::http::header::CONTENT_RANGE;
use axum::http::request::Parts;
use serde_json::json;

use crate::api::openapi::{Describe, SpecWriter};
use crate::error::Error;

/// The bytes from `start` up to `end`, which is exclusive, of a file of `total` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilePart {
    pub start: u64,
    pub end: u64,
    pub total: u64,
}

impl FilePart {
    fn parse(header: &str) -> Option<Self> {
        let (unit, range) = header.trim().split_once(' ')?;
        let (range, total) = range.trim().split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let end = last.parse::<u64>().ok()?.checked_add(1)?;
        let part = Self { start: first.parse().ok()?, end, total: total.parse().ok()? };
        (unit.eq_ignore_ascii_case("bytes") && part.start < end && end <= part.total)
            .then_some(part)
    }
}

/// The part that a request's body is, unless that is the whole file.
pub struct ContentRange(pub Option<FilePart>);

impl<S: Sync> FromRequestParts<S> for ContentRange {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let Some(header) = parts.headers.get(CONTENT_RANGE) else { return Ok(Self(None)) };
        match header.to_str().ok().and_then(FilePart::parse) {
            Some(part) => Ok(Self(Some(part))),
            None => Err(Error::usage(
                "write Content-Range as `bytes FIRST-LAST/SIZE`, with the size of the whole file",
            )),
        }
    }
}

impl Describe for ContentRange {
    fn as_argument(writer: &mut SpecWriter) {
        writer.parameter(json!({
            "name": "Content-Range",
            "in": "header",
            "required": false,
            "description": "`bytes FIRST-LAST/SIZE`, to append to what has arrived of the file.",
            "schema": { "type": "string" },
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_to_lie_within_a_file_of_known_size() {
        assert_eq!(FilePart::parse("bytes 2-4/5"), Some(FilePart { start: 2, end: 5, total: 5 }));
        let endless = format!("bytes 0-{0}/{0}", u64::MAX);
        for bad in
            ["bytes 2-5/5", "bytes 3-2/5", "bytes 0-1/*", "bytes */5", "items 0-1/2", &endless]
        {
            assert_eq!(FilePart::parse(bad), None, "{bad}");
        }
    }
}
