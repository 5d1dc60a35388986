//! Where `axep torrent` and the library look for data: web seeds, trackers and the DHT.

use std::fs;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex};

use axep::Axoid;
use axep::torrent::{Options, Recipe, Swarm, TorrentFile};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;

use crate::harness::{Sandbox, program, random_bytes, wait};
use crate::http::Server;
use crate::process::{Process, get};
use crate::torrent::{Work, refused};

impl Server {
    /// A tracker that knows these peers.
    fn tracker(peers: &[&str]) -> Self {
        let entry = |peer: &&str| {
            let (ip, port) = peer.rsplit_once(':').unwrap();
            format!("d2:ip{}:{ip}4:porti{port}ee", ip.len())
        };
        let reply =
            format!("d8:intervali1800e5:peersl{}ee", peers.iter().map(entry).collect::<String>());
        Self::answering(move |_, _| reply.clone().into_response())
    }

    /// The `event` of each announce.
    fn events(&self) -> Vec<String> {
        let event = |query: &String| {
            query.split('&').find_map(|pair| pair.strip_prefix("event=")).unwrap_or("").to_owned()
        };
        self.seen().iter().map(event).collect()
    }
}

/// The file in `dir` that a request names.
fn file(dir: &str, request: &Request) -> Vec<u8> {
    fs::read(format!("{dir}{}", percent_decode_str(request.uri().path()).decode_utf8_lossy()))
        .unwrap()
}

/// The part of `bytes` that a request asks for.
fn part(bytes: &[u8], request: &Request) -> Response {
    let range = request.headers()["range"].to_str().unwrap().strip_prefix("bytes=").unwrap();
    let (first, last) = range.split_once('-').unwrap();
    let part = bytes[first.parse().unwrap()..=last.parse().unwrap()].to_vec();
    let header = [("content-range", format!("bytes {range}/{}", bytes.len()))];
    (StatusCode::PARTIAL_CONTENT, header, part).into_response()
}

#[test]
fn a_web_seed_serves_odd_names_and_no_proxy_is_asked() {
    let work = Work::folder(&[]);
    let dir = work.sandbox.path("seed");
    let server = Server::answering(move |request, _| part(&file(&dir, request), request));
    let proxy = Server::answering(|_, _| StatusCode::BAD_GATEWAY.into_response());
    let mut command = get(&work.torrent, &work.sandbox.path("out"), &["--web-seed", &server.url]);
    command.env("http_proxy", &proxy.url).env("ALL_PROXY", &proxy.url);
    work.arrived(Process::start(command.env_remove("no_proxy").env_remove("NO_PROXY")).ended());
    assert!(server.seen().contains(&"/low%20tide/50%25%20off%20%231%3F.txt".to_owned()));
    assert!(proxy.seen().is_empty());
}

#[test]
fn a_torrent_and_its_data_come_from_a_server_that_redirects_and_ignores_ranges() {
    let sandbox = Sandbox::new();
    sandbox.write("seed/film.mkv", random_bytes(1, 20 << 20));
    let root = sandbox.path("");
    let server = Server::answering(move |request, _| match request.uri().path() {
        "/latest" => (StatusCode::FOUND, [("location", "/seed/film.mkv")]).into_response(),
        _ => file(&root, request).into_response(),
    });
    let work = Work::of(sandbox, "film.mkv", &["--web-seed", &format!("{}/latest", server.url)]);
    work.arrived(work.get_by(&format!("{}/work.torrent", server.url), &[]));
}

#[test]
fn web_seeds_that_come_and_go_or_lie_do_not_stop_a_download() {
    let work = Work::file(20 << 20, &[]);
    let right = Arc::new(random_bytes(1, 20 << 20));
    let wrong = Arc::new(random_bytes(2, 20 << 20));
    let flaky = Server::answering(move |request, before| match before {
        0 | 2 => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        _ => part(&right, request),
    });
    let liar = Server::answering(move |request, _| part(&wrong, request));
    work.arrived(work.get(&["--web-seed", &flaky.url, "--web-seed", &liar.url]));
    assert!(flaky.seen().len() > 3 && !liar.seen().is_empty());
}

#[test]
fn a_download_moves_to_a_peer_when_its_web_seed_goes() {
    let work = Work::file(20 << 20, &[]);
    let content = Arc::new(random_bytes(1, 20 << 20));
    let server = Server::answering(move |request, before| match before {
        0 => part(&content, request),
        _ => StatusCode::NOT_FOUND.into_response(),
    });
    let out = work.sandbox.path("out");
    let download = Process::start(&mut get(&work.torrent, &out, &["--web-seed", &server.url]));
    wait("the download says what it lacks", || download.errors().contains("404 Not Found"));
    let _seed = work.seed(&["--peer", &download.listening()]);
    work.arrived(download.ended());
}

#[test]
fn tiers_are_tried_in_order_and_told_of_start_completion_and_stop() {
    let work = Work::file(100_000, &[]);
    let (_seed, address) = work.seed(&[]);
    let broken = Server::answering(|_, _| StatusCode::INTERNAL_SERVER_ERROR.into_response());
    let ignorant = Server::tracker(&[]);
    let good = Server::tracker(&[&format!("::ffff:{address}")]);
    let tiers =
        [&broken, &ignorant, &good].map(|tracker| format!("--tracker={}/announce", tracker.url));
    let work = Work::of(work.sandbox, "film.mkv", &tiers.each_ref().map(String::as_str));
    work.arrived(work.get(&[]));
    let mut events = good.events();
    events.retain(|event| !event.is_empty());
    assert_eq!(events, ["started", "completed", "stopped"]);
    assert!(good.seen()[0].contains("left=100000"));
    assert!(!broken.seen().is_empty() && broken.events().iter().all(|event| event == "started"));
}

