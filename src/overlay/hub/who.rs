//! What a hub says of itself and its leaves when WHO asks for detail.

use std::collections::BTreeMap;
use std::time::Instant;

use axep_certs::Role;
use axep_core::tasks::lock;
use axep_proto::messages::Participant;
use axep_proto::survey::{Attendee, MAX_DETAILED_MEMBERS, LeaseInfo};

use super::Hub;

impl Hub {
    pub(super) fn member_details(&self) -> Vec<Attendee> {
        let (web, now) = (&self.parts.web, Instant::now());
        let bare = |Participant { name, role, address, .. }| Attendee {
            name,
            role,
            address,
            hubs: Vec::new(),
            leases: Vec::new(),
            traffic: None,
        };
        let mut all = BTreeMap::new();
        for member in self.linked_members().into_iter().take(MAX_DETAILED_MEMBERS).map(bare) {
            let (hubs, traffic) = match member.role {
                Role::Hub => {
                    let hubs = web.hub_links().into_iter().map(|(to, _)| to.member.name.clone());
                    (hubs.collect(), *web.traffic.borrow())
                }
                _ => (Vec::new(), lock(&self.tracker).traffic(&member.name)),
            };
            all.insert(member.name.clone(), Attendee { hubs, traffic: Some(traffic), ..member });
        }
        let leases = lock(&self.leases);
        let running = leases.iter().filter(|(_, lease)| lease.id.is_some());
        for (name, lease) in running.take(MAX_DETAILED_MEMBERS) {
            let (role, address) = (Role::Leaf, String::new());
            let away = || bare(Participant::new(name.to_string(), role, address));
            all.entry(name.to_string()).or_insert_with(away).leases.push(LeaseInfo {
                hub: web.me.to_string(),
                objects: lease.log.live,
                expires_in_s: lease.left(now).as_secs(),
            });
        }
        all.into_values().collect()
    }
}
