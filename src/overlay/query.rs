//! Questions to the whole network, and checking what comes back. A hub asks the web itself, and a
//! leaf asks one of its hubs to.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::{Axoid, InfoHash, Sealed, SignedRecord, Verifier};
use axep_core::query::{Order, Query, Rank, rank};
use axep_core::tasks::blocking;
use axep_proto::messages::{
    Coverage, HasCoverage, HistoryResponse, HistoryRequest, Participant, PeersRequest, Reach, Refusal,
    MemberList, SearchResponse, SearchRequest, refuse,
};
use axep_proto::summary::Probe;
use axep_proto::survey::{Attendee, WhoRequest};
use axep_proto::tracker::SwarmPeer;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::{Overlay, OverlayError};
use crate::overlay::read_reply;

/// A node that has just started, or lost its last hub, gets this long to link to one.
const LINKING: Duration = Duration::from_secs(2);

/// A hub that has not answered after this long may be dead, so the next is asked as well.
const HEDGE: Duration = Duration::from_secs(1);

/// Time for an answer to travel, beyond what the hub was given to gather it.
const TRAVEL: Duration = Duration::from_secs(5);

/// One page of a search.
#[derive(Clone, Debug)]
pub struct Search {
    pub query: Query,
    pub order: Order,
    pub after: Option<Rank>,
    pub limit: usize,
    /// How long to wait for a hub that is silent.
    pub patience: Duration,
}

/// A record that matches, whose signature has been checked here.
#[derive(Clone, Debug)]
pub struct Hit {
    pub signed: SignedRecord,
    pub rank: Rank,
    /// Members that have announced its content.
    pub seeds: BTreeSet<String>,
    /// Hubs that answered with it.
    pub hubs: BTreeSet<String>,
}

/// The network's answer to a [`Search`].
#[derive(Debug)]
pub struct SearchPage {
    /// In order of rank, one for each object.
    pub hits: Vec<Hit>,
    /// The rank to go on after, if there may be more.
    pub next: Option<Rank>,
    pub coverage: Coverage,
    /// The custom fields in use, if the query names one that is not among them.
    pub fields: Option<BTreeSet<String>>,
}

/// A page of a publisher's log, whose signatures have been checked here.
pub struct LogPage {
    /// Newest first, each with its number, or 0.
    pub entries: Vec<(u64, SignedRecord)>,
    pub reach: Reach,
    /// The entry that the next page comes before or after, if there may be one.
    pub goes_on_from: Option<u64>,
    pub coverage: Coverage,
}

impl Overlay {
    /// Searches every member's records.
    pub async fn search(&self, search: Search) -> Result<SearchPage, OverlayError> {
        self.search_for(self.name(), search).await
    }

    /// This member's certified name.
    pub fn name(&self) -> &str {
        &self.web.me
    }

