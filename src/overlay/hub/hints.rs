//! Sends hints, which tell members that what they follow may have news.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::query::Query;
use axep_core::tasks::{blocking, lock};
use axep_proto::Name;
use axep_proto::holding::{Holdings, is_retractions_key, publisher_of, publisher_tag};
use axep_proto::messages::{Interests, MAX_WATCHED_PUBLISHERS, MAX_WATCHED_QUERIES};
use axep_proto::summary::{BloomFilter, Probe};

use super::Hub;
use super::restricted_hints::NewEntries;

/// How often the summaries are checked.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// One member's interests, ready to be tested.
pub struct CompiledInterests {
    publishers: Vec<(u32, String)>,
    queries: Vec<(Probe, String)>,
}

impl CompiledInterests {
    fn of(member: &str, Interests { publishers, queries }: Interests) -> Self {
        let publishers = publishers.into_iter().filter(|name| axep_certs::check_name(name).is_ok());
        let publishers = publishers.map(|name| (publisher_tag(&name), name));
        let probe =
            |text: String| Some((Probe::for_reader(&text.parse::<Query>().ok()?, member), text));
        Self {
            publishers: publishers.take(MAX_WATCHED_PUBLISHERS).collect(),
            queries: queries.into_iter().take(MAX_WATCHED_QUERIES).filter_map(probe).collect(),
        }
    }
}

/// The logs that have grown since the last check.
#[derive(Default)]
struct LogGrowth {
    publishers: HashSet<u32>,
    hubs: Vec<Name>,
    /// Growth that is restricted, and so counts for some members only.
    restricted: Vec<NewEntries>,
    /// Filters that were rebuilt meanwhile. The new one has no trace of what was withdrawn.
    replaced_filters: HashMap<Name, Arc<BloomFilter>>,
}

impl Hub {
    /// Replaces what `member` gets hints of.
    pub(super) async fn watch(&self, member: &Name, interests: Interests) {
        let name = member.clone();
        let watch = blocking(move || CompiledInterests::of(&name, interests)).await;
        lock(&self.watches).insert(member.clone(), Arc::new(watch));
    }

    pub(super) async fn watch_own(self: Arc<Self>) {
        let hints = &self.parts.hints;
        let mut interests = hints.interests.subscribe();
        let mut announced = Interests::default();
        loop {
            let now = interests.borrow_and_update().clone();
            self.watch(&self.parts.name, now.clone()).await;
            hints.deliver_added(&announced, &now);
            announced = now;
            let _ = interests.changed().await;
        }
    }

    pub(super) async fn send_hints(self: Arc<Self>) {
        let mut seen = HashMap::new();
        loop {
            let growth = self.growth(&mut seen);
            if !(growth.hubs.is_empty()
                && growth.restricted.is_empty()
                && growth.replaced_filters.is_empty())
            {
                let watches = lock(&self.watches).clone();
                watches.iter().for_each(|(member, watch)| self.hint(member, watch, &growth));
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }

    fn growth(&self, seen: &mut HashMap<Name, Arc<Holdings>>) -> LogGrowth {
        let (now, replaced_filters) =
            self.router.with(|router, _| (router.holdings(), router.replaced_filters()));
        let mut growth = LogGrowth { replaced_filters, ..LogGrowth::default() };
        let nothing = Arc::default();
        for (hub, holdings) in &now {
            let before = seen.get(hub).unwrap_or(&nothing);
            if Arc::ptr_eq(before, holdings) {
                continue;
            }
            let logs = holdings.iter().filter(|(key, _)| !is_retractions_key(**key));
            let grown = logs.filter_map(|(log, held)| {
                let first = before.get(log).map_or(0, |was| was.seq()) + 1;
                let entries =
                    || NewEntries { hub: hub.clone(), log: *log, entries: first..=held.seq() };
                (first <= held.seq()).then(entries)
            });
            let (restricted, unrestricted): (Vec<_>, Vec<_>) =
                grown.partition(|entries| self.is_restricted(entries));
            growth.restricted.extend(restricted);
            let mut publishers =
                unrestricted.iter().map(|entries| publisher_of(entries.log)).peekable();
            growth.hubs.extend(publishers.peek().map(|_| hub.clone()));
            growth.publishers.extend(publishers);
        }
        *seen = now;
        growth
    }

    fn hint(&self, member: &Name, watch: &CompiledInterests, growth: &LogGrowth) {
        let visible: Vec<_> = growth
            .restricted
            .iter()
            .filter(|entries| self.is_visible_to(entries, member))
            .collect();
        let may_match = |(probe, _): &&(Probe, String)| {
            self.router.with(|router, _| {
                let matches = |hub| router.may_match(hub, probe);
                growth.hubs.iter().chain(visible.iter().map(|entries| &entries.hub)).any(matches)
                    || growth
                        .replaced_filters
                        .iter()
                        .any(|(hub, old)| old.may_match(probe) && !matches(hub))
            })
        };
        let publishers = watch.publishers.iter().filter(|(tag, _)| {
            growth.publishers.contains(tag)
                || visible.iter().any(|entries| publisher_of(entries.log) == *tag)
        });
        let hint = Interests {
            publishers: publishers.map(|(_, name)| name.clone()).collect(),
            queries: watch.queries.iter().filter(may_match).map(|(_, text)| text.clone()).collect(),
        };
        if hint == Interests::default() {
            return;
        }
        if *member == self.parts.name {
            self.parts.hints.deliver(&hint);
        } else if let Some(link) = self.parts.links.link_to(member) {
            link.send(Frame::generic(rand::random(), Function::HINT, cbor::encode(&hint)));
        }
    }
}
