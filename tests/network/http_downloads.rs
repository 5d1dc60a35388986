//! `get` with the URL of a file that is no torrent.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, random_bytes, until, wait};
use crate::http::Server;
use crate::process::{Process, create, tree};

const SIZE: usize = 1 << 20;

/// How a server treats its one file.
#[derive(Clone)]
struct Behaviour {
    bytes: Vec<u8>,
    /// Further headers, each of which ends its line.
    headers: &'static str,
    has_ranges: bool,
    /// It hangs up after so many bytes of a body.
    cut_after: usize,
    is_gone: bool,
    /// The offset that each request has asked for.
    asked: Vec<usize>,
}

/// A server that ignores `If-Range`, as simple ones do.
struct Archive {
    url: String,
    behaviour: Arc<Mutex<Behaviour>>,
}

impl Archive {
    fn new(headers: &'static str) -> Self {
        Self::serve(headers, None)
    }

    fn serve(headers: &'static str, tls: Option<Arc<ServerConfig>>) -> Self {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url =
            format!("{scheme}://{}/low%20tide.mp3?key=secret", listener.local_addr().unwrap());
        let bytes = random_bytes(1, SIZE);
        let cut_after = usize::MAX;
        let asked = Vec::new();
        let behaviour =
            Behaviour { bytes, headers, has_ranges: true, cut_after, is_gone: false, asked };
        let behaviour = Arc::new(Mutex::new(behaviour));
        let shared = behaviour.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().take(100).flatten() {
                let shared = shared.clone();
                let tls = tls.clone();
                std::thread::spawn(move || match tls.map(ServerConnection::new) {
                    Some(tls) => answer(StreamOwned::new(tls.unwrap(), stream), &shared),
                    None => answer(stream, &shared),
                });
            }
        });
        Self { url, behaviour }
    }

    fn change(&self, change: impl FnOnce(&mut Behaviour)) {
        change(&mut self.behaviour.lock().unwrap());
    }

    fn asked(&self) -> Vec<usize> {
        self.behaviour.lock().unwrap().asked.clone()
    }
}

fn answer(mut stream: impl Read + Write, behaviour: &Mutex<Behaviour>) -> std::io::Result<()> {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let range = |line: &String| line.strip_prefix("range: bytes=")?.strip_suffix('-')?.parse().ok();
    let start = head.iter().find_map(range).unwrap_or(0);
    behaviour.lock().unwrap().asked.push(start);
    let Behaviour { bytes, headers, has_ranges, cut_after, is_gone, .. } =
        behaviour.lock().unwrap().clone();
    let size = bytes.len();
    let (status, body) = match start {
        _ if is_gone => ("404 Not Found".to_owned(), &[][..]),
        1.. if has_ranges => {
            let range = format!("Content-Range: bytes {start}-{}/{size}", size - 1);
            (format!("206 Partial Content\r\n{range}"), &bytes[start..])
        }
        _ => ("200 OK".to_owned(), &bytes[..]),
    };
    let length = format!("Content-Length: {}\r\nConnection: close", body.len());
    write!(stream, "HTTP/1.1 {status}\r\n{headers}{length}\r\n\r\n")?;
    stream.write_all(&body[..body.len().min(cut_after)])?;
    stream.flush()
}

fn content(transfer: &Value) -> Vec<u8> {
    fs::read(transfer["path"].as_str().unwrap()).unwrap()
}

fn await_state(node: &Node, id: &str, state: &str) -> Value {
    until(&format!("the transfer is {state}"), || {
        Some(node.json(&["transfers", id])).filter(|now| now["state"] == state)
    })
}

/// Starts a slow download, and gives its ID once a part has come.
fn begin(node: &Node, archive: &Archive) -> String {
    let started = node.json(&["get", &archive.url, "--detach", "--download-limit", "16KiB"]);
    let id = started["id"].as_str().unwrap();
    wait("a part is there", || node.json(&["transfers", id])["progress"].as_f64() > Some(0.01));
    id.to_owned()
}

