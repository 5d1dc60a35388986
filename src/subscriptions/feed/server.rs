//! Serving channels: to members on a hub, to a member's own reader, and open ones to anybody.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_core::object::{Digest, SignedRecord};
use axep_core::query::Order;
use axep_core::{cbor, query};
use axep_proto::messages::{Cursor, HistoryRequest, MAX_HISTORY, PAGE_BYTES};
use axep_store::Store;
use axep_webcache::source;
use axum::Router;
use axum::extract::{ConnectInfo, FromRequestParts, Query, State};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use data_encoding::HEXLOWER;
use tokio::sync::Semaphore;

use super::backpressure::PendingPages;
use super::rss::{ChannelPage, PageInfo, RenderContext};
use super::{Channel, PageParams, rss};
use crate::overlay;
use crate::overlay::{Overlay, OverlayError};

/// The limit on pages that are built at once for outsiders, who have no rate limit. Further
/// requests wait.
const MAX_CONCURRENT_OPEN_PAGES: usize = 4;

/// A request for a page of a channel.
pub struct FeedRequest {
    pub channel: Channel,
    pub params: PageParams,
    headers: HeaderMap,
}

impl<S: Sync> FromRequestParts<S> for FeedRequest {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        let malformed = |why: String| (StatusCode::BAD_REQUEST, why).into_response();
        let params =
            Query::<PageParams>::try_from_uri(&parts.uri).map_err(|e| malformed(e.body_text()))?.0;
        if let Some(Err(error)) = params.q.as_deref().map(str::parse::<query::Query>) {
            return Err(malformed(error.to_string()));
        }
        let url =
            parts.uri.path_and_query().and_then(|path| format!("http://node{path}").parse().ok());
        let channel = url.as_ref().and_then(Channel::from_url);
        let channel = channel.ok_or_else(|| StatusCode::NOT_FOUND.into_response())?;
        Ok(Self { channel, params, headers: parts.headers.clone() })
    }
}

