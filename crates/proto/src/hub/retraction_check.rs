//! Removes the hits that some other hub knows to be withdrawn, or restricted to other members.
//!
//! Hubs normally hold the same retractions of a publisher, and then there is nothing to do. They
//! differ for a moment after a change, and when a hub returns or was rolled back. The entry hub
//! then asks the hubs that differ about just the objects of the page.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use axep_core::object::{ObjectKey, SealedRecord, SignedRecord};

use crate::Name;
use crate::holding::{publisher_tag, retractions_key};
use crate::messages::{CatchUpRequest, LogBatch, SearchResponse};
use crate::retractions::RetractionDigest;
use crate::routing::HoldingsSnapshot;

/// How long to wait for a hub that seems to hold fewer retractions. It may just have died.
const LAGGING_HUB_TIMEOUT: Duration = Duration::from_secs(1);

/// A CATCH_UP request whose outcome goes to [`RetractionCheck::handle_response`].
pub struct RetractionQuery {
    /// The hub to ask.
    pub hub: Name,
    /// What to ask it.
    pub request: CatchUpRequest,
    /// How long to wait.
    pub timeout: Duration,
}

/// A merged page, while other hubs are being asked about it.
pub struct RetractionCheck {
    page: SearchResponse,
    requester: Name,
    /// The object and the precedence of each hit, unless it cannot be decoded.
    objects: Vec<Option<(ObjectKey, u64)>>,
    is_retracted: Vec<bool>,
    /// The hubs that have yet to respond, and whether each is known to hold more retractions.
    awaited: BTreeMap<Name, bool>,
}

impl RetractionCheck {
    /// Starts on a page for `requester`, and returns what has to be asked.
    pub fn new(
        mut page: SearchResponse,
        requester: Name,
        snapshot: &HoldingsSnapshot,
        timeout: Duration,
    ) -> (Self, Vec<RetractionQuery>) {
        let mut objects = Vec::new();
        let mut holders = HashMap::new();
        let mut questions = BTreeMap::<&Name, (Vec<ObjectKey>, bool)>::new();
        for (info, sealed) in &mut page.hits.0 {
            let applied = std::mem::take(&mut info.retractions);
            let object = sealed.header().ok().map(|header| (header.key(), header.precedence()));
            objects.push(object.clone());
            let Some((key, _)) = object else { continue };
            let holders = holders
                .entry(key.member.clone())
                .or_insert_with(|| holders_of(snapshot, &key.member));
            for Holder { hub, digest, is_current, is_reachable } in holders.iter() {
                let is_ahead = *digest > applied;
                if info.hubs.contains(&***hub) || *is_current && *digest == applied {
                    continue;
                }
                let coverage = &mut page.coverage;
                if *is_reachable && coverage.accounts_for(hub) {
                    let (keys, any_ahead) = questions.entry(hub).or_default();
                    keys.push(key.clone());
                    *any_ahead |= is_ahead;
                } else if is_ahead {
                    coverage.skipped.remove(&***hub);
                    coverage.silent.insert(hub.to_string());
                }
            }
        }
        let awaited = questions.iter().map(|(hub, (_, is_ahead))| ((*hub).clone(), *is_ahead));
        let awaited = awaited.collect();
        let queries = questions.into_iter().map(|(hub, (objects, is_ahead))| RetractionQuery {
            hub: hub.clone(),
            request: CatchUpRequest { objects, ..CatchUpRequest::default() },
            timeout: if is_ahead { timeout } else { timeout.min(LAGGING_HUB_TIMEOUT) },
        });
        let is_retracted = vec![false; objects.len()];
        (Self { page, requester, objects, is_retracted, awaited }, queries.collect())
    }

    /// Takes a hub's response, or `None` if there was none. A retraction counts only if `verify`
    /// accepts it.
    pub fn handle_response(
        &mut self,
        hub: &Name,
        response: Option<LogBatch>,
        verify: impl Fn(SealedRecord) -> Option<SignedRecord>,
    ) {
        let is_ahead = self.awaited.remove(hub).unwrap_or_default();
        if is_ahead && response.as_ref().is_none_or(|batch| batch.more) {
            let coverage = &mut self.page.coverage;
            coverage.answered.remove(&**hub);
            coverage.skipped.remove(&**hub);
            coverage.silent.insert(hub.to_string());
        }
        let records = response.into_iter().flat_map(|batch| batch.records.0);
        let retractions: HashMap<_, _> = records
            .take(self.objects.len())
            .filter_map(|(_, sealed)| {
                let header = sealed.header().ok()?;
                Some((header.key(), (header.precedence(), sealed)))
            })
            .collect();
        let hits = self.objects.iter().zip(&self.page.hits.0).zip(&mut self.is_retracted);
        for ((object, (_, hit)), is_retracted) in hits {
            let Some((key, precedence)) = object else { continue };
            let Some((theirs, sealed)) = retractions.get(key) else { continue };
            if *is_retracted || theirs < precedence || sealed.body == hit.body {
                continue;
            }
            // A publisher that has lost its data may have used one version number twice.
            *is_retracted =
                verify(sealed.clone()).is_some_and(|SignedRecord { record, .. }| {
                    theirs > precedence || !record.is_visible_to(&self.requester)
                });
        }
    }

