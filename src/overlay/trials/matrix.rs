//! Every kind of caller against every overlay function, HTTP route and way into a swarm. A function or a
//! route that is tried nowhere here fails the tests.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use axep_certs::{Identity, JOIN_ALPN, Role};
use axep_core::cbor::encode;
use axep_core::fixture::Network;
use axep_core::frame::Function;
use axep_core::object::{Bundle, InfoHash};
use axep_core::query::{Order, Query};
use axep_net::link::http_client;
use axep_proto::messages::{HistoryAnswer, HistoryRequest, PeersRequest, SearchRequest};
use axep_webcache::HTTP_ALPN;
use bytes::Bytes;
use ciborium::{Value, cbor};
use reqwest::Method;
use tokio::net::TcpStream;

use super::super::BareMember;
use super::caller::{Caller, Way, shakes_hands};
use super::routes::{declared_in, reaches};
use super::{PATIENCE, Scene, fetch, only_for, wait};
use crate::node::{Draft, Get};

/// What a caller should be taken for.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Standing {
    Stranger,
    Consumer,
    /// A consumer that the restricted object is for.
    Named,
    Leaf,
    Hub,
}

use Standing::{Consumer, Hub, Leaf, Named, Stranger};

const ANYBODY: &[Standing] = &[Stranger, Consumer, Named, Leaf, Hub];
const MEMBERS: &[Standing] = &[Consumer, Named, Leaf, Hub];
const BELOW_HUBS: &[Standing] = &[Consumer, Named, Leaf];
const NOBODY: &[Standing] = &[];

/// Each row is a test: what the caller is, and the certificate that it shows. A stranger's has the
/// name and the role that would get it furthest.
macro_rules! rows {
    ($($test:ident: $standing:expr, |$scene:ident| $shown:expr;)*) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $test() {
            let $scene = Scene::new().await;
            let caller = Caller::new(&$scene, $shown);
            let tried = Box::pin(try_everything(&$scene, &caller, $standing));
            tokio::time::timeout(PATIENCE, tried).await.unwrap();
        }
    )*};
}

rows! {
    an_outsider_gets_only_what_is_open: Stranger, |scene| None;
    another_authoritys_hub_is_an_outsider: Stranger, |scene| Some(Network::new().member("named", Role::Hub));
    an_expired_hub_is_an_outsider: Stranger, |scene| Some(expired(&scene).await);
    a_revoked_hub_is_an_outsider: Stranger, |scene| Some(revoked(&scene).await);
    a_consumer_asks_and_fetches: Consumer, |scene| Some(scene.member("caller", Role::Consumer));
    a_named_member_gets_the_restricted_object_too: Named, |scene| Some(scene.member("named", Role::Consumer));
    a_leaf_publishes_too: Leaf, |scene| Some(scene.member("caller", Role::Leaf));
    a_hub_routes_and_gets_restricted_metadata_but_no_content: Hub, |scene| Some(scene.member("caller", Role::Hub));
}

async fn expired(scene: &Scene) -> Identity {
    let identity = scene.certify("named", Role::Hub, Duration::ZERO);
    let end = identity.member().expires + Duration::from_secs(1);
    wait("it has expired", async || SystemTime::now() > end).await;
    identity
}

async fn revoked(scene: &Scene) -> Identity {
    let identity = scene.join("named", Role::Hub).await;
    scene.hub.node.revoke("named").await.unwrap();
    identity
}

/// The doors that have done what they should not.
struct Tally(Standing, Vec<String>);

impl Tally {
    fn door(&mut self, name: &str, open_to: &[Standing], opened: bool) {
        if opened != open_to.contains(&self.0) {
            self.1.push(format!("{name} is {}", if opened { "open" } else { "shut" }));
        }
    }

    /// A door has opened if what comes through it has `sign` in it.
    fn answer(&mut self, name: &str, open_to: &[Standing], sign: &str, answer: Option<Bytes>) {
        let opened = answer.is_some_and(|bytes| String::from_utf8_lossy(&bytes).contains(sign));
        self.door(&format!("{name} for {sign:?}"), open_to, opened);
    }
}

/// An object of the hub's, with who may have it.
struct Object {
    title: &'static str,
    axoid: String,
    hash: InfoHash,
    /// On the members' port, and on the ports for outsiders.
    inside: &'static [Standing],
    outside: &'static [Standing],
}

