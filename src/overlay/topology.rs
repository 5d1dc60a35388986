//! Drives the [`Mesh`]: which hubs this node knows of, which it dials, and which links it keeps.
//!
//! A link comes and goes under this module's lock, so the table, the mesh and a hub's router all
//! see the same order of events. Calls go only from here to the router, and from both to [`Links`].

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use axep_certs::{Member, Role};
use axep_core::tasks::lock;
use axep_net::link::{Link, with_observed_host};
use axep_proto::Name;
use axep_proto::messages::Participant;
use axep_proto::topology::{AddressSource, MAX_HUB_LINKS, Mesh, MeshAction};
use axep_store::KnownHub;
use tokio::sync::watch;

use super::OverlaySettings;
use super::address_book::{AddressBook, KnownMember, webcache_address};
use super::links::{ActiveLink, Links};

/// What the topology needs from a hub's router.
pub trait MeshRouter: Send + Sync {
    fn link_up(&self, hub: &Name);

    fn link_down(&self, hub: &Name);

    /// Sets the address that this hub advertises.
    fn set_address(&self, address: &str);

    /// Counts a hub that was online `ago` as part of the network.
    fn expect(&self, hub: &str, ago: Duration);

    /// Whether a hub counts as part of the network.
    fn is_expected(&self, hub: &str) -> bool;

    /// A few reachable hubs for another member to try.
    fn suggest_hubs(&self) -> Vec<Participant>;

    /// Runs the router's timers, and returns the addresses that adverts have named since the last
    /// call.
    fn tick(&self) -> BTreeMap<Name, String>;

    /// Polls `mesh` with the router's map of all hubs.
    fn poll_mesh(&self, mesh: &mut Mesh) -> Option<MeshAction>;
}

/// Why a link is not kept.
#[derive(Debug, thiserror::Error)]
pub enum LinkRejection {
    #[error("the two are linked already")]
    Duplicate,
    #[error("it has reached its limit of links to {0}")]
    Full(&'static str),
}

pub struct Topology {
    name: Name,
    max_leaves: usize,
    configured_address: String,
    moving_to: Option<String>,
    pinned_hubs: Vec<String>,
    /// It may be locked while `state` is, and never the other way round.
    pub book: watch::Sender<AddressBook>,
    links: Arc<Links>,
    state: Mutex<TopologyState>,
    /// A hub sets this when it starts.
    pub router: OnceLock<Arc<dyn MeshRouter>>,
    /// The number of linked hubs.
    pub hub_count: watch::Sender<usize>,
    /// The WebCaches that failed when they were last polled. It is `None` until the first poll
    /// ends.
    pub failing_webcaches: watch::Sender<Option<Vec<String>>>,
}

struct TopologyState {
    mesh: Mesh,
    /// Where others reach this node.
    address: String,
    /// Why the last attempt to find or dial a hub failed.
    last_failure: Option<String>,
    /// The other addresses of pinned hubs, which are pinned in the mesh too.
    followed_pins: BTreeSet<String>,
    /// The new addresses of the hubs that have called since the last tick. They are dialled at
    /// once, whereas the mesh would first wait for its dial of the old address to time out.
    just_moved: BTreeMap<String, String>,
}

impl Topology {
    /// A topology that knows only the hubs which the configuration and the address book name.
    pub fn new(name: Name, settings: &OverlaySettings, links: Arc<Links>) -> Self {
        let now = Instant::now();
        let mut mesh = Mesh::new(now, name.clone(), settings.hub_links, rand::random());
        for address in &settings.pinned_hubs {
            mesh.learn(now, None, address, AddressSource::Pinned);
        }
        let address = settings.address.clone();
        let state = TopologyState {
            mesh,
            address,
            last_failure: None,
            followed_pins: BTreeSet::new(),
            just_moved: BTreeMap::new(),
        };
        let mut book = AddressBook::read(&settings.address_book);
        let webcaches = settings.webcaches.iter().filter_map(|url| webcache_address(url));
        book.configure(webcaches.chain(settings.pinned_hubs.clone()));
        let topology = Self {
            name,
            moving_to: settings.moving_to.clone(),
            pinned_hubs: settings.pinned_hubs.clone(),
            book: watch::Sender::new(book),
            max_leaves: settings.max_leaves,
            configured_address: settings.address.clone(),
            links,
            state: Mutex::new(state),
            router: OnceLock::new(),
            hub_count: watch::Sender::default(),
            failing_webcaches: watch::Sender::default(),
        };
        topology.apply_address_book();
        topology
    }

    pub fn with_mesh<T>(&self, work: impl FnOnce(&mut Mesh, Instant) -> T) -> T {
        work(&mut lock(&self.state).mesh, Instant::now())
    }

