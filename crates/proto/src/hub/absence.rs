//! Remembers the hubs that the router has forgotten, so that no search passes for complete without them.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::holding::{Holdings, LeaseState, is_retractions_key, publisher_of};
use crate::routing::{MAX_HUBS, Router};

/// What is kept of a hub. It is stored, so its field names are part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownHub {
    /// Its name.
    pub name: String,
    /// The serial number of its certificate.
    serial: Bytes,
    /// The tags of the publishers whose records it held under a lease.
    publishers: BTreeSet<u32>,
}

/// Every other hub that this one has had a summary of.
#[derive(Default)]
pub struct KnownHubs(BTreeMap<String, KnownHub>);

fn leased_publishers(holdings: &Holdings) -> impl Iterator<Item = u32> {
    let logs = holdings.iter().filter(|(key, _)| !is_retractions_key(**key));
    let leased =
        logs.filter(|(_, held)| held.lease_state() == LeaseState::Leased && held.seq() > 0);
    leased.map(|(key, _)| publisher_of(*key))
}

impl FromIterator<KnownHub> for KnownHubs {
    fn from_iter<I: IntoIterator<Item = KnownHub>>(hubs: I) -> Self {
        Self(hubs.into_iter().map(|hub| (hub.name.clone(), hub)).collect())
    }
}

impl KnownHubs {
    /// Notes what the router knows now, and returns the entries that have changed.
    pub fn update(&mut self, router: &Router) -> Vec<KnownHub> {
        let mut changed = Vec::new();
        for (name, hub) in &router.map().hubs {
            let Some(summary) = hub.current_summary() else { continue };
            let publishers = leased_publishers(&summary.holdings).collect();
            let now = KnownHub {
                name: name.to_string(),
                serial: hub.advert.serial.clone().into(),
                publishers,
            };
            let known = self.0.get(&now.name);
            if known != Some(&now) && (known.is_some() || self.0.len() < MAX_HUBS) {
                self.0.insert(now.name.clone(), now.clone());
                changed.push(now);
            }
        }
        changed
    }

    /// The hubs that are gone and not revoked, and that had a publisher which no hub has now.
    pub fn absent(&self, router: &Router) -> BTreeSet<String> {
        let gone = self.0.values().filter(|hub| {
            !router.map().hubs.contains_key(&*hub.name) && !router.is_revoked(&hub.serial)
        });
        let gone = Vec::from_iter(gone);
        if gone.is_empty() {
            return BTreeSet::new();
        }
        let snapshot = router.snapshot();
        let holdings = snapshot.0.iter().filter_map(|hub| hub.holdings.as_deref());
        let present = BTreeSet::from_iter(holdings.flat_map(leased_publishers));
        let missed = gone.into_iter().filter(|hub| !hub.publishers.is_subset(&present));
        missed.map(|hub| hub.name.clone()).collect()
    }
}
