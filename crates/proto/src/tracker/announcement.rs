//! The messages of the members' tracker.

use std::collections::BTreeMap;

use axep_core::object::{AllowedReaders, InfoHash};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A change in the swarms that a member is in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Announcement {
    /// The swarms that it now seeds.
    pub seeding: Vec<InfoHash>,
    /// The swarms that it is now downloading.
    pub fetching: Vec<InfoHash>,
    /// The swarms that it has left.
    pub left: Vec<InfoHash>,
    /// The swarms that only some members may see it in. An older hub ignores this field, and so
    /// does not list it there.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub restricted: Vec<RestrictedSwarms>,
    /// Its totals, if they have changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Traffic>,
}

/// The bytes of content that a member reports to have transferred since its node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Traffic {
    /// Bytes sent.
    pub uploaded: u64,
    /// Bytes received.
    pub downloaded: u64,
}

/// Swarms in which only the same few readers may see a member.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RestrictedSwarms {
    /// The readers.
    pub to: AllowedReaders,
    /// The swarms that the member now seeds.
    pub seeding: Vec<InfoHash>,
    /// The swarms that the member is now downloading.
    pub fetching: Vec<InfoHash>,
}

/// How a member takes part in a swarm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Participation {
    /// Whether it has the whole content.
    pub is_seed: bool,
    /// The members that may know of it. `None` stands for all.
    pub readers: Option<AllowedReaders>,
}

impl Participation {
    /// Whether the member `to` may know of it. `None` stands for the hub itself, which may.
    pub fn is_visible_to(&self, to: Option<&str>) -> bool {
        self.readers.as_ref().zip(to).is_none_or(|(readers, member)| readers.contains(member))
    }
}

/// A swarm, with the participation that was last announced and the current one.
type SwarmChange<'a> = (InfoHash, Option<Participation>, Option<&'a Participation>);

impl Announcement {
    /// Describes the changes, and skips the swarms in which nothing has changed.
    pub(crate) fn of<'a>(changes: impl Iterator<Item = SwarmChange<'a>>) -> Self {
        let mut announcement = Self::default();
        let mut restricted = BTreeMap::<_, RestrictedSwarms>::new();
        for (hash, before, now) in changes.filter(|(_, before, now)| before.as_ref() != *now) {
            let Some(presence) = now else {
                announcement.left.push(hash);
                continue;
            };
            let (seeding, fetching) = match &presence.readers {
                None => (&mut announcement.seeding, &mut announcement.fetching),
                Some(to) => {
                    // An older hub ignores `restricted`, and has to drop the public entry.
                    if before.is_some_and(|before| before.readers.is_none()) {
                        announcement.left.push(hash);
                    }
                    let new = || RestrictedSwarms { to: to.clone(), ..RestrictedSwarms::default() };
                    let group = restricted.entry(to).or_insert_with(new);
                    (&mut group.seeding, &mut group.fetching)
                }
            };
            if presence.is_seed { seeding } else { fetching }.push(hash);
        }
        Self { restricted: restricted.into_values().collect(), ..announcement }
    }

    /// The swarms that the member is in from now on.
    pub fn entered(&self) -> impl Iterator<Item = (&InfoHash, Participation)> {
        let groups = self.restricted.iter().map(|g| (&g.seeding, &g.fetching, Some(&g.to)));
        [(&self.seeding, &self.fetching, None)].into_iter().chain(groups).flat_map(
            |(seeding, fetching, to)| {
                let with = move |is_seed| {
                    move |hash| (hash, Participation { is_seed, readers: to.cloned() })
                };
                seeding.iter().map(with(true)).chain(fetching.iter().map(with(false)))
            },
        )
    }
}

/// A member of a swarm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwarmPeer {
    /// Its certified name.
    pub name: String,
    /// Where it listens.
    pub address: String,
    /// Whether it has the whole content.
    pub seed: bool,
    /// The hubs through which it can be called, by name, with their addresses.
    #[serde(default)]
    pub hubs: BTreeMap<String, String>,
}

/// The most hubs that are named for one member of a swarm.
pub const MAX_HUBS_OF_PEER: usize = 3;

impl SwarmPeer {
    /// Adds the hubs that another answer has named for the same member.
    pub fn add_hubs(&mut self, hubs: BTreeMap<String, String>) {
        let room = MAX_HUBS_OF_PEER.saturating_sub(self.hubs.len());
        self.hubs.extend(hubs.into_iter().take(room));
    }
}
