//! The members' TCP port: who may come in, and which part of the node each caller gets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::swarm::{Peer, Who};
use axep_certs::Member;
use axep_core::tasks::Tasks;
use axep_net::link::{Arrival, Meeting, Stream, Tcp};
use axep_store::{AuditAction, AuditEvent, Store};
use axep_webcache::{Caller, serve_http};
use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::listener::accept;
use crate::overlay::Overlay;
use crate::transfers::Transfers;

/// The longest that an HTTP connection is kept, for a member and for somebody who is not one yet.
const MEMBER_STAY: Duration = Duration::from_secs(300);
const JOINING_STAY: Duration = Duration::from_secs(10);

pub struct Port {
    pub tcp: Tcp,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    /// For members: a hub's feeds and WebCache.
    pub members: Router,
    /// For callers without a certificate.
    pub joining: Router,
    pub store: Store,
    pub tasks: Tasks,
}

impl Port {
    pub async fn listen(self, listener: TcpListener) {
        let port = Arc::new(self);
        let mut callers = port.overlay.callers();
        let called_back = async {
            while let Some((member, stream)) = callers.recv().await {
                port.serve_swarm(member, stream).await;
            }
        };
        let serve = |stream, from| port.clone().serve(stream, from);
        tokio::join!(accept(listener, &port.tasks, serve), called_back);
    }

    async fn serve_swarm(&self, member: Member, stream: Stream) {
        let Some(stream) = self.overlay.admit(&member, stream).await else { return };
        self.transfers.accept(Peer { who: Who::Member(member.name), stream: Box::new(stream) });
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, from: SocketAddr) {
        let stop = self.tasks.stopping().clone();
        match self.tcp.accept(stream).await {
            Ok(Arrival::Link(greeting)) => {
                self.overlay.take_link(from.ip(), std::future::ready(Ok(greeting)))
            }
            Ok(Arrival::Meeting(Meeting { member, remote, stream })) => {
                let Some(stream) = self.overlay.admit(&member, stream).await else { return };
                let meeting = Meeting { member, remote, stream: Box::new(stream) };
                if let Err(error) = self.overlay.meet(meeting).await {
                    tracing::debug!("a meeting with {from} came to nothing: {error}");
                }
            }
            Ok(Arrival::Swarm(member, stream)) => self.serve_swarm(member, stream).await,
            Ok(Arrival::Http(member, stream)) => {
                let Some(stream) = self.overlay.admit(&member, stream).await else { return };
                let routes = self.members.clone().layer(Extension(Caller::new(member, from)));
                let _ = timeout(MEMBER_STAY, serve_http(stream, routes, stop)).await;
            }
            Ok(Arrival::Joining(stream)) => {
                let routes = self.joining.clone().layer(Extension(ConnectInfo(from)));
                let _ = timeout(JOINING_STAY, serve_http(stream, routes, stop)).await;
            }
            Err(error) => {
                tracing::debug!("a caller from {from} was turned away: {error}");
                let why = format!("on the members' port, TCP: {error}");
                self.store.audit(AuditEvent::of_stranger(AuditAction::Refused, from.ip(), why));
            }
        }
    }
}
