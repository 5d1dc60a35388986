//! Queries to the whole network, and the verification of their results.
//!
//! A hub routes a query itself. A leaf sends it to one of its hubs.

use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Axoid, InfoHash, SealedRecord, SignedRecord, Verifier};
use axep_core::query::Query;
use axep_core::tasks::blocking;
use axep_proto::messages::{
    Coverage, HasCoverage, HistoryRequest, HistoryResponse, LogExtent, MemberList, Participant,
    PeersRequest, refuse,
};
use axep_proto::release::feature;
use axep_proto::summary::Probe;
use axep_proto::survey::{MemberDetails, WhoRequest};
use axep_proto::tracker::SwarmPeer;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::{Overlay, OverlayError};
use crate::overlay::read_reply;

/// A node that has just started, or lost its last hub, gets this long to link to one.
pub(super) const LINK_TIMEOUT: Duration = Duration::from_secs(2);

/// A hub that has not responded after this long may be dead, so the next is asked as well.
const HEDGE_DELAY: Duration = Duration::from_secs(1);

/// The time for a response to travel, on top of what the hub was given to collect it.
const TRANSIT_ALLOWANCE: Duration = Duration::from_secs(5);

/// A page of a publisher's log, whose signatures have been checked here.
pub struct LogPage {
    /// Newest first, each with its number, or 0.
    pub entries: Vec<(u64, SignedRecord)>,
    pub extent: LogExtent,
    /// The entry that the next page comes before or after, if there may be one.
    pub continues_from: Option<u64>,
    /// What each hub holds, if the publisher has asked for that.
    #[cfg(feature = "full")]
    pub copies: Vec<axep_proto::messages::LogCopy>,
    pub coverage: Coverage,
}

impl Overlay {
    /// This member's certified name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The latest records of a member, or of one of its objects, newest first.
    pub async fn history(
        &self,
        member: &str,
        axoid: Option<Axoid>,
    ) -> Result<(Vec<SignedRecord>, Coverage), OverlayError> {
        let page = self.log_page(self.name(), HistoryRequest::of(member, axoid)).await?;
        Ok((page.entries.into_iter().map(|(_, signed)| signed).collect(), page.coverage))
    }

    /// The records of these objects of a member that are later than the given precedences.
    pub async fn newer_records(
        &self,
        member: &str,
        newer_than: Vec<(Axoid, u64)>,
    ) -> Result<Vec<SignedRecord>, OverlayError> {
        // A hub of release 1c93347 ignores `newer_than`, and `before` keeps its page empty.
        let request =
            HistoryRequest { newer_than, before: Some(0), ..HistoryRequest::of(member, None) };
        let page = self.log_page(self.name(), request).await?;
        Ok(page.entries.into_iter().map(|(_, signed)| signed).collect())
    }

    /// A page of a publisher's log, as `reader` may see it.
    pub async fn log_page(
        &self,
        reader: &str,
        request: HistoryRequest,
    ) -> Result<LogPage, OverlayError> {
        let (hub, response) = self
            .query_for(reader, Function::HISTORY, cbor::encode(&request), self.request_timeout())
            .await?;
        let HistoryResponse { records, reach, more, coverage, .. } = response;
        let numbers = records.0.iter().map(|(seq, _)| *seq).filter(|seq| *seq > 0);
        let goes_on_from = if request.after.is_some() { numbers.max() } else { numbers.min() };
        let verifier = self.verifier.clone();
        let reader = reader.to_owned();
        let entries = blocking(move || {
            let verified = |(seq, sealed)| Some((seq, verify_record(&verifier, &hub, sealed)?));
            let is_requested = |(_, SignedRecord { record, .. }): &(u64, SignedRecord)| {
                record.member == request.member
                    && request.axoid.is_none_or(|id| id == record.axoid)
                    && record.is_visible_to(&reader)
            };
            records.0.into_iter().filter_map(verified).filter(is_requested).collect()
        });
        Ok(LogPage {
            entries: entries.await,
            extent: reach,
            continues_from: if more { goes_on_from } else { None },
            #[cfg(feature = "full")]
            copies: response.copies,
            coverage,
        })
    }

    /// On a hub: a number that changes whenever the hits of `query` may have.
    pub fn revision_for(&self, reader: &str, query: &Query) -> u64 {
        let probe = Probe::for_reader(query, reader);
        self.hub.as_ref().map_or(0, |hub| hub.revision_for(&probe))
    }

    /// How long this node waits for a hub that is silent.
    pub fn request_timeout(&self) -> Duration {
        self.settings.request_timeout
    }

    /// Other members of a swarm.
    pub async fn peers(&self, info_hash: InfoHash) -> Result<Vec<SwarmPeer>, OverlayError> {
        let request = cbor::encode(&PeersRequest { info_hash });
        let (_, list) = self.query(Function::PEERS, request, self.settings.request_timeout).await?;
        let MemberList::<SwarmPeer> { mut members, .. } = list;
        members.retain(|peer| *peer.name != *self.name);
        Ok(members)
    }