impl FeedRequest {
    /// The routes of all channels, for one handler.
    pub fn routes<S: Clone + Send + Sync + 'static>(handler: MethodRouter<S>) -> Router<S> {
        Router::new().route("/feeds", handler.clone()).route("/feeds/{*channel}", handler)
    }

    /// The host that the client connected to, which the page's links have to name as well.
    fn host(&self) -> Option<Authority> {
        self.headers.get(header::HOST)?.to_str().ok()?.parse().ok()
    }

    /// The page as RSS, or 304 if the client has it already.
    fn answer(&self, page: &ChannelPage, origin: &str, has_torrents: bool) -> Response {
        let xml = rss::write(
            &self.channel,
            page,
            &RenderContext { origin, params: &self.params, has_torrents },
        );
        let etag = format!("\"{:016x}\"", Digest::of(xml.as_bytes()).short());
        let known = self.headers.get_all(header::IF_NONE_MATCH).iter();
        let mut known =
            known.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
        let is_known = known.any(|tag| ["*", &etag].contains(&tag.trim().trim_start_matches("W/")));
        let validity = [(header::ETAG, etag), (header::CACHE_CONTROL, "no-cache".to_owned())];
        if is_known {
            return (StatusCode::NOT_MODIFIED, validity).into_response();
        }
        let kind = [
            (header::CONTENT_TYPE, "application/rss+xml; charset=utf-8"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        (validity, kind, xml).into_response()
    }
}

/// Makes the pages of channels.
#[derive(Clone)]
pub struct ChannelServer {
    pub overlay: Arc<Overlay>,
    pub store: Store,
}

impl ChannelServer {
    /// The channels of the open objects that this node has published or holds under a lease. A
    /// channel without any gives 404, and no outsider's request is passed on to another node.
    pub fn for_outsiders(self) -> Router {
        let pending = PendingPages::new();
        let permits = Arc::new(Semaphore::new(MAX_CONCURRENT_OPEN_PAGES));
        let serve = async move |State(service): State<Self>,
                                ConnectInfo(from): ConnectInfo<SocketAddr>,
                                mut request: FeedRequest| {
            let _permit = permits.acquire().await;
            request.params = PageParams { skip: request.params.skip, ..PageParams::default() };
            let host = request.host().map(|host| host.to_string());
            let origin =
                format!("http://{}", host.or(service.overlay.public_port()).unwrap_or_default());
            match service.open_page(&request).await {
                Ok(page) if page.entries.is_empty() => StatusCode::NOT_FOUND.into_response(),
                Ok(page) => {
                    pending.send(source(from.ip()), request.answer(&page, &origin, true)).await
                }
                Err(error) => {
                    tracing::warn!("a request of an outsider has failed: {error}");
                    StatusCode::SERVICE_UNAVAILABLE.into_response()
                }
            }
        };
        FeedRequest::routes(get(serve)).with_state(self)
    }

    /// Answers one of this member's feed readers, whose key has been checked. `more` is put at the
    /// top of the page.
    pub async fn for_reader(&self, request: &FeedRequest, more: Vec<SignedRecord>) -> Response {
        let host = request.host().map_or_else(|| "localhost".to_owned(), |host| host.to_string());
        self.serve(self.overlay.name(), request, &format!("http://{host}"), more).await
    }

    /// Builds the page that `request` asks for, as `reader` may see it.
    pub(super) async fn serve(
        &self,
        reader: &str,
        request: &FeedRequest,
        origin: &str,
        more: Vec<SignedRecord>,
    ) -> Response {
        let page = match &request.channel {
            Channel::Log { member, axoid } => {
                self.log_page(reader, HistoryRequest::of(member, *axoid), &request.params).await
            }
            Channel::Query(query) => {
                let rank = |text: &str| cbor::decode(&HEXLOWER.decode(text.as_bytes()).ok()?).ok();
                match request.params.from.as_deref().map(rank) {
                    Some(None) => return (StatusCode::BAD_REQUEST, "no such page").into_response(),
                    after => self.query_page(reader, query, after.flatten()).await,
                }
            }
        };
        match page {
            Ok(mut page) => {
                page.entries.splice(..0, more.into_iter().map(|signed| (0, signed)));
                request.answer(&page, origin, false)
            }
            Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()).into_response(),
        }
    }

    async fn log_page(
        &self,
        reader: &str,
        of: HistoryRequest,
        params: &PageParams,
    ) -> Result<ChannelPage, OverlayError> {
        let after = params.after.map(|seq| Cursor { log: params.log.unwrap_or_default(), seq });
        let request = HistoryRequest { before: params.before, after, ..of };
        let page = self.overlay.log_page(reader, request).await?;
        let next = page.continues_from.map(|seq| match after {
            Some(_) => {
                PageParams { after: Some(seq), log: Some(page.extent.log), ..PageParams::default() }
            }
            None => PageParams { before: Some(seq), ..PageParams::default() },
        });
        // A hub that holds the log under a lease is kept up to date by its publisher, so silent
        // hubs do not matter.
        let is_leased = page.extent.whole > 0;
        let silent = if is_leased { Vec::new() } else { Vec::from_iter(page.coverage.silent) };
        let info = PageInfo { reach: page.extent, revision: 0, next, silent };
        Ok(ChannelPage { entries: page.entries, info })
    }

    async fn query_page(
        &self,
        reader: &str,
        query: &query::Query,
        after: Option<query::Rank>,
    ) -> Result<ChannelPage, OverlayError> {
        // The revision is read before the search, so that it is never newer than the hits.
        let revision = self.overlay.revision_for(reader, query);
        let order = Order::Field { name: "published".to_owned(), descending: true };

        let search = overlay::PageRequest {
            order,
            after,
            ..overlay::PageRequest::new(query.clone(), MAX_HISTORY, self.overlay.request_timeout())
        };
        let found = self.overlay.search_for(reader, search).await?;
        let from = found.next.map(|rank| HEXLOWER.encode(&cbor::encode(&rank)));
        let info = PageInfo {
            revision,
            next: from.map(|from| PageParams { from: Some(from), ..PageParams::default() }),
            silent: found.coverage.silent.into_iter().collect(),
            ..PageInfo::default()
        };
        Ok(ChannelPage {
            entries: found.hits.into_iter().map(|hit| (0, hit.signed)).collect(),
            info,
        })
    }

    async fn open_page(&self, request: &FeedRequest) -> Result<ChannelPage, OverlayError> {
        let Channel::Log { member, axoid } = &request.channel else {
            return Ok(ChannelPage::default());
        };
        // Pages go by offset, because sequence numbers would reveal how much the member has
        // published for members only.
        let skip = request.params.skip.unwrap_or_default();
        let (records, more) =
            self.store.open_entries(member, *axoid, skip, MAX_HISTORY, PAGE_BYTES).await?;
        let skip = Some(skip.saturating_add(records.len() as u64));
        let next = more.then(|| PageParams { skip, ..PageParams::default() });
        let entries = records.into_iter().map(|signed| (0, signed)).collect();
        Ok(ChannelPage { entries, info: PageInfo { next, ..PageInfo::default() } })
    }
}
