//! What a hub reports about itself and its leaves in WHO.

use std::collections::BTreeMap;
use std::time::Instant;

use axep_certs::Role;
use axep_core::tasks::lock;
use axep_net::link::dialable;
use axep_proto::hub::MAX_DETAILED_MEMBERS;
use axep_proto::messages::Participant;
use axep_proto::release::Release;
use axep_proto::survey::{LeaseInfo, MemberDetails};

use super::Hub;

impl Hub {
    /// This hub, and its leaves and consumers.
    pub(super) fn linked_members(&self) -> Vec<Participant> {
        let address = dialable(&self.parts.topology.address());
        let own = Participant::new(self.parts.name.to_string(), Role::Hub, address);
        let mut members = vec![own.running(Release::current())];
        for leaf in self.parts.links.leaves() {
            let member = &leaf.link.member;
            let listed = Participant::new(member.name.clone(), member.role, leaf.address.clone());
            members.push(listed.running(leaf.release.clone()));
        }
        members
    }

    pub(super) fn member_details(&self) -> Vec<MemberDetails> {
        let now = Instant::now();
        let without_details =
            |Participant { name, role, address, release, features, .. }| MemberDetails {
                name,
                role,
                address,
                release,
                features,
                hubs: Vec::new(),
                leases: Vec::new(),
                traffic: None,
            };
        let mut all = BTreeMap::new();
        for member in
            self.linked_members().into_iter().take(MAX_DETAILED_MEMBERS).map(without_details)
        {
            let (hubs, traffic) = match member.role {
                Role::Hub => {
                    let hubs =
                        self.parts.links.hubs().into_iter().map(|hub| hub.link.member.name.clone());
                    (hubs.collect(), *self.parts.traffic.borrow())
                }
                _ => (Vec::new(), lock(&self.tracker).traffic(&member.name)),
            };
            all.insert(
                member.name.clone(),
                MemberDetails { hubs, traffic: Some(traffic), ..member },
            );
        }
        let leases =
            Vec::from_iter(lock(&self.leases).iter().map(|(name, lease)| (name.clone(), *lease)));
        let running =
            leases.iter().filter(|(name, lease)| lease.id.is_some() && !self.is_hub(name));
        for (name, lease) in running.take(MAX_DETAILED_MEMBERS) {
            let role = Role::Leaf;
            let address = String::new();
            let offline = || without_details(Participant::new(name.to_string(), role, address));
            all.entry(name.to_string()).or_insert_with(offline).leases.push(LeaseInfo {
                hub: self.parts.name.to_string(),
                objects: lease.log.live,
                expires_in_s: lease.remaining(now).as_secs(),
            });
        }
        all.into_values().collect()
    }
}
