//! The members' TCP port: authenticates each connection, and passes it to the part that speaks its
//! protocol.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_certs::Member;
use axep_core::tasks::Tasks;
use axep_net::link::{IncomingTcp, MemberStream, Rendezvous, TcpEndpoint};
use axep_store::{AuditAction, AuditEvent, Store};
use axep_webcache::{Caller, serve_http};
use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::listener::accept;
use crate::overlay::Overlay;
use crate::transfers::Transfers;

/// The longest that an HTTP connection is kept, for a member and for a client that is joining.
const MEMBER_HTTP_TIMEOUT: Duration = Duration::from_secs(300);
const JOIN_HTTP_TIMEOUT: Duration = Duration::from_secs(10);

pub struct MembersPort {
    pub tcp: TcpEndpoint,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    /// The routes for members: a hub's channels, WebCache, renewal and OAI-PMH.
    pub members: Router,
    /// The route for clients without a certificate.
    pub joining: Router,
    pub store: Store,
    pub tasks: Tasks,
}

impl MembersPort {
    pub async fn listen(self, listener: TcpListener) {
        let port = Arc::new(self);
        let mut callers = port.overlay.incoming_streams();
        let reverse_connections = async {
            while let Some((member, stream)) = callers.recv().await {
                port.serve_swarm(member, stream).await;
            }
        };
        let serve = |stream, from| port.clone().serve(stream, from);
        tokio::join!(accept(listener, &port.tasks, serve), reverse_connections);
    }

    async fn serve_swarm(&self, member: Member, stream: MemberStream) {
        let Some(stream) = self.overlay.admit(&member, stream).await else { return };
        // An old copy of the home would serve what has been withdrawn or restricted since.
        if !self.overlay.await_usable_log().await {
            return;
        }
        self.transfers.accept(member.name, stream);
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, from: SocketAddr) {
        let stop = self.tasks.stopping().clone();
        match self.tcp.accept(stream).await {
            Ok(IncomingTcp::Link(greeting)) => {
                self.overlay.accept_link(from.ip(), std::future::ready(Ok(greeting)))
            }
            Ok(IncomingTcp::Rendezvous(Rendezvous { member, remote, stream })) => {
                let Some(stream) = self.overlay.admit(&member, stream).await else { return };
                let meeting = Rendezvous { member, remote, stream: Box::new(stream) };
                if let Err(error) = self.overlay.serve_rendezvous(meeting).await {
                    tracing::debug!(peer = %from, %error, "rendezvous failed");
                }
            }
            Ok(IncomingTcp::Swarm(member, stream)) => self.serve_swarm(member, stream).await,
            Ok(IncomingTcp::Http(member, stream)) => {
                let Some(stream) = self.overlay.admit(&member, stream).await else { return };
                let routes = self.members.clone().layer(Extension(Caller::new(member, from)));
                let _ = timeout(MEMBER_HTTP_TIMEOUT, serve_http(stream, routes, stop)).await;
            }
            Ok(IncomingTcp::Joining(stream)) => {
                let routes = self.joining.clone().layer(Extension(ConnectInfo(from)));
                let _ = timeout(JOIN_HTTP_TIMEOUT, serve_http(stream, routes, stop)).await;
            }
            Err(error) => {
                tracing::debug!(peer = %from, %error, "connection rejected");
                let why = format!("on the members' port, TCP: {error}");
                self.store.audit(AuditEvent::from_address(AuditAction::Refused, from.ip(), why));
            }
        }
    }
}
