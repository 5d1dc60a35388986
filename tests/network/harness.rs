//! Homes, running nodes and commands.

#[path = "databases.rs"]
pub mod databases;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use databases::Database;

/// For a test that handles the database's file.
pub const ON_SQLITE: &str = "database=axep.db";

const LOOPBACK: [&str; 2] = ["listen=127.0.0.1:0", "api.listen=127.0.0.1:0"];

/// The usual size of a benchmark's work, times `AXEP_BENCH_SCALE`.
pub fn scaled(size: u64) -> u64 {
    let scale = std::env::var("AXEP_BENCH_SCALE");
    size * scale.map_or(1, |scale| scale.parse().expect("AXEP_BENCH_SCALE is no number"))
}

/// The timeout of every wait. Only a test that is going to fail reaches it.
pub fn test_timeout() -> Duration {
    Duration::from_secs(scaled(120))
}

/// Waits until `check` gives something.
#[track_caller]
pub fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < test_timeout(), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Waits until `check` holds.
#[track_caller]
pub fn wait(what: &str, mut check: impl FnMut() -> bool) {
    until(what, || check().then_some(()));
}

/// The strings of a JSON list.
pub fn strings(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item.as_str().unwrap()).collect()
}

/// One key of each object in a JSON list.
pub fn each(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

/// The first title of each hit, in their order.
pub fn titles(results: &Value) -> Vec<&str> {
    let hits = results["hits"].as_array().unwrap().iter();
    hits.map(|hit| hit["metadata"]["title"][0].as_str().unwrap()).collect()
}

/// Bytes that no compression or coincidence helps with.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    use rand::{Rng, SeedableRng};
    let mut bytes = vec![0; length];
    rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn program() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_axep"));
    command.env_remove("AXEP_HOME").env_remove("AXEP_LOG").stdin(Stdio::null());
    command
}

/// A command's exit status and what it printed.
#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Asserts that it failed with `code`, in one line that has all of `words`.
    #[track_caller]
    pub fn failed(&self, code: i32, words: &[&str]) {
        let says_all = words.iter().all(|word| self.err.contains(word));
        assert!(self.code == code && says_all && self.err.lines().count() == 1, "{self:?}");
    }
}

/// A temporary folder for the homes and files of one test.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// A home that does not exist yet.
    pub fn home(&self, name: &str) -> Node {
        Node {
            name: name.to_owned(),
            home: self.path(name).into(),
            wrapper: Vec::new(),
            process: None,
            database: None,
        }
    }

    /// The running first hub of a new network.
    pub fn found(&self, name: &str, config: &[&str]) -> Node {
        self.settle(name, &["init", name, "--network", "films"], config)
    }

    /// A running member that `authority` has invited.
    pub fn join(&self, authority: &Node, name: &str, role: &str, config: &[&str]) -> Node {
        self.settle(name, &["join", &authority.invite(name, role)], config)
    }

    /// Makes a home and runs it, on PostgreSQL if that is asked for and `config` names no database.
    fn settle(&self, name: &str, command: &[&str], config: &[&str]) -> Node {
        let mut node = self.home(name);
        if !config.iter().any(|setting| setting.starts_with("database=")) {
            node.database = Database::if_asked_for();
        }
        let database = node.database.as_ref().map(|database| format!("database={}", database.url));
        let config = Vec::from_iter(config.iter().copied().chain(database.as_deref()));
        node.json(&with_config(command, &config));
        node.start();
        node
    }

    /// Hubs in a row, each linked to the one before it.
    pub fn chain(&self, names: &[&str], config: &[&str]) -> Vec<Node> {
        let mut hubs = vec![self.found(names[0], &[&["links.hubs=1"], config].concat())];
        for name in &names[1..] {
            hubs.push(self.attach(&hubs[0], name, "hub", &[&hubs[hubs.len() - 1]], config));
        }
        hubs.iter().for_each(|hub| hub.await_mesh(names.len() as u64 - 1));
        hubs
    }

    /// A running member that is linked to these hubs, and looks for no others.
    pub fn attach(
        &self,
        authority: &Node,
        name: &str,
        role: &str,
        hubs: &[&Node],
        config: &[&str],
    ) -> Node {
        let addresses: Vec<_> = hubs.iter().map(|hub| hub.address()).collect();
        let pinned = format!("hubs={}", addresses.join(","));
        let links = format!("links.hubs={}", hubs.len());
        let node = self.join(
            authority,
            name,
            role,
            &[&[&*pinned, &*links, "webcaches="], config].concat(),
        );
        wait("the member is linked", || node.hubs().len() >= hubs.len());
        node
    }
}