#[cfg(unix)]
#[test]
fn a_seed_retries_its_tracker_and_spares_later_tiers_once_it_answers() {
    let flaky = Server::answering(|_, before| match before {
        0 => "d14:failure reason4:busye".into_response(),
        _ => "d8:intervali1e5:peers0:e".into_response(),
    });
    let backup = Server::answering(|_, _| StatusCode::NOT_FOUND.into_response());
    let work = Work::file(100, &["--tracker", &flaky.url, "--tracker", &backup.url]);
    let (seed, _) = work.seed(&[]);
    wait("the seed has announced again", || flaky.seen().len() >= 3);
    assert_eq!(seed.terminate().code, 0);
    let events = flaky.events();
    assert_eq!(events[..3], ["started", "started", ""]);
    assert_eq!((events.last().unwrap().as_str(), backup.seen().len()), ("stopped", 1));
}

/// A DHT node that knows only itself, and the `get_peers` queries that it has had.
fn dht_node() -> (String, Arc<Mutex<Vec<Vec<u8>>>>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let asked = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::downgrade(&asked);
    let id = [7; 20];
    socket.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
    std::thread::spawn(move || {
        let mut packet = [0; 1500];
        while let Some(log) = log.upgrade() {
            let Ok((length, from)) = socket.recv_from(&mut packet) else { continue };
            let after = |key: &[u8], count: usize| {
                let at = packet[..length].windows(key.len()).rposition(|found| found == key)?;
                Some(&packet[at + key.len()..][..count])
            };
            log.lock().unwrap().extend(after(b"9:info_hash20:", 20).map(<[u8]>::to_vec));
            let node = [&id[..], &[127, 0, 0, 1], &address.port().to_be_bytes()].concat();
            let number = after(b"1:t2:", 2).unwrap();
            let reply =
                [b"d1:rd2:id20:", &id[..], b"5:nodes26:", &node, b"e1:t2:", number, b"1:y1:re"];
            socket.send_to(&reply.concat(), from).unwrap();
        }
    });
    (address.to_string(), asked)
}

#[test]
fn the_dht_hears_of_a_public_torrent_and_never_of_a_private_one() {
    let (node, asked) = dht_node();
    let public = Work::file(100, &[]);
    let private = Work::file(100, &["--private"]);
    let _seed = private.seed(&["--dht", &node]);
    refused(private.get(&["--dht", &node, "--timeout", "3s"]), &["timed out at"]);
    let _seed = public.seed(&["--dht", &node]);
    wait("the DHT is asked", || !asked.lock().unwrap().is_empty());
    let info_hash: axep::InfoHash = public.info["info_hash"].as_str().unwrap().parse().unwrap();
    assert!(asked.lock().unwrap().iter().all(|asked| *asked == info_hash.0));
}

#[test]
fn the_dht_hears_of_a_nodes_open_object_and_never_of_one_for_members() {
    let sandbox = Sandbox::new();
    let (dht, asked) = dht_node();
    let ports = ["public.listen", "public.peer_listen", "dht.listen"];
    let config = [
        ports.map(|key| format!("{key}=127.0.0.1:0")).to_vec(),
        vec![format!("dht.bootstrap={dht}")],
    ]
    .concat();
    let hub = sandbox.found("hub", &Vec::from_iter(config.iter().map(String::as_str)));
    hub.publish(&[&sandbox.write("secret", "for members")]);
    let open = hub.json(&["publish", &sandbox.write("open", "for all"), "--open"]);
    wait("the DHT is asked", || !asked.lock().unwrap().is_empty());
    let info_hash: axep::InfoHash = open["info_hash"].as_str().unwrap().parse().unwrap();
    assert!(asked.lock().unwrap().iter().all(|asked| *asked == info_hash.0));
}

#[tokio::test]
async fn the_library_creates_publishes_shares_and_downloads() {
    let sandbox = Sandbox::new();
    let film = sandbox.write("seed/film.mkv", random_bytes(1, 300_000));
    let tracker = Process::start(program().args(["tracker", "--listen", "127.0.0.1:0", "--json"]));
    let url = format!("http://{}/announce", tracker.json()["listen"].as_str().unwrap());

    let mut recipe = Recipe::default();
    recipe.trackers = vec![vec![url.clone()]];
    let unmarked = TorrentFile::create(&film, recipe.clone()).await.unwrap();
    assert_eq!(unmarked.publish(&url, None).await.unwrap_err().kind(), axep::ErrorKind::Forbidden);
    recipe.axoid = Some(Axoid::random());
    let created = TorrentFile::create(&film, recipe).await.unwrap();
    let file = sandbox.write("film.torrent", created.to_bytes());

    let torrent = TorrentFile::read(&file).await.unwrap();
    torrent.publish(&url, None).await.unwrap();

    let mut options = Options::default();
    options.listen = "127.0.0.1:0".parse().unwrap();
    let seed = Swarm::seed(&torrent, sandbox.path("seed"), options.clone()).await.unwrap();

    let download = Swarm::download(&file, sandbox.path("out"), options).await.unwrap();
    let test_timeout = std::time::Duration::from_secs(120);
    let path = tokio::time::timeout(test_timeout, download.finished()).await.unwrap().unwrap();
    assert!(fs::read(path).unwrap() == random_bytes(1, 300_000));
    assert_eq!(seed.progress().uploaded, 300_000);
    tokio::join!(download.stop(), seed.stop());
}
