//! Drivers for `axep tracker` and opentracker. Each has one port number for HTTP and UDP.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::harness::{Sandbox, program, wait};
use crate::namespace::Isolated;
use crate::process::Process;

/// A running tracker.
pub struct Tracker {
    _process: Process,
    port: u16,
}

impl Tracker {
    pub fn ours(port: u16, args: &[&str]) -> Self {
        Self::start(
            program().args(["tracker", "--listen", &format!("127.0.0.1:{port}")]).args(args),
            port,
        )
    }

    /// Debian's build tracks only the info-hashes on a list.
    pub fn opentracker(_: Isolated, sandbox: &Sandbox, port: u16, info_hash: &str) -> Self {
        sandbox.write("opentracker/listed", format!("{info_hash}\n"));
        let root = sandbox.path("opentracker");
        let number = port.to_string();
        // It reads the list as the user nobody, with this folder as its root.
        for (path, mode) in [(root.clone(), 0o755), (format!("{root}/listed"), 0o644)] {
            fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
        }
        let mut command = Command::new("opentracker");
        command.args(["-i", "127.0.0.1", "-p", &number, "-P", &number]);
        Self::start(command.args(["-d", &root, "-u", "nobody", "-w", "listed"]), port)
    }

    fn start(command: &mut Command, port: u16) -> Self {
        let mut process = Process::start(command);
        wait("the tracker listens", || {
            assert!(!process.has_ended(), "the tracker has ended");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Self { _process: process, port }
    }

    /// Whether a scrape shows one seed or one leech in the swarm.
    pub fn has_a_peer(&self, info_hash: &str) -> bool {
        let pairs = info_hash.as_bytes().chunks(2);
        let escaped: String =
            pairs.map(|pair| format!("%{}", str::from_utf8(pair).unwrap())).collect();
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        let mut reply = Vec::new();
        let request = format!("GET /scrape?info_hash={escaped} HTTP/1.0\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_end(&mut reply).unwrap();
        String::from_utf8_lossy(&reply).contains("completei1e")
    }
}
