//! The members' TCP port: who may come in, and which part of the node each caller gets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_webcache::{Caller, serve_http};
use axum::{Extension, Router};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::link::{Arrival, Tcp};
use crate::overlay::Overlay;
use crate::swarm::{Peer, Who};
use crate::tasks::Tasks;
use crate::transfer::Transfers;

/// Callers in a handshake or speaking HTTP. Further ones wait in the system's queue.
const CALLERS: usize = 512;

/// The longest that an HTTP connection is kept, for a member and for somebody who is not one yet.
const MEMBER_STAY: Duration = Duration::from_secs(300);
const JOINING_STAY: Duration = Duration::from_secs(10);

/// The pause after the system has refused a connection, as when file descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

pub struct Port {
    pub tcp: Tcp,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    /// For members: a hub's feeds and WebCache.
    pub members: Router,
    /// For callers without a certificate.
    pub joining: Router,
    pub tasks: Tasks,
}

/// Takes callers for ever, each into a task of `tasks`, and no more at once than there are places.
pub async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    tasks: &Tasks,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) {
    let places = Arc::new(Semaphore::new(CALLERS));
    while let Ok(place) = places.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, from)) => {
                let caller = serve(stream, from);
                tasks.spawn(async move {
                    caller.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

impl Port {
    pub async fn listen(self, listener: TcpListener) {
        let port = Arc::new(self);
        accept(listener, &port.tasks, |stream, from| port.clone().serve(stream, from)).await;
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, from: SocketAddr) {
        let stop = self.tasks.stopping().clone();
        match self.tcp.accept(stream).await {
            Ok(Arrival::Swarm(member, stream)) => {
                let Some(stream) = self.overlay.admit(&member, stream).await else { return };
                self.transfers
                    .accept(Peer { who: Who::Member(member.name), stream: Box::new(stream) });
            }
            Ok(Arrival::Http(member, stream)) => {
                let Some(stream) = self.overlay.admit(&member, stream).await else { return };
                let routes = self.members.clone().layer(Extension(Caller::new(member, from)));
                let _ = timeout(MEMBER_STAY, serve_http(stream, routes, stop)).await;
            }
            Ok(Arrival::Joining(stream)) => {
                let _ = timeout(JOINING_STAY, serve_http(stream, self.joining.clone(), stop)).await;
            }
            Err(error) => tracing::debug!("a caller from {from} was turned away: {error}"),
        }
    }
}