    /// Every member that is online, and the hubs that did not say who is linked to them.
    pub async fn who(&self) -> Result<(Vec<Participant>, Coverage), OverlayError> {
        let (_, list) =
            self.query(Function::WHO, Bytes::new(), self.settings.request_timeout).await?;
        let MemberList { members, coverage } = list;
        Ok((members, coverage))
    }

    /// Every member with its links, leases and totals, including the offline leaves that have a
    /// lease.
    pub async fn member_details(&self) -> Result<(Vec<MemberDetails>, Coverage), OverlayError> {
        let body = cbor::encode(&WhoRequest { detail: true });
        let (_, list) = self.query(Function::WHO, body, self.settings.request_timeout).await?;
        let MemberList { members, coverage } = list;
        Ok((members, coverage))
    }

    /// On a hub: counts a request that `member` made by other means than its link.
    #[cfg(feature = "full")]
    pub fn charge(&self, member: &str) -> Result<(), axep_proto::messages::Refusal> {
        self.hub.as_ref().map_or(Ok(()), |hub| hub.charge(member, 1))
    }

    /// Waits a moment for a link to a hub, unless this node is one.
    pub async fn await_hub(&self) -> Result<(), OverlayError> {
        self.check_membership()?;
        let mut hubs = self.topology.hub_count.subscribe();
        if self.hub.is_some()
            || timeout(LINK_TIMEOUT, hubs.wait_for(|hubs| *hubs > 0)).await.is_ok()
        {
            return Ok(());
        }
        let cause = self.topology.last_failure();
        Err(OverlayError::NoHub(cause.unwrap_or_else(|| "none has answered yet".into())))
    }

    /// Like [`Self::query`], but on a hub in the name of `reader`.
    pub(super) async fn query_for<T: HasCoverage>(
        &self,
        reader: &str,
        function: Function,
        body: Bytes,
        hub_timeout: Duration,
    ) -> Result<(String, T), OverlayError> {
        let Some(hub) = &self.hub else { return self.query(function, body, hub_timeout).await };
        let payload =
            hub.query_network(function, &reader.into(), body).await.unwrap_or_else(refuse);
        Ok((self.name.to_string(), read_reply(&self.name, &payload)?))
    }

    /// The response to a query, with the name of the hub that collected it. If one hub fails or
    /// cannot account for the whole network, the next is asked and the more complete response wins.
    pub(super) async fn query<T: HasCoverage>(
        &self,
        function: Function,
        body: Bytes,
        hub_timeout: Duration,
    ) -> Result<(String, T), OverlayError> {
        self.check_membership()?;
        if let Some(hub) = &self.hub {
            let payload =
                hub.query_network(function, &self.name, body).await.unwrap_or_else(refuse);
            return Ok((self.name.to_string(), read_reply(&self.name, &payload)?));
        }
        self.await_hub().await?;
        let mut hubs = self.links.hubs();
        let needed = match function {
            Function::MAIL => Some(feature::MAIL),
            Function::PREVIEW => Some(feature::PREVIEWS),
            _ => None,
        };
        if let Some(needed) = needed {
            hubs.retain(|hub| hub.release.has(needed));
            if hubs.is_empty() {
                return Err(OverlayError::NoHub(format!(
                    "those that are lack the feature `{needed}`"
                )));
            }
        }
        if function == Function::AX_QUERY {
            hubs.sort_by_key(|hub| !hub.release.has(feature::PLAIN_SEARCH));
        }
        let mut untried = hubs.into_iter();
        let mut in_flight = FuturesUnordered::new();
        let mut best = Err(OverlayError::NoHub("the last link has just ended".into()));
        let silent_hubs = |found: &(String, T)| found.1.coverage().silent.len();
        while !best.as_ref().is_ok_and(|found| silent_hubs(found) == 0) {
            in_flight.extend(untried.next().map(|active| {
                let link = active.link.clone();
                let hub = link.member.name.clone();
                let body = body.clone();
                async move {
                    let payload =
                        link.request(function, body, hub_timeout + TRANSIT_ALLOWANCE).await;
                    read_reply(&hub, &payload.map_err(OverlayError::link(&hub))?).map(|t| (hub, t))
                }
            }));
            let wait = if untried.len() > 0 || best.is_ok() { HEDGE_DELAY } else { Duration::MAX };
            match timeout(wait, in_flight.next()).await {
                Ok(Some(Ok(found)))
                    if best.as_ref().is_ok_and(|best| silent_hubs(best) <= silent_hubs(&found)) => {
                }
                Ok(Some(Err(_))) if best.is_ok() => {}
                Ok(Some(outcome)) => best = outcome,
                Err(_slow) if untried.len() > 0 || best.is_err() => {}
                Ok(None) | Err(_) => break,
            }
        }
        best.inspect(|(hub, _)| self.links.prefer(hub))
    }
}

pub(super) fn verify_record(
    verifier: &Verifier,
    hub: &str,
    sealed: SealedRecord,
) -> Option<SignedRecord> {
    let verified = verifier.verify(sealed);
    verified
        .inspect_err(
            |error| tracing::warn!(member = %hub, %error, "a hub has sent an invalid record"),
        )
        .ok()
}
