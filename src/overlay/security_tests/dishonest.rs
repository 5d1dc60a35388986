//! A hub that lies, and members that claim what is another's.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axep_certs::{Identity, Role};
use axep_core::cbor;
use axep_core::fixture::{TestNetwork, signed_version, signed_withdrawal};
use axep_core::frame::Function;
use axep_core::object::{Bundle, Record, SignedRecord};
use axep_core::query::{Order, Query, rank};
use axep_net::link::{MemberSockets, QuicEndpoint, QuicHandshake};
use axep_proto::messages::{
    Hello, HistoryResponse, HitInfo, Refusal, SearchResponse, refuse, reply,
};
use axep_store::{AuditAction, AuditFilter, Collection, Store};
use tokio_util::task::AbortOnDropHandle;

use super::super::{BareMember, Interests};
use super::client::{Channel, TestClient};
use super::{Scenario, fetch, linked, only_for, wait};
use crate::downloads::Get;
use crate::error::ErrorKind;
use crate::node::Node;
use crate::publishing::Draft;
use crate::search::Search;

/// Takes every link, and answers every search and HISTORY with the same records.
struct DishonestHub {
    address: String,
    /// Requests that it has had after a HELLO.
    asked: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl DishonestHub {
    fn new(identity: &Identity, records: Vec<SignedRecord>) -> Self {
        let ports = MemberSockets::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = ports.address.to_string();
        let quic = QuicEndpoint::new(ports.udp, identity).unwrap();
        let asked = Arc::<AtomicUsize>::default();
        let count = asked.clone();
        let answer = move |function| {
            count.fetch_add(usize::from(function != Function::HELLO), Ordering::Relaxed);
            let hit = |signed: &SignedRecord| {
                let rank = rank(&Query::All, &Order::Best, &signed.record);
                (HitInfo::new(rank), signed.sealed.clone())
            };
            let hits = Bundle(records.iter().map(hit).collect());
            let records = Bundle(records.iter().map(|signed| (0, signed.sealed.clone())).collect());
            match function {
                Function::HELLO => cbor::encode(&Hello::default()),
                Function::AX_QUERY => reply(Ok(SearchResponse { hits, ..Default::default() })),
                Function::HISTORY => reply(Ok(HistoryResponse { records, ..Default::default() })),
                _ => refuse(Refusal::failed("no")),
            }
        };
        let serve = async move {
            while let Some((_, QuicHandshake::Link(handshake))) = quic.accept().await {
                let Ok(mut line) = handshake.await else { continue };
                while let Ok(frame) = line.receive().await {
                    let _ = line.send(&frame.reply(answer(frame.function))).await;
                }
            }
        };
        Self { address, asked, _task: AbortOnDropHandle::new(tokio::spawn(serve)) }
    }
}

#[tokio::test]
async fn a_hub_that_alters_invents_or_misdirects_records_has_none_of_them_shown_and_is_named() {
    let network = Scenario::new().await;
    let studio = network.member("studio", Role::Leaf);
    let hub = network.member("liar", Role::Hub);
    let genuine = signed_version(&studio, "film", 1);
    let later = |version| Record { version, ..genuine.record.clone() };
    let mut altered = genuine.clone();
    altered.sealed.body = cbor::encode(&later(2));
    let mut not_for_it = later(5);
    not_for_it.restrict(BTreeSet::from(["festival".to_owned()]));
    let lies = vec![
        altered,
        SignedRecord::sign(later(3), &hub).unwrap(),
        SignedRecord::sign(later(4), &TestNetwork::new().member("studio", Role::Leaf)).unwrap(),
        SignedRecord::sign(not_for_it, &studio).unwrap(),
        SignedRecord::sign(Record { withdrawn: true, ..later(1) }, &hub).unwrap(),
        genuine.clone(),
    ];
    let liar = DishonestHub::new(&hub, lies);
    let buyer = linked(network.leaf("buyer", &liar.address).await).await;

    let found = buyer.search(Search::new("film")).await.unwrap();
    assert_eq!(Vec::from_iter(found.hits.iter().map(|hit| hit.version)), [1]);
    assert_eq!((found.complete, found.silent_hubs), (false, vec!["liar".to_owned()]));
    let shown = buyer.show(&genuine.record.axoid.to_string(), None).await.unwrap();
    assert_eq!((shown.versions.len(), shown.withdrawn), (1, false));
}

#[tokio::test]
async fn a_replayed_version_passes_only_with_a_node_that_has_seen_no_later_one() {
    let network = Scenario::new().await;
    let studio = network.member("studio", Role::Leaf);
    let liar = DishonestHub::new(
        &network.member("liar", Role::Hub),
        vec![signed_version(&studio, "film", 1)],
    );
    let later = signed_version(&studio, "film", 2);
    std::fs::create_dir(network.home("buyer")).unwrap();
    let store = Store::open(&network.home("buyer").join("axep.db")).await.unwrap();
    store.add_record(Collection::Inbox, &later, None).await.unwrap();
    store.close().await;

    let buyer = linked(network.leaf("buyer", &liar.address).await).await;
    assert_eq!(buyer.search(Search::new("film")).await.unwrap().hits[0].version, 1);
    assert_eq!(buyer.show(&later.record.axoid.to_string(), None).await.unwrap().hit.version, 2);
}

#[tokio::test]
async fn a_hub_takes_no_replayed_version_over_its_withdrawal_and_none_from_another_member() {
    let network = Scenario::new().await;
    let link =
        async |name| BareMember::link(network.member(name, Role::Leaf), &network.address()).await;
    let mut studio = link("studio").await.unwrap();
    let mut rival = link("rival").await.unwrap();
    let film = signed_version(&studio.identity, "film", 1);
    for signed in [film.clone(), signed_withdrawal(&studio.identity, "film", 1), film.clone()] {
        studio.index(signed).await.unwrap();
    }
    assert!(rival.index(film).await.is_err());
    assert!(network.hub.node.search(Search::new("*")).await.unwrap().hits.is_empty());
    let mut refusals = AuditFilter::default();
    refusals.action = Some(AuditAction::Refused);
    let refused = network.hub.node.audit(refusals).await.unwrap().remove(0);
    assert_eq!((&*refused.who, &*refused.detail), ("rival", "entry 1 is not a record of rival"));
}

#[tokio::test]
async fn a_member_that_claims_anothers_axoid_neither_replaces_nor_withdraws_it() {
    let network = Scenario::new().await;
    let hub = &network.hub.node;
    let rival = network.leaf("rival", &network.address()).await;
    let id = network.publish(hub, "film", Draft::default()).await.axoid.to_string();
    let rival = linked(rival).await;
    for title in ["fake", "later fake"] {
        network.publish(&rival, title, Draft { id: Some(id.clone()), ..Draft::default() }).await;
    }
    let buyer = linked(network.leaf("buyer", &network.address()).await).await;
    let refusal = buyer.get(Get::new(&id)).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Conflict && refusal.to_string().contains("acme, rival"));
    rival.unpublish(&id, false).await.unwrap();
    let path = fetch(&buyer, Get::new(&id)).await.path.unwrap();
    assert_eq!(std::fs::read(path).unwrap(), b"film");
}

