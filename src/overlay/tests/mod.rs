//! A real hub against a member that writes its own frames.

mod fuzzed;

use std::sync::Arc;
use std::time::Duration;

use axep_certs::Role;
use axep_core::cbor;
use axep_core::fixture::{TestNetwork, signed_version};
use axep_core::frame::{Frame, Function};
use axep_core::query::Query;
use axep_net::link::{LinkError, MemberSockets, QuicHandshake, TcpEndpoint};
use axep_proto::messages::{LeaseTerms, RenewRequest, SearchRequest, SearchResponse};
use axep_store::collection::IndexedCollection;
use axep_store::{Collection, Store};
use bytes::Bytes;
use tempfile::TempDir;

use super::{BareMember, Overlay, OverlaySettings};

struct TestNode {
    network: TestNetwork,
    node: Arc<Overlay>,
    _dir: TempDir,
}

impl TestNode {
    async fn new(role: Role, queries_per_second: u32) -> Self {
        let network = TestNetwork::new();
        let dir = TempDir::new().unwrap();
        let ports = MemberSockets::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let store = Store::open(&dir.path().join("db")).await.unwrap();
        let published =
            IndexedCollection::open(&store, Collection::Published, &dir.path().join("index"))
                .await
                .unwrap();
        let settings = OverlaySettings {
            address: ports.address.to_string(),
            moving_to: None,
            address_book: dir.path().join("address-book"),
            previews: (dir.path().to_owned(), 0),
            public: None,
            webcaches: Vec::new(),
            pinned_hubs: Vec::new(),
            hub_links: 6,
            replicas: 2,
            tcp_only: false,
            quic_from: None,
            relay: super::RelayLimits { streams: 0, rate: None, per_day: None },
            lease: Duration::from_secs(600),
            max_leaves: 10,
            records_per_leaf: 10,
            queries_per_second,
            require_signed_adverts: false,
            request_timeout: Duration::from_secs(5),
            revocations_wait: Duration::ZERO,
        };
        let identity = network.member("node", role);
        let tcp = TcpEndpoint::new(&identity, false).unwrap();
        let node =
            Overlay::start(&identity, settings, ports.udp, tcp, &store, &published).await.unwrap();
        Self { network, node, _dir: dir }
    }

    async fn call(&self, name: &str, role: Role) -> BareMember {
        BareMember::link(self.network.member(name, role), &self.node.address()).await.unwrap()
    }
}

impl BareMember {
    async fn search_xml(&mut self, query: String) -> Result<usize, String> {
        let request = SearchRequest::new(query, 9, Duration::from_secs(5));
        let answer: SearchResponse = self
            .ask(Function::AX_QUERY, cbor::encode(&request))
            .await
            .map_err(|e| e.to_string())?;
        Ok(answer.hits.0.len())
    }

    async fn count_all(&mut self) -> Result<usize, String> {
        self.search_xml("*".parse::<Query>().unwrap().to_xml()).await
    }
}

#[tokio::test]
async fn echo_and_test_are_answered_and_a_repeated_message_is_not() {
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut leaf = fixture.call("leaf", Role::Leaf).await;
    assert_eq!(leaf.exchange(Function::TEST, Bytes::new()).await.unwrap(), "");
    for (id, text) in [(1, "once"), (1, "twice"), (2, "next")] {
        leaf.connection.send(&Frame::request(id, Function::ECHO, text.into())).await.unwrap();
    }
    assert_eq!(leaf.connection.receive().await.unwrap().payload, "once");
    assert_eq!(leaf.connection.receive().await.unwrap().payload, "next");
}

#[tokio::test]
async fn the_hub_takes_no_record_from_a_consumer() {
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut viewer = fixture.call("viewer", Role::Consumer).await;
    let refusal =
        viewer.index(signed_version(&viewer.identity, "bootleg", 1)).await.unwrap_err().to_string();
    assert!(refusal.contains("viewer is a consumer and may not publish"), "{refusal}");
    assert_eq!(viewer.count_all().await, Ok(0));
}

