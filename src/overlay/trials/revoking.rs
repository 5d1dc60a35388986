//! Revocation ends what a member has open, though that member pays no heed to the list.

use axep_certs::Role;
use axep_core::cbor::encode;
use axep_core::frame::Function;
use axep_net::link::Tcp;
use bytes::Bytes;
use ciborium::cbor;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::caller::{Caller, Way, shakes_hands};
use super::{PATIENCE, Scene, wait};
use crate::node::Draft;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_revoked_member_loses_its_link_over_either_transport() {
    for way in [Way::Quic, Way::Tcp] {
        let scene = Scene::new().await;
        let caller = Caller::new(&scene, Some(scene.join("studio", Role::Leaf).await));
        let mut link = caller.link(scene.hub.node.status().listen, way).await.unwrap();
        assert!(link.ask(Function::TEST, Bytes::new()).await.is_some());
        scene.hub.node.revoke("studio").await.unwrap();
        // It keeps talking, so it is not its silence that ends the link.
        wait("the link had ended", async || link.ask(Function::TEST, Bytes::new()).await.is_none())
            .await;
        wait("the hub had let go", async || scene.hub.node.connections().is_empty()).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_relayed_stream_ends_when_either_of_its_members_is_revoked() {
    for revoked in ["viewer", "studio"] {
        let scene = Scene::new().await;
        let viewer = scene.join("viewer", Role::Consumer).await;
        scene.join("studio", Role::Leaf).await;
        let studio = scene.leaf("studio", &scene.address()).await;
        let hash = scene.publish(&studio, "film", Draft::default()).await.info_hash.unwrap();
        wait("the leaf was linked", async || !scene.hub.node.connections().is_empty()).await;

        let tcp = Tcp::new(&viewer, false).unwrap();
        let mut meeting = tcp.dial_meeting(&scene.address()).await.unwrap();
        let request = encode(&cbor!({ "member" => "studio" }).unwrap());
        meeting.request(Function::RELAY, request, PATIENCE).await.unwrap();
        let (_, mut stream) = tcp.dial_within(meeting.stream).await.unwrap();
        assert!(shakes_hands(&mut stream, hash).await);

        scene.hub.node.revoke(revoked).await.unwrap();
        // Silence would end it only after longer than this.
        let ended = timeout(PATIENCE, stream.read_to_end(&mut Vec::new())).await.is_ok();
        assert!(ended, "with {revoked} revoked");
    }
}
