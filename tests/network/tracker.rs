//! `axep tracker`, spoken to in the bytes that the BEPs give.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::{Child, Stdio};
use std::time::Duration;

use axep::{Axoid, InfoHash};
use serde_json::{Value, json};

use crate::harness::{Output, Sandbox, program, wait};

/// The timeout of every wait. Only a test that is going to fail reaches it.
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

struct Torrent {
    hash: InfoHash,
    bytes: String,
}

impl Torrent {
    fn new(axoid: Option<Axoid>, private: bool) -> Self {
        let source = axoid.map(|axoid| format!("studio/{axoid}")).unwrap_or_default();
        // Enough pieces that the file is read and sent in several parts.
        let info = format!(
            "d6:lengthi81920000e4:name8:film.mkv12:piece lengthi16384e6:pieces100000:{}\
             7:privatei{}e6:source{}:{source}e",
            "h".repeat(100_000),
            u8::from(private),
            source.len(),
        );
        Self { hash: InfoHash::of(info.as_bytes()), bytes: format!("d7:comment2:hi4:info{info}e") }
    }

    fn object() -> Self {
        Self::new(Some(Axoid::random()), false)
    }

    fn announce(&self, rest: &str) -> String {
        let hash: String = self.hash.0.iter().map(|byte| format!("%{byte:02x}")).collect();
        format!("GET /announce?info_hash={hash}&peer_id={}&{rest}", "p".repeat(20))
    }

    fn path(&self) -> String {
        format!("torrents/{}.torrent", self.hash)
    }
}

struct Tracker {
    process: Child,
    address: String,
}

