//! Merges the hubs' detailed responses to WHO into one list of members.

use std::collections::BTreeMap;

use axep_certs::Role;

use crate::messages::is_valid_member;
use crate::release::Release;
use crate::routing::MAX_HUBS;
use crate::survey::{LeaseInfo, MemberDetails};
use crate::topology::MAX_HUB_LINKS;

/// The most leaves and consumers in one response, which then still fits a payload.
pub const MAX_DETAILED_MEMBERS: usize = 20_000;
/// The most leases that are listed for one member.
const MAX_LEASES: usize = 4;

/// The responses so far.
#[derive(Default)]
pub struct WhoMerge {
    hubs: BTreeMap<String, MemberDetails>,
    others: BTreeMap<String, MemberDetails>,
}

impl WhoMerge {
    /// Adds what `hub` reports about itself and about its own links and leases.
    pub fn add(&mut self, hub: &str, answer: Vec<MemberDetails>) {
        for mut reported in
            answer.into_iter().filter(|reported| is_valid_member(&reported.name, &reported.address))
        {
            let stated = Release::stated(reported.release, reported.features);
            reported.release = stated.version;
            reported.features = stated.features;
            if reported.role == Role::Hub {
                reported.hubs.truncate(MAX_HUB_LINKS);
                reported.hubs.retain(|name| is_valid_member(name, ""));
                if reported.name == hub && self.hubs.len() < MAX_HUBS {
                    self.hubs
                        .insert(hub.to_owned(), MemberDetails { leases: Vec::new(), ..reported });
                }
            } else if self.others.len() < MAX_DETAILED_MEMBERS
                || self.others.contains_key(&reported.name)
            {
                let lease = reported.leases.pop();
                let first =
                    || MemberDetails { hubs: Vec::new(), leases: Vec::new(), ..reported.clone() };
                let known = self.others.entry(reported.name.clone()).or_insert_with(first);
                if let Some(lease) = lease
                    && known.leases.len() < MAX_LEASES
                {
                    known.leases.push(LeaseInfo { hub: hub.to_owned(), ..lease });
                }
                if !reported.address.is_empty() && known.hubs.len() < MAX_HUB_LINKS {
                    known.address = reported.address;
                    if reported.release.is_some() {
                        known.release = reported.release;
                        known.features = reported.features;
                    }
                    known.traffic = reported.traffic;
                    known.hubs.push(hub.to_owned());
                }
            }
        }
    }

    /// Returns all members. With `only_of`, only that member's leases and traffic are included.
    pub fn finish(self, only_of: Option<&str>) -> Vec<MemberDetails> {
        let mut all = Vec::from_iter(self.hubs.into_values().chain(self.others.into_values()));
        all.sort_by_key(|member| member.role);
        for member in &mut all {
            member.hubs.sort();
            member.leases.sort_by(|a, b| a.hub.cmp(&b.hub));
            if only_of.is_some_and(|requester| requester != member.name) {
                member.leases = Vec::new();
                member.traffic = None;
            }
        }
        all.retain(|member| !member.address.is_empty() || !member.leases.is_empty());
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tracker::Traffic;

    #[test]
    fn a_hub_speaks_for_its_own_links_only_and_a_leaf_learns_only_its_own_figures() {
        let reported = |name: &str, role, address: &str| MemberDetails {
            name: name.into(),
            role,
            address: address.into(),
            release: None,
            features: Vec::new(),
            hubs: vec!["east".into()],
            leases: vec![LeaseInfo { hub: "east".into(), objects: 3, expires_in_s: 9 }],
            traffic: Some(Traffic { uploaded: 1, downloaded: 2 }),
        };
        let survey = |requester| {
            let mut survey = WhoMerge::default();
            let leaves = [("away", ""), ("rival", "b:1"), ("studio", "c:1")];
            let leaves = leaves.map(|(name, address)| reported(name, Role::Leaf, address));
            survey.add("north", leaves.to_vec());
            survey.add(
                "north",
                ["north", "east"].map(|hub| reported(hub, Role::Hub, "a:1")).to_vec(),
            );
            survey.finish(requester)
        };
        let seen = |all: Vec<MemberDetails>| {
            let of = |it: MemberDetails| {
                let leases = Vec::from_iter(it.leases.into_iter().map(|lease| lease.hub));
                format!("{} {:?} {leases:?} {}", it.name, it.hubs, it.traffic.is_some())
            };
            Vec::from_iter(all.into_iter().map(of))
        };
        let studio = r#"studio ["north"] ["north"] true"#;
        let north = r#"north ["east"] [] true"#;
        let away = r#"away [] ["north"] true"#;
        assert_eq!(seen(survey(None)), [north, away, r#"rival ["north"] ["north"] true"#, studio]);
        let others = [r#"north ["east"] [] false"#, r#"rival ["north"] [] false"#, studio];
        assert_eq!(seen(survey(Some("studio"))), others);
    }
}
