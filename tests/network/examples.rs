//! The programs in `examples/`, run as docs/guides/torrents.md shows.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::{Ran, Site, noise, program};
use crate::running::Running;

/// `cargo test` builds the examples, unless it is told to run one test program alone.
fn example(name: &str, args: &[&str]) -> Command {
    let built = Path::new(env!("CARGO_BIN_EXE_axep")).with_file_name("examples");
    let built = built.join(name).with_extension(std::env::consts::EXE_EXTENSION);
    if !built.exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--offline", "--examples"]).current_dir(env!("CARGO_MANIFEST_DIR"));
        let ran = Ran::of(cargo.args((!cfg!(debug_assertions)).then_some("--release")));
        assert_eq!(ran.code, 0, "{ran:?}");
    }
    let mut command = Command::new(built);
    command.args(args);
    command
}

#[track_caller]
fn output(name: &str, args: &[&str]) -> String {
    let ran = Running::start(&mut example(name, args)).ended();
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.out
}

#[test]
fn the_examples_create_publish_share_and_download_a_torrent() {
    let site = Site::new();
    let (film, torrent) = (site.write("seed/film.mkv", noise(1, 300_000)), site.path("t.torrent"));
    let tracker = Running::start(program().args(["tracker", "--listen", "127.0.0.1:0", "--json"]));
    let url = format!("http://{}/announce", tracker.json()["listen"].as_str().unwrap());

    let magnet = output("create_torrent", &[&film, &torrent, &url]);
    assert!(output("publish_torrent", &[&torrent]).starts_with("The tracker lists"));
    let seed = ["share_torrent", &torrent, &site.path("seed"), "127.0.0.1:0"];
    let seed = Running::start(&mut example(seed[0], &seed[1..]));
    assert!(seed.line().starts_with("Seeding on 127.0.0.1:"));
    output("download_torrent", &[&magnet, &site.path("out"), "127.0.0.1:0"]);
    assert!(fs::read(site.path("out/film.mkv")).unwrap() == noise(1, 300_000));
}
