//! Asking many hubs one question: whom to ask, by which way, and when the answer is complete.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::frame::{Frame, Function};
use bytes::Bytes;

use super::holding::{Holding, Holdings};
use super::relay::{Answer, Question};
use super::summary::Summary;
use super::{Action, Router};
use crate::Name;
use crate::messages::Coverage;
use crate::summary::Probe;

/// A hub that has not answered after this long is asked again by another way, since a relay may
/// have died without anyone noticing yet.
const RETRY: Duration = Duration::from_secs(1);

/// In hops: how much longer a way may be if it avoids a relay under suspicion.
const SUSPICION: u32 = 64;

/// Whom to ask.
#[derive(Clone, Debug)]
pub enum Audience {
    /// The hubs whose summary may match.
    Matching(Probe),
    /// Every hub.
    All,
    /// This hub.
    One(Name),
}

/// A question that is waiting for answers.
pub(super) struct Ask {
    function: Function,
    asker: Name,
    body: Bytes,
    /// The ids under which it has been sent.
    messages: Vec<u64>,
    /// The hubs yet to answer, each with the way that its question took.
    waiting: BTreeMap<Name, Vec<Name>>,
    answered: BTreeSet<Name>,
    skipped: BTreeSet<Name>,
    /// Hubs that cannot be reached, or said that they cannot answer.
    failed: BTreeSet<Name>,
    /// What the hubs held when the question was asked, if one may stand in for another.
    holdings: HashMap<Name, Arc<Holdings>>,
    /// How often each relay has been on the way to a hub that did not answer.
    suspects: HashMap<Name, u32>,
    retry_at: Instant,
    deadline: Instant,
}

impl Ask {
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

    fn coverage(&self) -> Coverage {
        let unanswered = self.waiting.keys().chain(&self.failed);
        Coverage {
            answered: self.answered.iter().map(Name::to_string).collect(),
            skipped: self.skipped.iter().map(Name::to_string).collect(),
            silent: unanswered.filter(|hub| !self.is_covered(hub)).map(Name::to_string).collect(),
        }
    }
}

impl Router {
    /// Puts a question to hubs on behalf of `asker`. Each answer comes out as
    /// [`Action::Answered`] under the number returned, and then one [`Action::Finished`].
    pub fn ask(
        &mut self,
        now: Instant,
        (function, asker, body): (Function, Name, Bytes),
        audience: &Audience,
        patience: Duration,
    ) -> u64 {
        self.resurvey(now);
        let mut ask = Ask {
            function,
            asker,
            body,
            messages: Vec::new(),
            waiting: BTreeMap::new(),
            answered: BTreeSet::new(),
            skipped: BTreeSet::new(),
            failed: BTreeSet::new(),
            holdings: HashMap::new(),
            suspects: HashMap::new(),
            retry_at: now + RETRY,
            deadline: now + patience,
        };
        let others =
            self.map.hubs.iter().filter(|(name, hub)| hub.lost.is_none() || self.counts_on(name));
        let others = others.map(|(name, hub)| {
            // A hub that is cut off may have taken in anything since, unless it has shut down.
            (name, hub.summary.current(), hub.lost.is_none() || hub.advert.stopped)
        });
        let own = (&self.me, Some(self.own.synopsis()), true);
        let mut targets = Vec::new();
        for (name, summary, in_touch) in others.chain([own]) {
            match audience {
                Audience::Matching(probe) => {
                    ask.holdings.extend(summary.map(|s| (name.clone(), s.holdings.clone())));
                    let rules_out = |summary: &Summary| !summary.filter.may_match(probe);
                    if in_touch && summary.is_some_and(rules_out) {
                        ask.skipped.insert(name.clone());
                        continue;
                    }
                }
                Audience::One(hub) if hub != name => continue,
                Audience::One(_) | Audience::All => {}
            }
            targets.push(name.clone());
        }
        let id = self.new_id();
        self.asks.insert(id, ask);
        self.dispatch(id, targets);
        id
    }

