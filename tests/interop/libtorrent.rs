//! Running libtorrent, through `lt_peer.py`.

use std::process::Command;

use crate::process::Process;

/// A script of this folder. Debian installs its modules for this interpreter only.
pub fn python(script: &str) -> Command {
    let mut command = Command::new("/usr/bin/python3");
    command.arg(format!("{}/tests/interop/{script}", env!("CARGO_MANIFEST_DIR")));
    command
}

pub fn lt_peer(args: &[&str]) -> Command {
    let mut command = python("lt_peer.py");
    command.args(args);
    command
}

/// Waits for a line such as `ready 6881`, and gives the address with that port.
#[track_caller]
pub fn address(peer: &Process) -> String {
    address_at("127.0.0.1", peer)
}

/// The same for a peer that was told to listen at `host`.
#[track_caller]
pub fn address_at(host: &str, peer: &Process) -> String {
    format!("{host}:{}", peer.line().split_once(' ').unwrap().1)
}
