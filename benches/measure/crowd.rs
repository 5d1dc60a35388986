//! From one origin to many downloaders that start at once, beside libtorrent.
//!
//! Each downloader is given the origin and all the downloaders before it, as a tracker would.

use std::fs;
use std::time::{Duration, Instant};

use crate::figures::{Race, median, scaled};
use crate::harness::Node;
use crate::libtorrent::address;
use crate::process::{Process, get, seed};
use crate::workload::{Work, baseline, figure, seconds};

const RUNS: usize = 3;
const CAP: [&str; 2] = ["--upload-limit", "8388608"];

/// Beyond this the copies of one run would not fit on a common disk.
const MOST_BYTES: u64 = 32 << 30;

struct Crowd {
    work: Work,
    outs: Vec<String>,
    /// For every process, of either program.
    args: &'static [&'static str],
}

/// The time until the last downloader has everything, and the copies that the origin sent.
type Outcome = (Duration, f64);

/// Where the origin's upload is what limits.
pub fn capped() {
    let work = Work::file(scaled(64 << 20), &["--piece-size", "256KiB"]);
    println!("{} MiB to 16 downloaders, every upload capped at 8 MiB/s", work.bytes >> 20);
    let crowd = Crowd::new(work, 16, &CAP);
    let mut race = Race::new(RUNS);
    let names = ["libtorrent", "libtorrent, super-seeding", "axep torrent, super-seeding"];
    let mut copies = names.map(|_| Vec::new());
    for _ in race.runs() {
        let outcomes =
            [crowd.theirs(&[]), crowd.theirs(&["--super-seed"]), crowd.ours(&["--super-seed"])];
        for (index, (time, sent)) in outcomes.into_iter().enumerate() {
            race.note(names[index], time);
            copies[index].push(sent);
        }
    }
    race.report();
    for (name, copies) in names.iter().zip(copies) {
        println!("  {name}: {:.2} copies from the origin", median(copies));
    }
}

/// Where the machine is what limits.
pub fn uncapped() {
    const NODES: usize = 32;
    for bytes in [1 << 10, 1 << 20, 30 << 20, 300 << 20].map(scaled) {
        let size = bytesize::ByteSize(bytes);
        if bytes * NODES as u64 > MOST_BYTES {
            println!("{size} to {NODES} downloaders is left out: it takes too much disk");
            continue;
        }
        println!("{size} to {NODES} downloaders");
        let crowd = Crowd::new(Work::file(bytes, &[]), NODES, &[]);
        let mut race = Race::new(RUNS);
        let sandbox = &crowd.work.sandbox;
        let hub = sandbox.found("studio", &[]);
        let join =
            |number| sandbox.attach(&hub, &format!("buyer{number}"), "consumer", &[&hub], &[]);
        let buyers: Vec<_> = (0..NODES).map(join).collect();
        for _ in race.runs() {
            race.note("libtorrent", crowd.theirs(&[]).0);
            race.note("axep torrent", crowd.ours(&[]).0);
            race.note("between members", crowd.members(&hub, &buyers));
        }
        race.report();
    }
}

impl Crowd {
    fn new(work: Work, count: usize, args: &'static [&'static str]) -> Self {
        let outs = (0..count).map(|number| work.sandbox.path(&format!("out{number}"))).collect();
        Self { work, outs, args }
    }

    fn checked(&self, time: Duration, sent: f64) -> Outcome {
        self.work.check(self.outs.iter().map(|out| format!("{out}/film")));
        (time, sent / self.work.bytes as f64)
    }

    fn ours(&self, origin_args: &[&str]) -> Outcome {
        let torrent = &self.work.torrent;
        let (origin, first) = seed(torrent, &self.work.dir(), &[self.args, origin_args].concat());
        self.work.warm();
        let mut peers = vec![format!("--peer={first}")];
        let start = Instant::now();
        let join = |out: &String| {
            let download = Process::start(get(torrent, out, self.args).arg("--seed").args(&peers));
            peers.push(format!("--peer={}", download.listening()));
            download
        };
        let crowd: Vec<_> = self.outs.iter().map(join).collect();
        crowd.iter().for_each(|download| assert!(download.json()["path"].is_string()));
        let time = start.elapsed();
        let said = origin.terminate().err;
        drop(crowd);
        self.checked(time, said.split(['(', ' ']).rev().nth(1).unwrap().parse().unwrap())
    }

    fn theirs(&self, origin_args: &[&str]) -> Outcome {
        let torrent = &self.work.torrent;
        let signal = self.work.sandbox.path("go");
        let mut origin = baseline(&["seed", torrent, &self.work.dir()]);
        let origin = Process::start(origin.args(self.args).args(origin_args));
        let mut peers = vec![format!("--peer={}", address(&origin))];
        let join = |out: &String| {
            let mut command = baseline(&["leech", torrent, out, "--hold", &signal]);
            let download = Process::start(command.args(self.args).args(&peers));
            peers.push(format!("--peer={}", address(&download)));
            download
        };
        let crowd: Vec<_> = self.outs.iter().map(join).collect();
        self.work.warm();
        fs::write(&signal, "").unwrap();
        let slowest = crowd.iter().map(|download| seconds(&download.line())).max().unwrap();
        fs::remove_file(signal).unwrap();
        drop(crowd);
        self.checked(slowest, figure(&origin.terminate().out))
    }

    /// Running nodes are told to `get` a new object.
    fn members(&self, hub: &Node, buyers: &[Node]) -> Duration {
        let axoid = hub.publish(&[&self.work.original(), "--in-place"]);
        self.work.warm();
        let start = Instant::now();
        let ask = |buyer: &Node| Process::start(&mut buyer.command(&["get", &axoid, "--json"]));
        let commands: Vec<_> = buyers.iter().map(ask).collect();
        let got: Vec<_> = commands.iter().map(Process::json).collect();
        let time = start.elapsed();
        self.work.check(got.iter().map(|got| got["path"].as_str().unwrap()));
        time
    }
}
