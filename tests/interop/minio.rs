//! A MinIO server, rclone as its independent client, and a proxy that injects faults between it and a node.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::harness::{Node, Output, Sandbox, wait, with_config};
use crate::namespace::Isolated;
use crate::process::Process;

pub const KEY: &str = "studio";
pub const SECRET: &str = "low-tide-at-six";

/// Is given the first line of each request before the server is, and says whether that is throttled.
type Hook = Box<dyn FnMut(&str) -> bool + Send>;

/// A server with the empty bucket `films`.
pub struct Minio {
    port: u16,
    dir: String,
    process: Option<Process>,
    /// The URL of the proxy.
    pub endpoint: String,
    hook: Arc<Mutex<Hook>>,
}

/// Runs rclone, to which the server is the remote `s3`.
#[derive(Clone, Copy)]
pub struct Rclone(u16);

impl Rclone {
    #[track_caller]
    pub fn run(self, args: &[&str]) -> String {
        let mut command = Command::new("rclone");
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        let endpoint = format!("http://127.0.0.1:{}", self.0);
        let remote = [("TYPE", "s3"), ("PROVIDER", "Minio"), ("ENDPOINT", &endpoint)];
        for (key, value) in
            remote.into_iter().chain([("ACCESS_KEY_ID", KEY), ("SECRET_ACCESS_KEY", SECRET)])
        {
            command.env(format!("RCLONE_CONFIG_S3_{key}"), value);
        }
        let ran = Output::of(command.args(["--config", "", "--transfers", "16"]).args(args));
        assert_eq!(ran.code, 0, "{args:?}: {ran:?}");
        ran.out
    }

    /// The objects below a prefix of the bucket.
    pub fn list(self, prefix: &str) -> Vec<Value> {
        let listed =
            self.run(&["lsjson", "--recursive", "--files-only", &format!("s3:films/{prefix}")]);
        serde_json::from_str(&listed).unwrap()
    }
}

impl Minio {
    pub fn new(sandbox: &Sandbox) -> Self {
        let port = Isolated::check().port();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let hook = Arc::new(Mutex::new(Box::new(|_: &str| false) as Hook));
        let mut minio =
            Self { port, dir: sandbox.path("minio"), process: None, endpoint, hook: hook.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let hook = hook.clone();
                std::thread::spawn(move || forward(client, port, &hook));
            }
        });
        minio.start();
        minio.rclone().run(&["mkdir", "s3:films"]);
        minio
    }

    pub fn rclone(&self) -> Rclone {
        Rclone(self.port)
    }

    pub fn start(&mut self) {
        let address = format!("127.0.0.1:{}", self.port);
        let mut command = Command::new("minio");
        command.args(["server", "--quiet", "--address", &address, "--certs-dir"]);
        command.arg(format!("{}.certs", self.dir)).arg(&self.dir);
        command.envs([("MINIO_ROOT_USER", KEY), ("MINIO_ROOT_PASSWORD", SECRET)]);
        command.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "on")]);
        self.process = Some(Process::start(&mut command));
        let is_ready = || {
            let mut stream = TcpStream::connect(&address)?;
            stream.write_all(b"GET /minio/health/cluster HTTP/1.0\r\n\r\n")?;
            io::read_to_string(stream).map(|response| response.contains(" 200 "))
        };
        wait("MinIO is ready", || is_ready().unwrap_or(false));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn on_request(&self, hook: impl FnMut(&str) -> bool + Send + 'static) {
        *self.hook.lock().unwrap() = Box::new(hook);
    }

    /// The wrapper under which a node has only these AWS variables, and never asks for an instance's.
    pub fn environment(variables: &[String]) -> Vec<String> {
        let fixed = ["env", "-i", "HOME=/nonexistent", "AWS_EC2_METADATA_DISABLED=true"];
        fixed.map(String::from).into_iter().chain(variables.iter().cloned()).collect()
    }

    /// A running leaf that has the server's keys.
    pub fn join(&self, sandbox: &Sandbox, hub: &Node, name: &str, config: &[&str]) -> Node {
        let mut node = sandbox.home(name);
        node.wrapper = Self::environment(&[
            format!("AWS_ENDPOINT_URL={}", self.endpoint),
            format!("AWS_ACCESS_KEY_ID={KEY}"),
            format!("AWS_SECRET_ACCESS_KEY={SECRET}"),
        ]);
        node.json(&with_config(&["join", &hub.invite(name, "leaf")], config));
        node.start();
        node
    }
}

/// Serves one request. While the server is away, the connection is closed without an answer.
fn forward(mut client: TcpStream, port: u16, hook: &Mutex<Hook>) -> io::Result<()> {
    let mut reader = BufReader::new(client.try_clone()?);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    if head.first().is_none_or(|line| hook.lock().unwrap()(line)) {
        return client.write_all(
            b"HTTP/1.1 503 Slow Down\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
        );
    }
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    server.write_all(format!("{}\r\nConnection: close\r\n\r\n", head.join("\r\n")).as_bytes())?;
    server.write_all(&body)?;
    io::copy(&mut server, &mut client).map(drop)
}
