//! Matches each reverse connection to the request that it answers.

use std::collections::HashMap;
use std::sync::Mutex;

use axep_certs::Member;
use axep_core::tasks::lock;
use axep_net::link::{LinkError, MemberStream};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::DIAL_TIMEOUT;

type Waiter = oneshot::Sender<(Member, MemberStream)>;

#[derive(Default)]
pub struct CallTickets(Mutex<HashMap<(u64, String), Waiter>>);

/// Valid for one stream from one member, until it is dropped.
pub struct CallTicket<'a> {
    tickets: &'a CallTickets,
    key: (u64, String),
    stream: oneshot::Receiver<(Member, MemberStream)>,
}

impl CallTickets {
    pub fn issue(&self, member: &str) -> CallTicket<'_> {
        let key = (rand::random(), member.to_owned());
        let (sender, stream) = oneshot::channel();
        lock(&self.0).insert(key.clone(), sender);
        CallTicket { tickets: self, key, stream }
    }

    pub fn redeem(
        &self,
        number: u64,
        member: Member,
        stream: MemberStream,
    ) -> Result<(), LinkError> {
        let waiting = lock(&self.0).remove(&(number, member.name.clone()));
        let taken = waiting.and_then(|waiting| waiting.send((member, stream)).ok());
        taken.ok_or_else(|| LinkError::Closed("the ticket is unknown or has expired".into()))
    }
}

impl CallTicket<'_> {
    pub fn number(&self) -> u64 {
        self.key.0
    }

    pub async fn redeemed(mut self) -> Result<(Member, MemberStream), LinkError> {
        let stream = timeout(DIAL_TIMEOUT, &mut self.stream).await;
        stream.ok().and_then(Result::ok).ok_or(LinkError::Timeout)
    }
}

impl Drop for CallTicket<'_> {
    fn drop(&mut self) {
        lock(&self.tickets.0).remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_ticket_works_once_and_only_for_its_member() {
        let tickets = CallTickets::default();
        let stream = || Box::new(tokio::io::empty());
        let network = axep_core::fixture::TestNetwork::new();
        let member = |name| network.member(name, axep_certs::Role::Leaf).member().clone();
        let ticket = tickets.issue("studio");
        assert!(tickets.redeem(ticket.number(), member("rival"), stream()).is_err());
        assert!(tickets.redeem(ticket.number(), member("studio"), stream()).is_ok());
        assert!(tickets.redeem(ticket.number(), member("studio"), stream()).is_err());
        assert!(ticket.redeemed().await.is_ok());
        drop(tickets.issue("studio"));
        assert!(lock(&tickets.0).is_empty());
    }
}
