//! What a node has noticed about a member's home, its own included: that it is older than the
//! network, or that it is running twice.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::duplicates::DuplicateHomes;
use axep_proto::messages::Notice;

use super::links::Links;
use super::recovery::SharedRecovery;

pub struct Notices {
    name: Name,
    links: Arc<Links>,
    recovery: Arc<SharedRecovery>,
    duplicates: Mutex<DuplicateHomes>,
}

impl Notices {
    pub fn new(name: Name, links: Arc<Links>, recovery: Arc<SharedRecovery>) -> Self {
        Self { name, links, recovery, duplicates: Mutex::default() }
    }

    /// Acts on a notice about this node itself.
    pub fn receive(&self, Notice { behind, duplicate }: Notice) {
        if behind {
            self.recovery.request_check();
        }
        if duplicate {
            lock(&self.duplicates).note(Instant::now(), &self.name);
        }
    }

    /// Gives a notice to a member, if that is linked or is this node.
    pub fn send(&self, member: &Name, notice: Notice) {
        if *member == self.name {
            return self.receive(notice);
        }
        if notice.duplicate {
            lock(&self.duplicates).note(Instant::now(), member);
        }
        if let Some(link) = self.links.link_to(member) {
            link.send(Frame::generic(rand::random(), Function::NOTICE, cbor::encode(&notice)));
        }
    }

    /// Whether a HELLO from this run of a member shows that another copy of its home is running.
    /// The copy that has the link keeps it, and is told.
    pub fn is_duplicate(&self, member: &Name, instance: u64) -> bool {
        let Some(linked) = self.links.get(member) else { return false };
        let now = Instant::now();
        if lock(&self.duplicates).may_replace(now, member, linked.instance, instance) {
            return false;
        }
        self.send(member, Notice::DUPLICATE);
        true
    }

    /// One sentence for each member that is running twice.
    pub fn warnings(&self) -> Vec<String> {
        let describe = |member: Name| {
            if member == self.name {
                "another copy of this home is running: stop one of the two. Start it once more \
                 while the other is stopped if its status shows pending records"
                    .to_owned()
            } else {
                format!(
                    "two copies of the home of {member} are running: have its operator stop one"
                )
            }
        };
        lock(&self.duplicates).members(Instant::now()).into_iter().map(describe).collect()
    }
}
