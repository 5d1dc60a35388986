//! Idle connections cannot lock other peers out.

use tokio::io::AsyncReadExt as _;

use super::fake_peer::FakePeer;
use super::*;
use crate::swarm::context::{MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE, MAX_PENDING_HANDSHAKES};

fn seed() -> (TestClient, Sample) {
    let sample = Sample::new(&[("work", 40 * KIB)]);
    (TestClient::seed("seed", &sample, admit_all()), sample)
}

#[tokio::test]
async fn pending_handshakes_evict_only_those_of_the_busiest_source() {
    for (silent, honest) in [("127.0.0.2:1", "127.0.0.3:1"), ("rival", "viewer")] {
        let (seed, _sample) = seed();
        let call = |who| {
            let (near, far) = pipe();
            seed.engine.accept(peer(who, far));
            near
        };
        let mut slow = call(honest);
        let mut flood = Vec::from_iter((0..MAX_CONNECTIONS).map(|_| call(silent)));
        FakePeer::join(honest, &seed, true).await;
        for evicted in &mut flood[..MAX_CONNECTIONS - MAX_PENDING_HANDSHAKES] {
            assert!(evicted.read_u8().await.is_err());
        }
        assert!(futures_util::FutureExt::now_or_never(slow.read_u8()).is_none());
    }
}

#[tokio::test]
async fn an_address_that_holds_all_anonymous_slots_loses_one_to_another_address() {
    let (seed, _sample) = seed();
    let mut idle = Vec::new();
    for port in 1..=50 {
        idle.push(FakePeer::join(&format!("127.0.0.2:{port}"), &seed, true).await);
    }
    let further = FakePeer::connect("127.0.0.2:51", &seed, seed.torrent.info_hash(), true).await;
    assert_eq!(further.rest().await, b"");
    let _honest = FakePeer::join("127.0.0.3:1", &seed, true).await;
    idle.swap_remove(0).rest().await;
}

#[tokio::test]
async fn no_name_and_no_address_takes_all_connections() {
    let context = &seed().0.torrent.0.engine;
    for greedy in ["rival", "127.0.0.2:1"] {
        let held = Vec::from_iter(std::iter::from_fn(|| context.permit(&who(greedy))));
        assert_eq!(held.len(), MAX_CONNECTIONS_PER_SOURCE);
        assert!(context.permit(&who("viewer")).and(context.permit(&who("127.0.0.3:1"))).is_some());
    }
}
