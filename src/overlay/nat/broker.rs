//! The hub's part: it verifies where the caller is, and passes the request to the callee.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use axep_certs::Member;
use axep_core::cbor;
use axep_core::frame::Function;
use axep_net::link::{Link, MemberStream};
use axep_proto::messages::{CallBackRequest, CallRequest, Refusal, RelayRequest};

use super::DIAL_TIMEOUT;
use super::relay::RelayPermit;
use crate::overlay::{Overlay, OverlayError, read_reply};

impl Overlay {
    /// Returns `address` if `caller` answers there. A refusal does not reveal what else is at that
    /// address.
    pub(super) async fn probe(
        &self,
        caller: &str,
        address: SocketAddr,
    ) -> Result<SocketAddr, Refusal> {
        match self.tcp.dial_rendezvous(&address.to_string()).await {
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
    ) -> Result<(RelayPermit, MemberStream), Refusal> {
        let link = self.link_for_call(&member)?;
        let permit = self.nat.budget.permit(Instant::now(), caller)?;
        Ok((
            permit,
            self.request_reverse_connection(&link, caller).await.map_err(Refusal::failed)?.1,
        ))
    }

    /// Has the member on `link` dial this hub, for the sake of `caller`.
    pub(super) async fn request_reverse_connection(
        &self,
        link: &Link,
        caller: &str,
    ) -> Result<(Member, MemberStream), OverlayError> {
        let ticket = self.nat.tickets.issue(&link.member.name);
        let request =
            CallBackRequest { caller: caller.to_owned(), ticket: ticket.number(), address: None };
        send_call_back(link, &request).await?;
        ticket.redeemed().await.map_err(OverlayError::link(&link.member.name))
    }

    fn link_for_call(&self, member: &str) -> Result<Arc<Link>, Refusal> {
        axep_certs::check_name(member).map_err(Refusal::invalid)?;
        let link = self.links.link_to(member);
        link.ok_or_else(|| Refusal::failed(format!("{member} is not linked to it")))
    }
}

async fn send_call_back(link: &Link, request: &CallBackRequest) -> Result<(), OverlayError> {
    let answer = link.request(Function::CALL_BACK, cbor::encode(request), DIAL_TIMEOUT).await;
    read_reply(&link.member.name, &answer.map_err(OverlayError::link(&link.member.name))?)
}
