//! Every kind of client against every overlay function, HTTP route and way into a swarm. A function
//! or a route that is not covered here fails the tests.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use axep_certs::{Identity, JOIN_ALPN, Role};
use axep_core::cbor::encode;
use axep_core::fixture::TestNetwork;
use axep_core::frame::Function;
use axep_core::object::{Bundle, InfoHash};
use axep_core::query::Query;
use axep_net::link::direct_http_builder;
use axep_proto::messages::{
    HistoryRequest, HistoryResponse, MailRequest, PeersRequest, SearchRequest,
};
use axep_proto::release::feature;
use axep_webcache::HTTP_ALPN;
use bytes::Bytes;
use ciborium::{Value, cbor};
use reqwest::Method;
use tokio::net::TcpStream;

use super::super::BareMember;
use super::client::{Channel, TestClient, answers_handshake};
use super::routes::{declared_in, reaches};
use super::{Scenario, TIMEOUT, distributed, fetch, licensed, only_for, wait};
use crate::deliveries::NewDelivery;
use crate::downloads::Get;
use crate::licensing::NewTakedown;
use crate::publishing::{Draft, TermsChange};
use crate::transfers::{Transfer, TransferState};

/// The access that a client should get.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Access {
    Outsider,
    Consumer,
    /// A consumer that the restricted object is for.
    Named,
    Leaf,
    Hub,
}

use Access::{Consumer, Hub, Leaf, Named, Outsider};

const ANYBODY: &[Access] = &[Outsider, Consumer, Named, Leaf, Hub];
const MEMBERS: &[Access] = &[Consumer, Named, Leaf, Hub];
const BELOW_HUBS: &[Access] = &[Consumer, Named, Leaf];
const NOBODY: &[Access] = &[];

const TAKEN_DOWN: &str = "ForNobody";

/// Each row is a test, with the client's access and the certificate that it presents. An outsider's
/// certificate has the name and the role that would get it furthest.
macro_rules! rows {
    ($($test:ident: $access:expr, |$network:ident| $shown:expr;)*) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $test() {
            let $network = Scenario::new().await;
            let client = TestClient::new(&$network, $shown);
            let tried = Box::pin(try_everything(&$network, &client, $access));
            tokio::time::timeout(TIMEOUT, tried).await.unwrap();
        }
    )*};
}

rows! {
    an_outsider_gets_only_what_is_open: Outsider, |network| None;
    another_authoritys_hub_is_an_outsider: Outsider, |network| Some(TestNetwork::new().member("named", Role::Hub));
    an_expired_hub_is_an_outsider: Outsider, |network| Some(expired(&network).await);
    a_revoked_hub_is_an_outsider: Outsider, |network| Some(revoked(&network).await);
    a_consumer_asks_and_fetches: Consumer, |network| Some(network.member("caller", Role::Consumer));
    a_named_member_gets_the_restricted_object_too: Named, |network| Some(network.member("named", Role::Consumer));
    a_leaf_publishes_too: Leaf, |network| Some(network.member("caller", Role::Leaf));
    a_hub_routes_and_gets_restricted_metadata_but_no_content: Hub, |network| Some(network.member("caller", Role::Hub));
}

async fn expired(network: &Scenario) -> Identity {
    let identity = network.certify("named", Role::Hub, Duration::ZERO);
    let end = identity.member().expires + Duration::from_secs(1);
    wait("it has expired", async || SystemTime::now() > end).await;
    identity
}

async fn revoked(network: &Scenario) -> Identity {
    let identity = network.join("named", Role::Hub).await;
    network.hub.node.revoke("named").await.unwrap();
    identity
}

/// The endpoints that granted or denied access wrongly.
struct Violations {
    access: Access,
    found: Vec<String>,
}

impl Violations {
    fn check_access(&mut self, name: &str, open_to: &[Access], opened: bool) {
        if opened != open_to.contains(&self.access) {
            self.found.push(format!("{name} is {}", if opened { "open" } else { "shut" }));
        }
    }

    /// Access counts as granted if the response contains `marker`.
    fn answer(&mut self, name: &str, open_to: &[Access], marker: &str, answer: Option<Bytes>) {
        let opened = answer.is_some_and(|bytes| String::from_utf8_lossy(&bytes).contains(marker));
        self.check_access(&format!("{name} for {marker:?}"), open_to, opened);
    }
}