pub fn with_config<'a>(command: &[&'a str], config: &[&'a str]) -> Vec<&'a str> {
    let settings = LOOPBACK.iter().chain(config).flat_map(|setting| ["-c", setting]);
    command.iter().copied().chain(settings).collect()
}

/// A home, and its node while that runs.
pub struct Node {
    pub name: String,
    pub home: PathBuf,
    /// A program with its arguments, which runs each command of this node.
    pub wrapper: Vec<String>,
    process: Option<Child>,
    /// Unless it is in SQLite.
    pub database: Option<Database>,
}

impl Node {
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = program();
        if let [wrapper, arguments @ ..] = &self.wrapper[..] {
            let axep = std::mem::replace(&mut command, Command::new(wrapper));
            command.args(arguments).arg(axep.get_program()).stdin(Stdio::null());
        }
        command.arg("--home").arg(&self.home).args(args);
        command
    }

    pub fn run(&self, args: &[&str]) -> Output {
        Output::of(&mut self.command(args))
    }

    /// The JSON of a command that has to succeed.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        let ran = self.run(&[args, &["--json"]].concat());
        assert_eq!(ran.code, 0, "{args:?}: {ran:?}");
        ran.json()
    }

    /// Runs the node, and waits until it says that it is up.
    pub fn start(&mut self) {
        self.start_with(&[]);
    }

    pub fn start_with(&mut self, args: &[&str]) {
        self.start_as(&mut self.command(&[&["run"], args].concat()));
    }

    pub fn start_as(&mut self, command: &mut Command) {
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        let process =
            self.process.insert(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert!(line.contains("is running"), "{} did not start", self.name);
    }

    fn log_path(&self) -> PathBuf {
        self.home.with_extension("log")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    /// Ends the process without warning.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn process_id(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: &str) {
        let id = self.process_id();
        let sent = Command::new("sh").arg("-c").arg(format!("kill -{signal} {id}")).status();
        assert!(sent.unwrap().success());
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        self.process.take().unwrap().wait().unwrap()
    }

    /// Stops the node as an operator would.
    pub fn stop(&mut self) {
        #[cfg(unix)]
        {
            self.signal("TERM");
            assert!(self.exit_status().success());
        }
        self.kill();
    }

    pub fn status(&self) -> Value {
        self.json(&["status"])
    }

    pub fn address(&self) -> String {
        self.status()["listen"].as_str().unwrap().to_owned()
    }

    pub fn hubs(&self) -> Vec<String> {
        strings(&self.status()["hubs"]).into_iter().map(str::to_owned).collect()
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.status()["counters"][name].as_u64().unwrap()
    }

    /// Waits until this hub has the current summaries of so many others.
    pub fn await_mesh(&self, others: u64) {
        wait("the hub knows the mesh", || self.status()["current_summaries"] == others);
    }

    pub fn invite(&self, name: &str, role: &str) -> String {
        self.json(&["invite", name, "--role", role])["invitation"].as_str().unwrap().to_owned()
    }

    /// Publishes, and gives the AXOID.
    #[track_caller]
    pub fn publish(&self, args: &[&str]) -> String {
        self.json(&[&["publish"], args].concat())["axoid"].as_str().unwrap().to_owned()
    }

    /// Waits until a search is complete with so many hits, and gives it.
    #[track_caller]
    pub fn await_hits(&self, query: &str, hits: usize) -> Value {
        until(&format!("{} had {hits} hits for {query}", self.name), || {
            let ran = self.run(&["search", query, "--all", "--json"]);
            (ran.code == 0)
                .then(|| ran.json())
                .filter(|found| found["hits"].as_array().unwrap().len() == hits)
        })
    }

    /// Downloads a file, and gives its bytes.
    #[track_caller]
    pub fn fetch(&self, args: &[&str]) -> Vec<u8> {
        let got = self.json(&[&["get", "--timeout", "100s"], args].concat());
        fs::read(got["path"].as_str().unwrap()).unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- log of {}\n{}", self.name, self.log());
        }
    }
}
