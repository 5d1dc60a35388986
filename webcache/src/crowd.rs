//! The callers on a TCP port, bounded so that those who only linger cannot keep others out.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

/// Accepting fails when the process is out of files, and trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The tasks that serve a port's callers, oldest first, each with the party `K` that it is of.
#[derive(Debug)]
pub struct Crowd<K = IpAddr> {
    most: usize,
    callers: VecDeque<(K, AbortHandle)>,
}

/// What one party commonly has: an IPv4 address, or an IPv6 network.
pub fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() >> 64 << 64).into()),
        v4 => v4,
    }
}

impl Crowd {
    /// Takes callers for ever, each into the task that `serve` starts.
    pub async fn serve(
        mut self,
        listener: TcpListener,
        mut serve: impl FnMut(TcpStream, SocketAddr) -> AbortHandle,
    ) {
        loop {
            match listener.accept().await {
                Ok((stream, from)) => self.admit(source(from.ip()), serve(stream, from)),
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl<K: Hash + Eq> Crowd<K> {
    /// A crowd with so many places.
    pub fn new(most: usize) -> Self {
        Self { most, callers: VecDeque::new() }
    }

    /// If there is no room, the oldest caller of the party that has the most gives way.
    pub fn admit(&mut self, party: K, caller: AbortHandle) {
        if self.callers.len() >= self.most {
            self.callers.retain(|(_, caller)| !caller.is_finished());
        }
        if self.callers.len() >= self.most {
            let oldest = first_of_largest(self.callers.iter().map(|(party, _)| party));
            let ousted = oldest.and_then(|(at, _)| self.callers.remove(at));
            ousted.inspect(|(_, caller)| caller.abort());
        }
        self.callers.push_back((party, caller));
    }
}

/// Where the party that occurs most often has its first place, and how many it has.
pub fn first_of_largest<K: Hash + Eq>(parties: impl Iterator<Item = K>) -> Option<(usize, usize)> {
    let mut places = HashMap::new();
    parties.enumerate().for_each(|(at, party)| places.entry(party).or_insert((at, 0)).1 += 1);
    places.into_values().max_by_key(|(first, count)| (*count, Reverse(*first)))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn callers_who_never_speak_give_way_to_one_who_does() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let echo = async |mut stream: TcpStream| {
            let byte = stream.read_u8().await?;
            stream.write_u8(byte).await
        };
        let serve = move |stream, _| tokio::spawn(echo(stream)).abort_handle();
        tokio::spawn(Crowd::new(4).serve(listener, serve));
        let mut callers = Vec::new();
        for _ in 0..10 {
            callers.push(TcpStream::connect(address).await.unwrap());
        }
        callers[9].write_u8(7).await.unwrap();
        assert_eq!(callers[9].read_u8().await.unwrap(), 7);
        assert!(callers[5].read_u8().await.is_err());
    }

    #[tokio::test]
    async fn a_flood_from_one_network_pushes_out_only_its_own() {
        let mut crowd = Crowd::new(4);
        let mut call = |from: String| {
            let task = tokio::spawn(std::future::pending::<()>());
            crowd.admit(source(from.parse().unwrap()), task.abort_handle());
            task
        };
        let honest = call("127.0.0.1".into());
        let mut flood: Vec<_> = (0..20).map(|host| call(format!("fd00::{host}"))).collect();
        let latest = flood.split_off(17);
        for task in flood {
            assert!(task.await.unwrap_err().is_cancelled());
        }
        assert!(!honest.is_finished() && latest.iter().all(|task| !task.is_finished()));
    }
}