#[tokio::test]
async fn a_leaf_can_use_neither_the_record_nor_the_lease_of_another() {
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut studio = fixture.call("studio", Role::Leaf).await;
    let mut rival = fixture.call("rival", Role::Leaf).await;
    let lease = studio.index(signed_version(&studio.identity, "film", 1)).await.unwrap().lease;
    let stolen =
        rival.index(signed_version(&studio.identity, "other", 1)).await.unwrap_err().to_string();
    assert!(stolen.contains("not a record of rival"), "{stolen}");
    let mut altered = signed_version(&rival.identity, "a", 1);
    altered.sealed.body = signed_version(&rival.identity, "b", 1).sealed.body;
    assert!(
        rival
            .index(altered)
            .await
            .unwrap_err()
            .to_string()
            .contains("does not match its signature")
    );

    let renew = cbor::encode(&RenewRequest { lease });
    assert!(rival.ask::<LeaseTerms>(Function::AX_RENEWLEASE, renew.clone()).await.is_err());
    assert_eq!(
        studio.ask::<LeaseTerms>(Function::AX_RENEWLEASE, renew).await.unwrap().position.seq,
        1
    );
    assert_eq!(rival.count_all().await, Ok(1));
}

#[tokio::test]
async fn a_record_of_a_later_release_is_taken_and_hides_the_version_before_it() {
    use axep_core::object::{Record, SignedRecord};
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut studio = fixture.call("studio", Role::Leaf).await;
    let first = signed_version(&studio.identity, "film", 1);
    let later = Record { version: 2, requires: vec!["embargo".into()], ..first.record.clone() };
    studio.index(first).await.unwrap();
    assert_eq!(studio.count_all().await, Ok(1));
    studio.index(SignedRecord::sign(later, &studio.identity).unwrap()).await.unwrap();
    assert_eq!(studio.count_all().await, Ok(0));
}

#[tokio::test]
async fn a_member_of_another_authority_gets_no_link() {
    let fixture = TestNode::new(Role::Hub, 100).await;
    let refused =
        BareMember::link(TestNetwork::new().member("leaf", Role::Leaf), &fixture.node.address())
            .await;
    assert!(matches!(refused, Err(LinkError::Handshake(_))));
    assert!(fixture.node.connections().is_empty());
}

#[tokio::test]
async fn a_leaf_answers_no_query() {
    let fixture = TestNode::new(Role::Leaf, 100).await;
    let mut hub = fixture.call("hub", Role::Hub).await;
    assert!(hub.count_all().await.unwrap_err().contains("not served"));
}

#[tokio::test]
async fn a_member_over_its_rate_is_told_so_and_another_is_not_held_up() {
    let fixture = TestNode::new(Role::Hub, 2).await;
    let mut eager = fixture.call("eager", Role::Leaf).await;
    let mut calm = fixture.call("calm", Role::Leaf).await;
    let mut refusal = None;
    for _ in 0..200 {
        refusal = refusal.or(eager.count_all().await.err());
    }
    assert!(refusal.unwrap().contains("may ask 2 queries a second"));
    assert_eq!(calm.count_all().await, Ok(0));
}

