//! The programs in `examples/`, run as docs/guides/torrents.md shows.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::{Output, Sandbox, program, random_bytes};
use crate::process::Process;

/// `cargo test` builds the examples, unless it is told to run one test program alone.
fn example(name: &str, args: &[&str]) -> Command {
    let built = Path::new(env!("CARGO_BIN_EXE_axep")).with_file_name("examples");
    let built = built.join(name).with_extension(std::env::consts::EXE_EXTENSION);
    if !built.exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--offline", "--examples"]).current_dir(env!("CARGO_MANIFEST_DIR"));
        let ran = Output::of(cargo.args((!cfg!(debug_assertions)).then_some("--release")));
        assert_eq!(ran.code, 0, "{ran:?}");
    }
    let mut command = Command::new(built);
    command.args(args);
    command
}

#[track_caller]
fn output(name: &str, args: &[&str]) -> String {
    let ran = Process::start(&mut example(name, args)).ended();
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.out
}

#[test]
fn the_examples_create_publish_share_and_download_a_torrent() {
    let sandbox = Sandbox::new();
    let film = sandbox.write("seed/film.mkv", random_bytes(1, 300_000));
    let torrent = sandbox.path("t.torrent");
    let tracker = Process::start(program().args(["tracker", "--listen", "127.0.0.1:0", "--json"]));
    let url = format!("http://{}/announce", tracker.json()["listen"].as_str().unwrap());

    let magnet = output("create_torrent", &[&film, &torrent, &url]);
    assert!(output("publish_torrent", &[&torrent]).starts_with("The tracker lists"));
    let seed = ["share_torrent", &torrent, &sandbox.path("seed"), "127.0.0.1:0"];
    let seed = Process::start(&mut example(seed[0], &seed[1..]));
    assert!(seed.line().starts_with("Seeding on 127.0.0.1:"));
    output("download_torrent", &[&magnet, &sandbox.path("out"), "127.0.0.1:0"]);
    assert!(fs::read(sandbox.path("out/film.mkv")).unwrap() == random_bytes(1, 300_000));
}
