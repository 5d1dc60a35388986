//! What a node has noticed about a member, itself included: that it has mail, that its home is older
//! than the network, or that it is running twice.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::duplicates::DuplicateHomes;
use axep_proto::messages::Notice;
use tokio::sync::Notify;

use super::links::Links;
use super::recovery::SharedRecovery;

/// The most hubs whose notice of mail is remembered. Their summaries lead to the mail of any others.
const MAX_MAIL_NOTICES: usize = 64;

pub struct Notices {
    name: Name,
    links: Arc<Links>,
    recovery: Arc<SharedRecovery>,
    duplicates: Mutex<DuplicateHomes>,
    /// The hubs that hold mail for this member.
    mail_at: Mutex<BTreeSet<Name>>,
    mail_arrived: Notify,
}

impl Notices {
    pub fn new(name: Name, links: Arc<Links>, recovery: Arc<SharedRecovery>) -> Self {
        Self {
            name,
            links,
            recovery,
            duplicates: Mutex::default(),
            mail_at: Mutex::default(),
            mail_arrived: Notify::new(),
        }
    }

    /// Acts on a notice about this node itself.
    pub fn receive(&self, Notice { behind, duplicate, mail_at }: Notice) {
        if let Some(hub) = mail_at.filter(|hub| axep_certs::check_name(hub).is_ok()) {
            let mut hubs = lock(&self.mail_at);
            if hubs.len() < MAX_MAIL_NOTICES {
                hubs.insert(hub);
            }
            self.mail_arrived.notify_one();
        }
        if behind {
            self.recovery.request_check();
        }
        if duplicate {
            lock(&self.duplicates).note(Instant::now(), &self.name);
        }
    }

    /// Waits for a notice of mail, and returns the hubs that have given one since the last call.
    pub async fn next_mail(&self) -> BTreeSet<Name> {
        self.mail_arrived.notified().await;
        std::mem::take(&mut lock(&self.mail_at))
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
