//! The hub mesh as the adverts describe it, and the paths through it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};
use std::time::{Duration, Instant};

use axep_certs::Certificate;
use bytes::Bytes;

use super::advert::Advert;
use super::replica::SummaryReplica;
use super::summary::Summary;
use super::unsigned::UnsignedClaim;
use crate::Name;
use crate::holding::Holding;
use crate::topology::MeshView;

/// The most hubs in a map, which is ten times the largest network that axep is designed for.
pub const MAX_HUBS: usize = 4096;

/// Another hub.
pub struct RemoteHub {
    /// Its last advert, without the delta.
    pub advert: Advert,
    pub summary: SummaryReplica,
    /// The neighbour that passed that advert on, and is the likeliest to have the summary.
    pub via: Option<Name>,
    /// The neighbour that last gave a summary which this hub has not signed.
    pub(super) bad_source: Option<Name>,
    /// Since when there has been no path to it.
    pub unreachable_since: Option<Instant>,
    /// Whether that time comes from another hub's `lost_ms`.
    is_reported_lost: bool,
    pub(super) last_signed: Option<LastSigned>,
    /// An unsigned advert that claims to be later than the signed one in `advert`.
    pub(super) claim: Option<Box<UnsignedClaim>>,
}

/// The last signed advert of a hub. It is remembered when the hub stops signing, to detect replays.
pub(super) struct LastSigned {
    pub seq: u64,
    pub signer: Certificate,
    /// The bytes to pass on, unless an unsigned advert has replaced them.
    pub payload: Option<Bytes>,
}

impl RemoteHub {
    /// The summary by which the hub may be skipped or stood in for, if there is one.
    pub fn current_summary(&self) -> Option<&Summary> {
        self.summary.current().filter(|_| self.claim.is_none())
    }

    /// The bytes of its advert, if that is signed.
    pub(super) fn signed_payload(&self) -> Option<&Bytes> {
        self.last_signed.as_ref()?.payload.as_ref()
    }

    /// Takes one more report of how long the hub has been unreachable. The shortest counts, so that
    /// no hub can have another forgotten early.
    pub(super) fn handle_loss_report(&mut self, now: Instant, unreachable_for: Duration) {
        if self.is_reported_lost {
            self.unreachable_since = self.unreachable_since.max(now.checked_sub(unreachable_for));
        }
    }
}

/// For each reachable hub, the hub before it on the path there.
#[derive(Default)]
pub struct RouteTree(HashMap<Name, Option<Name>>);

impl RouteTree {
    /// The hubs from a neighbour to `target`, both included.
    pub fn path(&self, target: &Name) -> Option<Vec<Name>> {
        let mut path = vec![target.clone()];
        while let Some(before) = self.0.get(path.last()?)? {
            path.push(before.clone());
        }
        path.reverse();
        Some(path)
    }
}

/// Every hub that this one knows of.
pub struct HubMap {
    me: Name,
    /// The hubs that this one is linked to.
    pub neighbours: BTreeSet<Name>,
    /// All other hubs, whether or not they are reachable.
    pub hubs: BTreeMap<Name, RemoteHub>,
    /// The shortest paths, as of the last [`HubMap::update_routes`].
    tree: RouteTree,
    /// Whether a link has come or gone since then.
    pub(super) changed: bool,
    /// Whether any hub was unreachable then.
    has_unreachable: bool,
}

impl HubMap {
    /// The map of a hub that knows no other.
    pub(super) fn new(me: Name) -> Self {
        Self {
            me,
            neighbours: BTreeSet::new(),
            hubs: BTreeMap::new(),
            tree: RouteTree::default(),
            changed: false,
            has_unreachable: false,
        }
    }

    /// The entry of a hub, which is created without an advert if necessary. There is none for this
    /// hub itself, or when the map is full.
    pub(super) fn entry(
        &mut self,
        now: Instant,
        name: &Name,
        unreachable_for: Duration,
    ) -> Option<&mut RemoteHub> {
        if !self.hubs.contains_key(name) && *name != self.me && self.hubs.len() < MAX_HUBS {
            let advert = Advert { hub: name.clone(), ..Advert::default() };
            let unreachable_since = Some(now.checked_sub(unreachable_for).unwrap_or(now));
            self.hubs.insert(
                name.clone(),
                RemoteHub {
                    advert,
                    summary: SummaryReplica::new(now),
                    via: None,
                    bad_source: None,
                    unreachable_since,
                    is_reported_lost: !unreachable_for.is_zero(),
                    last_signed: None,
                    claim: None,
                },
            );
            self.changed = true;
        }
        self.hubs.get_mut(name)
    }

