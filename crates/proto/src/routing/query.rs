//! This hub's own queries: which hubs get one, by which path, and when its result is complete.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::frame::{Frame, Function};
use bytes::Bytes;

use super::forward::{RoutedRequest, RoutedResponse};
use super::summary::Summary;
use super::{Router, RouterAction};
use crate::Name;
use crate::holding::{Holding, Holdings};
use crate::messages::Coverage;
use crate::summary::Probe;

/// A hub that has not responded after this long is asked again by another path, since a hub on the
/// path may have died without anyone noticing yet.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// How many hops longer a path may be if it avoids a suspect hub.
const SUSPECT_PENALTY: u32 = 64;

/// The hubs that a query goes to.
#[derive(Clone, Debug)]
pub enum Recipients {
    /// The hubs whose summary may match.
    Matching(Probe),
    /// Every hub.
    All,
    /// The hub of this name.
    One(Name),
}

/// A request that this hub sends to others on behalf of a member.
#[derive(Clone, Debug)]
pub struct RoutedQuery {
    /// One of the functions that are routed.
    pub function: Function,
    /// The member on whose behalf it is sent.
    pub requester: Name,
    /// The request's payload.
    pub body: Bytes,
    /// The hubs to send it to.
    pub recipients: Recipients,
    /// How long to wait for hubs that do not respond.
    pub timeout: Duration,
}

/// A query that is waiting for responses.
pub(super) struct PendingQuery {
    function: Function,
    requester: Name,
    body: Bytes,
    /// The ids under which it has been sent.
    messages: Vec<u64>,
    /// The hubs that have yet to respond, each with the path that its request took.
    waiting: BTreeMap<Name, Vec<Name>>,
    answered: BTreeSet<Name>,
    skipped: BTreeSet<Name>,
    /// Hubs that cannot be reached, or said that they cannot answer.
    failed: BTreeSet<Name>,
    /// In a search, the hubs whose summaries are of release 1c93347.
    outdated: BTreeSet<Name>,
    /// What the hubs held when the query started. It is filled only if one hub may stand in for
    /// another.
    holdings: HashMap<Name, Arc<Holdings>>,
    /// How often each hub has been on the path to one that did not respond.
    suspects: HashMap<Name, u32>,
    retry_at: Instant,
    deadline: Instant,
}

impl PendingQuery {
    /// Whether every log on `hub` is held at least as far by a hub that has been accounted for.
    fn is_covered(&self, hub: &Name) -> bool {
        let Some(held) = self.holdings.get(hub) else { return false };
        let accounted = self.answered.iter().chain(&self.skipped);
        let accounted: Vec<_> = accounted.filter_map(|hub| self.holdings.get(hub)).collect();
        held.iter().all(|(log, held)| {
            let others = accounted.iter().filter_map(|other| other.get(log).copied());
            others.chain([Holding::default()]).any(|other| other.covers(*held))
        })
    }

    /// Whether `hub` has entries that no hub of this release accounts for.
    fn is_only_holder(&self, hub: &Name) -> bool {
        let accounted = self.answered.iter().chain(&self.skipped);
        let current = accounted.filter(|hub| !self.outdated.contains(*hub));
        let current: Vec<_> = current.filter_map(|hub| self.holdings.get(hub)).collect();
        let mut held = self.holdings.get(hub).into_iter().flat_map(|all| all.iter());
        held.any(|(log, held)| {
            let others = current.iter().filter_map(|other| other.get(log).copied());
            held.seq() > 0 && !others.chain([Holding::default()]).any(|other| other.covers(*held))
        })
    }

    fn coverage(&self) -> Coverage {
        let outdated = self.outdated.iter().filter(|hub| self.is_only_holder(hub));
        let unanswered = self.waiting.keys().chain(&self.failed);
        Coverage {
            answered: self.answered.iter().map(Name::to_string).collect(),
            skipped: self.skipped.iter().map(Name::to_string).collect(),
            silent: unanswered.filter(|hub| !self.is_covered(hub)).map(Name::to_string).collect(),
            outdated: outdated.map(Name::to_string).collect(),
            absent: BTreeSet::new(),
        }
    }
}

impl Router {
    /// Starts a query and returns its id. Each response comes out as [`RouterAction::Response`],
    /// followed by one [`RouterAction::Finished`].
    pub fn query(&mut self, now: Instant, query: RoutedQuery) -> u64 {
        let RoutedQuery { function, requester, body, recipients, timeout } = query;
        self.update_routes(now);
        let mut query = PendingQuery {
            function,
            requester,
            body,
            messages: Vec::new(),
            waiting: BTreeMap::new(),
            answered: BTreeSet::new(),
            skipped: BTreeSet::new(),
            failed: BTreeSet::new(),
            outdated: BTreeSet::new(),
            holdings: HashMap::new(),
            suspects: HashMap::new(),
            retry_at: now + RETRY_INTERVAL,
            deadline: now + timeout,
        };
        let others = self
            .map
            .hubs
            .iter()
            .filter(|(name, hub)| hub.unreachable_since.is_none() || self.is_expected(name));
        let others = others.map(|(name, hub)| {
            // An unreachable hub may have accepted any record since, unless it has shut down
            // cleanly.
            (name, hub.current_summary(), hub.unreachable_since.is_none() || hub.advert.stopped)
        });
        let own = (&self.me, Some(self.own.summary()), true);
        let mut targets = Vec::new();
        let is_current = (function == Function::AX_QUERY).then(Probe::is_current);
        for (name, summary, is_up_to_date) in others.chain([own]) {
            match &recipients {
                Recipients::Matching(probe) => {
                    query.holdings.extend(summary.map(|s| (name.clone(), s.holdings.clone())));
                    if summary
                        .zip(is_current.as_ref())
                        .is_some_and(|(it, probe)| !it.may_match(probe))
                    {
                        query.outdated.insert(name.clone());
                    }
                    let rules_out = |summary: &Summary| !summary.may_match(probe);
                    if is_up_to_date && summary.is_some_and(rules_out) {
                        query.skipped.insert(name.clone());
                        continue;
                    }
                }
                Recipients::One(hub) if hub != name => continue,
                Recipients::One(_) | Recipients::All => {}
            }
            targets.push(name.clone());
        }
        let id = self.new_id();
        tracing::debug!(
            query_id = id,
            ?function,
            member = %query.requester,
            hubs = targets.len(),
            skipped = query.skipped.len(),
            "query started"
        );
        self.queries.insert(id, query);
        self.dispatch(id, targets);
        id
    }

