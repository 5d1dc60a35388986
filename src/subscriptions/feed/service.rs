//! Serving channels: to members on a hub, to a member's own reader, and open ones to anybody.

use std::net::SocketAddr;
use std::sync::Arc;

use axep_core::object::{Digest, SignedRecord};
use axep_core::query::Order;
use axep_core::{cbor, query};
use axep_net::link::dialable;
use axep_proto::messages::{Cursor, HistoryRequest, MAX_HISTORY, PAGE_BYTES};
use axep_store::Store;
use axep_webcache::{Caller, source};
use axum::extract::{ConnectInfo, FromRequestParts, Query, State};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Extension, Router};
use data_encoding::HEXLOWER;
use tokio::sync::Semaphore;

use super::rss::{Page, Standing, Venue};
use super::unread::{Unread, busy};
use super::{Channel, Params, rss};
use crate::overlay;
use crate::overlay::{Overlay, OverlayError};

/// Pages that are being made for outsiders, who have no rate. Further requests wait.
const OPEN_PAGES_AT_ONCE: usize = 4;

/// A request for a page of a channel.
pub struct Request {
    pub channel: Channel,
    pub params: Params,
    headers: HeaderMap,
}

impl<S: Sync> FromRequestParts<S> for Request {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        let malformed = |why: String| (StatusCode::BAD_REQUEST, why).into_response();
        let params =
            Query::<Params>::try_from_uri(&parts.uri).map_err(|e| malformed(e.body_text()))?.0;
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

impl Request {
    /// The routes of all channels, for one handler.
    pub fn routes<S: Clone + Send + Sync + 'static>(handler: MethodRouter<S>) -> Router<S> {
        Router::new().route("/feeds", handler.clone()).route("/feeds/{*channel}", handler)
    }

    /// The host that the caller dialled, which its links have to name as well.
    fn host(&self) -> Option<Authority> {
        self.headers.get(header::HOST)?.to_str().ok()?.parse().ok()
    }

    /// The page as RSS, or 304 if the caller has just that.
    fn answer(&self, page: &Page, origin: &str, has_torrents: bool) -> Response {
        let xml =
            rss::write(&self.channel, page, &Venue { origin, params: &self.params, has_torrents });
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
pub struct Service {
    pub overlay: Arc<Overlay>,
    pub store: Store,
}

impl Service {
    /// The channels on a hub's members' port. Each request has to carry its [`Caller`].
    pub fn for_members(self) -> Router {
        let unread = Unread::new();
        let serve = async move |State(service): State<Self>,
                                Extension(caller): Extension<Caller>,
                                request| {
            let reader = caller.member.name;
            if let Err(refusal) = service.overlay.charge(&reader) {
                return busy(&refusal.message);
            }
            let origin = format!("https://{}", dialable(&service.overlay.address()));
            let page = service.serve(&reader, &request, &origin, Vec::new()).await;
            unread.send(reader, page).await
        };
        Request::routes(get(serve)).with_state(self)
    }

    /// The channels of the open objects that this node has published or holds under a lease. A
    /// channel without any is not there, and nothing that an outsider asks reaches another node.
    pub fn for_outsiders(self) -> Router {
        let (unread, turns) = (Unread::new(), Arc::new(Semaphore::new(OPEN_PAGES_AT_ONCE)));
        let serve = async move |State(service): State<Self>,
                                ConnectInfo(from): ConnectInfo<SocketAddr>,
                                mut request: Request| {
            let _turn = turns.acquire().await;
            request.params = Params { skip: request.params.skip, ..Params::default() };
            let host = request.host().map(|host| host.to_string());
            let origin =
                format!("http://{}", host.or(service.overlay.public_port()).unwrap_or_default());
            match service.open_page(&request).await {
                Ok(page) if page.entries.is_empty() => StatusCode::NOT_FOUND.into_response(),
                Ok(page) => {
                    unread.send(source(from.ip()), request.answer(&page, &origin, true)).await
                }
                Err(error) => {
                    tracing::warn!("a request of an outsider has failed: {error}");
                    StatusCode::SERVICE_UNAVAILABLE.into_response()
                }
            }
        };
        Request::routes(get(serve)).with_state(self)
    }

    /// Answers a reader on this member's side, who has shown its secret. `more` goes on top.
    pub async fn for_reader(&self, request: &Request, more: Vec<SignedRecord>) -> Response {
        let host = request.host().map_or_else(|| "localhost".to_owned(), |host| host.to_string());
        self.serve(self.overlay.name(), request, &format!("http://{host}"), more).await
    }

    async fn serve(
        &self,
        reader: &str,
        request: &Request,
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
        params: &Params,
    ) -> Result<Page, OverlayError> {
        let after = params.after.map(|seq| Cursor { log: params.log.unwrap_or_default(), seq });
        let request = HistoryRequest { before: params.before, after, ..of };
        let page = self.overlay.log_page(reader, request).await?;
        let next = page.goes_on_from.map(|seq| match after {
            Some(_) => Params { after: Some(seq), log: Some(page.reach.log), ..Params::default() },
            None => Params { before: Some(seq), ..Params::default() },
        });
        // A hub that holds the log under a lease is kept up to date by its publisher.
        let silent = page.coverage.silent.into_iter().filter(|_| page.reach.whole == 0).collect();
        let standing = Standing { reach: page.reach, revision: 0, next, silent };
        Ok(Page { entries: page.entries, standing })
    }

    async fn query_page(
        &self,
        reader: &str,
        query: &query::Query,
        after: Option<query::Rank>,
    ) -> Result<Page, OverlayError> {
        // Before the search, so that it never stands for more than was found.
        let revision = self.overlay.revision_for(reader, query);
        let order = Order::Field { name: "published".to_owned(), descending: true };
        let (query, patience) = (query.clone(), self.overlay.patience());
        let search = overlay::Search { query, order, after, limit: MAX_HISTORY, patience };
        let found = self.overlay.search_for(reader, search).await?;
        let from = found.next.map(|rank| HEXLOWER.encode(&cbor::encode(&rank)));
        let standing = Standing {
            revision,
            next: from.map(|from| Params { from: Some(from), ..Params::default() }),
            silent: found.coverage.silent.into_iter().collect(),
            ..Standing::default()
        };
        Ok(Page { entries: found.hits.into_iter().map(|hit| (0, hit.signed)).collect(), standing })
    }

    async fn open_page(&self, request: &Request) -> Result<Page, OverlayError> {
        let Channel::Log { member, axoid } = &request.channel else { return Ok(Page::default()) };
        // Entry numbers would give away how much the member has published for members only.
        let skip = request.params.skip.unwrap_or_default();
        let (records, more) =
            self.store.open_entries((member, *axoid), skip, MAX_HISTORY, PAGE_BYTES).await?;
        let skip = Some(skip.saturating_add(records.len() as u64));
        let next = more.then(|| Params { skip, ..Params::default() });
        let entries = records.into_iter().map(|signed| (0, signed)).collect();
        Ok(Page { entries, standing: Standing { next, ..Standing::default() } })
    }
}
