//! One transfer over a link with a round trip of 100 ms that loses 0.5% of its packets each way.
//!
//! The link joins two network namespaces through VDE's `wirefilter`. It needs root.

use std::process::{Child, Command, Stdio};

use crate::bare;
use crate::figures::{Race, scaled};
use crate::harness::{Node, Sandbox, wait};
use crate::internet::Host;
use crate::libtorrent::address_at;
use crate::namespace::Isolated;
use crate::process::{Process, get_at, seed_command};
use crate::workload::{Work, baseline, seconds};

const NEAR: &str = "192.0.2.1";
const FAR: &str = "192.0.2.2";

struct Link {
    near: Host,
    far: Host,
    _wire: (Part, Part, Host, Sandbox),
}

/// A program of VDE. It ends when its input does, so also if the benchmark is killed.
struct Part(Child);

impl Part {
    fn start(host: &Host, program: &str, args: &[&str]) -> Self {
        let mut command = on(host, Command::new(program).args(args));
        Self(command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Link {
    /// `congestion` is what TCP uses on both hosts unless a program asks for another, and
    /// `window` the most that it may buffer. `narrowing` are further options of `wirefilter`.
    fn new(congestion: &str, window: u32, narrowing: &[&str]) -> Self {
        let [middle, near, far] = [Isolated::check(); 3].map(Host::new);
        let sandbox = Sandbox::new();
        let socket = sandbox.path("switch");
        middle.sh("ip tuntap add near mode tap; ip tuntap add far mode tap");
        let switch =
            Part::start(&middle, "vde_switch", &["--hub", "--tap", "near", "--sock", &socket]);
        wait("the switch is up", || std::fs::exists(format!("{socket}/ctl")).unwrap());
        let ends = format!("{socket}:tap://far");
        let options = [&["-v", &ends, "-d", "50", "-l", "0.5"], narrowing].concat();
        let filter = Part::start(&middle, "wirefilter", &options);
        for (host, tap, address) in [(&near, "near", NEAR), (&far, "far", FAR)] {
            middle.sh(&format!("ip link set {tap} up"));
            wait("the wire is plugged in", || {
                !middle.sh(&format!("ip link show {tap}")).contains("NO-CARRIER")
            });
            middle.sh(&format!("ip link set {tap} netns {}", host.id()));
            host.sh(&format!(
                "ip link set {tap} txqueuelen 10000 up
                 ip address add dev {tap} {address}/24 noprefixroute
                 ip route add 192.0.2.0/24 dev {tap} congctl {congestion}
                 echo 4096 16384 {window} > /proc/sys/net/ipv4/tcp_wmem
                 echo 4096 131072 {} > /proc/sys/net/ipv4/tcp_rmem",
                2 * window
            ));
        }
        Self { near, far, _wire: (switch, filter, middle, sandbox) }
    }
}

/// The same command, run on `host`.
fn on(host: &Host, command: &Command) -> Command {
    let enter = host.enter();
    let mut entered = Command::new(&enter[0]);
    entered.args(&enter[1..]).arg(command.get_program()).args(command.get_args());
    entered
}

fn member(sandbox: &Sandbox, host: &Host, address: &str, name: &str, command: &[&str]) -> Node {
    let mut node = sandbox.home(name);
    node.wrapper = host.enter();
    let listen = format!("listen={address}:0");
    node.json(&[command, &["-c", &listen, "-c", "api.listen=127.0.0.1:0"]].concat());
    node.start();
    node
}

pub fn run() {
    /// Linux's own limit.
    const USUAL_WINDOW: u32 = 4 << 20;
    /// 5 MiB/s, behind a queue of 50 ms.
    const NARROW: &[&str] = &["-b", "5M", "-c", "512K"];
    over("bbr", USUAL_WINDOW, NARROW, scaled(32 << 20));
    over("bbr", bare::WINDOW, &[], scaled(64 << 20));
    over("bbr", USUAL_WINDOW, &[], scaled(64 << 20));
    // Cubic, the default of most systems, moves a fiftieth as much over this link.
    over("cubic", USUAL_WINDOW, &[], scaled(4 << 20));
}

fn over(congestion: &str, window: u32, narrowing: &[&str], bytes: u64) {
    let [size, buffer] = [bytes >> 20, u64::from(window) >> 20];
    let narrow = if narrowing.is_empty() { "" } else { ", over a narrow link" };
    println!(
        "{size} MiB between hosts whose TCP has {congestion} and sends from {buffer} MiB{narrow}"
    );
    let Link { near, far, .. } = &Link::new(congestion, window, narrowing);
    let work = Work::file(bytes, &[]);
    let Work { sandbox, torrent, .. } = &work;
    let out = sandbox.path("out");
    let copy = sandbox.path("out/film");
    let their_seed = baseline(&["seed", torrent, &work.dir(), "--listen", NEAR]);
    let their_seed = Process::start(&mut on(near, &their_seed));
    let their_address = address_at(NEAR, &their_seed);
    let our_seed = seed_command(torrent, &work.dir(), &["--listen", &format!("{NEAR}:6881")]);
    let our_seed = Process::start(&mut on(near, &our_seed));
    let our_address = our_seed.json()["listen"].as_str().unwrap().to_owned();
    let hub = member(sandbox, near, NEAR, "studio", &["init", "studio", "--network", "films"]);
    let buyers =
        [("between members", "auto"), ("between members, on TCP", "tcp")].map(|(row, way)| {
            let invitation = hub.invite(way, "consumer");
            let transport = format!("links.transport={way}");
            (row, member(sandbox, far, FAR, way, &["join", &invitation, "-c", &transport]))
        });

    let mut race = Race::new(3);
    let mut port = 7000;
    for _ in race.runs() {
        let theirs = baseline(&[
            "leech",
            torrent,
            &out,
            "--listen",
            FAR,
            "--peer",
            &their_address,
            "--in-order",
        ]);
        race.note("libtorrent", seconds(&Process::start(&mut on(far, &theirs)).line()));
        work.check([&copy]);

        let ours = get_at(&format!("{FAR}:0"), torrent, &out, &["--peer", &our_address]);
        let got = race.time("axep torrent", || Process::start(&mut on(far, &ours)).json());
        work.check(got["path"].as_str());

        for (row, buyer) in &buyers {
            let axoid = hub.publish(&[&work.original(), "--in-place"]);
            buyer.await_hits(&format!("axoid={axoid}"), 1);
            let got = race.time(row, || buyer.json(&["get", &axoid]));
            work.check(got["path"].as_str());
        }

        for transport in ["tcp", &format!("quic-{congestion}")] {
            port += 1;
            let end = |host, role| {
                let mut command = Command::new(std::env::current_exe().unwrap());
                command.args([bare::COMMAND, role, transport, &format!("{NEAR}:{port}")]);
                Process::start(&mut on(host, command.arg(bytes.to_string()).arg(&hub.home)))
            };
            let sender = end(near, "send");
            assert_eq!(sender.line(), "ready");
            race.note(&format!("a bare stream, {transport}"), seconds(&end(far, "receive").line()));
        }
    }
    race.report();
}
