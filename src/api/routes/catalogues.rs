//! Exporting catalogues.

use axum::body::Body;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use tokio_util::io::ReaderStream;

use crate::api::auth::Reader;
use crate::api::json::Json;
use crate::api::openapi::{Media, Raw};
use crate::api::route_table::routes;
use crate::error::Error;
use crate::search::Export;

routes! { "catalogues" under "/api/v1":
    POST "/exports" export "This member's records, or a search's hits, as a file";
}

/// The response header that holds an export's summary, as JSON.
pub const SUMMARY_HEADER: &str = "axep-export";

const CHUNK_BYTES: usize = 256 << 10;

struct Catalogue;

impl Media for Catalogue {
    const TYPES: &[&str] = &["text/csv", "application/jsonl", "application/xml"];
}

async fn export(node: Reader, Json(export): Json<Export>) -> Result<Raw<Catalogue>, Error> {
    let media_type = export.format.media_type();
    let (file, exported) = node.export(export).await?;
    let summary = [(SUMMARY_HEADER, serde_json::to_string(&exported).map_err(Error::failed)?)];
    Ok(Raw(Catalogue, (summary, file_response(file, media_type)?).into_response()))
}

/// Streams a temporary file.
pub(super) fn file_response(file: std::fs::File, media_type: &str) -> Result<Response, Error> {
    let headers = [
        (CONTENT_TYPE, media_type.to_owned()),
        (CONTENT_LENGTH, file.metadata().map_err(Error::failed)?.len().to_string()),
    ];
    let chunks = ReaderStream::with_capacity(tokio::fs::File::from(file), CHUNK_BYTES);
    Ok((headers, Body::from_stream(chunks)).into_response())
}