#[test]
fn a_file_arrives_over_connections_that_keep_breaking_and_can_be_published() {
    let sandbox = Sandbox::new();
    let archive = Archive::new("ETag: \"1\"\r\n");
    let node = sandbox.found("hub", &[]);
    archive.change(|behaviour| behaviour.cut_after = 300_000);
    let got = node.json(&["get", &archive.url, "--out", &sandbox.path("out")]);
    assert!(fs::read(sandbox.path("out/low tide.mp3")).unwrap() == random_bytes(1, SIZE));
    assert_eq!(archive.asked(), [0, 0, 298_976, 597_952, 896_928]);
    assert_eq!((&got["state"], &got["size"]), (&json!("done"), &json!(SIZE)));
    assert_eq!(got["downloaded_bytes"], node.counter("payload_downloaded"));
    assert!(got["info_hash"].is_null() && got["url"].as_str().unwrap().ends_with("tide.mp3"));
    let shown = node.run(&["transfers", got["id"].as_str().unwrap()]).out;
    assert!(shown.contains("interrupted at byte 300000") && !shown.contains("secret"), "{shown}");
    assert!(tree(node.home.join("partial")).is_empty());
    node.publish(&[got["path"].as_str().unwrap()]);

    archive.change(|behaviour| behaviour.bytes = b"another".to_vec());
    node.run(&["get", &archive.url, "--out", &sandbox.path("out")]).failed(1, &["--force"]);
}

#[test]
fn a_file_is_limited_paused_and_resumed_after_a_kill() {
    let sandbox = Sandbox::new();
    let archive = Archive::new("");
    let mut node = sandbox.found("hub", &[]);
    let id = begin(&node, &archive);
    let now = node.json(&["transfers"])[0].clone();
    assert!(now["state"] == "downloading" && now["seconds_left"].is_u64(), "{now}");
    node.json(&["pause", &id]);
    let had = await_state(&node, &id, "paused")["downloaded_bytes"].as_u64().unwrap();
    node.kill();
    node.start();
    await_state(&node, &id, "paused");
    node.json(&["limit", &id, "--download-limit", "none"]);
    node.json(&["resume", &id]);
    let done = await_state(&node, &id, "done");
    assert!(content(&done) == random_bytes(1, SIZE));
    assert_eq!(done["reused_bytes"], had - 1024);
    assert_eq!(done["downloaded_bytes"], SIZE as u64 - had + 1024);
}

#[test]
fn a_file_restarts_if_it_has_changed_or_its_server_knows_no_ranges() {
    let sandbox = Sandbox::new();
    let node = sandbox.found("hub", &[]);
    let changes: [fn(&mut Behaviour); 4] = [
        |behaviour| {
            (behaviour.headers, behaviour.bytes[9]) = ("ETag: \"2\"\r\n", !behaviour.bytes[9])
        },
        |behaviour| {
            behaviour.bytes = [&[!behaviour.bytes[0]], &behaviour.bytes[1..], b"longer"].concat()
        },
        |behaviour| behaviour.bytes = random_bytes(2, SIZE),
        |behaviour| behaviour.has_ranges = false,
    ];
    for change in changes {
        let archive = Archive::new("ETag: \"1\"\r\n");
        node.json(&["cancel", &begin(&node, &archive)]);
        archive.change(change);
        let got = node.json(&["get", &archive.url]);
        assert!(content(&got) == archive.behaviour.lock().unwrap().bytes);
        assert!(got["reused_bytes"] == 0 && archive.asked().iter().any(|start| *start > 0));
    }
}

#[test]
fn a_file_that_is_gone_fails_with_the_cause_and_loses_nothing() {
    let sandbox = Sandbox::new();
    let archive = Archive::new("Content-Disposition: attachment; filename=\"../a.mp3\"\r\n");
    let node = sandbox.found("hub", &[]);
    let id = begin(&node, &archive);
    node.json(&["pause", &id]);
    await_state(&node, &id, "paused");
    archive.change(|behaviour| behaviour.is_gone = true);
    node.json(&["resume", &id]);
    assert!(await_state(&node, &id, "failed")["error"].as_str().unwrap().contains("404"));
    let output = node.run(&["get", &archive.url]);
    output.failed(1, &["tide.mp3", "404"]);
    assert!(!output.err.contains("secret") && !node.log().contains("secret"));

    archive.change(|behaviour| behaviour.is_gone = false);
    let got = node.json(&["get", &archive.url, "--download-limit", "none"]);
    assert!(got["name"] == "a.mp3" && got["reused_bytes"].as_u64() > Some(0), "{got}");
    assert!(content(&got) == random_bytes(1, SIZE));
    node.json(&["cancel", &id, "--delete"]);
    assert!(tree(node.home.join("inbox")).is_empty());
}