#[tokio::test]
async fn a_record_that_names_anothers_restricted_swarm_opens_neither_tracker_nor_seeder() {
    let network = Scenario::new().await;
    let hub = &network.hub.node;
    let seeder = linked(network.leaf("seeder", &network.address()).await).await;
    let cut = network.publish(hub, "cut", only_for(&["seeder"])).await;
    assert_eq!(fetch(&seeder, Get::new(cut.axoid)).await.error, None);
    let store = Store::open(&network.home("acme").join("axep.db")).await.unwrap();
    let content =
        store.newest("acme", &[cut.axoid]).await.unwrap()[&cut.axoid].record.content.clone();

    let identity = network.member("rival", Role::Leaf);
    let bait = Record { content, ..signed_version(&identity, "bait", 1).record };
    let mut rival = BareMember::link(identity.clone(), &network.address()).await.unwrap();
    rival.index(SignedRecord::sign(bait.clone(), &identity).unwrap()).await.unwrap();
    let error = fetch(&seeder, Get::new(bait.axoid)).await.error.unwrap();
    assert!(error.contains("do not match the signed record"), "{error}");

    let onlooker = linked(network.leaf("onlooker", &network.address()).await).await;
    assert_eq!(onlooker.search(Search::new("bait")).await.unwrap().hits[0].sources, ["rival"]);
    let rival = TestClient::new(&network, Some(identity));
    for node in [hub, &seeder] {
        assert!(!rival.joins_swarm(node.status().listen, cut.info_hash.unwrap()).await);
    }
    let mut refusals = AuditFilter::default();
    refusals.who = Some("rival".into());
    let noted = async || {
        let entries = seeder.audit(refusals.clone()).await.unwrap();
        entries.iter().any(|e| (e.action, e.axoid) == (AuditAction::Refused, Some(cut.axoid)))
    };
    wait("the refusal is in the audit log", noted).await;
}

