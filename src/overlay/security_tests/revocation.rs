//! Revocation closes a member's connections, even if that member ignores the list.

use axep_certs::Role;
use axep_core::cbor::encode;
use axep_core::frame::Function;
use axep_net::link::TcpEndpoint;
use bytes::Bytes;
use ciborium::cbor;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::client::{Channel, TestClient, answers_handshake};
use super::{Scenario, TIMEOUT, wait};
use crate::publishing::Draft;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_revoked_member_loses_its_link_over_either_transport() {
    for channel in [Channel::Quic, Channel::Tcp] {
        let network = Scenario::new().await;
        let client = TestClient::new(&network, Some(network.join("studio", Role::Leaf).await));
        let mut link = client.link(network.hub.node.status().listen, channel).await.unwrap();
        assert!(link.ask(Function::TEST, Bytes::new()).await.is_some());
        network.hub.node.revoke("studio").await.unwrap();
        // It keeps talking, so it is not its silence that ends the link.
        wait("the link had ended", async || link.ask(Function::TEST, Bytes::new()).await.is_none())
            .await;
        wait("the hub had let go", async || network.hub.node.connections().is_empty()).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_relayed_stream_ends_when_either_of_its_members_is_revoked() {
    for revoked in ["viewer", "studio"] {
        let network = Scenario::new().await;
        let viewer = network.join("viewer", Role::Consumer).await;
        network.join("studio", Role::Leaf).await;
        let studio = network.leaf("studio", &network.address()).await;
        let hash = network.publish(&studio, "film", Draft::default()).await.info_hash.unwrap();
        wait("the leaf was linked", async || !network.hub.node.connections().is_empty()).await;

        let tcp = TcpEndpoint::new(&viewer, false).unwrap();
        let mut meeting = tcp.dial_rendezvous(&network.address()).await.unwrap();
        let request = encode(&cbor!({ "member" => "studio" }).unwrap());
        meeting.request(Function::RELAY, request, TIMEOUT).await.unwrap();
        let (_, mut stream) = tcp.dial_relayed(meeting.stream).await.unwrap();
        assert!(answers_handshake(&mut stream, hash).await);

        network.hub.node.revoke(revoked).await.unwrap();
        // Silence would end it only after longer than this.
        let ended = timeout(TIMEOUT, stream.read_to_end(&mut Vec::new())).await.is_ok();
        assert!(ended, "with {revoked} revoked");
    }
}
