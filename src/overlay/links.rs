//! The table of this node's links that are up.
//!
//! Only [`Topology`](super::topology::Topology) adds and removes links. Everybody may read the
//! table.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use axep_certs::Role;
use axep_core::tasks::lock;
use axep_net::link::{Link, Transport};
use axep_proto::Name;
use axep_proto::release::Release;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A link, as the operator sees it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Connection {
    /// The peer's certified name.
    pub name: String,
    /// The peer's certified role.
    pub role: Role,
    /// Where the peer listens.
    pub address: String,
    /// Whether this node dialled.
    pub outgoing: bool,
    /// For how long the link has been up.
    pub seconds: u64,
    /// The round trip as it was last measured.
    pub round_trip_ms: f64,
    /// What the link runs over.
    #[serde(default)]
    pub transport: Transport,
}

/// A link that both ends have agreed to keep.
pub struct ActiveLink {
    pub link: Arc<Link>,
    /// Where the peer listens.
    pub address: String,
    /// The public port of a hub that this node has dialled.
    pub public: Option<String>,
    /// Identifies the peer's current run, which tells a restart from a second link.
    pub instance: u64,
    /// What the peer runs.
    pub release: Release,
    /// Whether this node dialled.
    pub outgoing: bool,
    pub since: Instant,
}

impl ActiveLink {
    pub fn is_hub(&self) -> bool {
        self.link.member.role == Role::Hub
    }

    fn describe(&self) -> Connection {
        Connection {
            name: self.link.member.name.clone(),
            role: self.link.member.role,
            address: self.address.clone(),
            outgoing: self.outgoing,
            seconds: self.since.elapsed().as_secs(),
            round_trip_ms: self.link.round_trip().as_micros() as f64 / 1000.0,
            transport: self.link.transport(),
        }
    }
}

/// At most one link to each member. No other lock is taken while this one is held.
#[derive(Default)]
pub struct Links(Mutex<LinkTable>);

#[derive(Default)]
struct LinkTable {
    hubs: BTreeMap<Name, Arc<ActiveLink>>,
    /// Leaves and consumers.
    leaves: HashMap<Name, Arc<ActiveLink>>,
    /// The hub whose response was last used, which is asked first next time.
    preferred_hub: Option<Name>,
}

impl Links {
    /// Adds a link, in place of any other to the same member.
    pub fn insert(&self, member: Name, link: ActiveLink) {
        let mut table = lock(&self.0);
        if link.is_hub() {
            table.leaves.remove(&member);
            table.hubs.insert(member, Arc::new(link));
        } else {
            table.hubs.remove(&member);
            table.leaves.insert(member, Arc::new(link));
        }
    }

    pub fn remove(&self, member: &str) -> Option<Arc<ActiveLink>> {
        let mut table = lock(&self.0);
        table.hubs.remove(member).or_else(|| table.leaves.remove(member))
    }

    pub fn get(&self, member: &str) -> Option<Arc<ActiveLink>> {
        let table = lock(&self.0);
        table.hubs.get(member).or_else(|| table.leaves.get(member)).cloned()
    }

    pub fn link_to(&self, member: &str) -> Option<Arc<Link>> {
        self.get(member).map(|active| active.link.clone())
    }

    pub fn is_linked(&self, member: &str) -> bool {
        self.get(member).is_some()
    }

    /// The entry of `link`, unless it has ended or a newer link has replaced it.
    pub fn entry_of(&self, link: &Arc<Link>) -> Option<Arc<ActiveLink>> {
        self.get(&link.member.name).filter(|active| Arc::ptr_eq(&active.link, link))
    }

    /// The links to hubs, with the preferred one first.
    pub fn hubs(&self) -> Vec<Arc<ActiveLink>> {
        let table = lock(&self.0);
        let mut hubs: Vec<_> = table.hubs.values().cloned().collect();
        hubs.sort_by_key(|hub| Some(&*hub.link.member.name) != table.preferred_hub.as_deref());
        hubs
    }

    pub fn prefer(&self, hub: &str) {
        lock(&self.0).preferred_hub = Some(hub.into());
    }

    /// The links to leaves and consumers.
    pub fn leaves(&self) -> Vec<Arc<ActiveLink>> {
        lock(&self.0).leaves.values().cloned().collect()
    }

    pub fn leaf_count(&self) -> usize {
        lock(&self.0).leaves.len()
    }

    /// The public ports of the linked hubs, in the order of the hubs' names.
    pub fn public_ports(&self) -> Vec<String> {
        lock(&self.0).hubs.values().filter_map(|hub| hub.public.clone()).collect()
    }

    /// All links, sorted by role and name.
    pub fn connections(&self) -> Vec<Connection> {
        let mut all: Vec<_> =
            self.hubs().iter().chain(&self.leaves()).map(|active| active.describe()).collect();
        all.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
        all
    }
}
