//! Announces a second over UDP and HTTP, beside Debian's opentracker.
//!
//! Debian builds it with a whitelist, so both trackers are given the same list of torrents.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use axep::{Axoid, InfoHash};

use crate::figures::{busy, median, scaled};
use crate::harness::{Sandbox, program, wait};

const SWARMS: u64 = 1000;
const PEERS_PER_SWARM: usize = 100;
const WANTED: usize = 50;

/// Requests under way, so that a tracker never waits for the load.
const WINDOW: usize = 32;

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(2);

/// Loopback loses nothing at this window, so a reply that takes this long will not come.
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(10));

/// A name, and for opentracker its number of UDP threads: with none, its event loop does that work.
const TRACKERS: [(&str, Option<usize>); 3] =
    [("axep", None), ("opentracker", Some(0)), ("opentracker, 2 UDP workers", Some(2))];

struct Torrent {
    info: String,
    hash: InfoHash,
    escaped: String,
}

impl Torrent {
    fn new() -> Self {
        let source = format!("studio/{}", Axoid::random());
        let piece = "h".repeat(20);
        let fixed = format!("d6:lengthi1e4:name1:a12:piece lengthi16384e6:pieces20:{piece}");
        let info = format!("{fixed}6:source{}:{source}e", source.len());
        let hash = InfoHash::of(info.as_bytes());
        Self { info, hash, escaped: hash.0.iter().map(|byte| format!("%{byte:02X}")).collect() }
    }
}

/// The torrent, port and bytes left of an announce. Peers take turns, and a quarter are seeds.
fn nth(torrents: &[Torrent], number: usize) -> (&Torrent, u16, u64) {
    let peer = number / torrents.len() % PEERS_PER_SWARM;
    (&torrents[number % torrents.len()], 10_000 + peer as u16, peer as u64 % 4)
}

/// Sends announces while `more` says so of their number, and hands `check` each reply's peers.
type Load = fn(SocketAddr, &[Torrent], &dyn Fn(usize) -> bool, &dyn Fn(usize)) -> usize;

fn over_udp(
    address: SocketAddr,
    torrents: &[Torrent],
    more: &dyn Fn(usize) -> bool,
    check: &dyn Fn(usize),
) -> usize {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let mut reply = [0; 2048];
    socket.connect(address).unwrap();
    socket.set_read_timeout(TIMEOUT).unwrap();
    socket.send(&[0x0417_2710_1980_u64.to_be_bytes(), [0; 8]].concat()).unwrap();
    assert_eq!(socket.recv(&mut reply).unwrap(), 16);
    let mut request = [0; 98];
    request[..8].copy_from_slice(&reply[8..16]);
    request[11] = 1;
    request[95] = WANTED as u8;
    let mut sent = 0;
    let mut answered = 0;
    loop {
        if sent - answered < WINDOW && more(sent) {
            let (torrent, port, left) = nth(torrents, sent);
            request[16..36].copy_from_slice(&torrent.hash.0);
            request[64..72].copy_from_slice(&left.to_be_bytes());
            request[96..].copy_from_slice(&port.to_be_bytes());
            socket.send(&request).unwrap();
            sent += 1;
        } else if answered < sent {
            let length = socket.recv(&mut reply).unwrap();
            assert!(length >= 20 && reply[..4] == [0, 0, 0, 1], "{:?}", &reply[..length]);
            check((length - 20) / 6);
            answered += 1;
        } else {
            return answered;
        }
    }
}

/// A connection for each announce, as standard clients make them.
fn over_http(
    address: SocketAddr,
    torrents: &[Torrent],
    more: &dyn Fn(usize) -> bool,
    check: &dyn Fn(usize),
) -> usize {
    let mut waiting = VecDeque::new();
    let mut sent = 0;
    let mut reply = Vec::new();
    loop {
        if waiting.len() < WINDOW && more(sent) {
            waiting.push_back(send(address, &http_announce(torrents, sent)).unwrap());
            sent += 1;
        } else if let Some(mut stream) = waiting.pop_front() {
            reply.clear();
            stream.read_to_end(&mut reply).unwrap();
            check(listed_peers(&reply).expect("the announce is answered"));
        } else {
            return sent;
        }
    }
}

fn http_announce(torrents: &[Torrent], number: usize) -> String {
    let (Torrent { escaped, .. }, port, left) = nth(torrents, number);
    format!(
        "GET /announce?info_hash={escaped}&peer_id=-XX0000-0000000{port}&port={port}&uploaded=0\
         &downloaded=0&left={left}&numwant={WANTED}&compact=1 HTTP/1.1\r\n\
         Host: tracker\r\nConnection: close\r\n\r\n"
    )
}