    /// Whether every query has had its outcome.
    pub fn is_finished(&self) -> bool {
        self.awaited.is_empty()
    }

    /// The page without the retracted hits.
    pub fn finish(mut self) -> SearchResponse {
        let mut is_retracted = self.is_retracted.into_iter();
        self.page.hits.0.retain(|_| is_retracted.next() == Some(false));
        self.page
    }
}

/// A hub that has retractions of one publisher, or may have.
struct Holder<'a> {
    hub: &'a Name,
    digest: RetractionDigest,
    /// Whether `digest` is from its latest summary.
    is_current: bool,
    is_reachable: bool,
}

fn holders_of<'a>(snapshot: &'a HoldingsSnapshot, member: &str) -> Vec<Holder<'a>> {
    let key = retractions_key(publisher_tag(member));
    let holders = snapshot.0.iter().map(|hub| {
        let holding = hub.holdings.as_ref().and_then(|holdings| holdings.get(&key).copied());
        Holder {
            hub: &hub.hub,
            digest: RetractionDigest::from_holding(holding.unwrap_or_default()),
            is_current: hub.is_current,
            is_reachable: hub.is_reachable,
        }
    });
    holders.filter(|holder| !(holder.is_current && holder.digest.is_empty())).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use axep_certs::{Identity, Role};
    use axep_core::fixture::{TestNetwork, signed_version, signed_withdrawal};
    use axep_core::object::{Bundle, Verifier};
    use axep_core::query::Rank;

    use super::*;
    use crate::messages::{Coverage, HitInfo};
    use crate::routing::HubHoldings;

    /// Checks a page on which `north`, whose digest is 5, has returned two films of `studio`.
    fn check(
        studio: &Identity,
        south: u64,
        is_reachable: bool,
    ) -> (RetractionCheck, Vec<RetractionQuery>) {
        let hit = |title| {
            let hubs = ["north".to_owned()].into();
            let retractions = RetractionDigest(5);
            let info = HitInfo { hubs, retractions, ..HitInfo::new(Rank::best(1, 1)) };
            (info, signed_version(studio, title, 1).sealed)
        };
        let page = SearchResponse {
            hits: Bundle(vec![hit("tide"), hit("ebb")]),
            coverage: Coverage { skipped: ["south".to_owned()].into(), ..Coverage::default() },
            ..SearchResponse::default()
        };
        let key = retractions_key(publisher_tag("studio"));
        let holdings = Some(Arc::new([(key, RetractionDigest(south).to_holding())].into()));
        let south = HubHoldings { hub: "south".into(), holdings, is_current: true, is_reachable };
        RetractionCheck::new(page, "buyer".into(), &HoldingsSnapshot(vec![south]), Duration::MAX)
    }

    #[test]
    fn only_a_hub_that_differs_is_asked_and_only_a_genuine_retraction_counts() {
        let network = TestNetwork::new();
        let studio = network.member("studio", Role::Leaf);
        assert!(check(&studio, 5, true).1.is_empty());

        let (mut check, queries) = check(&studio, 4, true);
        assert_eq!(Vec::from_iter(queries.iter().map(|query| query.request.objects.len())), [2]);
        let forger = TestNetwork::new().member("studio", Role::Leaf);
        let records = [signed_withdrawal(&studio, "tide", 1), signed_withdrawal(&forger, "ebb", 1)];
        let records = Bundle(records.map(|signed| (0, signed.sealed)).into());
        let verifier = Verifier::new(studio.trust().clone());
        let batch = LogBatch { log: 0, after: 0, more: false, records };
        check.handle_response(&"south".into(), Some(batch), |sealed| verifier.verify(sealed).ok());
        let hits = check.finish().hits.0;
        assert_eq!(hits.len(), 1);
        assert_eq!(
            hits[0].1.header().unwrap().key(),
            signed_version(&studio, "ebb", 1).record.key()
        );
        assert!(hits[0].0.retractions.is_empty(), "the digest is not for the requester");
    }

    #[test]
    fn a_page_is_incomplete_only_without_the_answer_of_a_hub_that_knows_more() {
        let studio = TestNetwork::new().member("studio", Role::Leaf);
        for (south, is_reachable, is_silent) in
            [(6, true, true), (6, false, true), (4, true, false), (4, false, false)]
        {
            let (mut check, queries) = check(&studio, south, is_reachable);
            assert_eq!(queries.len(), usize::from(is_reachable));
            queries.iter().for_each(|query| check.handle_response(&query.hub, None, |_| None));
            assert!(check.is_finished());
            assert_eq!(check.finish().coverage.silent.contains("south"), is_silent);
        }
    }
}
