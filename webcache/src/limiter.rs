//! Limits the connections on a TCP port, so that idle clients cannot keep others out.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

/// The delay after a failed accept. Accepting fails when the process is out of file descriptors,
/// and an immediate retry would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Limits the number of connections on a port.
///
/// When the port is full, the oldest connection from the busiest source is closed. A source is
/// identified by a `K`, which is by default the address that [`source`] gives.
#[derive(Debug)]
pub struct ConnectionLimiter<K = IpAddr> {
    limit: usize,
    /// The task that serves each connection, with its source, oldest first.
    connections: VecDeque<(K, AbortHandle)>,
}

/// Reduces an address to what one client usually controls: an IPv4 address, or an IPv6 /64.
pub fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() >> 64 << 64).into()),
        v4 => v4,
    }
}

impl ConnectionLimiter {
    /// Accepts connections forever. `serve` spawns the task for each one.
    pub async fn serve(
        mut self,
        listener: TcpListener,
        mut serve: impl FnMut(TcpStream, SocketAddr) -> AbortHandle,
    ) {
        loop {
            match listener.accept().await {
                Ok((stream, from)) => self.admit(source(from.ip()), serve(stream, from)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }
}

impl<K: Hash + Eq> ConnectionLimiter<K> {
    /// Creates a limiter that allows `limit` connections.
    pub fn new(limit: usize) -> Self {
        Self { limit, connections: VecDeque::new() }
    }

    /// Adds the task that serves a connection. If the port is full, the oldest task of the busiest
    /// source is aborted.
    pub fn admit(&mut self, source: K, task: AbortHandle) {
        if self.connections.len() >= self.limit {
            self.connections.retain(|(_, task)| !task.is_finished());
        }
        if self.connections.len() >= self.limit {
            let oldest = busiest_source(self.connections.iter().map(|(source, _)| source));
            if let Some((_, evicted)) = oldest.and_then(|(index, _)| self.connections.remove(index))
            {
                tracing::debug!(
                    "the port is full; closing the oldest connection of the busiest source"
                );
                evicted.abort();
            }
        }
        self.connections.push_back((source, task));
    }
}

/// Finds the source that occurs most often, and returns the index of its first occurrence and its
/// count. Of two equally busy sources, the one that comes first is chosen.
pub fn busiest_source<K: Hash + Eq>(sources: impl Iterator<Item = K>) -> Option<(usize, usize)> {
    let mut counts = HashMap::new();
    for (index, source) in sources.enumerate() {
        counts.entry(source).or_insert((index, 0)).1 += 1;
    }
    counts.into_values().max_by_key(|(first, count)| (*count, Reverse(*first)))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn idle_connections_are_evicted_for_an_active_one() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let echo = async |mut stream: TcpStream| {
            let byte = stream.read_u8().await?;
            stream.write_u8(byte).await
        };
        let serve = move |stream, _| tokio::spawn(echo(stream)).abort_handle();
        tokio::spawn(ConnectionLimiter::new(4).serve(listener, serve));
        let mut connections = Vec::new();
        for _ in 0..10 {
            connections.push(TcpStream::connect(address).await.unwrap());
        }
        connections[9].write_u8(7).await.unwrap();
        assert_eq!(connections[9].read_u8().await.unwrap(), 7);
        assert!(connections[5].read_u8().await.is_err());
    }

    #[tokio::test]
    async fn a_flood_from_one_network_evicts_only_its_own_connections() {
        let mut limiter = ConnectionLimiter::new(4);
        let mut connect = |from: String| {
            let task = tokio::spawn(std::future::pending::<()>());
            limiter.admit(source(from.parse().unwrap()), task.abort_handle());
            task
        };
        let honest = connect("127.0.0.1".into());
        let mut flood: Vec<_> = (0..20).map(|host| connect(format!("fd00::{host}"))).collect();
        let latest = flood.split_off(17);
        for task in flood {
            assert!(task.await.unwrap_err().is_cancelled());
        }
        assert!(!honest.is_finished() && latest.iter().all(|task| !task.is_finished()));
    }
}