    /// Sends the query to `targets` down one tree, so that no link carries it twice.
    fn dispatch(&mut self, id: u64, targets: Vec<Name>) {
        let message = self.new_id();
        let Some(query) = self.queries.get_mut(&id) else { return };
        let penalty =
            |hub: &Name| query.suspects.get(hub).map_or(0, |times| times * SUSPECT_PENALTY);
        let detour = (!query.suspects.is_empty()).then(|| self.map.shortest_paths(penalty, None));
        let tree = detour.as_ref().unwrap_or(self.map.tree());
        let mut routes = Vec::new();
        for target in targets {
            let path = if target == self.me { Some(Vec::new()) } else { tree.path(&target) };
            if let Some(path) = path {
                routes.push(path.clone());
                query.waiting.insert(target, path);
            } else {
                query.waiting.remove(&target);
                query.failed.insert(target);
            }
        }
        query.messages.push(message);
        self.query_by_message.insert(message, id);
        let function = query.function;
        let request = RoutedRequest {
            query_id: id,
            routes,
            requester: query.requester.clone(),
            body: query.body.clone(),
        };
        self.forward_request(message, function, request);
        self.finish_if(id, |query| query.waiting.is_empty());
    }

    /// Takes a hub's response to the message `request_id`, which this hub sent.
    pub(super) fn handle_own_response(
        &mut self,
        request_id: u64,
        RoutedResponse { hub, body }: RoutedResponse,
    ) {
        let Some(id) = self.query_by_message.get(&request_id).copied() else { return };
        let Some(query) = self.queries.get_mut(&id) else { return };
        let Some(path) = query.waiting.remove(&hub) else { return };
        for relay in path {
            query.suspects.insert(relay, 0);
        }
        match body {
            Some(body) => {
                query.answered.insert(hub.clone());
                self.actions.push_back(RouterAction::Response { query_id: id, hub, body });
            }
            None => {
                tracing::debug!(query_id = id, member = %hub, "a hub could not serve the query");
                query.failed.insert(hub);
            }
        }
        self.finish_if(id, |query| query.waiting.is_empty());
    }

    /// Whether `response` belongs to one of this hub's own queries.
    pub(super) fn is_awaited(&self, response: &Frame) -> bool {
        self.query_by_message.contains_key(&response.request_id)
    }

    fn finish_if(&mut self, id: u64, done: impl Fn(&PendingQuery) -> bool) {
        if self.queries.get(&id).is_some_and(done)
            && let Some(query) = self.queries.remove(&id)
        {
            for message in &query.messages {
                self.query_by_message.remove(message);
            }
            let coverage = query.coverage();
            tracing::debug!(
                query_id = id,
                answered = coverage.answered.len(),
                silent = ?coverage.silent,
                "query finished"
            );
            self.actions.push_back(RouterAction::Finished { query_id: id, coverage });
        }
    }

    /// Resends, by another path, every request whose path has lost a link.
    pub(super) fn reroute(&mut self) {
        for id in self.queries.keys().copied().collect::<Vec<_>>() {
            let waiting = self.queries[&id].waiting.iter();
            let cut = waiting.filter(|(_, path)| !path.is_empty() && !self.map.is_intact(path));
            let cut: Vec<_> = cut.map(|(hub, _)| hub.clone()).collect();
            if !cut.is_empty() {
                tracing::debug!(
                    query_id = id,
                    hubs = ?cut,
                    reason = "a link on the path is down",
                    "query rerouted"
                );
                self.dispatch(id, cut);
            }
        }
    }

    /// Ends the queries that have timed out, and resends those that a hub on the path may have
    /// lost.
    pub(super) fn retry_queries(&mut self, now: Instant) {
        let due =
            self.queries.iter().filter(|(_, query)| now >= query.retry_at.min(query.deadline));
        for id in due.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.finish_if(id, |query| {
                now >= query.deadline || query.waiting.keys().all(|hub| query.is_covered(hub))
            });
            let Some(query) = self.queries.get_mut(&id) else { continue };
            query.retry_at = now + RETRY_INTERVAL * (query.messages.len() as u32).div_ceil(4);
            let relayed = query.waiting.iter().filter(|(_, path)| path.len() > 1);
            let relays = relayed.clone().flat_map(|(_, path)| &path[..path.len() - 1]);
            for relay in relays.collect::<BTreeSet<_>>() {
                // A hub that has forwarded a response is at 0, and stays there.
                query
                    .suspects
                    .entry(relay.clone())
                    .and_modify(|n| *n += u32::from(*n > 0))
                    .or_insert(1);
            }
            let targets: Vec<_> = relayed.map(|(hub, _)| hub.clone()).collect();
            tracing::debug!(
                query_id = id,
                waiting = query.waiting.len(),
                resent = targets.len(),
                "query is overdue"
            );
            self.dispatch(id, targets);
        }
    }
}
