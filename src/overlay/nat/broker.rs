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

use super::relay::RelayPermit;
use super::{CallRequest, CallBackRequest, DIAL_TIMEOUT, RelayRequest};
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
    pub(super) async fn broker_call(
        &self,
        caller: &str,
        from: IpAddr,
        CallRequest { member, port, ticket }: CallRequest,
    ) -> Result<(), Refusal> {
        let link = self.link_for_call(&member)?;
        let address = Some(self.probe(caller, (from, port).into()).await?);
        let request = CallBackRequest { caller: caller.to_owned(), ticket, address };
        send_call_back(&link, &request).await.map_err(Refusal::failed)
    }

    pub(super) async fn open_relay(
        &self,
        caller: &str,
        RelayRequest { member }: RelayRequest,
    ) -> Result<(RelayPermit, Stream), Refusal> {
        let link = self.link_for_call(&member)?;
        let permit = self.nat.budget.permit(Instant::now(), caller)?;
        Ok((permit, self.request_reverse_connection(&link, caller).await.map_err(Refusal::failed)?.1))
    }

    /// Has the member on `link` dial this hub, for the sake of `caller`.
    pub(super) async fn request_reverse_connection(
        &self,
        link: &Link,
        caller: &str,
    ) -> Result<(Member, Stream), OverlayError> {
        let ticket = self.nat.tickets.issue(&link.member.name);
        let request =
            CallBackRequest { caller: caller.to_owned(), ticket: ticket.number(), address: None };
        send_call_back(link, &request).await?;
        ticket.redeemed().await.map_err(OverlayError::link(&link.member.name))
    }

    fn link_for_call(&self, member: &str) -> Result<Arc<Link>, Refusal> {
        axep_certs::check_name(member).map_err(Refusal::invalid)?;
        let link = self.web.link_to(member);
        link.ok_or_else(|| Refusal::failed(format!("{member} is not linked to it")))
    }
}

async fn send_call_back(link: &Link, request: &CallBackRequest) -> Result<(), OverlayError> {
    let answer = link.request(Function::CALL_BACK, cbor::encode(request), DIAL_TIMEOUT).await;
    read_reply(&link.member.name, &answer.map_err(OverlayError::link(&link.member.name))?)
}