async fn try_everything(scene: &Scene, caller: &Caller, standing: Standing) {
    let (hub, mut objects) = (&scene.hub.node, Vec::new());
    for (title, draft, inside, outside) in [
        ("ForAll", Draft { open: true, ..Draft::default() }, MEMBERS, ANYBODY),
        ("ForMembers", Draft::default(), MEMBERS, NOBODY),
        ("ForFew", only_for(&["named", "seeder"]), &[Named], NOBODY),
    ] {
        let published = scene.publish(hub, title, draft).await;
        let (axoid, hash) = (published.axoid.to_string(), published.info_hash.unwrap());
        objects.push(Object { title, axoid, hash, inside, outside });
    }
    let (seeder, mut tally) =
        (scene.leaf("seeder", &scene.address()).await, Tally(standing, vec![]));
    let status = hub.status();
    for Object { title, axoid, hash, inside, outside } in &objects {
        assert_eq!(fetch(&seeder, Get::new(axoid)).await.error, None);
        for (seed, at) in [("publisher", status.listen), ("seeder", seeder.status().listen)] {
            tally.door(&format!("{title} on its {seed}"), inside, caller.enters(at, *hash).await);
        }
        let plain = TcpStream::connect(status.public_peers.unwrap()).await.unwrap();
        tally.door(&format!("{title} in the clear"), outside, shakes_hands(plain, *hash).await);
    }
    // The hub dials what a hub lists, so that is a port of this test.
    let listed = UdpSocket::bind("127.0.0.1:0").unwrap();
    try_routes(scene, caller, &objects, listed.local_addr().unwrap(), &mut tally).await;
    let mut tried = try_meetings(scene, caller, seeder.status().listen, &mut tally).await;
    for way in [Way::Quic, Way::Tcp] {
        tried.extend(try_functions(scene, caller, way, &objects, &mut tally).await);
    }
    for (name, function) in Function::ALL {
        assert!(tried.contains(function), "{name} has no row: add one, also to docs/security.md");
    }
    assert!(tally.1.is_empty(), "for a {standing:?}: {:#?}", tally.1);
}

