//! NAT traversal: gets a swarm's stream to a member that cannot be dialled.
//!
//! The caller opens a rendezvous with a hub of that member, and the hub asks the member over their
//! link. The member then makes a reverse connection to the caller, or else dials the hub, which
//! relays a TLS stream between the two.

mod broker;
mod callee;
mod caller;
mod relay;
mod tickets;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use axep_certs::Member;
use axep_core::frame::Function;
use axep_net::link::{LinkError, MemberStream, Rendezvous};
use axep_proto::messages::{CallAnswer, ProbeRequest, Refusal, read_request, refuse, reply};
use hashlink::LruCache;
pub use relay::RelayLimits;
use tokio::sync::{Semaphore, mpsc};

use super::Overlay;

/// The time for the asked member's handshake, and for the messages around it.
const DIAL_TIMEOUT: Duration = Duration::from_secs(7);

/// How many connections a node makes at once because it was asked to.
const MAX_CONCURRENT_CALLS: usize = 32;

/// For how many members the last route that worked is cached.
const MAX_CACHED_ROUTES: usize = 1024;

/// The state of NAT traversal in all three roles: caller, callee and broker.
pub(super) struct NatState {
    tickets: tickets::CallTickets,
    budget: Arc<relay::RelayLimiter>,
    calls: Arc<Semaphore>,
    routes: Mutex<LruCache<String, (caller::PeerRoute, Instant)>>,
    callers: OnceLock<mpsc::Sender<(Member, MemberStream)>>,
}

impl NatState {
    pub fn new(budget: RelayLimits) -> Self {
        Self {
            tickets: tickets::CallTickets::default(),
            budget: Arc::new(relay::RelayLimiter::new(budget, Instant::now())),
            calls: Arc::new(Semaphore::new(MAX_CONCURRENT_CALLS)),
            routes: Mutex::new(LruCache::new(MAX_CACHED_ROUTES)),
            callers: OnceLock::new(),
        }
    }
}

impl Overlay {
    /// The BitTorrent streams that did not come through the TCP port, which are reverse connections
    /// and QUIC streams. Only the receiver from the first call gets any.
    pub fn incoming_streams(&self) -> mpsc::Receiver<(Member, MemberStream)> {
        let (callers, called) = mpsc::channel(MAX_CONCURRENT_CALLS);
        self.nat.callers.get_or_init(|| callers);
        called
    }

    pub(super) async fn hand_over(&self, caller: (Member, MemberStream)) {
        match self.nat.callers.get() {
            Some(callers) => drop(callers.send(caller).await),
            None => tracing::debug!("a stream arrived before the node was ready"),
        }
    }

    /// Bytes that this hub has relayed since it started.
    pub fn relayed(&self) -> u64 {
        self.nat.budget.total()
    }

    /// Serves a rendezvous connection.
    pub async fn serve_rendezvous(&self, mut meeting: Rendezvous) -> Result<(), LinkError> {
        let request = meeting.receive().await?;
        let body = &request.payload;
        if request.function == Function::ANSWER {
            let CallAnswer { ticket } =
                read_request(body).map_err(|refusal| LinkError::Protocol(refusal.message))?;
            return self.nat.tickets.redeem(ticket, meeting.member, meeting.stream);
        }
        let caller = meeting.member.name.clone();
        let from = meeting.remote.ip().to_canonical();
        let mut relayed = None;
        let served = async {
            let forbidden = |why: &str| Refusal::new(Refusal::FORBIDDEN, why);
            self.hub.as_ref().ok_or_else(|| forbidden("it is not a hub"))?.charge(&caller, 1)?;
            Ok(match request.function {
                Function::PROBE => {
                    let ProbeRequest { port } = read_request(body)?;
                    reply(self.probe(&caller, (from, port).into()).await)
                }
                Function::CALL => reply(self.broker_call(&caller, from, read_request(body)?).await),
                Function::RELAY => {
                    relayed = Some(self.open_relay(&caller, read_request(body)?).await?);
                    reply(Ok(()))
                }
                _ => return Err(forbidden("that function is not served at a rendezvous")),
            })
        };
        meeting.send(&request.reply(served.await.unwrap_or_else(refuse))).await?;
        if let Some((permit, callee)) = relayed {
            self.tasks.spawn(permit.relay(meeting.stream, callee));
        }
        Ok(())
    }
}
