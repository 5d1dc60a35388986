//! The callee's part: it dials the caller or the hub, and then serves the stream.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_net::link::{AddressScope, Rendezvous, Transport};
use axep_proto::messages::{CallAnswer, CallBackRequest, Refusal, read_request, refuse, reply};

use crate::overlay::Overlay;
use crate::overlay::session::LinkPeer;

/// How local an address is, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Locality {
    Public,
    Private,
    ThisMachine,
}

/// Returns `None` for an address that is not a single host's, and for a link-local one, where
/// clouds serve credentials.
fn locality(ip: IpAddr) -> Option<Locality> {
    let ip = ip.to_canonical();
    match AddressScope::of(ip) {
        _ if ip.is_multicast() || ip == Ipv4Addr::BROADCAST => None,
        None => Some(Locality::Public),
        Some(AddressScope::Private) => Some(Locality::Private),
        Some(AddressScope::Loopback) => ip.is_loopback().then_some(Locality::ThisMachine),
        Some(AddressScope::LinkLocal) => None,
    }
}

/// A hub may not direct a node to an address that is more local than its own. A hub whose address
/// is unknown counts as public.
fn may_direct(hub: Option<IpAddr>, to: IpAddr) -> bool {
    locality(to).is_some_and(|to| to <= hub.and_then(locality).unwrap_or(Locality::Public))
}

impl Overlay {
    /// Does what a hub's CALL_BACK asks.
    pub(in crate::overlay) fn call_back(self: &Arc<Self>, hub: &Arc<LinkPeer>, frame: Frame) {
        let Ok(permit) = self.nat.calls.clone().try_acquire_owned() else {
            let busy = Refusal::new(Refusal::BUSY, "it is answering many calls already");
            return hub.link.send(frame.reply(refuse(busy)));
        };
        let overlay = self.clone();
        let hub = hub.clone();
        self.tasks.spawn(async move {
            let dialled = overlay.dial_back(&hub, &frame.payload).await;
            hub.link.send(frame.reply(reply(dialled.as_ref().map(drop).map_err(Clone::clone))));
            if let Ok((meeting, caller)) = dialled {
                overlay.serve_caller(meeting, &caller).await;
            }
            drop(permit);
        });
    }

    async fn dial_back(
        &self,
        hub: &LinkPeer,
        body: &[u8],
    ) -> Result<(Rendezvous, String), Refusal> {
        let CallBackRequest { caller, ticket, address } = read_request(body)?;
        let forbidden = |why: &str| Err(Refusal::new(Refusal::FORBIDDEN, why));
        if !self.links.entry_of(&hub.link).is_some_and(|active| active.outgoing) {
            return forbidden("it answers calls only from hubs that it has dialled");
        }
        let hub_is_at = match hub.link.transport() {
            Transport::Proxy => hub.address.parse::<SocketAddr>().ok(),
            _ => Some(hub.link.remote),
        };
        let (address, expected) = match address {
            Some(to) if may_direct(hub_is_at.map(|at| at.ip()), to.ip()) => {
                (to.to_string(), &*caller)
            }
            Some(_) => return forbidden("it does not dial such an address for this hub"),
            None => (hub.address.clone(), &*hub.name),
        };
        // The hub is not told what is at an address, only that the member is not.
        let missed = || Refusal::failed(format!("it does not find that member at {address}"));
        let dialled = self.tcp.dial_rendezvous(&address).await.ok();
        let mut meeting =
            dialled.filter(|found| found.member.name == expected).ok_or_else(missed)?;
        let answer = cbor::encode(&CallAnswer { ticket });
        let sent = meeting.send(&Frame::generic(rand::random(), Function::ANSWER, answer)).await;
        sent.map_err(|_| missed())?;
        Ok((meeting, caller))
    }

    /// Through a relay, the caller is whoever the inner handshake shows.
    async fn serve_caller(&self, Rendezvous { member, stream, .. }: Rendezvous, caller: &str) {
        let caller = if member.name == caller {
            Ok((member, stream))
        } else {
            self.tcp.accept_relayed(stream).await
        };
        match caller {
            Ok(caller) => self.hand_over(caller).await,
            Err(error) => tracing::debug!(%error, "rejected a relayed connection"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hub_cannot_direct_a_node_to_a_more_local_address_than_its_own() {
        let may = |hub: &str, to: &str| may_direct(hub.parse().ok(), to.parse().unwrap());
        for inside in [
            "10.0.0.1",
            "100.64.0.1",
            "fd00::1",
            "127.0.0.1",
            "::1",
            "::ffff:10.0.0.1",
            "64:ff9b::a00:1",
        ] {
            assert!(!may("11.0.0.1", inside) && !may("unknown", inside), "{inside}");
            assert!(may("127.0.0.1", inside), "{inside}");
        }
        assert!(may("11.0.0.1", "2a00::1") && may("10.0.0.1", "192.168.0.1"));
        assert!(!may("10.0.0.1", "127.0.0.1"));
        for never in ["169.254.0.1", "fe80::1", "0.0.0.0", "::", "224.0.0.1", "255.255.255.255"] {
            assert!(!may("127.0.0.1", never), "{never}");
        }
    }
}