async fn try_routes(
    scene: &Scene,
    caller: &Caller,
    objects: &[Object],
    listed: SocketAddr,
    tally: &mut Tally,
) {
    let status = scene.hub.node.status();
    let members = format!("https://{}", status.listen);
    let (public, api) =
        (format!("http://{}", status.public.unwrap()), format!("http://{}", scene.hub.address));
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
    for &Object { title, ref axoid, hash, inside, outside } in objects {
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
    for (url, open_to, sign) in routes {
        tally.answer(&url, open_to, sign, caller.get(HTTP_ALPN, &url).await);
        tried.push(url);
    }
    for url in [format!("{members}/feeds/acme"), format!("{members}/gwc?get=1")] {
        tally.answer(&url, NOBODY, "", caller.get(JOIN_ALPN, &url).await);
    }

    let post = async |alpn, url: &str, body| caller.send(alpn, Method::POST, url, body).await;
    for (port, open_to) in [(&members, MEMBERS), (&public, NOBODY)] {
        let (url, list) = (format!("{port}/gwc"), scene.next_list());
        let in_force = post(HTTP_ALPN, &url, list.clone()).await;
        tally.door(&format!("POST {url}"), open_to, in_force == Some((200, list)));
        let url = format!("{port}/renew");
        let ruling = post(HTTP_ALPN, &url, renewal(scene)).await;
        tally.answer(&url, open_to, RULING, ruling.map(|(_, body)| body));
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
        tally.door(&url, NOBODY, answer.is_some_and(|(status, _)| status < 400));
        tried.push(url);
    }

    let client = http_client(caller.tls(HTTP_ALPN)).build().unwrap();
    let guarded = crate::api::guarded_paths();
    assert!(guarded.contains(&"/api/v1/transfers/{id}"), "{guarded:?}");
    for path in guarded.into_iter().chain(["/WebServices/P2PMonitoring", "/nothing"]) {
        let url = format!("{api}{path}");
        for method in [Method::GET, Method::POST, Method::PUT, Method::DELETE] {
            let status = client.request(method.clone(), &url).send().await.unwrap().status();
            tally.door(&format!("{method} {url}"), NOBODY, status != 401);
        }
    }
    let file = format!("/content/{}/x?operator=owner&until=9999999999&key=", InfoHash([0; 20]));
    let pages = ["/", "/favicon.ico", "/assets/main.js", "/openapi.json", "/healthz"];
    for (path, admitted) in pages.map(|path| (path, ANYBODY)).into_iter().chain([(&*file, NOBODY)])
    {
        let url = format!("{api}{path}");
        tally.door(&url, admitted, client.get(&url).send().await.unwrap().status() != 403);
        tried.push(url);
    }
    for path in ["src", "webcache/src"].into_iter().flat_map(declared_in) {
        let has_row = tried.iter().any(|url| reaches(url, &path));
        assert!(has_row, "{path} has no row: add one, also to docs/security.md");
    }
}

/// What the authority says to a request of [`renewal`], if that gets through to it.
const RULING: &str = "not due";

/// A genuine request for renewal, which is of no use to anybody but its signer.
fn renewal(scene: &Scene) -> Bytes {
    scene.member("onlooker", Role::Leaf).renewal_request().into()
}

fn of(value: Result<Value, ciborium::value::Error>) -> Bytes {
    encode(&value.unwrap())
}

/// Gives the functions that it has tried. The port that the caller names is the seeder's.
async fn try_meetings(
    scene: &Scene,
    caller: &Caller,
    seeder: SocketAddr,
    tally: &mut Tally,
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
    let hub = scene.hub.node.status().listen;
    for (function, at_a_hub, sign) in rows {
        for (at, open_to) in [(hub, at_a_hub), (seeder, NOBODY)] {
            let answer = caller.ask(at, Way::Meeting, function, payload.clone()).await;
            tally.answer(&format!("{function:?} at a meeting with {at}"), open_to, sign, answer);
        }
    }
    rows.map(|(function, ..)| function).into()
}

/// Gives the functions that it has tried.
async fn try_functions(
    scene: &Scene,
    caller: &Caller,
    way: Way,
    objects: &[Object],
    tally: &mut Tally,
) -> Vec<Function> {
    let history = encode(&HistoryRequest::of("acme", None));
    let onlooker = BareMember::link(scene.member("onlooker", Role::Leaf), &scene.address()).await;
    let page = onlooker.unwrap().ask::<HistoryAnswer>(Function::HISTORY, history.clone()).await;
    let (log, name) = (page.unwrap().reach.log, caller.shown.as_ref().map(|i| &i.member().name));
    let query = Query::All.to_xml();
    let search =
        SearchRequest { query, order: Order::Best, after: None, limit: 9, deadline_ms: 60_000 };
    let batch = of(cbor!({ "log" => 1, "after" => 0, "records" => Bundle::<u64>::default() }));
    // A hub puts its questions into an envelope, whose one route ends at its neighbour.
    let is_hub = tally.0 == Hub;
    let routed = |body: Bytes| match is_hub {
        true => of(
            cbor!({ "ask" => rand::random::<u64>(), "routes" => [[]], "asker" => name, "body" => body }),
        ),
        false => body,
    };
    let catch_up = of(cbor!({ "member" => "acme", "log" => log, "after" => 0 }));
    let mut functions = vec![
        (Function::HELLO, Bytes::new(), MEMBERS, "instance"),
        (Function::REVOCATIONS, of(cbor!({ "list" => scene.next_list() })), MEMBERS, "list"),
        (Function::RECERTIFY, routed(of(cbor!({ "request" => renewal(scene) }))), MEMBERS, RULING),
        // It is taken only from a hub that the node has dialled.
        (Function::CALL_BACK, of(cbor!({ "caller" => "acme", "ticket" => 1 })), NOBODY, "ok"),
        (Function::RELAY, of(cbor!({ "member" => "seeder" })), NOBODY, "ok"),
        (Function::TEST, Bytes::new(), MEMBERS, ""),
        (Function::ECHO, "hello".into(), MEMBERS, "hello"),
        (Function::WHO, routed(Bytes::new()), MEMBERS, "address"),
        (Function::AX_INDEX, batch.clone(), &[Leaf], "expires_in_ms"),
        (Function::AX_UNPUBLISH, batch, &[Leaf], "expires_in_ms"),
        (Function::AX_RENEWLEASE, of(cbor!({ "lease" => 1 })), &[Leaf], "no-lease"),
        (Function::ANNOUNCE, of(cbor!({})), BELOW_HUBS, "ok"),
        (Function::WATCH, of(cbor!({})), BELOW_HUBS, "ok"),
        (Function::HUBS, of(cbor!({ "members" => [] })), NOBODY, "ok"),
        (Function::HINT, of(cbor!({})), NOBODY, "ok"),
        (Function::SUMMARY, of(cbor!({ "hub" => "acme", "at_least" => 0 })), &[Hub], "filter"),
        (
            Function::ADVERT,
            of(cbor!({ "hub" => name, "seq" => 5 + way as u8, "revision" => 5 })),
            &[Hub],
            "at_least",
        ),
    ];
    if way == Way::Tcp {
        functions.push((Function::KEEP_ALIVE, Bytes::new(), MEMBERS, ""));
        functions.push((Function::CLOSE, "goodbye".into(), MEMBERS, "goodbye"));
    }
    for &Object { title, hash, inside, .. } in objects {
        let swarm = encode(&PeersRequest { info_hash: hash });
        functions.extend([
            (Function::AX_QUERY, routed(encode(&search)), inside, title),
            (Function::HISTORY, routed(history.clone()), inside, title),
            (Function::PEERS, routed(swarm.clone()), inside, "address"),
            (Function::CATCH_UP, routed(catch_up.clone()), &[Hub], title),
            (Function::BORROW, routed(swarm), &[Hub], title),
        ]);
    }
    let (at, mut tried) = (scene.hub.node.status().listen, Vec::new());
    for (function, payload, open_to, sign) in functions {
        let answer = caller.ask(at, way, function, payload).await;
        tally.answer(&format!("{function:?} over {way:?}"), open_to, sign, answer);
        tried.push(function);
    }
    tried
}