    /// Sends the question to `targets` down one tree, so that no link carries it twice.
    fn dispatch(&mut self, id: u64, targets: Vec<Name>) {
        let message = self.new_id();
        let Some(ask) = self.asks.get_mut(&id) else { return };
        let toll = |hub: &Name| ask.suspects.get(hub).map_or(0, |times| times * SUSPICION);
        let detour = (!ask.suspects.is_empty()).then(|| self.map.explore(toll, None));
        let tree = detour.as_ref().unwrap_or(self.map.tree());
        let mut routes = Vec::new();
        for target in targets {
            if let Some(path) = if target == self.me { Some(vec![]) } else { tree.path(&target) } {
                routes.push(path.clone());
                ask.waiting.insert(target, path);
            } else {
                ask.waiting.remove(&target);
                ask.failed.insert(target);
            }
        }
        ask.messages.push(message);
        self.asked_as.insert(message, id);
        let function = ask.function;
        let question =
            Question { ask: id, routes, asker: ask.asker.clone(), body: ask.body.clone() };
        self.distribute(message, function, question);
        self.finish_if(id, |ask| ask.waiting.is_empty());
    }

    /// Takes a hub's answer to the message `request_id`, which this hub sent.
    pub(super) fn on_answer(&mut self, request_id: u64, Answer { hub, body }: Answer) {
        let Some(id) = self.asked_as.get(&request_id).copied() else { return };
        let Some(ask) = self.asks.get_mut(&id) else { return };
        let Some(path) = ask.waiting.remove(&hub) else { return };
        for relay in path {
            ask.suspects.insert(relay, 0);
        }
        match body {
            Some(body) => {
                ask.answered.insert(hub.clone());
                self.actions.push_back(Action::Answered { ask: id, hub, body });
            }
            None => drop(ask.failed.insert(hub)),
        }
        self.finish_if(id, |ask| ask.waiting.is_empty());
    }

    /// Whether `response` answers a question of this hub's own.
    pub(super) fn is_awaited(&self, response: &Frame) -> bool {
        self.asked_as.contains_key(&response.request_id)
    }

    fn finish_if(&mut self, id: u64, done: impl Fn(&Ask) -> bool) {
        if self.asks.get(&id).is_some_and(done)
            && let Some(ask) = self.asks.remove(&id)
        {
            for message in &ask.messages {
                self.asked_as.remove(message);
            }
            self.actions.push_back(Action::Finished { ask: id, coverage: ask.coverage() });
        }
    }

    /// Sends again, by another way, every question whose way has lost a link.
    pub(super) fn reroute(&mut self) {
        for id in self.asks.keys().copied().collect::<Vec<_>>() {
            let waiting = self.asks[&id].waiting.iter();
            let cut = waiting.filter(|(_, path)| !path.is_empty() && !self.map.is_open(path));
            let cut: Vec<_> = cut.map(|(hub, _)| hub.clone()).collect();
            if !cut.is_empty() {
                self.dispatch(id, cut);
            }
        }
    }

    /// Ends the questions whose time is up, and repeats those that a relay may have swallowed.
    pub(super) fn chase(&mut self, now: Instant) {
        let due = self.asks.iter().filter(|(_, ask)| now >= ask.retry_at.min(ask.deadline));
        for id in due.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.finish_if(id, |ask| {
                now >= ask.deadline || ask.waiting.keys().all(|hub| ask.is_covered(hub))
            });
            let Some(ask) = self.asks.get_mut(&id) else { continue };
            ask.retry_at = now + RETRY * (ask.messages.len() as u32).div_ceil(4);
            let relayed = ask.waiting.iter().filter(|(_, path)| path.len() > 1);
            let relays = relayed.clone().flat_map(|(_, path)| &path[..path.len() - 1]);
            for relay in relays.collect::<BTreeSet<_>>() {
                // One that has passed an answer on stands at 0, and stays there.
                ask.suspects
                    .entry(relay.clone())
                    .and_modify(|n| *n += u32::from(*n > 0))
                    .or_insert(1);
            }
            let targets = relayed.map(|(hub, _)| hub.clone()).collect();
            self.dispatch(id, targets);
        }
    }
}
