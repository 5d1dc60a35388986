//! Background processes, and the files that they pass around.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::NamedTempFile;

use crate::harness::{Output, program, test_timeout, until};

/// Lines of output kept for a reader. Any more are dropped, so that no program ever blocks.
const UNREAD_LINES: usize = 1000;

/// A process that ends with this value at the latest.
pub struct Process {
    name: String,
    process: Child,
    lines: Receiver<String>,
    errors: NamedTempFile,
}

impl Process {
    /// Fails if the program is not installed.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let name = format!("{command:?}");
        let errors = NamedTempFile::new().unwrap();
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors.reopen().unwrap());
        let mut process = command.spawn().unwrap_or_else(|why| panic!("cannot run {name}: {why}"));
        let output = process.stdout.take().unwrap();
        let (sender, lines) = sync_channel(UNREAD_LINES);
        std::thread::spawn(move || {
            for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
                _ = sender.try_send(String::from_utf8_lossy(&line).into_owned());
            }
        });
        Self { name, process, lines, errors }
    }

    /// Waits for the next line on standard output.
    #[track_caller]
    pub fn line(&self) -> String {
        self.lines.recv_timeout(test_timeout()).expect("the program printed no further line")
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    /// What it has written to standard error so far.
    pub fn errors(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.errors).unwrap()).into_owned()
    }

    /// The address that `axep torrent get` says it listens on. It is there within milliseconds.
    #[track_caller]
    pub fn listening(&self) -> String {
        let start = Instant::now();
        loop {
            if let Some((line, _)) = self.errors().split_once(".\n") {
                return line.strip_prefix("Listening on ").unwrap().to_owned();
            }
            assert!(start.elapsed() < test_timeout(), "the download named no address");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    /// Waits until it ends by itself.
    #[track_caller]
    pub fn ended(mut self) -> Output {
        let status = until("the program ended", || self.process.try_wait().unwrap());
        let out = self.lines.iter().collect::<Vec<_>>().join("\n");
        Output { code: status.code().unwrap_or(-1), out, err: self.errors() }
    }

    /// Stops it as an operator would.
    #[track_caller]
    pub fn terminate(self) -> Output {
        let sent = Command::new("sh").arg("-c").arg(format!("kill -TERM {}", self.id())).status();
        assert!(sent.unwrap().success());
        self.ended()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
        if std::thread::panicking() {
            let unread = self.lines.try_iter().collect::<Vec<_>>().join("\n");
            eprintln!("--- {}\n{unread}\n{}", self.name, self.errors());
        }
    }
}

/// Starts a program that may have as few files open as macOS allows by default.
#[cfg(unix)]
pub fn with_256_descriptors(command: Command) -> Process {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -n 256 && exec "$@""#, "sh"]).arg(command.get_program());
    Process::start(shell.args(command.get_args()))
}

/// `axep torrent create --json`, which has to succeed.
#[track_caller]
pub fn create(path: &str, torrent: &str, args: &[&str]) -> Value {
    let ran =
        Output::of(program().args(["torrent", "create", path, "-o", torrent, "--json"]).args(args));
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.json()
}

/// `axep torrent get --json` on loopback.
pub fn get(source: &str, out: &str, args: &[&str]) -> Command {
    get_at("127.0.0.1:0", source, out, args)
}

/// The same at another address.
pub fn get_at(listen: &str, source: &str, out: &str, args: &[&str]) -> Command {
    let mut command = program();
    command.args(["torrent", "get", source, "--out", out, "--listen", listen, "--json"]);
    command.args(args);
    command
}

/// `axep torrent seed --json` on loopback.
pub fn seed_command(torrent: &str, dir: &str, args: &[&str]) -> Command {
    let mut command = program();
    command.args(["torrent", "seed", torrent, "--dir", dir, "--json"]).args(args);
    if !args.contains(&"--listen") {
        command.args(["--listen", "127.0.0.1:0"]);
    }
    command
}

/// A seed that is ready, and its address.
#[track_caller]
pub fn seed(torrent: &str, dir: &str, args: &[&str]) -> (Process, String) {
    let seed = Process::start(&mut seed_command(torrent, dir, args));
    let address = seed.json()["listen"].as_str().expect("the seed did not start").to_owned();
    (seed, address)
}

/// The files at or below `path`, hidden ones too, by their relative paths. One that vanishes
/// meanwhile is left out.
pub fn tree(path: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = walkdir::WalkDir::new(&path).into_iter().flatten();
    let read = |entry: walkdir::DirEntry| {
        Some((entry.path().strip_prefix(&path).ok()?.to_owned(), fs::read(entry.path()).ok()?))
    };
    entries.filter(|entry| entry.file_type().is_file()).filter_map(read).collect()
}