impl Tracker {
    fn start(sandbox: &Sandbox, args: &[&str]) -> Self {
        let mut command = program();
        command.args(["--home", &sandbox.path("no-home"), "tracker", "--listen", "127.0.0.1:0"]);
        command.arg("--json").args(args).stderr(File::create(sandbox.path("log")).unwrap());
        let process = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut tracker = Self { process, address: String::new() };
        let mut line = String::new();
        BufReader::new(tracker.process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        tracker.address = ready["listen"].as_str().unwrap().to_owned();
        for scheme in ["http", "udp"] {
            assert_eq!(ready[scheme], format!("{scheme}://{}/announce", tracker.address));
        }
        tracker
    }

    fn send(&self, request: &str) -> String {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let mut response = Vec::new();
        stream.set_read_timeout(TIMEOUT).unwrap();
        // A refusal may come, and the connection end, before all of a body is sent.
        let _ = stream.write_all(request.as_bytes());
        let _ = stream.read_to_end(&mut response);
        String::from_utf8_lossy(&response).into_owned()
    }

    /// The status and the body of the response.
    fn call(&self, route: &str, headers: &str, body: &str) -> (u16, String) {
        let response = self.send(&format!(
            "{route} HTTP/1.1\r\nHost: t\r\nConnection: close\r\n{headers}\
             Content-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn get(&self, route: &str) -> String {
        self.call(route, "", "").1
    }

    fn upload(&self, torrent: &Torrent) -> (u16, String) {
        self.call("POST /torrents", "", &torrent.bytes)
    }

    fn catalogue(&self) -> Value {
        serde_json::from_str(&self.get("GET /catalogue")).unwrap()
    }

    /// The reply to a leech's announce over UDP.
    fn announce_by_udp(&self, torrent: &Torrent) -> Vec<u8> {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(&self.address).unwrap();
        socket.set_read_timeout(TIMEOUT).unwrap();
        let exchange = |request: &[&[u8]]| {
            let mut reply = [0; 2048];
            socket.send(&request.concat()).unwrap();
            let length = socket.recv(&mut reply).unwrap();
            reply[..length].to_vec()
        };
        let connected = exchange(&[&0x0417_2710_1980_u64.to_be_bytes(), &[0; 4], b"tran"]);
        let id = &connected[8..];
        let hash = &torrent.hash.0;
        exchange(&[id, b"\0\0\0\x01tran", hash, &[b'u'; 20], &[1; 24], &[0; 12], &[255; 4], b"UU"])
    }

    #[cfg(unix)]
    fn stop(mut self, signal: &str) {
        let kill = format!("kill -{signal} {}", self.process.id());
        assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert!(self.process.wait().unwrap().success());
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn an_uploaded_object_is_tracked_catalogued_and_given_back() {
    let sandbox = Sandbox::new();
    let axoid = Axoid::random();
    let tracker = Tracker::start(&sandbox, &["--interval", "7s"]);
    let film = Torrent::new(Some(axoid), false);
    let completed = film.announce("port=16706&left=0&event=completed");
    assert!(tracker.get(&completed).contains("does not track"));
    assert_eq!(tracker.call(&format!("GET /{}", film.path()), "", "").0, 404);

    assert_eq!(tracker.upload(&film).0, 201);
    assert_eq!(tracker.get(&completed), "d8:completei1e10:incompletei0e8:intervali7e5:peers0:e");
    assert_eq!(
        tracker.announce_by_udp(&film),
        b"\0\0\0\x01tran\0\0\0\x07\0\0\0\x01\0\0\0\x01\x7f\0\0\x01AB"
    );
    assert_eq!(tracker.upload(&film).0, 201);
    let entry = json!({
        "axoid": axoid, "info_hash": film.hash, "name": "film.mkv", "size": 81_920_000,
        "seeds": 1, "leeches": 1, "downloads": 1,
    });
    assert_eq!(tracker.catalogue(), json!([entry]));
    assert!(tracker.get(&format!("GET /{}", film.path())) == film.bytes);
    assert!(!fs::exists(sandbox.path("no-home")).unwrap());
}

#[test]
fn other_torrents_need_open_and_a_members_object_is_never_taken() {
    let sandbox = Sandbox::new();
    let plain = Torrent::new(None, true);
    let members = Torrent::new(Some(Axoid::random()), true);
    for (args, open) in [(&[][..], false), (&["--open"], true)] {
        let tracker = Tracker::start(&sandbox, args);
        assert_eq!(tracker.get(&plain.announce("port=1")).contains("interval"), open);
        assert_eq!(tracker.upload(&plain).0, if open { 201 } else { 403 });
        let (status, why) = tracker.upload(&members);
        assert!(status == 403 && why.contains("members' object"), "{why}");
        assert_eq!(tracker.call("POST /torrents", "", "<html>").0, 400);
        assert_eq!(tracker.call("POST /torrents", "", &"x".repeat((17 << 20) + 1)).0, 413);
        assert_eq!(tracker.catalogue().as_array().unwrap().len(), usize::from(open));
    }
}

#[test]
fn with_a_token_file_even_this_machine_needs_the_token() {
    let sandbox = Sandbox::new();
    let film = Torrent::object();
    let tracker = Tracker::start(&sandbox, &["--token-file", &sandbox.write("token", "sesame\n")]);
    for header in ["", "Authorization: Bearer sesam\r\n", "Authorization: Basic sesame\r\n"] {
        assert_eq!(tracker.call("POST /torrents", header, &film.bytes).0, 401);
    }
    let header = "Authorization: Bearer sesame\r\n";
    assert_eq!(tracker.call("POST /torrents", header, &film.bytes).0, 201);
}

#[test]
fn bans_shut_out_torrents_and_addresses() {
    let sandbox = Sandbox::new();
    let film = Torrent::object();
    let book = Torrent::object();
    let tracker = Tracker::start(
        &sandbox,
        &["--open", "--ban", &film.hash.to_string(), "--ban", "192.0.2.1"],
    );
    assert_eq!((tracker.upload(&film).0, tracker.upload(&book).0), (403, 201));
    assert!(tracker.get(&film.announce("port=1")).contains("does not track"));

    let tracker = Tracker::start(&sandbox, &["--open", "--ban", "127.0.0.0/8"]);
    for route in [&*book.announce("port=1"), "POST /torrents", &format!("GET /{}", book.path())] {
        assert!(tracker.get(route).contains("banned your address"), "{route}");
    }
    assert!(tracker.announce_by_udp(&book).ends_with(b"banned your address"));
}

#[cfg(unix)]
#[test]
fn torrents_and_download_counts_survive_signals_bans_and_a_crash() {
    let sandbox = Sandbox::new();
    let film = Torrent::object();
    let book = Torrent::object();
    let dir = sandbox.path("state");
    let start = |more: &[&str]| Tracker::start(&sandbox, &[&["--dir", &dir], more].concat());
    let finish = |tracker: &Tracker, torrent: &Torrent| {
        assert!(tracker.get(&torrent.announce("port=1&left=0&event=completed")).contains("peers"));
    };
    let tracker = start(&[]);
    assert_eq!((tracker.upload(&film).0, tracker.upload(&book).0), (201, 201));
    finish(&tracker, &film);
    let _lingering = TcpStream::connect(&tracker.address).unwrap();
    tracker.stop("TERM");

    let tracker = start(&["--ban", &film.hash.to_string()]);
    assert_eq!(tracker.call(&format!("GET /{}", film.path()), "", "").0, 404);
    finish(&tracker, &book);
    tracker.stop("INT");

    let tracker = start(&[]);
    finish(&tracker, &film);
    wait("the count is saved", || {
        let saved = fs::read(sandbox.path("state/downloads.json")).unwrap();
        serde_json::from_slice::<Value>(&saved).unwrap()[film.hash.to_string()] == 2
    });
    drop(tracker);

    sandbox.write(&format!("state/{}", book.path()), &book.bytes[..99]);
    let tracker = start(&[]);
    let catalogue = tracker.catalogue();
    assert!(catalogue[0]["downloads"] == 2 && catalogue[1].is_null(), "{catalogue}");
    assert!(tracker.get(&format!("GET /{}", film.path())) == film.bytes);
    assert!(fs::read_to_string(sandbox.path("log")).unwrap().contains(&book.path()));
}

#[test]
fn announces_are_answered_in_any_shape_and_past_clients_that_linger() {
    let sandbox = Sandbox::new();
    let film = Torrent::object();
    let tracker = Tracker::start(&sandbox, &["--open"]);
    let route = film.announce("port=1");
    let usual = tracker.get(&route);
    assert_eq!(tracker.call(&route, &format!("Cookie: {}\r\n", "c".repeat(3000)), "").1, usual);
    let two = format!("{route} HTTP/1.1\r\n\r\n{route} HTTP/1.1\r\nConnection: close\r\n\r\n");
    assert_eq!(tracker.send(&two).matches(&usual).count(), 2);
    assert!(tracker.send("\0\0\0\r\n\r\n").starts_with("HTTP/1.1 400"));

    let mut silent: Vec<_> =
        (0..500).map(|_| TcpStream::connect(&tracker.address).unwrap()).collect();
    assert_eq!(tracker.get(&route), usual);
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_tracker_that_cannot_start_says_why_in_one_sentence() {
    let sandbox = Sandbox::new();
    let run = |listen: &str, args: &[&str]| {
        Output::of(program().args(["tracker", "--listen", listen]).args(args))
    };
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    for taken in [tcp.local_addr(), udp.local_addr()].map(|at| at.unwrap().to_string()) {
        run(&taken, &[]).failed(1, &[&taken, "the port is taken", "--listen"]);
    }
    let run = |args: &[&str]| run("127.0.0.1:0", args);
    run(&["--token-file", &sandbox.path("absent")]).failed(1, &["absent"]);
    run(&["--token-file", &sandbox.write("empty", "\n")]).failed(1, &["holds no token"]);
    sandbox.write("damaged/downloads.json", "{");
    run(&["--dir", &sandbox.path("damaged")]).failed(1, &["downloads.json", "damaged"]);
    let _first = Tracker::start(&sandbox, &["--dir", &sandbox.path("used")]);
    run(&["--dir", &sandbox.path("used")]).failed(1, &["already", "--dir"]);
    for wrong in [["--ban", "everybody"], ["--interval", "0s"]] {
        assert_eq!(run(&wrong).code, 2);
    }
}
