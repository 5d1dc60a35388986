//! The routes that take catalogues in and give them out.

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use tokio::io::AsyncReadExt;

use super::routes::Reply;
use crate::node::{Error, Export, Node};

/// It holds what is to be said of an export, as JSON.
pub const SUMMARY_HEADER: &str = "axep-export";

const CHUNK_BYTES: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Page {
    catalogue: String,
    #[serde(default)]
    after: u64,
}

type Here = State<Node>;

pub fn router() -> Router<Node> {
    let import = async |State(node): Here, Json(batch)| node.import_batch(batch).await.map(Json);
    Router::new().route("/imports", get(catalogued).post(import)).route("/exports", post(export))
}

async fn catalogued(State(node): Here, Query(page): Query<Page>) -> impl Reply {
    node.catalogued(&page.catalogue, page.after).await.map(Json)
}

async fn export(State(node): Here, Json(export): Json<Export>) -> Result<Response, Error> {
    let media_type = export.format.media_type();
    let (file, exported) = node.export(export).await?;
    let headers = [
        (CONTENT_TYPE.as_str(), media_type.to_owned()),
        (CONTENT_LENGTH.as_str(), file.metadata().map_err(Error::failed)?.len().to_string()),
        (SUMMARY_HEADER, serde_json::to_string(&exported).map_err(Error::failed)?),
    ];
    let chunks = futures_util::stream::try_unfold(tokio::fs::File::from(file), async |mut file| {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        let read = file.read_buf(&mut chunk).await?;
        Ok::<_, std::io::Error>((read > 0).then_some((chunk, file)))
    });
    Ok((headers, Body::from_stream(chunks)).into_response())
}
