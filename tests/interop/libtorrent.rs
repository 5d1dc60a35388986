//! Running libtorrent, through `lt_peer.py`.

use std::process::Command;

use crate::running::Running;

/// Debian's python3-libtorrent is installed for this interpreter only.
const PYTHON: &str = "/usr/bin/python3";

pub fn lt_peer(args: &[&str]) -> Command {
    let mut command = Command::new(PYTHON);
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/lt_peer.py")).args(args);
    command
}

/// Waits for a line such as `ready 6881`, and gives the address with that port.
#[track_caller]
pub fn address(peer: &Running) -> String {
    format!("127.0.0.1:{}", peer.line().split_once(' ').unwrap().1)
}
