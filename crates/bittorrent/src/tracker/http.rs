//! The tracker over HTTP: announce, scrape and the catalogue.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use axep_core::object::{Axoid, InfoHash};
use axep_core::tasks::blocking;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;

use super::announce::TrackerRefusal;
use super::http_wire;
use super::http_wire::HttpAnnounce;
use super::open::{MAX_SCRAPE, OpenTracker};

/// Entries in one reply of the catalogue: some 200 KiB.
pub const CATALOGUE_PAGE: usize = 1000;

/// Holds a compact reply with the usual number of peers without growing.
const USUAL_REPLY_BYTES: usize = 512;

impl OpenTracker {
    /// Serves `/announce`, `/scrape` and `/catalogue`. Each request has to carry the extension
    /// [`ConnectInfo<SocketAddr>`].
    pub fn router(&self) -> Router {
        Router::new()
            .route("/announce", get(announce))
            .route("/scrape", get(scrape))
            .route("/catalogue", get(catalogue))
            .with_state(self.clone())
    }

    /// The body of the reply to an announce from `ip`.
    pub(super) fn answer_announce(&self, ip: IpAddr, query: &str) -> Vec<u8> {
        bencoded(|out| {
            let request = HttpAnnounce::parse(query, |hash| self.scrape(hash).is_some())?;
            let mut peers = Vec::new();
            let counts = self.announce(ip, &request.announce, request.wanted, None, &mut peers)?;
            http_wire::put_announced(out, self.interval(), counts, &peers, request.form);
            Ok(())
        })
    }

    pub(super) fn answer_scrape(&self, ip: IpAddr, query: &str) -> Vec<u8> {
        bencoded(|out| {
            if self.bans().has_address(ip) {
                return Err(TrackerRefusal::Banned);
            }
            let hashes = http_wire::scraped_hashes(query, |hash| self.scrape(hash).is_some());
            let hashes = hashes.take(MAX_SCRAPE).collect::<Result<BTreeSet<_>, _>>()?;
            // A scrape of everything would tell anybody what is shared through an open tracker.
            if hashes.is_empty() {
                return Err(TrackerRefusal::Malformed("info_hash"));
            }
            let swarms = hashes.into_iter().filter_map(|hash| Some((hash, self.scrape(&hash)?)));
            http_wire::put_scraped(out, swarms);
            Ok(())
        })
    }
}

/// What `answer` writes, or its refusal. Clients show the reason only if the status is 200.
fn bencoded(answer: impl FnOnce(&mut Vec<u8>) -> Result<(), TrackerRefusal>) -> Vec<u8> {
    let mut out = Vec::with_capacity(USUAL_REPLY_BYTES);
    if let Err(refusal) = answer(&mut out) {
        http_wire::put_refusal(&mut out, refusal);
    }
    out
}

async fn announce(
    State(tracker): State<OpenTracker>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    uri: Uri,
) -> Vec<u8> {
    tracker.answer_announce(from.ip(), uri.query().unwrap_or_default())
}

async fn scrape(
    State(tracker): State<OpenTracker>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    uri: Uri,
) -> Vec<u8> {
    tracker.answer_scrape(from.ip(), uri.query().unwrap_or_default())
}

#[derive(Deserialize)]
struct CatalogueQuery {
    axoid: Option<Axoid>,
    after: Option<InfoHash>,
}

async fn catalogue(
    State(tracker): State<OpenTracker>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Query(CatalogueQuery { axoid, after }): Query<CatalogueQuery>,
) -> Response {
    if tracker.bans().has_address(from.ip()) {
        return (StatusCode::FORBIDDEN, TrackerRefusal::Banned.to_string()).into_response();
    }
    blocking(move || {
        let mut entries = tracker.page(axoid, after, CATALOGUE_PAGE + 1);
        let more = entries.len() > CATALOGUE_PAGE;
        entries.truncate(CATALOGUE_PAGE);
        let last_of_page = if more { entries.last() } else { None };
        let next = last_of_page.map(|last| {
            let object = axoid.map(|axoid| format!("&axoid={axoid}")).unwrap_or_default();
            [(header::LINK, format!("<?after={}{object}>; rel=\"next\"", last.listing.info_hash))]
        });
        (next, Json(entries)).into_response()
    })
    .await
}