#[tokio::test]
async fn the_hub_refuses_bad_query_xml_by_name_and_keeps_the_link() {
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut leaf = fixture.call("leaf", Role::Leaf).await;
    let deep = format!("<query><AXinfoQuery><querycondition>{}", "<nesting>".repeat(5000));
    for (xml, cause) in
        [("<!DOCTYPE query [<!ENTITY a 'b'>]><query/>".to_owned(), "DTD"), (deep, "depth limit")]
    {
        let refusal = leaf.search_xml(xml).await.unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(leaf.count_all().await, Ok(0));
}

#[tokio::test]
async fn a_peer_that_never_reads_loses_its_link_and_stalls_nobody() {
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut deaf = fixture.call("deaf", Role::Leaf).await;
    let mut other = fixture.call("other", Role::Leaf).await;
    let text = Bytes::from(vec![0; 4 << 20]);
    let mut ended = None;
    for id in 0..40 {
        ended = deaf.connection.send(&Frame::request(id, Function::ECHO, text.clone())).await.err();
        assert_eq!(other.exchange(Function::ECHO, "hi".into()).await.unwrap(), "hi");
        if ended.is_some() {
            break;
        }
    }
    assert!(ended.unwrap().to_string().contains("reads too slowly"));
}

#[tokio::test]
async fn a_client_without_a_link_has_few_connections_and_few_and_short_messages() {
    let fixture = TestNode::new(Role::Leaf, 100).await;
    let mut visits = Vec::new();
    let rival = fixture.network.member("rival", Role::Leaf);
    let address = fixture.node.address();
    let permits = fixture
        .node
        .handshakes
        .try_acquire("rival".into(), super::handshake::MAX_HANDSHAKES_PER_MEMBER);
    assert!(BareMember::link(rival.clone(), &address).await.is_err());
    visits.push(fixture.call("other", Role::Leaf).await);
    drop(permits);
    visits.push(BareMember::link(rival, &address).await.unwrap());

    let long = visits[0].exchange(Function::ECHO, vec![0; 65 << 10].into()).await;
    assert!(long.unwrap_err().to_string().contains("is over the limit of 65536"));
    let ended = loop {
        if let Err(ended) = visits[1].exchange(Function::TEST, Bytes::new()).await {
            break ended.to_string();
        }
    };
    assert!(ended.contains("64 messages"), "{ended}");
}

#[tokio::test]
async fn a_malformed_summary_ends_the_link_with_its_name() {
    use ciborium::{Value, cbor};
    let fixture = TestNode::new(Role::Hub, 100).await;
    let mut hub = fixture.call("hub", Role::Hub).await;
    let advert = cbor!({ "hub" => "hub", "seq" => 5, "revision" => 5 }).unwrap();
    hub.connection
        .send(&Frame::generic(1, Function::ADVERT, axep_core::cbor::encode(&advert)))
        .await
        .unwrap();
    let ended = loop {
        match hub.connection.receive().await {
            Ok(wanted) if wanted.function == Function::SUMMARY => {
                let filter = Value::Bytes(vec![1; 45]);
                let holdings = Value::Bytes(Vec::new());
                let whole = cbor!({ "revision" => 5, "filter" => filter, "holdings" => holdings, "fields" => [] });
                let given = cbor!({ "summary" => whole.unwrap() }).unwrap();
                hub.connection.send(&wanted.reply(axep_core::cbor::encode(&given))).await.unwrap();
            }
            Ok(_) => {}
            Err(ended) => break ended.to_string(),
        }
    };
    assert!(ended.contains("malformed summary"), "{ended}");
}

/// Only Linux has a second loopback address by itself.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_host_that_a_member_claims_counts_as_its_own_only_if_a_certificate_answers_there() {
    use axep_net::link::QuicEndpoint;
    use axep_proto::messages::Hello;
    let fixture = TestNode::new(Role::Hub, 100).await;
    let ports = MemberSockets::bind("127.0.0.2:0".parse().unwrap()).unwrap();
    let claimed = ports.address;
    let stranger = TestNetwork::new().member("rival", Role::Leaf);
    let stranger = QuicEndpoint::new(ports.udp, &stranger).unwrap();
    let own = MemberSockets::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let rival = QuicEndpoint::new(own.udp, &fixture.network.member("rival", Role::Leaf)).unwrap();
    let mut connection = rival.dial(&fixture.node.address()).await.unwrap();
    let hello = cbor::encode(&Hello { address: claimed.to_string(), ..Hello::default() });
    connection.send(&Frame::request(1, Function::HELLO, hello)).await.unwrap();
    connection.receive().await.unwrap();

    let hosts = super::MemberHosts::new(fixture.node.clone());
    let answering = async {
        let Some((_, QuicHandshake::Link(handshake))) = stranger.accept().await else {
            panic!("no link")
        };
        handshake.await.is_ok()
    };
    assert_eq!(tokio::join!(hosts.contains(claimed, false), answering), (false, false));
    assert!(hosts.contains(own.address, false).await);
    assert!(!hosts.contains(own.address, true).await);
}
