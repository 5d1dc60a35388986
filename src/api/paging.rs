//! Pagination. The body stays a plain list, and the `Link` header points to the next page.

use axum::extract::{FromRequestParts, Query};
use axum::http::header::LINK;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::json::Json;
use super::openapi::{Describe, SpecWriter};
use crate::error::Error;

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PageQuery {
    /// The most items to return.
    limit: Option<u32>,
    /// How many items to skip.
    #[serde(default)]
    offset: u32,
}

/// The part of a list that a request asks for.
pub struct Paging {
    query: PageQuery,
    /// The URL of the whole list, up to where a page's parameters go.
    base: String,
}

/// One page of a list, as a body of the type `B`.
pub struct Page<B> {
    pub body: B,
    total: Option<usize>,
    next: Option<String>,
}

impl Paging {
    /// For a list that has parameters of its own, which `base` ends with.
    #[cfg(feature = "full")]
    pub fn new(base: String, limit: Option<u32>, offset: u32) -> Self {
        Self { query: PageQuery { limit, offset }, base }
    }

    /// Cuts the requested page out of a complete list.
    pub fn of<T>(&self, all: Vec<T>) -> Page<Vec<T>> {
        Page { total: Some(all.len()), ..self.cut(all, self.query.limit.unwrap_or(u32::MAX)) }
    }

    /// Reads the requested page of a log. `read(n)` returns the log's first `n` items.
    pub async fn of_log<T, F: Future<Output = Result<Vec<T>, Error>>>(
        &self,
        default_limit: u32,
        read: impl FnOnce(u32) -> F,
    ) -> Result<Page<Vec<T>>, Error> {
        let limit = self.query.limit.unwrap_or(default_limit);
        Ok(self.cut(read(self.query.offset.saturating_add(limit).saturating_add(1)).await?, limit))
    }

    fn cut<T>(&self, items: Vec<T>, limit: u32) -> Page<Vec<T>> {
        let offset = self.query.offset;
        let base = &self.base;
        let end = offset.saturating_add(limit);
        let next = (limit > 0 && items.len() > end as usize)
            .then(|| format!("<{base}limit={limit}&offset={end}>; rel=\"next\""));
        let body = items.into_iter().skip(offset as usize).take(limit as usize).collect();
        Page { body, total: None, next }
    }
}

impl<B> Page<B> {
    pub fn map<C>(self, wrap: impl FnOnce(B) -> C) -> Page<C> {
        Page { body: wrap(self.body), total: self.total, next: self.next }
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Paging {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let query = Query::try_from_uri(&parts.uri).map_err(|it| Error::usage(it.body_text()))?;
        Ok(Self { query: query.0, base: format!("{}?", parts.uri.path()) })
    }
}

impl<B: Serialize> IntoResponse for Page<B> {
    fn into_response(self) -> Response {
        let total = self.total.map(|total| [("x-total-count", total)]);
        (total, self.next.map(|next| [(LINK, next)]), Json(self.body)).into_response()
    }
}

impl Describe for Paging {
    fn as_argument(writer: &mut SpecWriter) {
        Query::<PageQuery>::as_argument(writer);
    }
}

impl<B: JsonSchema> Describe for Page<B> {
    fn as_result(writer: &mut SpecWriter) {
        Json::<B>::as_result(writer);
        writer.operation["responses"]["200"]["headers"] = json!({
            "Link": { "description": "The next page, if there is one.", "schema": { "type": "string" } },
            "X-Total-Count": { "description": "All items, except of a log.", "schema": { "type": "integer" } },
        });
    }
}