    /// Adds the hubs that an earlier run has stored.
    pub fn restore_hubs(&self, known: Vec<KnownHub>) {
        for KnownHub { name, address, live } in known {
            let source = if live { AddressSource::Previous } else { AddressSource::Discovered };
            self.with_mesh(|mesh, now| mesh.learn(now, Some(&name), &address, source));
            if live {
                self.expect(&name, Duration::ZERO);
            }
        }
    }

    /// The hubs to store for the next run.
    pub fn known_hubs(&self) -> Vec<KnownHub> {
        let describe = |(name, address): (&Name, &str)| KnownHub {
            name: name.to_string(),
            address: match self.links.get(name) {
                Some(link) if link.outgoing => link.address.clone(),
                _ => address.to_owned(),
            },
            live: match self.router.get() {
                Some(router) => router.is_expected(name),
                None => self.links.is_linked(name),
            },
        };
        lock(&self.state).mesh.known_by_name().map(describe).collect()
    }

    /// Adds a hub that another member has named, if its name and address are valid.
    pub fn learn(&self, name: &str, address: &str) {
        if is_dialable(address) && axep_certs::check_name(name).is_ok() {
            if *name != *self.name {
                self.book.send_if_modified(|book| book.handle_listing(name, address));
            }
            self.with_mesh(|mesh, now| {
                mesh.learn(now, Some(name), address, AddressSource::Discovered)
            });
        }
    }

    /// Takes the hubs that `hub` suggests when it is dialled at `address`. It names itself among
    /// them if it is going to move.
    pub fn handle_welcome(&self, hub: &Member, address: &str, suggested: &[Participant]) {
        if self.is_other_hub(hub) {
            // This comes first, so that a pin stays on an announced address once it is in use.
            self.book.send_if_modified(|book| book.locate(&hub.name, address));
            let next = suggested.iter().find(|named| named.name == hub.name);
            self.announce(
                &hub.name,
                next.map(|named| &*named.address).filter(|at| is_dialable(at)),
            );
        }
    }

    /// Takes the hubs in the HELLO of a caller at `address`. A hub names itself if it has moved.
    pub fn handle_move_notice(&self, caller: &Member, address: &str, named: &[Participant]) {
        let name = &caller.name;
        if self.is_other_hub(caller)
            && is_dialable(address)
            && named.iter().any(|it| it.name == *name)
        {
            self.announce(name, Some(address));
            lock(&self.state).just_moved.insert(name.clone(), address.to_owned());
        }
    }

    fn is_other_hub(&self, member: &Member) -> bool {
        member.role == Role::Hub && *member.name != *self.name
    }

    fn announce(&self, hub: &str, address: Option<&str>) {
        if self.book.send_if_modified(|book| book.announce(hub, address)) {
            if let Some(address) = address {
                tracing::info!(member = %hub, "the hub {hub} has announced the address {address}");
            }
            self.apply_address_book();
        }
    }

    /// Gives the mesh the addresses that hubs have moved to or have announced. The mesh drops an
    /// address that fails while its hub is reached at another, so this is repeated.
    pub fn apply_address_book(&self) {
        let TopologyState { mesh, followed_pins, .. } = &mut *lock(&self.state);
        let book = self.book.borrow();
        let mut pins = BTreeMap::new();
        for pinned in &self.pinned_hubs {
            let Some(name) = book.hub_at(pinned) else { continue };
            let announced = book.announced().filter(|(hub, _)| *hub == name).map(|(_, at)| at);
            pins.extend(announced.chain(book.other_address(pinned)).map(|at| (at, name)));
        }
        pins.retain(|address, _| self.pinned_hubs.iter().all(|pinned| pinned != address));
        followed_pins
            .iter()
            .filter(|at| !pins.contains_key(at.as_str()))
            .for_each(|at| mesh.forget(at));
        *followed_pins = pins.keys().map(|at| at.to_string()).collect();
        let now = Instant::now();
        for (name, address) in book.announced() {
            mesh.learn(now, Some(name), address, AddressSource::Previous);
        }
        for (address, name) in pins {
            mesh.learn(now, Some(name), address, AddressSource::Pinned);
        }
    }

    /// Enters the member at the other end of a link in the address book.
    pub fn remember(&self, link: &ActiveLink) {
        let name = &link.link.member.name;
        if link.is_hub() {
            self.book.send_if_modified(|book| book.locate(name, &link.address));
        } else {
            let member = KnownMember::linked(&link.address, &self.configured_address);
            self.book.send_if_modified(|book| book.set_member(name, member));
        }
    }

    /// On a hub, counts another that was online `ago` as part of the network.
    pub fn expect(&self, hub: &str, ago: Duration) {
        if let Some(router) = self.router.get() {
            router.expect(hub, ago);
        }
    }

    /// On a hub, a few other hubs for a member to try, and itself at the address that it moves to.
    pub fn suggest_hubs(&self) -> Vec<Participant> {
        let Some(router) = self.router.get() else { return Vec::new() };
        let me =
            |address: &String| Participant::new(self.name.to_string(), Role::Hub, address.clone());
        router.suggest_hubs().into_iter().chain(self.moving_to.as_ref().map(me)).collect()
    }