    /// Recomputes the paths if a link has changed, and returns whether one had.
    pub(super) fn update_routes(&mut self, now: Instant) -> bool {
        if !self.changed {
            return false;
        }
        self.tree = self.shortest_paths(|_| 0, None);
        let unknown = self.tree.0.keys().filter(|name| !self.hubs.contains_key(*name));
        for name in unknown.cloned().collect::<Vec<_>>() {
            self.entry(now, &name, Duration::ZERO);
        }
        for (name, hub) in &mut self.hubs {
            hub.unreachable_since = if self.tree.0.contains_key(name) {
                None
            } else {
                hub.unreachable_since.or(Some(now))
            };
            hub.is_reported_lost &= hub.unreachable_since.is_some();
        }
        self.has_unreachable = self.hubs.values().any(|hub| hub.unreachable_since.is_some());
        self.changed = false;
        true
    }

    /// Forgets the hubs that have been unreachable for `timeout`. The routes have to be up to date.
    pub(super) fn forget_unreachable(&mut self, now: Instant, timeout: Duration) {
        if self.has_unreachable {
            self.hubs
                .retain(|_, hub| hub.unreachable_since.is_none_or(|since| now < since + timeout));
        }
    }

    /// The shortest paths to all hubs.
    pub fn tree(&self) -> &RouteTree {
        &self.tree
    }

    /// The cheapest paths to all hubs. Passing through a hub costs its `penalty` on top of the hop,
    /// and the direct link to `except` is not used.
    ///
    /// A link counts if its nearer end advertises it. That hub is reachable, so its advert is
    /// current.
    pub(super) fn shortest_paths(
        &self,
        penalty: impl Fn(&Name) -> u32,
        except: Option<&Name>,
    ) -> RouteTree {
        let mut tree = HashMap::with_capacity(self.hubs.len());
        let first = self.neighbours.iter().filter(|hub| Some(*hub) != except);
        let mut frontier: BinaryHeap<_> = first.map(|hub| Reverse((1, hub, None))).collect();
        while let Some(Reverse((cost, hub, before))) = frontier.pop() {
            if tree.contains_key(hub) {
                continue;
            }
            tree.insert(hub.clone(), Option::<&Name>::cloned(before));
            let onward = self.links_of(hub).iter();
            let onward = onward.filter(|next| **next != self.me && !tree.contains_key(*next));
            frontier.extend(onward.map(|next| Reverse((cost + 1 + penalty(hub), next, Some(hub)))));
        }
        RouteTree(tree)
    }

    fn links_of(&self, hub: &str) -> &[Name] {
        self.hubs.get(hub).map_or(&[], |hub| &hub.advert.links)
    }

    /// Whether every link along `path` is still there.
    pub(super) fn is_intact(&self, path: &[Name]) -> bool {
        path.first().is_some_and(|first| self.neighbours.contains(first))
            && path.windows(2).all(|hop| self.links_of(&hop[0]).contains(&hop[1]))
    }

    /// How many hubs can be reached, and how many of those have a current summary here.
    pub fn size(&self) -> (usize, usize) {
        let reachable = self.hubs.values().filter(|hub| hub.unreachable_since.is_none());
        (reachable.clone().count(), reachable.filter(|hub| hub.current_summary().is_some()).count())
    }

    /// The reachable hub that holds the latest state of a log, if that is later than `ours`.
    pub(super) fn ahead(&self, log_key: u64, ours: Holding) -> Option<(Name, Holding)> {
        let reachable = self.hubs.iter().filter(|(_, hub)| hub.unreachable_since.is_none());
        let held = reachable.filter_map(|(name, hub)| {
            Some((*hub.summary.current()?.holdings.get(&log_key)?, name))
        });
        held.max().filter(|(theirs, _)| *theirs > ours).map(|(theirs, name)| (name.clone(), theirs))
    }
}

impl MeshView for HubMap {
    fn is_reachable(&self, hub: &str) -> bool {
        self.tree.0.contains_key(hub)
    }

    fn degree(&self, hub: &str) -> usize {
        self.links_of(hub).len()
    }

    fn has_alternate_path(&self, neighbour: &Name) -> bool {
        self.shortest_paths(|_| 0, Some(neighbour)).0.contains_key(neighbour)
    }
}
