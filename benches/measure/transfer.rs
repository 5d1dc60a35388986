//! Moving data, beside libtorrent: from one seed to one downloader, and to a crowd.
//!
//! `AXEP_BENCH_MIB` sets the size of the first, 1024 by default. The crowd's is a sixteenth of it.
//! Both programs get the same torrent. libtorrent's clock starts once Python has loaded it and
//! stops at its last piece. Ours includes starting the process and syncing the file to the disk.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use crate::figures::{Times, memory, memory_of};
use crate::harness::{Site, noise};
use crate::libtorrent::{address, lt_peer};
use crate::running::{Running, create, get, seed};

const RUNS: usize = 5;
const CROWD_RUNS: usize = 3;
const CROWD: usize = 16;
const CROWD_UPLOAD_LIMIT: &str = "8388608";

/// A file at `seed/film`, and its torrent.
struct Work {
    site: Site,
    mebibytes: u64,
    torrent: String,
    digest: Vec<u8>,
}

impl Work {
    fn new(mebibytes: u64, args: &[&str]) -> Self {
        let site = Site::new();
        let (path, torrent) = (site.write("seed/film", ""), site.path("film.torrent"));
        let mut file = File::create(&path).unwrap();
        (0..mebibytes).try_for_each(|part| file.write_all(&noise(part, 1 << 20))).unwrap();
        file.sync_all().unwrap();
        create(&path, &torrent, args);
        Self { site, mebibytes, torrent, digest: digest(&path).unwrap() }
    }

    /// Checks a copy and deletes it, so that the next run does not pay for writing it out.
    fn check(&self, copy: &str) {
        assert!(digest(copy).unwrap() == self.digest, "{copy} differs from the original");
        fs::remove_file(copy).unwrap();
    }

    fn report(&self, what: &str, times: &Times, peer: &Times) {
        let [median, theirs] = [times, peer].map(|times| times.percentile(50).as_secs_f64());
        let (speed, ratio) = (self.mebibytes as f64 / median, theirs / median);
        println!("  {what}: {times}; {speed:.0} MiB/s, {ratio:.2} times libtorrent's speed");
    }
}

fn digest(path: &str) -> io::Result<Vec<u8>> {
    let (mut file, mut hash, mut chunk) = (File::open(path)?, Sha256::new(), vec![0; 1 << 20]);
    loop {
        match file.read(&mut chunk)? {
            0 => return Ok(hash.finalize().to_vec()),
            count => hash.update(&chunk[..count]),
        }
    }
}

