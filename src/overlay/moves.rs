//! A hub's change of address: the hub calls the members that know only its old one, and every node
//! keeps its [`AddressBook`](super::AddressBook) on disk.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use axep_certs::Role;
use axep_core::cbor;
use axep_core::frame::{Frame, FrameKind, Function};
use axep_core::object::unix_time;
use axep_core::tasks::blocking;
use axep_net::link::{LinkError, with_observed_host};
use axep_proto::messages::{Hello, Participant};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::Overlay;
use super::address_book::{AddressBook, KnownMember};
use super::handshake::read_hello;
use crate::error::Error;
use crate::home::files::write_file;

/// The pause between two rounds of calls doubles from the first of these to the second.
const MIN_CALL_PAUSE: Duration = Duration::from_millis(500);
const MAX_CALL_PAUSE: Duration = Duration::from_secs(60);

const MAX_CONCURRENT_CALLS: usize = 64;

/// The least time between two writes of the book, which changes with every new leaf.
const SAVE_PAUSE: Duration = Duration::from_secs(1);

/// How often the members that stay linked are marked as seen, and a failed write is repeated.
const REFRESH_INTERVAL: Duration = Duration::from_secs(600);

impl KnownMember {
    /// A member at `address` that is linked today to a hub which advertises `advertised`.
    pub fn linked(address: &str, advertised: &str) -> Self {
        Self {
            address: address.to_owned(),
            hub_address: own_address(advertised, address),
            day: today(),
        }
    }
}

fn today() -> i64 {
    unix_time() / 86_400
}

/// The address of this hub for the member at `peer`. A wildcard host becomes the address that this
/// machine sends from, so that a move shows even if the configuration stays the same.
fn own_address(advertised: &str, peer: &str) -> String {
    let source = || {
        let peer: SocketAddr = peer.parse().ok()?;
        let socket = match peer {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        };
        // This only chooses a route, and sends nothing.
        socket.and_then(|socket| socket.connect(peer).and_then(|()| socket.local_addr())).ok()
    };
    let is_wildcard = advertised.parse().is_ok_and(|at: SocketAddr| at.ip().is_unspecified());
    match is_wildcard.then(source).flatten() {
        Some(source) => with_observed_host(advertised, source.ip()),
        None => advertised.to_owned(),
    }
}

impl Overlay {
    pub(super) fn start_following_moves(self: &Arc<Self>) {
        self.tasks.spawn_critical_draining("address book", self.clone().keep_address_book());
        if self.hub.is_some() {
            self.tasks.spawn(self.clone().call_members());
        }
    }

    /// The URLs at which the configured WebCaches last answered.
    pub(super) fn webcache_urls(&self) -> Vec<String> {
        let book = self.topology.book.borrow();
        self.settings.webcaches.iter().map(|url| book.webcache_urls(url).0).collect()
    }

    /// Writes the book after each change, and once more when the node stops.
    async fn keep_address_book(self: Arc<Self>) {
        let stop = self.tasks.stopping();
        let mut changes = self.topology.book.subscribe();
        changes.mark_changed();
        let path = self.settings.address_book.clone();
        let mut saved = blocking(move || AddressBook::read(&path)).await;
        loop {
            let change = tokio::time::timeout(REFRESH_INTERVAL, changes.changed());
            if let Some(Err(_)) = stop.run_until_cancelled(change).await {
                self.links.leaves().iter().for_each(|leaf| self.topology.remember(leaf));
                self.topology.book.send_if_modified(|book| book.expire_members(today()));
            }
            let is_last = stop.is_cancelled();
            let book = changes.borrow_and_update().clone();
            if book != saved {
                match self.save_address_book(book.clone()).await {
                    Ok(()) => saved = book,
                    Err(error) => tracing::warn!(%error, "cannot save the address book"),
                }
            }
            if is_last {
                return;
            }
            stop.run_until_cancelled(sleep(SAVE_PAUSE)).await;
        }
    }

    async fn save_address_book(&self, book: AddressBook) -> Result<(), Error> {
        let path = self.settings.address_book.clone();
        blocking(move || {
            write_file(&path, &serde_json::to_vec(&book).map_err(Error::failed)?, false)
        })
        .await
    }

    /// Calls the members that last saw this hub at another address, until each has linked or has
    /// answered.
    async fn call_members(self: Arc<Self>) {
        self.topology.book.send_if_modified(|book| book.expire_members(today()));
        let mut behind = self.members_behind();
        if !behind.is_empty() {
            tracing::info!(
                members = behind.len(),
                "this hub has moved, and is calling its members"
            );
        }
        let mut pause = MIN_CALL_PAUSE;
        while !behind.is_empty() {
            let calls =
                stream::iter(behind).map(|(name, member)| self.clone().call_member(name, member));
            calls.buffer_unordered(MAX_CONCURRENT_CALLS).collect::<()>().await;
            sleep(pause).await;
            pause = MAX_CALL_PAUSE.min(pause * 2);
            behind = self.members_behind();
        }
    }

    /// The members that do not know this hub's address, the most recently linked first.
    fn members_behind(&self) -> Vec<(String, KnownMember)> {
        let mut members = Vec::from_iter(self.topology.book.borrow().members().clone());
        members.retain(|(name, member)| {
            !self.links.is_linked(name)
                && member.hub_address != own_address(&self.settings.address, &member.address)
        });
        members.sort_by_key(|(_, member)| std::cmp::Reverse(member.day));
        members
    }

    async fn call_member(self: Arc<Self>, name: String, member: KnownMember) {
        if let Err(error) = self.send_move_notice(&name, &member.address).await {
            tracing::debug!(member = %name, peer = %member.address, %error, "cannot call a member");
            return;
        }
        tracing::info!(member = %name, "{name} has been told of this hub's new address");
        let hub_address = own_address(&self.settings.address, &member.address);
        self.topology.book.send_if_modified(|book| {
            // A member that has linked meanwhile has a newer entry.
            book.members().get(&name) == Some(&member)
                && book.set_member(&name, KnownMember { hub_address, ..member })
        });
    }

    /// Visits a member with a HELLO in which this hub names itself.
    async fn send_move_notice(&self, name: &str, address: &str) -> Result<(), LinkError> {
        let mut greeting = self.open(address).await?;
        if greeting.member.name != name {
            return Err(LinkError::Protocol(format!("{} answers there", greeting.member.name)));
        }
        let me = Participant::new(self.name.to_string(), Role::Hub, self.settings.address.clone());
        let hello = Hello { visit: true, hubs: vec![me], ..self.hello(&greeting) };
        greeting
            .send(&Frame::request(rand::random(), Function::HELLO, cbor::encode(&hello)))
            .await?;
        read_hello(&greeting.receive().await?, FrameKind::Response).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_wildcard_host_is_replaced_by_the_source_address() {
        assert_eq!(own_address("[::]:4444", "127.0.0.1:9"), "127.0.0.1:4444");
        assert_eq!(own_address("[::]:4444", "studio.example:9"), "[::]:4444");
        assert_eq!(own_address("hub.example:4444", "127.0.0.1:9"), "hub.example:4444");
    }
}