    /// Searches the records that `reader` may see. Only a hub can ask for another member.
    pub async fn search_for(
        &self,
        reader: &str,
        search: Search,
    ) -> Result<SearchPage, OverlayError> {
        let request = SearchRequest {
            query: search.query.to_xml(),
            order: search.order.clone(),
            after: search.after.clone(),
            limit: search.limit,
            deadline_ms: search.patience.as_millis() as u64,
        };
        let (hub, answer) = self
            .ask_for(reader, Function::AX_QUERY, cbor::encode(&request), search.patience)
            .await?;
        let (verifier, reader) = (self.verifier.clone(), reader.to_owned());
        Ok(blocking(move || check_page(&verifier, &reader, &search, &hub, answer)).await)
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

    /// A page of a publisher's log, as `reader` may see it.
    pub async fn log_page(
        &self,
        reader: &str,
        request: HistoryRequest,
    ) -> Result<LogPage, OverlayError> {
        let (hub, answer) = self
            .ask_for(reader, Function::HISTORY, cbor::encode(&request), self.patience())
            .await?;
        let HistoryResponse { records, reach, more, coverage } = answer;
        let numbers = records.0.iter().map(|(seq, _)| *seq).filter(|seq| *seq > 0);
        let goes_on_from = if request.after.is_some() { numbers.max() } else { numbers.min() };
        let (verifier, reader) = (self.verifier.clone(), reader.to_owned());
        let entries = blocking(move || {
            let verified = |(seq, sealed)| Some((seq, genuine(&verifier, &hub, sealed)?));
            let asked_for = |(_, SignedRecord { record, .. }): &(u64, SignedRecord)| {
                record.member == request.member
                    && request.axoid.is_none_or(|id| id == record.axoid)
                    && record.is_for(&reader)
            };
            records.0.into_iter().filter_map(verified).filter(asked_for).collect()
        });
        Ok(LogPage {
            entries: entries.await,
            reach,
            goes_on_from: goes_on_from.filter(|_| more),
            coverage,
        })
    }

    /// On a hub: a number that changes whenever the hits of `query` may have.
    pub fn revision_for(&self, reader: &str, query: &Query) -> u64 {
        let probe = Probe::for_reader(query, reader);
        self.web.route(|router, _| router.revision_for(&probe)).unwrap_or_default()
    }

    /// How long this node waits for a hub that is silent.
    pub fn patience(&self) -> Duration {
        self.settings.request_timeout
    }

    /// Other members of a swarm.
    pub async fn peers(&self, info_hash: InfoHash) -> Result<Vec<SwarmPeer>, OverlayError> {
        let request = cbor::encode(&PeersRequest { info_hash });
        let (_, roster) = self.ask(Function::PEERS, request, self.settings.request_timeout).await?;
        let MemberList::<SwarmPeer> { mut members, .. } = roster;
        members.retain(|peer| *peer.name != *self.web.me);
        Ok(members)
    }

    /// Every member that is online, and the hubs that did not say who is linked to them.
    pub async fn who(&self) -> Result<(Vec<Participant>, Coverage), OverlayError> {
        let (_, roster) =
            self.ask(Function::WHO, Bytes::new(), self.settings.request_timeout).await?;
        let MemberList { members, coverage } = roster;
        Ok((members, coverage))
    }

    /// The same with each member's links, leases and totals, and with the leaves that are away.
    pub async fn survey(&self) -> Result<(Vec<Attendee>, Coverage), OverlayError> {
        let body = cbor::encode(&WhoRequest { detail: true });
        let (_, roster) = self.ask(Function::WHO, body, self.settings.request_timeout).await?;
        let MemberList { members, coverage } = roster;
        Ok((members, coverage))
    }

    /// On a hub: counts a request that `member` made by other means than its link.
    pub fn charge(&self, member: &str) -> Result<(), Refusal> {
        self.hub.as_ref().map_or(Ok(()), |hub| hub.charge(member, 1))
    }

    /// Waits a moment for a link to a hub, unless this node is one.
    pub async fn await_hub(&self) -> Result<(), OverlayError> {
        self.check_standing()?;
        let mut hubs = self.web.hub_count.subscribe();
        if self.hub.is_some() || timeout(LINKING, hubs.wait_for(|hubs| *hubs > 0)).await.is_ok() {
            return Ok(());
        }
        let cause = self.web.with(|state, _| state.last_failure.clone());
        Err(OverlayError::NoHub(cause.unwrap_or_else(|| "none has answered yet".into())))
    }

    /// As [`Self::ask`], on a hub in the name of `reader`.
    async fn ask_for<T: HasCoverage>(
        &self,
        reader: &str,
        function: Function,
        body: Bytes,
        patience: Duration,
    ) -> Result<(String, T), OverlayError> {
        let Some(hub) = &self.hub else { return self.ask(function, body, patience).await };
        let payload = hub.gather(function, &reader.into(), body).await.unwrap_or_else(refuse);
        Ok((self.web.me.to_string(), read_reply(&self.web.me, &payload)?))
    }

    /// The answer to a question, with the name of the hub that gathered it. If one hub fails, or
    /// cannot speak for the whole network, the next is asked and the better answer stands.
    async fn ask<T: HasCoverage>(
        &self,
        function: Function,
        body: Bytes,
        patience: Duration,
    ) -> Result<(String, T), OverlayError> {
        self.check_standing()?;
        if let Some(hub) = &self.hub {
            let payload = hub.gather(function, &self.web.me, body).await.unwrap_or_else(refuse);
            return Ok((self.web.me.to_string(), read_reply(&self.web.me, &payload)?));
        }
        self.await_hub().await?;
        let mut untried = self.web.hub_links().into_iter();
        let mut asked = FuturesUnordered::new();
        let mut best = Err(OverlayError::NoHub("the last link has just ended".into()));
        let gaps = |found: &(String, T)| found.1.coverage().silent.len();
        while !best.as_ref().is_ok_and(|found| gaps(found) == 0) {
            asked.extend(untried.next().map(|(link, _)| {
                let (hub, body) = (link.member.name.clone(), body.clone());
                async move {
                    let payload = link.request(function, body, patience + TRAVEL).await;
                    read_reply(&hub, &payload.map_err(OverlayError::link(&hub))?).map(|t| (hub, t))
                }
            }));
            let wait = if untried.len() > 0 || best.is_ok() { HEDGE } else { Duration::MAX };
            match timeout(wait, asked.next()).await {
                Ok(Some(Ok(found)))
                    if best.as_ref().is_ok_and(|best| gaps(best) <= gaps(&found)) => {}
                Ok(Some(Err(_))) if best.is_ok() => {}
                Ok(Some(outcome)) => best = outcome,
                Err(_slow) if untried.len() > 0 || best.is_err() => {}
                Ok(None) | Err(_) => break,
            }
        }
        best.inspect(|(hub, _)| {
            self.web.with(|state, _| state.quickest = Some(hub.as_str().into()))
        })
    }
}

fn genuine(verifier: &Verifier, hub: &str, sealed: Sealed) -> Option<SignedRecord> {
    let verified = verifier.verify(sealed);
    verified.inspect_err(|error| tracing::warn!("{hub} passed on a false record: {error}")).ok()
}

/// Keeps the hits that their publishers signed and that do match. A hub that gave any other is not
/// believed to have given all.
fn check_page(
    verifier: &Verifier,
    reader: &str,
    search: &Search,
    hub: &str,
    answer: SearchResponse,
) -> SearchPage {
    let SearchResponse { hits, next, mut coverage, fields } = answer;
    let mut newest = HashMap::<_, Hit>::new();
    for (note, sealed) in hits.0 {
        let is_hit = |SignedRecord { record, .. }: &SignedRecord| {
            !record.withdrawn && record.is_for(reader) && search.query.matches(record)
        };
        let Some(signed) = genuine(verifier, hub, sealed).filter(is_hit) else {
            coverage.silent.extend(if note.hubs.is_empty() {
                [hub.to_owned()].into()
            } else {
                note.hubs
            });
            continue;
        };
        let key = signed.record.key();
        if newest.get(&key).is_none_or(|known| known.signed.record.version < signed.record.version)
        {
            let rank = rank(&search.query, &search.order, &signed.record);
            newest.insert(key, Hit { signed, rank, seeds: note.seeds, hubs: note.hubs });
        }
    }
    let mut hits: Vec<_> = newest.into_values().collect();
    hits.sort_by(|a, b| a.rank.cmp(&b.rank));
    // A page that does not move on would be asked for without end.
    let stuck = next.is_some() && next <= search.after;
    coverage.silent.extend(stuck.then(|| hub.to_owned()));
    SearchPage { hits, next: next.filter(|_| !stuck), coverage, fields }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::{Network, version};
    use axep_core::object::Bundle;
    use axep_proto::messages::HitInfo;

    use super::*;

    #[test]
    fn a_hit_that_is_altered_or_does_not_match_is_dropped_and_its_hub_distrusted() {
        let studio = Network::new().member("studio", Role::Leaf);
        let (query, order) = ("title:tide".parse::<Query>().unwrap(), Order::Best);
        let hit = |signed: SignedRecord, hub: &str| {
            let (rank, hubs) = (rank(&query, &order, &signed.record), [hub.to_owned()].into());
            (HitInfo { rank, seeds: BTreeSet::new(), hubs, holding: None }, signed.sealed)
        };
        let mut altered = version(&studio, "tide", 9);
        altered.sealed.signature = version(&studio, "tide", 1).sealed.signature;
        let hits = Bundle(vec![
            hit(altered, "forger"),
            hit(version(&studio, "tide", 2), "honest"),
            hit(version(&studio, "tide", 1), "behind"),
            hit(version(&studio, "ebb", 1), "careless"),
        ]);
        let search = Search { query, order, after: None, limit: 9, patience: Duration::ZERO };
        let answer = SearchResponse { hits, ..SearchResponse::default() };
        let page =
            check_page(&Verifier::new(studio.trust().clone()), "buyer", &search, "entry", answer);
        assert_eq!(page.hits.iter().map(|hit| hit.signed.record.version).collect::<Vec<_>>(), [2]);
        assert_eq!(Vec::from_iter(page.coverage.silent), ["careless", "forger"]);
    }
}