/// The number in a line such as `done 3.5`.
fn figure(line: &str) -> f64 {
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

pub fn run() {
    let mebibytes = std::env::var("AXEP_BENCH_MIB").map_or(1024, |text| text.parse().unwrap());
    one_to_one(&Work::new(mebibytes, &[]));
    to_a_crowd(&Work::new(mebibytes.div_ceil(16), &["--piece-size", "256KiB"]));
}

fn one_to_one(work: &Work) {
    let Work { site, torrent, .. } = work;
    let (dir, out, copy) = (site.path("seed"), site.path("out"), site.path("out/film"));
    let (our_seed, our_address) = seed(torrent, &dir, &[]);
    let their_seed = Running::start(&mut lt_peer(&["seed", torrent, &dir]));
    let their_address = address(&their_seed);
    let hub = site.found("studio", &[]);
    let axoid = hub.publish(&[&site.path("seed/film"), "--set", "title=Film"]);

    let [mut ours, mut theirs, mut members] = <[Times; 3]>::default();
    let (mut get_memory, mut member_memory) = (0, 0);
    for run in 0..RUNS {
        // With `--seed` the process stays, so that its peak memory can be read.
        let download = ours.take(|| {
            let download =
                Running::start(&mut get(torrent, &out, &["--peer", &our_address, "--seed"]));
            assert_eq!(download.json()["path"], copy);
            download
        });
        get_memory = get_memory.max(memory_of(download.id(), "VmHWM"));
        drop(download);
        work.check(&copy);

        let download =
            Running::start(&mut lt_peer(&["leech", torrent, &out, "--peer", &their_address]));
        theirs.push(Duration::from_secs_f64(figure(&download.line())));
        download.terminate();
        work.check(&copy);

        let buyer = site.attach(&hub, &format!("buyer{run}"), "consumer", &[&hub], &[]);
        buyer.await_hits("title=Film", 1);
        let got = members.take(|| buyer.json(&["get", &axoid]));
        member_memory = member_memory.max(memory(&buyer, "VmHWM"));
        drop(buyer);
        work.check(got["path"].as_str().unwrap());
    }
    println!("{} MiB from one seed to one downloader, {RUNS} runs each:", work.mebibytes);
    work.report("libtorrent", &theirs, &theirs);
    work.report("axep torrent", &ours, &theirs);
    work.report("between members", &members, &theirs);
    let peaks =
        [memory_of(our_seed.id(), "VmHWM"), get_memory, memory(&hub, "VmHWM"), member_memory];
    let [seed, get, publisher, buyer] = peaks.map(|kibibytes| kibibytes / 1024);
    println!(
        "  peak resident MiB: seed {seed}, get {get}, publishing node {publisher}, fetching node {buyer}"
    );
}

/// One run's time until the last downloader has everything, and the bytes that the origin sent.
type Crowd = fn(&Work, &[String]) -> (Duration, f64);

fn to_a_crowd(work: &Work) {
    let outs: Vec<_> = (0..CROWD).map(|number| work.site.path(&format!("out{number}"))).collect();
    let contenders: [(&str, Crowd); 2] = [("libtorrent", their_crowd), ("axep torrent", our_crowd)];
    let mut results = <[(Times, Vec<f64>); 2]>::default();
    for _ in 0..CROWD_RUNS {
        for ((_, crowd), (times, copies)) in contenders.iter().zip(&mut results) {
            let (time, sent) = crowd(work, &outs);
            outs.iter().for_each(|out| work.check(&format!("{out}/film")));
            times.push(time);
            copies.push(sent / (work.mebibytes << 20) as f64);
            copies.sort_by(f64::total_cmp);
        }
    }
    let size = work.mebibytes;
    println!(
        "{size} MiB to {CROWD} downloaders, every upload capped at 8 MiB/s, {CROWD_RUNS} runs each:"
    );
    for ((name, _), (times, copies)) in contenders.iter().zip(&results) {
        work.report(name, times, &results[0].0);
        println!("    copies from the origin: median {:.2}", copies[CROWD_RUNS / 2]);
    }
}

/// Each downloader is given the origin and all the downloaders before it, as a tracker would.
fn our_crowd(Work { site, torrent, .. }: &Work, outs: &[String]) -> (Duration, f64) {
    let limit = ["--upload-limit", CROWD_UPLOAD_LIMIT];
    let (origin, first) = seed(torrent, &site.path("seed"), &[limit[0], limit[1], "--super-seed"]);
    let (mut peers, start) = (vec![format!("--peer={first}")], Instant::now());
    let join = |out: &String| {
        let download = Running::start(get(torrent, out, &limit).arg("--seed").args(&peers));
        peers.push(format!("--peer={}", download.listening()));
        download
    };
    let crowd: Vec<_> = outs.iter().map(join).collect();
    crowd.iter().for_each(|download| assert!(download.json()["path"].is_string()));
    let (time, said) = (start.elapsed(), origin.terminate().err);
    (time, said.split(['(', ' ']).rev().nth(1).unwrap().parse().unwrap())
}

fn their_crowd(Work { site, torrent, .. }: &Work, outs: &[String]) -> (Duration, f64) {
    let (limit, signal) = (["--upload-limit", CROWD_UPLOAD_LIMIT], site.path("go"));
    let origin = Running::start(lt_peer(&["seed", torrent, &site.path("seed")]).args(limit));
    let mut peers = vec![format!("--peer={}", address(&origin))];
    let join = |out: &String| {
        let mut command = lt_peer(&["leech", torrent, out, "--hold", &signal]);
        let download = Running::start(command.args(limit).args(&peers));
        peers.push(format!("--peer={}", address(&download)));
        download
    };
    let crowd: Vec<_> = outs.iter().map(join).collect();
    fs::write(&signal, "").unwrap();
    let slowest = crowd.iter().map(|download| figure(&download.line())).fold(0.0, f64::max);
    fs::remove_file(signal).unwrap();
    crowd.into_iter().for_each(|download| drop(download.terminate()));
    (Duration::from_secs_f64(slowest), figure(&origin.terminate().out))
}