#[tokio::test]
async fn a_dropped_member_is_shut_out_by_a_seeder_that_has_only_heard_of_it_also_after_a_restart() {
    let network = Scenario::new().await;
    let hub = &network.hub.node;
    let seeder = linked(network.leaf("seeder", &network.address()).await).await;
    let cut = network.publish(hub, "cut", only_for(&["seeder", "dropped", "kept"])).await;
    assert_eq!(fetch(&seeder, Get::new(cut.axoid)).await.error, None);
    let [dropped, kept, added] = ["dropped", "kept", "added"]
        .map(|name| TestClient::new(&network, Some(network.member(name, Role::Consumer))));
    let joins_swarm = async |client: &TestClient, node: &Node| {
        client.joins_swarm(node.status().listen, cut.info_hash.unwrap()).await
    };
    assert!(joins_swarm(&dropped, &seeder).await);

    let next = Draft { id: Some(cut.axoid.to_string()), ..only_for(&["seeder", "kept", "added"]) };
    network.publish(hub, "recut", next).await;
    assert!(!joins_swarm(&dropped, hub).await && !joins_swarm(&added, hub).await);
    let is_listed = async || {
        let request =
            cbor::encode(&axep_proto::messages::PeersRequest { info_hash: cut.info_hash.unwrap() });
        let roster = dropped
            .ask(hub.status().listen, Channel::Quic, Function::PEERS, request)
            .await
            .unwrap();
        String::from_utf8_lossy(&roster).contains("address")
    };
    wait("no seed is listed for it", async || !is_listed().await).await;
    assert!(!joins_swarm(&dropped, &seeder).await);

    seeder.stop().await;
    drop(seeder);
    let seeder = network.leaf("seeder", &network.address()).await;
    assert!(joins_swarm(&kept, &seeder).await);
    assert!(!joins_swarm(&dropped, &seeder).await && !joins_swarm(&added, &seeder).await);
}

#[tokio::test]
async fn a_leaf_that_answers_at_a_hubs_address_is_told_nothing() {
    let network = Scenario::new().await;
    let impostor = DishonestHub::new(&network.member("rival", Role::Leaf), Vec::new());
    let buyer = network.leaf("buyer", &network.address()).await;
    let refusal = buyer.connect(&impostor.address).await.unwrap_err().to_string();
    assert!(refusal.contains("it is not a hub"), "{refusal}");
    assert_eq!(linked(buyer).await.status().hubs, ["acme"]);
    assert_eq!(impostor.asked.load(Ordering::Relaxed), 0);
}

#[tokio::test]
async fn a_member_that_watches_a_publisher_gets_no_hint_of_what_is_not_for_it() {
    let network = Scenario::new().await;
    let studio = linked(network.leaf("studio", &network.address()).await).await;
    let watch = async |name| {
        let link = BareMember::link(network.member(name, Role::Leaf), &network.address()).await;
        let publishers = ["acme", "studio", "rival"].map(str::to_owned).into();
        let mut link = link.unwrap();
        let interests = Interests { publishers, ..Default::default() };
        link.ask::<()>(Function::WATCH, cbor::encode(&interests)).await.unwrap();
        link
    };
    let hinted = async |link: &mut BareMember| loop {
        let frame = link.connection.receive().await.unwrap();
        if frame.function == Function::HINT {
            break Vec::from_iter(cbor::decode::<Interests>(&frame.payload).unwrap().publishers);
        }
    };
    let mut buyer = watch("buyer").await;
    let mut nosy = watch("nosy").await;
    for (name, publisher) in [("acme", &network.hub.node), ("studio", &studio)] {
        let cut = network.publish(publisher, "cut", only_for(&["buyer"])).await;
        assert_eq!(hinted(&mut buyer).await, [name]);
        publisher.unpublish(&cut.axoid.to_string(), false).await.unwrap();
        assert_eq!(hinted(&mut buyer).await, [name]);
    }
    watch("rival").await.publish("for all").await.unwrap();
    assert_eq!(hinted(&mut nosy).await, ["rival"]);
}