/// An object of the hub's, with who may have it.
struct TestObject {
    title: &'static str,
    axoid: String,
    hash: InfoHash,
    thumbnail: axep_core::object::Digest,
    /// Who sees its record on the members' port, and who gets its files there.
    inside: &'static [Access],
    files: &'static [Access],
    /// Who gets both on the ports for outsiders.
    outside: &'static [Access],
}

async fn try_everything(network: &Scenario, client: &TestClient, access: Access) {
    let hub = &network.hub.node;
    let mut objects = Vec::new();
    let open = || Draft { open: true, ..Draft::default() };
    let embargo = TermsChange { not_before: Some("2099-01-01".into()), ..TermsChange::default() };
    for (title, draft, inside, files, outside) in [
        ("ForAll", open(), MEMBERS, MEMBERS, ANYBODY),
        ("ForMembers", Draft::default(), MEMBERS, MEMBERS, NOBODY),
        ("ForFew", only_for(&["named", "seeder"]), &[Named], &[Named], NOBODY),
        ("ForSale", licensed(), MEMBERS, NOBODY, NOBODY),
        ("ForLater", distributed(embargo), MEMBERS, NOBODY, NOBODY),
        (TAKEN_DOWN, open(), NOBODY, NOBODY, NOBODY),
    ] {
        let thumbnail = network.home(&format!("{title}.png"));
        image::GrayImage::from_raw(title.len() as u32, 1, title.into())
            .unwrap()
            .save(&thumbnail)
            .unwrap();
        let digest = axep_core::object::Digest::of(&std::fs::read(&thumbnail).unwrap());
        let published =
            network.publish(hub, title, Draft { thumbnail: Some(thumbnail), ..draft }).await;
        let axoid = published.axoid.to_string();
        let hash = published.info_hash.unwrap();
        objects.push(TestObject { title, axoid, hash, thumbnail: digest, inside, files, outside });
    }
    let seeder = network.leaf("seeder", &network.address()).await;
    let mut violations = Violations { access, found: Vec::new() };
    let status = hub.status();
    for TestObject { title, axoid, hash, files, outside, .. } in &objects {
        assert_eq!(fetch(&seeder, Get::new(axoid)).await.error, None);
        if *title == TAKEN_DOWN {
            let takedown =
                NewTakedown { id: axoid.clone(), reason: "Pirated".into(), ..Default::default() };
            hub.take_down(takedown).await.unwrap();
            for node in [hub, &seeder] {
                let is_stopped = |it: &Transfer| it.state == TransferState::Withdrawn;
                wait("it has stopped", async || {
                    node.transfers().await.unwrap().iter().any(is_stopped)
                })
                .await;
            }
        }
        for (seed, at) in [("publisher", status.listen), ("seeder", seeder.status().listen)] {
            violations.check_access(
                &format!("{title} on its {seed}"),
                files,
                client.joins_swarm(at, *hash).await,
            );
        }
        let plain = TcpStream::connect(status.public_peers.unwrap()).await.unwrap();
        violations.check_access(
            &format!("{title} in the clear"),
            outside,
            answers_handshake(plain, *hash).await,
        );
    }
    let id = Some(objects[1].axoid.clone());
    let offer = NewDelivery {
        id,
        to: vec!["named".into()],
        note: "Dear Named".into(),
        ..Default::default()
    };
    hub.send(offer).await.unwrap();
    wait("the offer is held", async || hub.status().unsent_messages == 0).await;
    // The hub dials what a hub lists, so that is a port of this test.
    let listed = UdpSocket::bind("127.0.0.1:0").unwrap();
    try_routes(network, client, &objects, listed.local_addr().unwrap(), &mut violations).await;
    let mut tried = try_rendezvous(network, client, seeder.status().listen, &mut violations).await;
    for channel in [Channel::Quic, Channel::Tcp] {
        tried.extend(try_functions(network, client, channel, &objects, &mut violations).await);
    }
    for (name, function) in Function::ALL {
        assert!(
            tried.contains(function),
            "{name} has no row: add one, also to docs/reference/security.md"
        );
    }
    assert!(violations.found.is_empty(), "for a {access:?}: {:#?}", violations.found);
}

