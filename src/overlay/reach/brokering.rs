//! The hub's part: finding the caller, and asking the member that is wanted.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use axep_certs::Member;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_net::link::{Link, Stream, dialable};
use axep_proto::messages::Refusal;
use axep_proto::tracker::MAX_HUBS_OF_PEER;

use super::budget::Place;
use super::{Call, CallBack, DIAL_PATIENCE, Relay};
use crate::overlay::web::Web;
use crate::overlay::{Overlay, OverlayError, read_reply};

impl Web {
    /// The hubs through which `member`, which is linked to this hub or is this hub, can be called.
    pub fn hubs_to_call(&self, member: &str) -> BTreeMap<String, String> {
        if *member != *self.me {
            return [(self.me.to_string(), dialable(&self.address()))].into();
        }
        let hubs = self.hub_links().into_iter().filter(|(link, _)| self.has_dialled(link));
        let hubs = hubs.map(|(link, address)| (link.member.name.clone(), address));
        hubs.take(MAX_HUBS_OF_PEER).collect()
    }
}

impl Overlay {
    /// Gives `address` back if `caller` answers there. The refusal does not say what else does.
    pub(super) async fn probe(
        &self,
        caller: &str,
        address: SocketAddr,
    ) -> Result<SocketAddr, Refusal> {
        match self.tcp.dial_meeting(&address.to_string()).await {
            Ok(found) if found.member.name == caller => Ok(address),
            _ => Err(Refusal::failed(format!("{caller} does not answer at {address}"))),
        }
    }

    /// Has a member dial the caller. It is sent only to where this hub has just found the caller,
    /// on the host that the call came from, so nobody can aim it at anything else.
    pub(super) async fn put_through(
        &self,
        caller: &str,
        from: IpAddr,
        Call { member, port, ticket }: Call,
    ) -> Result<(), Refusal> {
        let link = self.link_for_call(&member)?;
        let address = Some(self.probe(caller, (from, port).into()).await?);
        let request = CallBack { caller: caller.to_owned(), ticket, address };
        ask_back(&link, &request).await.map_err(Refusal::failed)
    }

    pub(super) async fn open_relay(
        &self,
        caller: &str,
        Relay { member }: Relay,
    ) -> Result<(Place, Stream), Refusal> {
        let link = self.link_for_call(&member)?;
        let place = self.switchboard.budget.place(Instant::now(), caller)?;
        Ok((place, self.summon(&link, caller).await.map_err(Refusal::failed)?.1))
    }

    /// Has the member on `link` dial this hub, for the sake of `caller`.
    pub(super) async fn summon(
        &self,
        link: &Link,
        caller: &str,
    ) -> Result<(Member, Stream), OverlayError> {
        let ticket = self.switchboard.tickets.issue(&link.member.name);
        let request =
            CallBack { caller: caller.to_owned(), ticket: ticket.number(), address: None };
        ask_back(link, &request).await?;
        ticket.redeemed().await.map_err(OverlayError::link(&link.member.name))
    }

    fn link_for_call(&self, member: &str) -> Result<Arc<Link>, Refusal> {
        axep_certs::check_name(member).map_err(Refusal::invalid)?;
        let link = self.web.link_to(member);
        link.ok_or_else(|| Refusal::failed(format!("{member} is not linked to it")))
    }
}

async fn ask_back(link: &Link, request: &CallBack) -> Result<(), OverlayError> {
    let answer = link.request(Function::CALL_BACK, cbor::encode(request), DIAL_PATIENCE).await;
    read_reply(&link.member.name, &answer.map_err(OverlayError::link(&link.member.name))?)
}
