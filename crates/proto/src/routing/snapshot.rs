//! What all hubs held at one moment, for judging the responses to a search.
//!
//! It is taken before the search starts. A hub's response is then at least as recent as the
//! snapshot says, so the hub that is furthest ahead never has its own hits left out.

use std::sync::Arc;

use super::Router;
use crate::Name;
use crate::holding::{Holding, Holdings};

/// The holdings of every hub that counts as part of the network, including this one.
pub struct HoldingsSnapshot(pub(crate) Vec<HubHoldings>);

pub(crate) struct HubHoldings {
    pub hub: Name,
    /// Those of its last summary that is held here.
    pub holdings: Option<Arc<Holdings>>,
    /// Whether that summary is its latest.
    pub is_current: bool,
    pub is_reachable: bool,
}

impl HoldingsSnapshot {
    /// Whether the latest summary of a hub is known.
    pub fn is_current(&self, hub: &Name) -> bool {
        self.0.iter().any(|known| known.hub == *hub && known.is_current)
    }

    /// The reachable hub with the latest state of a log, if that is later than `held`.
    pub fn superseding(&self, log_key: u64, held: Holding) -> Option<Name> {
        let known = self.0.iter().filter(|hub| hub.is_reachable && hub.is_current);
        let states =
            known.filter_map(|hub| Some((*hub.holdings.as_ref()?.get(&log_key)?, &hub.hub)));
        states.max().filter(|(theirs, _)| *theirs > held).map(|(_, hub)| hub.clone())
    }
}

impl Router {
    /// What all hubs hold now.
    pub fn snapshot(&self) -> HoldingsSnapshot {
        let expected = self.map.hubs.iter().filter(|(name, _)| self.is_expected(name));
        let others = expected.map(|(name, hub)| HubHoldings {
            hub: name.clone(),
            holdings: hub.summary.held().map(|summary| summary.holdings.clone()),
            is_current: hub.current_summary().is_some(),
            is_reachable: hub.unreachable_since.is_none(),
        });
        let own = HubHoldings {
            hub: self.me.clone(),
            holdings: Some(self.own.summary().holdings.clone()),
            is_current: true,
            is_reachable: true,
        };
        HoldingsSnapshot(others.chain([own]).collect())
    }
}
