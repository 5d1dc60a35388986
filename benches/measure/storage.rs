//! The local steps for many small files, beside `cp`, and the space that a corrected package takes.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt as _;
use std::path::Path;
use std::process::Command;

use crate::figures::{Race, scaled};
use crate::harness::{Sandbox, random_bytes};
use crate::workload::{Work, sync};

const RUNS: usize = 5;
const FRAME_BYTES: usize = 2_042_048;

pub fn run() {
    small_files();
    corrected_package();
}

fn small_files() {
    let files = scaled(20_000);
    let work = Work::folder(files);
    let (sandbox, original) = (&work.sandbox, work.original());
    println!("{files} files, {} MiB in all, published and copied out", work.bytes >> 20);
    let mut race = Race::new(RUNS);
    for run in race.runs() {
        let copy = sandbox.path("copy");
        work.warm();
        race.time("`cp -r` and `sync`", || {
            assert!(Command::new("cp").args(["-r", &original, &copy]).status().unwrap().success());
            sync();
        });
        work.check([&copy]);

        // Each run has a network of its own, since a node stores no file twice.
        let studio = sandbox.found(&format!("studio{run}"), &[]);
        let buyer = sandbox.attach(&studio, &format!("buyer{run}"), "consumer", &[&studio], &[]);
        work.warm();
        let axoid = race.time("publish", || studio.publish(&[&original, "--set", "title=Film"]));
        buyer.await_hits("title=Film", 1);
        buyer.json(&["get", &axoid]);
        sync();
        work.warm();
        race.time("the copy to --out", || {
            buyer.json(&["get", &axoid, "--out", &sandbox.path("out")])
        });
        work.check([sandbox.path("out/film")]);
    }
    race.report();
}

fn corrected_package() {
    let sandbox = Sandbox::new();
    let frames = scaled(240);
    let write = |frame: u64, seed| {
        sandbox.write(&format!("reel/{frame:06}.dpx"), random_bytes(seed, FRAME_BYTES));
    };
    (0..frames).for_each(|frame| write(frame, frame));
    let reel = sandbox.path("reel");
    let size = disk_use(reel.as_ref());
    println!(
        "{frames} frames, {} MB in all, in two versions that differ in three",
        size / 1_000_000
    );

    let studio = sandbox.found("studio", &[]);
    let buyer = sandbox.attach(&studio, "buyer", "consumer", &[&studio], &[]);
    let axoid = studio.publish(&[&reel, "--set", "title=Reel"]);
    buyer.await_hits("title=Reel", 1);
    buyer.json(&["get", &axoid]);
    (100..103).for_each(|frame| write(frame, frames + frame));
    studio.publish(&[&reel, "--id", &axoid, "--set", "title=Corrected"]);
    buyer.await_hits("title=Corrected", 1);
    let got = buyer.json(&["get", &axoid]);
    for frame in fs::read_dir(&reel).unwrap().map(Result::unwrap) {
        let copy = Path::new(got["path"].as_str().unwrap()).join(frame.file_name());
        assert!(fs::read(&copy).unwrap() == fs::read(frame.path()).unwrap(), "{copy:?} differs");
    }
    for (name, node) in [("publisher", &studio), ("receiver", &buyer)] {
        let ratio = disk_use(node.home.as_ref()) as f64 / size as f64;
        println!("  the {name}'s whole home takes {ratio:.3} times that");
    }
}

/// What `du` reports: the blocks of each file, once for all its names.
fn disk_use(folder: &Path) -> u64 {
    let mut seen = HashSet::new();
    let entries = walkdir::WalkDir::new(folder)
        .into_iter()
        .filter_map(|it| fs::symlink_metadata(it.ok()?.path()).ok());
    entries.filter(|entry| seen.insert(entry.ino())).map(|entry| entry.blocks() * 512).sum()
}