fn send(address: SocketAddr, request: &str) -> Option<TcpStream> {
    let mut stream = TcpStream::connect(address).ok()?;
    stream.write_all(request.as_bytes()).ok().map(|()| stream)
}

fn call(address: SocketAddr, request: &str) -> Option<Vec<u8>> {
    let mut reply = Vec::new();
    send(address, request)?.read_to_end(&mut reply).ok().map(|_| reply)
}

fn listed_peers(reply: &[u8]) -> Option<usize> {
    let rest = &reply[reply.windows(7).position(|key| key == b"5:peers")? + 7..];
    let digits = rest.split(|byte| *byte == b':').next()?;
    Some(str::from_utf8(digits).ok()?.parse::<usize>().ok()? / 6)
}

/// A tracker's process, with its swarms filled.
struct Process {
    process: Child,
    address: SocketAddr,
}

impl Process {
    fn start(
        sandbox: &Sandbox,
        port: u16,
        udp_workers: Option<usize>,
        torrents: &[Torrent],
    ) -> Self {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let mut command = udp_workers.map_or_else(program, |_| Command::new("opentracker"));
        if let Some(workers) = udp_workers {
            let hashes: String = torrents.iter().map(|one| format!("{}\n", one.hash)).collect();
            sandbox.write("root/whitelist", hashes);
            let config = format!(
                "listen.udp.workers {workers}\nlisten.tcp_udp {address}\n\
                 access.whitelist whitelist\ntracker.rootdir {}\n",
                sandbox.path("root")
            );
            command.args(["-f", &sandbox.write("opentracker.conf", config)]);
        } else {
            command.args(["tracker", "--listen", &address.to_string()]).env("AXEP_LOG", "warn");
        }
        let process = command.stdout(Stdio::null()).spawn().expect("opentracker is installed");
        let running = Self { process, address };
        wait("the tracker listens", || TcpStream::connect(address).is_ok());
        // opentracker reads its whitelist, and needs no uploads.
        let uploads = if udp_workers.is_none() { torrents } else { &[] };
        for Torrent { info, .. } in uploads {
            let head = "POST /torrents HTTP/1.1\r\nConnection: close\r\nContent-Length";
            let request = format!("{head}: {}\r\n\r\nd4:info{info}e", info.len() + 8);
            assert!(call(address, &request).unwrap().starts_with(b"HTTP/1.1 201"));
        }
        wait("the tracker knows the torrents", || {
            call(address, &http_announce(torrents, 0)).is_some_and(|r| listed_peers(&r).is_some())
        });
        over_udp(address, torrents, &|sent| sent < torrents.len() * PEERS_PER_SWARM, &|_| ());
        running
    }

    /// Announces a second, and the tracker's microseconds on a processor for each.
    fn measure(&self, load: Load, torrents: &[Torrent]) -> [f64; 2] {
        let before = busy(self.process.id());
        let start = Instant::now();
        let full = |peers| assert_eq!(peers, WANTED);
        let count = load(self.address, torrents, &|_| start.elapsed() < ROUND, &full) as f64;
        [count / start.elapsed().as_secs_f64(), (busy(self.process.id()) - before) * 1e6 / count]
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn run() {
    let sandbox = Sandbox::new();
    let swarms = scaled(SWARMS);
    let torrents: Vec<_> = (0..swarms).map(|_| Torrent::new()).collect();
    let start = |((_, workers), port)| Process::start(&sandbox, port, workers, &torrents);
    let trackers: Vec<_> = TRACKERS.into_iter().zip(6969..).map(start).collect();
    println!(
        "{swarms} swarms of {PEERS_PER_SWARM} peers, {WANTED} in each reply; \
         medians of {ROUNDS} alternating rounds of {ROUND:?}"
    );
    for (protocol, load) in [("UDP", over_udp as Load), ("HTTP", over_http)] {
        let round = |_| trackers.iter().map(|one| one.measure(load, &torrents)).collect();
        let rounds: Vec<Vec<_>> = (0..ROUNDS).map(round).collect();
        let median = |tracker: usize, figure: usize| {
            median(rounds.iter().map(|round| round[tracker][figure]))
        };
        for (index, (name, _)) in TRACKERS.iter().enumerate() {
            let rate = median(index, 0);
            let cost = median(index, 1);
            println!(
                "{protocol:4} {name:26} {rate:7.0} a second, {cost:5.1} µs of processor each; \
                 axep has {:.2} times that rate",
                median(0, 0) / rate
            );
        }
    }
}