    /// Keeps a link, and closes any older one to the same member. `on_admitted` runs before the
    /// link can carry anything else.
    pub fn admit(&self, new: ActiveLink, on_admitted: impl FnOnce()) -> Result<(), LinkRejection> {
        let member = Name::from(&*new.link.member.name);
        let mesh = &mut lock(&self.state).mesh;
        match self.links.get(&member) {
            Some(old) if old.instance == new.instance => {
                // When two hubs dial each other, both keep the link that the lesser name dialled.
                let is_preferred = |link: &ActiveLink| link.outgoing == (self.name < member);
                if is_preferred(&old) && !is_preferred(&new) {
                    return Err(LinkRejection::Duplicate);
                }
            }
            Some(_) => {}
            None if new.is_hub() && mesh.linked().len() >= MAX_HUB_LINKS => {
                return Err(LinkRejection::Full("hubs"));
            }
            None if !new.is_hub() && self.links.leaf_count() >= self.max_leaves => {
                return Err(LinkRejection::Full("leaves"));
            }
            None => {}
        }
        // The old link stays in the table until the new one replaces it, so that the member never
        // seems to be offline.
        if let Some(old) = self.links.get(&member) {
            self.link_down(mesh, &member, &old);
            old.link.close("replaced by a newer link");
        }
        self.remember(&new);
        on_admitted();
        let is_hub = new.is_hub();
        self.links.insert(member.clone(), new);
        if is_hub {
            mesh.link_up(Instant::now(), &member);
            if let Some(router) = self.router.get() {
                router.link_up(&member);
            }
            self.hub_count.send_replace(mesh.linked().len());
        }
        Ok(())
    }

    /// Removes a link that has ended. Returns false if a newer link had replaced it already.
    pub fn release(&self, link: &Arc<Link>) -> bool {
        let mesh = &mut lock(&self.state).mesh;
        if self.links.entry_of(link).is_none() {
            return false;
        }
        let member = Name::from(&*link.member.name);
        if let Some(old) = self.links.remove(&member) {
            self.link_down(mesh, &member, &old);
        }
        let hubs = mesh.linked().len();
        self.hub_count.send_if_modified(|count| std::mem::replace(count, hubs) != hubs);
        true
    }

    fn link_down(&self, mesh: &mut Mesh, member: &Name, old: &ActiveLink) {
        if old.is_hub() {
            mesh.link_down(Instant::now(), member);
            if let Some(router) = self.router.get() {
                router.link_down(member);
            }
        }
    }

    /// Runs the timers of the router and the mesh, and returns the addresses to dial.
    pub fn tick(&self) -> Vec<String> {
        let router = self.router.get();
        for (hub, address) in router.map(|router| router.tick()).unwrap_or_default() {
            self.learn(&hub, &address);
            // A link shows better where its hub can be reached.
            if is_dialable(&address) && !self.links.is_linked(&hub) {
                self.book.send_if_modified(|book| book.locate(&hub, &address));
            }
        }
        let TopologyState { mesh, just_moved, .. } = &mut *lock(&self.state);
        let mut poll = || match router {
            Some(router) => router.poll_mesh(mesh),
            None => mesh.poll(Instant::now(), None),
        };
        let mut addresses = Vec::from_iter(std::mem::take(just_moved).into_values());
        while let Some(action) = poll() {
            match action {
                MeshAction::Dial(address) => addresses.push(address),
                MeshAction::Drop(hub) => {
                    if let Some(link) = self.links.link_to(&hub) {
                        link.close("the link is not needed");
                    }
                }
            }
        }
        addresses
    }

    /// Where others reach this node, as far as it knows.
    pub fn address(&self) -> String {
        lock(&self.state).address.clone()
    }

    /// Notes where a peer sees this node, which matters if it listens on a wildcard address.
    pub fn handle_observed_address(&self, observed: &str) {
        let Ok(observed) = observed.parse::<SocketAddr>() else { return };
        let address = &mut lock(&self.state).address;
        // A peer on the same machine knows less than one elsewhere.
        if !observed.ip().is_loopback() || *address == self.configured_address {
            *address = with_observed_host(&self.configured_address, observed.ip());
            if let Some(router) = self.router.get() {
                router.set_address(address);
            }
        }
    }

    /// Why the last attempt to find or dial a hub failed.
    pub fn last_failure(&self) -> Option<String> {
        lock(&self.state).last_failure.clone()
    }

    pub fn set_last_failure(&self, error: impl ToString) {
        lock(&self.state).last_failure = Some(error.to_string());
    }
}

fn is_dialable(address: &str) -> bool {
    let is_wildcard = address.parse().is_ok_and(|at: SocketAddr| at.ip().is_unspecified());
    !is_wildcard && axep_webcache::check_address(address).is_ok()
}
