//! From one seed to one downloader, beside libtorrent: one large file, and many small ones.

use std::fs::File;
use std::io::{self, BufReader};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

use crate::figures::{Race, memory, memory_of, scaled, timed};
use crate::libtorrent::address;
use crate::process::{Process, get, seed};
use crate::workload::{Work, baseline, seconds, sync};

const RUNS: usize = 5;

pub fn large() {
    let work = Work::file(scaled(1 << 30), &[]);
    println!("{} MiB from one seed to one downloader", work.bytes >> 20);
    one_to_one(&work, true);
}

pub fn small() {
    let files = scaled(20_000);
    let work = Work::folder(files);
    println!("{files} files, {} MiB in all, from one seed to one downloader", work.bytes >> 20);
    one_to_one(&work, false);
}

fn one_to_one(work: &Work, with_bare_copy: bool) {
    let Work { sandbox, torrent, .. } = work;
    let out = sandbox.path("out");
    let copy = sandbox.path("out/film");
    let (our_seed, our_address) = seed(torrent, &work.dir(), &[]);
    let their_seed = Process::start(&mut baseline(&["seed", torrent, &work.dir()]));
    let their_address = address(&their_seed);
    let hub = sandbox.found("studio", &[]);
    let axoid = hub.publish(&[&work.original(), "--in-place", "--set", "title=Film"]);

    let mut race = Race::new(RUNS);
    let mut get_memory = 0;
    let mut member_memory = 0;
    for run in race.runs() {
        work.warm();
        let download = Process::start(&mut baseline(&[
            "leech",
            torrent,
            &out,
            "--peer",
            &their_address,
            "--in-order",
        ]));
        let time = seconds(&download.line());
        race.note("libtorrent", time);
        race.note("libtorrent, and then `sync`", time + timed(sync).0);
        download.terminate();
        work.check([&copy]);

        work.warm();
        // With `--seed` the process stays, so that its peak memory can be read.
        let download = race.time("axep torrent", || {
            let download =
                Process::start(&mut get(torrent, &out, &["--peer", &our_address, "--seed"]));
            assert_eq!(download.json()["path"], copy);
            download
        });
        get_memory = get_memory.max(memory_of(download.id(), "VmHWM"));
        drop(download);
        work.check([&copy]);

        let buyer = sandbox.attach(&hub, &format!("buyer{run}"), "consumer", &[&hub], &[]);
        buyer.await_hits("title=Film", 1);
        work.warm();
        let got = race.time("between members", || buyer.json(&["get", &axoid]));
        member_memory = member_memory.max(memory(&buyer, "VmHWM"));
        drop(buyer);
        work.check(got["path"].as_str());

        if with_bare_copy {
            work.warm();
            race.note("a bare TCP copy, synced", bare_copy(&work.original(), &copy));
            work.check([&copy]);
        }
    }
    race.report();
    let peaks =
        [memory_of(our_seed.id(), "VmHWM"), get_memory, memory(&hub, "VmHWM"), member_memory];
    let [seed, get, publisher, buyer] = peaks.map(|kibibytes| kibibytes / 1024);
    println!(
        "  peak resident MiB: seed {seed}, get {get}, publishing node {publisher}, fetching node {buyer}"
    );
}

/// What the machine takes without any protocol or hash.
fn bare_copy(from: &str, to: &str) -> Duration {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let copy = || {
        std::thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut File::open(from)?, &mut listener.accept()?.0));
            let stream = TcpStream::connect(listener.local_addr()?)?;
            let mut file = File::create(to)?;
            io::copy(&mut BufReader::with_capacity(1 << 20, stream), &mut file)?;
            file.sync_data()
        })
    };
    timed(|| copy().unwrap()).0
}
