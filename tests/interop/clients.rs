//! Drivers for standard clients, with their DHT routers, port mapping and local discovery off.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Output, wait};
use crate::libtorrent::{self, lt_peer};
use crate::namespace::Isolated;
use crate::process::{Process, tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    Libtorrent,
    Aria2,
    /// Never dials an address in 127.0.0.0/8, so the other side has to dial it. Its DHT router
    /// cannot be switched off, so its DHT never runs.
    Transmission,
}

/// A standard client at work on one torrent. It seeds once it has everything.
pub struct Peer {
    process: Process,
    command: Command,
    restarts_left: usize,
    dir: String,
    _config: TempDir,
}

impl Client {
    /// Makes a torrent with the client's own tool. aria2 has none, and borrows Transmission's.
    #[track_caller]
    pub fn create(self, _: Isolated, path: &str, torrent: &str, tracker: Option<&str>) {
        let mut command = match self {
            Self::Libtorrent => lt_peer(&["make", path, torrent]),
            Self::Aria2 | Self::Transmission => {
                let mut command = Command::new("transmission-create");
                command.args([path, "--outfile", torrent]);
                command
            }
        };
        command.args(tracker.iter().flat_map(|url| ["--tracker", url]));
        let Output { code, out, err } = Process::start(&mut command).ended();
        assert_eq!(code, 0, "{out}{err}");
    }

    /// Downloads a .torrent or magnet link to `dir`, or seeds it if it is there. `dht` is the one
    /// node to start from.
    #[track_caller]
    pub fn start(self, isolated: Isolated, source: &str, dir: &str, dht: Option<&str>) -> Peer {
        let config = TempDir::new().unwrap();
        fs::create_dir_all(dir).unwrap();
        let mut command = match self {
            Self::Libtorrent => {
                let mut command = lt_peer(&["leech", source, dir]);
                command.args(dht.iter().flat_map(|node| ["--dht", node]));
                command
            }
            Self::Aria2 => aria2(isolated, config.path(), source, dir, dht),
            Self::Transmission => {
                assert!(dht.is_none(), "Transmission's DHT would ask its public router");
                transmission(isolated, config.path(), source, dir)
            }
        };
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", config.path()).env("LC_ALL", "C.UTF-8");
        // transmission-cli exits whenever it finds its torrent stopped, and Transmission stops a
        // magnet link's torrent for a moment in order to check it.
        let restarts_left =
            if self == Self::Transmission && source.starts_with("magnet:") { 3 } else { 0 };
        Peer {
            process: Process::start(&mut command),
            command,
            restarts_left,
            dir: dir.to_owned(),
            _config: config,
        }
    }
}

impl Peer {
    /// Waits until the client's folder holds the same file or folder as `original`.
    #[track_caller]
    pub fn await_copy(&mut self, original: &str) {
        let copy = Path::new(&self.dir).join(Path::new(original).file_name().unwrap());
        let expected = tree(original);
        assert!(!expected.is_empty());
        self.wait("the standard client has a true copy", || tree(&copy) == expected);
    }

    /// Waits until `check` holds, and fails if the client ends before that.
    #[track_caller]
    pub fn wait(&mut self, what: &str, mut check: impl FnMut() -> bool) {
        wait(what, || {
            if self.process.has_ended() {
                assert!(self.restarts_left > 0, "the standard client has ended");
                self.restarts_left -= 1;
                let ended = std::mem::replace(&mut self.process, Process::start(&mut self.command));
                eprintln!("the standard client was started again after {:?}", ended.ended());
            }
            check()
        });
    }
}

fn aria2(isolated: Isolated, config: &Path, source: &str, dir: &str, dht: Option<&str>) -> Command {
    let mut command = Command::new("aria2c");
    command.args(["--no-conf", "--bt-enable-lpd=false", "--enable-dht6=false", "--disable-ipv6"]);
    // It speaks to UDP trackers from its DHT's socket. That DHT has no router of its own.
    command.arg("--enable-dht=true").arg(format!("--dht-listen-port={}", isolated.port()));
    command.arg(format!("--dht-file-path={}/dht.dat", config.display()));
    command.args(dht.map(|node| format!("--dht-entry-point={node}")));
    command.arg(format!("--listen-port={}", isolated.port())).arg(format!("--dir={dir}"));
    command.args([
        "--check-integrity",
        "--seed-ratio=0",
        "--file-allocation=none",
        "--disk-cache=0",
    ]);
    command.args(["--show-console-readout=false", "--summary-interval=0", source]);
    command
}

fn transmission(isolated: Isolated, config: &Path, source: &str, dir: &str) -> Command {
    let settings = json!({
        "dht-enabled": false,
        "lpd-enabled": false,
        "port-forwarding-enabled": false,
        "rpc-enabled": false,
        "utp-enabled": false,
        "blocklist-enabled": false,
        "bind-address-ipv4": "127.0.0.1",
        "bind-address-ipv6": "::1",
        "cache-size-mb": 0,
    });
    fs::write(config.join("settings.json"), settings.to_string()).unwrap();
    let mut command = Command::new("transmission-cli");
    command.arg("--config-dir").arg(config).args(["--no-portmap", "--download-dir", dir]);
    command.args(["--port", &isolated.port().to_string(), source]);
    command
}

/// A small DHT of libtorrent nodes that will keep the peers of `info_hash`, and its entry's address.
#[track_caller]
pub fn dht(_: Isolated, info_hash: &str) -> (Process, String) {
    let nodes = Process::start(&mut lt_peer(&["dht", info_hash]));
    let entry = libtorrent::address(&nodes);
    (nodes, entry)
}
