//! The peers' comings and goings: who is let in, who is here twice, and who is banned.

use std::time::Instant;

use axep_webcache::first_of_largest;

use super::{Link, Phase, Session};
use crate::swarm::peer::identity::Party;
use crate::swarm::{LinkId, Name};

/// Peers of one torrent. Each costs up to half a MiB in buffers.
const MAX_PEERS: usize = 64;
/// Outsiders among them, so that they cannot keep members out.
const MAX_OUTSIDERS: usize = 50;
/// Whoever has an IPv6 network has addresses without end. Beyond this, an earlier ban lapses.
const MAX_BANS: usize = 4096;

impl Session {
    /// Whether any peer is connected.
    pub fn has_peers(&self) -> bool {
        !self.links.is_empty()
    }

    /// Whether a peer is connected, or about to be. An outsider that came to us is also known by
    /// the address at which it listens.
    pub fn is_connected(&self, name: &Party) -> bool {
        let listens = |link: &Link| link.listens_at.is_some_and(|at| Some(at) == name.address());
        self.dialling.contains(name)
            || self.links.values().any(|link| *link.name == *name || listens(link))
    }

    /// Whether a party has sent wrong data.
    pub fn is_banned(&self, name: &Party) -> bool {
        self.banned.contains(&name.answerable())
    }

    /// Says whether to use a stream that we dialled. If so, [`Self::end_dial`] must follow.
    pub fn begin_dial(&mut self, name: &Name) -> bool {
        !(self.paused || self.is_connected(name) || self.is_banned(name))
            && self.dialling.insert(name.clone())
    }

    /// The handshake on a stream that we dialled is over.
    pub fn end_dial(&mut self, name: &Name) {
        self.dialling.remove(name);
    }

    /// A number that no link or source of this torrent has had.
    pub fn new_id(&mut self) -> LinkId {
        self.next_link += 1;
        LinkId(self.next_link)
    }

    /// Takes on a peer that has shaken hands, unless it is banned, one too many, or already here.
    pub fn attach(&mut self, mut link: Link, now: Instant) -> Option<LinkId> {
        if self.paused || matches!(self.phase, Phase::Failed(_)) || self.is_banned(&link.name) {
            return None;
        }
        if let Some((&id, old)) = self.links.iter_mut().find(|(_, old)| link.is_twin_of(old)) {
            if !link.supersedes(old) {
                old.learn_address(&link);
                return None;
            }
            link.learn_address(old);
            self.detach(id, now);
        }
        let outsiders = self.links.values().filter(|link| link.is_outsider()).count();
        if self.links.len() >= MAX_PEERS || link.is_outsider() && outsiders >= MAX_OUTSIDERS {
            self.detach(self.giving_way_to(&link)?, now);
        }
        // Outsiders could flush everything else out of the log.
        if !link.is_outsider() {
            self.log.note(format!("{} connected", link.name));
        }
        let id = self.new_id();
        self.introduce(id, &mut link, now);
        self.links.insert(id, link);
        Some(id)
    }

    /// The oldest link of the outsider that has the most, unless that leaves it fewer than `new`'s.
    fn giving_way_to(&self, new: &Link) -> Option<LinkId> {
        let source = |link: &Link| link.name.address().map(|at| axep_webcache::source(at.ip()));
        let outsiders: Vec<_> =
            self.links.iter().filter_map(|(id, link)| Some((*id, source(link)?))).collect();
        let (oldest, most) = first_of_largest(outsiders.iter().map(|(_, source)| source))?;
        let own = outsiders.iter().filter(|(_, other)| Some(*other) == source(new)).count();
        (most > own + 1).then(|| outsiders[oldest].0)
    }

    /// Drops a peer, if it is still here, and gives its slot and its requests to others.
    pub fn detach(&mut self, id: LinkId, now: Instant) {
        let Some(mut link) = self.links.remove(&id) else { return };
        if !link.is_outsider() {
            self.log.note(format!("{} left", link.name));
        }
        if let Some(picker) = &mut self.picker {
            picker.count_peer(&link.holdings, -1);
            link.pipeline.withdraw_all().into_iter().for_each(|block| picker.release(id, block));
        }
        self.rations.take_if(|_| self.links.is_empty());
        self.rations.iter_mut().for_each(|rations| rations.leave(id));
        let decisions = self.choker.leave(id, now);
        self.apply(decisions);
        self.fetch_info(now);
        self.request_from_all(now);
    }

    pub(super) fn detach_if(&mut self, now: Instant, unwanted: impl Fn(&Link) -> bool) {
        let ids = self.links.iter().filter(|(_, link)| unwanted(link)).map(|(id, _)| *id);
        for id in ids.collect::<Vec<_>>() {
            self.detach(id, now);
        }
    }

    pub(super) fn ban(&mut self, name: &Name, now: Instant) {
        let culprit = name.answerable();
        if self.banned.len() >= MAX_BANS {
            self.banned.extract_if(.., |banned| banned.address().is_some()).next();
        }
        if self.banned.insert(culprit.clone()) {
            tracing::warn!(peer = %name, "banned from a transfer for sending wrong data");
            self.log.note(format!("banned {name} for sending wrong data"));
        }
        if let Some(picker) = &mut self.picker {
            picker.discard(name);
        }
        self.sources.remove(name);
        self.detach_if(now, |link| link.name.answerable() == culprit);
    }
}
