//! Making a torrent of one large file, beside mktorrent. The file is in the system's cache.

use std::process::Command;

use crate::figures::{Race, scaled};
use crate::harness::{Output, program};
use crate::process::create;
use crate::workload::Work;

pub fn run() {
    let work = Work::file(scaled(1 << 30), &[]);
    let threads = std::thread::available_parallelism().unwrap();
    println!("hashing {} MiB in pieces of 1 MiB, mktorrent on {threads} threads", work.bytes >> 20);
    let mut race = Race::new(15);
    for run in race.runs() {
        let [theirs, ours] =
            ["theirs", "ours"].map(|who| work.sandbox.path(&format!("{who}{run}")));
        let mut mktorrent = Command::new("mktorrent");
        mktorrent.args([&format!("-t{threads}"), "-l20", "-o", &theirs, &work.original()]);
        assert_eq!(race.time("mktorrent", || Output::of(&mut mktorrent)).code, 0);
        let made = race.time("axep torrent create", || {
            create(&work.original(), &ours, &["--piece-size", "1MiB"])
        });
        let shown = Output::of(program().args(["torrent", "info", &theirs, "--json"])).json();
        assert_eq!(made["info_hash"].as_str().unwrap(), shown["info_hash"]);
    }
    race.report();
}