#[test]
fn a_torrent_is_told_from_a_file_by_its_content_or_its_name() {
    let sandbox = Sandbox::new();
    let server = Server::new();
    let node = sandbox.found("hub", &[]);
    let web_seed = server.put("/film", "frames");
    create(
        &sandbox.write("film", "frames"),
        &sandbox.path("t.torrent"),
        &["--web-seed", &web_seed],
    );
    let torrent = fs::read(sandbox.path("t.torrent")).unwrap();
    assert_eq!(node.fetch(&[&server.put("/get.php?id=1", torrent)]), b"frames");
    for (path, text) in [("/chess.txt", "d4 d5 c4"), ("/", "")] {
        assert_eq!(node.fetch(&[&server.put(path, text)]), text.as_bytes());
    }
    node.run(&["get", &server.put("/a.torrent", "<html>")]).failed(1, &["as a torrent"]);
    node.run(&["get", &web_seed, "--only", "1", "--out", &sandbox.path("out")])
        .failed(2, &["--only"]);
}

#[test]
fn https_works_with_a_server_that_the_system_trusts_and_with_no_other() {
    let sandbox = Sandbox::new();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let chain = vec![made.cert.der().clone()];
    let key = made.signing_key.serialize_der();
    let tls = tls.unwrap().with_no_client_auth().with_single_cert(chain, key.try_into().unwrap());
    let archive = Archive::serve("", Some(Arc::new(tls.unwrap())));
    archive.change(|behaviour| behaviour.cut_after = 600_000);
    let mut node = sandbox.found("hub", &[]);
    node.run(&["get", &archive.url]).failed(1, &["certificate"]);
    node.stop();
    let roots = sandbox.write("roots.pem", made.cert.pem());
    let trusting = Process::start(node.command(&["run"]).env("SSL_CERT_FILE", roots));
    assert!(trusting.line().contains("is running"));
    let by_another_name = archive.url.replace("127.0.0.1", "localhost");
    node.run(&["get", &by_another_name]).failed(1, &["certificate", "localhost"]);
    assert!(node.fetch(&[&archive.url]) == random_bytes(1, SIZE));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_pauses_a_file_with_the_cause_until_there_is_room() {
    let sandbox = Sandbox::new();
    let archive = Archive::new("");
    let node = sandbox.found("hub", &[]);
    let dir = node.home.join(format!("partial/{}", axep::InfoHash::of(archive.url.as_bytes())));
    fs::create_dir(&dir).unwrap();
    std::os::unix::fs::symlink("/dev/full", dir.join("data")).unwrap();
    let started = node.json(&["get", &archive.url, "--detach"]);
    let id = started["id"].as_str().unwrap();
    assert!(await_state(&node, id, "paused")["error"].as_str().unwrap().contains("No space"));
    fs::remove_file(dir.join("data")).unwrap();
    assert!(content(&await_state(&node, id, "done")) == random_bytes(1, SIZE));
}

#[test]
fn the_nodes_limit_holds_for_files_and_those_beyond_32_are_queued() {
    let sandbox = Sandbox::new();
    let archive = Archive::new("");
    let node = sandbox.found("hub", &["limits.download=1KiB"]);
    let start = |number| node.json(&["get", &format!("{}{number}", archive.url), "--detach"]);
    let ids =
        Vec::from_iter((0..33).map(|number| start(number)["id"].as_str().unwrap().to_owned()));
    wait("32 are under way", || {
        let all = node.json(&["transfers"]);
        all.as_array().unwrap().iter().filter(|transfer| transfer["peers"] == 1).count() == 32
    });
    assert_eq!(node.json(&["transfers", &ids[32]])["state"], "queued");
    node.json(&["cancel", &ids[0]]);
    await_state(&node, &ids[32], "downloading");
}