async fn try_routes(
    network: &Scenario,
    client: &TestClient,
    objects: &[TestObject],
    listed: SocketAddr,
    violations: &mut Violations,
) {
    let status = network.hub.node.status();
    let members = format!("https://{}", status.listen);
    let public = format!("http://{}", status.public.unwrap());
    let api = format!("http://{}", network.hub.address);
    let mut routes = vec![
        (format!("{members}/gwc?get=1"), MEMBERS, ""),
        (format!("{members}/gwc?ping=1"), MEMBERS, "pong"),
        (format!("{members}/gwc?update=1&ip={listed}"), &[Hub], "OK"),
        (format!("{members}/api/v1/status"), NOBODY, ""),
        (format!("{public}/gwc?get=1"), NOBODY, ""),
        (format!("{public}/feeds?q=*"), NOBODY, ""),
        (format!("{public}/api/v1/status"), NOBODY, ""),
        (format!("{api}/feeds/acme?key=guess"), NOBODY, ""),
    ];
    for &TestObject { title, ref axoid, hash, inside, outside, .. } in objects {
        let escaped: String = hash.0.iter().map(|byte| format!("%{byte:02x}")).collect();
        let peer = "peer_id=01234567890123456789&left=1&uploaded=0&downloaded=0&event=stopped";
        let announce = format!("announce?info_hash={escaped}&port={}&{peer}", listed.port());
        routes.extend([
            (format!("{members}/feeds/acme"), inside, title),
            (format!("{members}/feeds/acme/{axoid}"), inside, title),
            (format!("{members}/feeds?q=*"), inside, title),
            (format!("{members}/oai?verb=ListRecords&metadataPrefix=oai_dc"), inside, title),
            (format!("{public}/oai?verb=ListRecords&metadataPrefix=oai_dc"), outside, title),
            (format!("{public}/feeds/acme"), outside, title),
            (format!("{public}/feeds/acme/{axoid}"), outside, title),
            (format!("{public}/torrents/{hash}.torrent"), outside, title),
            (format!("{public}/files/{hash}/{title}"), outside, title),
            (format!("{public}/catalogue"), outside, title),
            (format!("{public}/{announce}"), outside, "interval"),
            (format!("{public}/scrape?info_hash={escaped}"), outside, "complete"),
        ]);
    }
    let mut tried = Vec::new();
    for (url, open_to, marker) in routes {
        violations.answer(&url, open_to, marker, client.get(HTTP_ALPN, &url).await);
        tried.push(url);
    }
    for url in [format!("{members}/feeds/acme"), format!("{members}/gwc?get=1")] {
        violations.answer(&url, NOBODY, "", client.get(JOIN_ALPN, &url).await);
    }

    let post = async |alpn, url: &str, body| client.send(alpn, Method::POST, url, body).await;
    for (port, open_to) in [(&members, MEMBERS), (&public, NOBODY)] {
        let url = format!("{port}/gwc");
        let list = network.next_list();
        let in_force = post(HTTP_ALPN, &url, list.clone()).await;
        violations.check_access(&format!("POST {url}"), open_to, in_force == Some((200, list)));
        let url = format!("{port}/renew");
        let response = post(HTTP_ALPN, &url, renewal(network)).await;
        violations.answer(&url, open_to, RENEWAL_RESPONSE, response.map(|(_, body)| body));
        tried.push(url);
    }
    // A certificate that is valid has no need of a replacement.
    for alpn in [JOIN_ALPN, HTTP_ALPN] {
        let url = format!("{members}/replace");
        let answer = post(alpn, &url, renewal(network)).await;
        violations.check_access(&url, NOBODY, answer.is_some_and(|(status, _)| status < 400));
        tried.push(url);
    }
    let uninvited = Bytes::from(r#"{"secret": "", "request": ""}"#);
    for (alpn, url) in [
        (JOIN_ALPN, format!("{members}/join")),
        (HTTP_ALPN, format!("{members}/join")),
        // Only the stand-alone tracker takes uploads.
        (HTTP_ALPN, format!("{public}/torrents")),
    ] {
        let answer = post(alpn, &url, uninvited.clone()).await;
        violations.check_access(&url, NOBODY, answer.is_some_and(|(status, _)| status < 400));
        tried.push(url);
    }

    let client = direct_http_builder(client.tls(HTTP_ALPN)).build().unwrap();
    let guarded = crate::api::guarded_paths();
    assert!(guarded.contains(&"/api/v1/transfers/{id}"), "{guarded:?}");
    for path in guarded.into_iter().chain(["/WebServices/P2PMonitoring", "/nothing"]) {
        let url = format!("{api}{path}");
        for method in [Method::GET, Method::POST, Method::PUT, Method::DELETE] {
            let status = client.request(method.clone(), &url).send().await.unwrap().status();
            violations.check_access(&format!("{method} {url}"), NOBODY, status != 401);
        }
    }
    let file = format!("/content/{}/x?operator=owner&until=9999999999&key=", InfoHash([0; 20]));
    let preview = format!(
        "/previews/acme/{}/{}?type=text&size=1&operator=owner&until=9999999999&key=",
        uuid::Uuid::nil(),
        "0".repeat(64)
    );
    let pages = ["/", "/favicon.ico", "/assets/main.js", "/openapi.json", "/healthz", "/readyz"];
    for (path, admitted) in
        pages.map(|path| (path, ANYBODY)).into_iter().chain([(&*file, NOBODY), (&*preview, NOBODY)])
    {
        let url = format!("{api}{path}");
        violations.check_access(
            &url,
            admitted,
            client.get(&url).send().await.unwrap().status() != 403,
        );
        tried.push(url);
    }
    for path in ["src", "webcache/src"].into_iter().flat_map(declared_in) {
        let has_row = tried.iter().any(|url| reaches(url, &path));
        assert!(has_row, "{path} has no row: add one, also to docs/reference/security.md");
    }
}

/// What the authority says to a request of [`renewal`], if that gets through to it.
const RENEWAL_RESPONSE: &str = "not due";

/// A genuine request for renewal, which is of no use to anybody but its signer.
fn renewal(network: &Scenario) -> Bytes {
    network.member("onlooker", Role::Leaf).renewal_request().into()
}

fn of(value: Result<Value, ciborium::value::Error>) -> Bytes {
    encode(&value.unwrap())
}

/// Gives the functions that it has tried. The port that the caller names is the seeder's.
async fn try_rendezvous(
    network: &Scenario,
    client: &TestClient,
    seeder: SocketAddr,
    violations: &mut Violations,
) -> Vec<Function> {
    let payload = of(cbor!({ "member" => "seeder", "port" => seeder.port(), "ticket" => 1 }));
    let rows = [
        (Function::PROBE, MEMBERS, "does not answer at"),
        (Function::CALL, MEMBERS, "does not answer at"),
        (Function::RELAY, MEMBERS, "ok"),
        // Nobody has been given that ticket.
        (Function::ANSWER, NOBODY, ""),
        (Function::WHO, NOBODY, "address"),
    ];
    let hub = network.hub.node.status().listen;
    for (function, at_a_hub, marker) in rows {
        for (at, open_to) in [(hub, at_a_hub), (seeder, NOBODY)] {
            let answer = client.ask(at, Channel::Meeting, function, payload.clone()).await;
            violations.answer(
                &format!("{function:?} at a meeting with {at}"),
                open_to,
                marker,
                answer,
            );
        }
    }
    rows.map(|(function, ..)| function).into()
}

/// Gives the functions that it has tried.
async fn try_functions(
    network: &Scenario,
    client: &TestClient,
    channel: Channel,
    objects: &[TestObject],
    violations: &mut Violations,
) -> Vec<Function> {
    let history = encode(&HistoryRequest::of("acme", None));
    let onlooker =
        BareMember::link(network.member("onlooker", Role::Leaf), &network.address()).await;
    let page = onlooker.unwrap().ask::<HistoryResponse>(Function::HISTORY, history.clone()).await;
    let log = page.unwrap().reach.log;
    let name = client.shown.as_ref().map(|i| &i.member().name);
    let search = |features: &[&str]| SearchRequest {
        features: features.iter().map(|name| name.to_string()).collect(),
        ..SearchRequest::new(Query::All.to_xml(), 9, Duration::from_secs(60))
    };
    let of_last_release = search(&[]);
    let search = search(&[feature::LICENSED, feature::DATES]);
    let batch = of(cbor!({ "log" => 1, "after" => 0, "records" => Bundle::<u64>::default() }));
    // A hub wraps its requests in an envelope, whose one route ends at its neighbour.
    let is_hub = violations.access == Hub;
    let routed = |body: Bytes| {
        if is_hub {
            of(
                cbor!({ "ask" => rand::random::<u64>(), "routes" => [[]], "asker" => name, "body" => body }),
            )
        } else {
            body
        }
    };
    let catch_up = of(cbor!({ "member" => "acme", "log" => log, "after" => 0 }));
    let collect = MailRequest::Collect { hub: Some("acme".into()), handled: Vec::new() };
    let mut functions = vec![
        (Function::HELLO, Bytes::new(), MEMBERS, "instance"),
        (Function::REVOCATIONS, of(cbor!({ "list" => network.next_list() })), MEMBERS, "list"),
        (
            Function::RECERTIFY,
            routed(of(cbor!({ "request" => renewal(network) }))),
            MEMBERS,
            RENEWAL_RESPONSE,
        ),
        // It is taken only from a hub that the node has dialled.
        (Function::CALL_BACK, of(cbor!({ "caller" => "acme", "ticket" => 1 })), NOBODY, "ok"),
        (Function::RELAY, of(cbor!({ "member" => "seeder" })), NOBODY, "ok"),
        (Function::TEST, Bytes::new(), MEMBERS, ""),
        (Function::ECHO, "hello".into(), MEMBERS, "hello"),
        (Function::WHO, routed(Bytes::new()), MEMBERS, "address"),
        (Function::AX_INDEX, batch.clone(), &[Leaf, Hub], "expires_in_ms"),
        (Function::AX_UNPUBLISH, batch, &[Leaf, Hub], "expires_in_ms"),
        (Function::AX_RENEWLEASE, of(cbor!({ "lease" => 1 })), &[Leaf, Hub], "no-lease"),
        (Function::ANNOUNCE, of(cbor!({})), BELOW_HUBS, "ok"),
        (Function::WATCH, of(cbor!({})), BELOW_HUBS, "ok"),
        (Function::HUBS, of(cbor!({ "members" => [] })), NOBODY, "ok"),
        (Function::NOTICE, of(cbor!({})), NOBODY, "ok"),
        (Function::HINT, of(cbor!({})), NOBODY, "ok"),
        (Function::MAIL, routed(encode(&collect)), &[Named], "Dear Named"),
        (Function::MAIL, routed(encode(&MailRequest::Lookup("seeder".into()))), MEMBERS, "x25519"),
        (Function::MAIL, routed(encode(&MailRequest::Notify(Vec::new()))), &[Hub], "documents"),
        (Function::BULLETINS, of(cbor!({ "have" => {} })), MEMBERS, "Pirated"),
        (Function::AX_QUERY, routed(encode(&of_last_release)), NOBODY, "ForSale"),
        (Function::SUMMARY, of(cbor!({ "hub" => "acme", "at_least" => 0 })), &[Hub], "filter"),
        (
            Function::ADVERT,
            of(cbor!({ "hub" => name, "seq" => 5 + channel as u8, "revision" => 5 })),
            &[Hub],
            "at_least",
        ),
    ];
    if channel == Channel::Tcp {
        functions.push((Function::KEEP_ALIVE, Bytes::new(), MEMBERS, ""));
        functions.push((Function::CLOSE, "goodbye".into(), MEMBERS, "goodbye"));
    }
    // A restricted thumbnail is only ever sent encrypted, and these requests have no key.
    for TestObject { title, axoid, thumbnail, inside, .. } in objects {
        let object =
            axep_core::object::ObjectKey { member: "acme".into(), axoid: axoid.parse().unwrap() };
        let request = axep_proto::messages::PreviewRequest {
            object,
            digest: *thumbnail,
            offset: 0,
            key: None,
            hub: None,
        };
        functions.push((
            Function::PREVIEW,
            routed(encode(&request)),
            if *title == "ForFew" { NOBODY } else { inside },
            "PNG",
        ));
    }
    for &TestObject { title, hash, inside, .. } in objects {
        let swarm = encode(&PeersRequest { info_hash: hash });
        let borrowers = if title == TAKEN_DOWN { NOBODY } else { &[Hub] };
        functions.extend([
            (Function::AX_QUERY, routed(encode(&search)), inside, title),
            (Function::HISTORY, routed(history.clone()), inside, title),
            (Function::PEERS, routed(swarm.clone()), inside, "address"),
            (Function::CATCH_UP, routed(catch_up.clone()), &[Hub], title),
            (Function::BORROW, routed(swarm), borrowers, title),
        ]);
    }
    let at = network.hub.node.status().listen;
    let mut tried = Vec::new();
    for (function, payload, open_to, marker) in functions {
        let answer = client.ask(at, channel, function, payload).await;
        violations.answer(&format!("{function:?} over {channel:?}"), open_to, marker, answer);
        tried.push(function);
    }
    tried
}
