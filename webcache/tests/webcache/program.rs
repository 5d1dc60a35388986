//! `axep-webcache` as its own process.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use axep_certs::{Authority, Identity, Invitation, Role};
use axep_webcache::{Client, Error, HTTP_ALPN};
use tempfile::{TempDir, tempdir};

use crate::{HOUR, admit, films};

fn command(home: &Path, listen: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_axep-webcache"));
    command.arg("--home").arg(home).args(["--listen", listen]);
    // One worker handles connections in order, so a reply proves that earlier work is done.
    command.env("TOKIO_WORKER_THREADS", "1");
    command
}

fn home(authority: &Authority) -> TempDir {
    let home = tempdir().unwrap();
    admit(authority, "cache", Role::Consumer).save(&home).unwrap();
    home
}

struct Running {
    authority: Authority,
    child: Child,
    url: String,
    home: TempDir,
}

impl Running {
    fn start() -> Self {
        let authority = films();
        let home = home(&authority);
        let child = command(home.path(), "127.0.0.1:0").stdout(Stdio::piped()).spawn().unwrap();
        let mut running = Self { authority, child, url: String::new(), home };
        let mut lines = BufReader::new(running.child.stdout.take().unwrap()).lines();
        running.url = lines.next().unwrap().unwrap();
        running
    }

    fn client(&self, name: &str, role: Role) -> Client {
        Client::new(&admit(&self.authority, name, role)).unwrap()
    }

    fn connect(&self) -> TcpStream {
        let address = self.url.strip_prefix("https://").unwrap().strip_suffix("/gwc").unwrap();
        TcpStream::connect(address).unwrap()
    }

    async fn get(&self, tls: rustls::ClientConfig, query: &str) -> reqwest::Result<String> {
        let http = reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy().build();
        http.unwrap().get(format!("{}?{query}", self.url)).send().await?.text().await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn a_hub_registers_and_a_member_lists_it() {
    let cache = Running::start();
    let hub = cache.client("acme", Role::Hub);
    let member = cache.client("c", Role::Consumer);
    member.ping(&cache.url).await.unwrap();
    assert_eq!(member.hubs(&cache.url).await.unwrap().hubs, []);

    for (given, listed) in [("[::1]:4444", "[::1]:4444"), ("0.0.0.0:5555", "127.0.0.1:5555")] {
        assert_eq!(hub.register(&cache.url, given).await.unwrap(), Duration::from_secs(200));
        let hubs = member.hubs(&cache.url).await.unwrap().hubs;
        let hubs: Vec<_> = hubs.iter().map(|hub| (&*hub.name, &*hub.address)).collect();
        assert_eq!(hubs, [("acme", listed)]);
    }
}

#[tokio::test]
async fn only_a_hub_can_register() {
    let cache = Running::start();
    for role in [Role::Leaf, Role::Consumer] {
        let member = cache.client("b", role);
        let error = member.register(&cache.url, "b.example:4444").await.unwrap_err();
        assert!(matches!(&error, Error::Refused { reason, .. } if reason.contains("only a hub")));
        assert_eq!(member.hubs(&cache.url).await.unwrap().hubs, []);
    }
}

#[tokio::test]
async fn an_outsider_gets_nothing() {
    let cache = Running::start();
    let member = admit(&cache.authority, "b", Role::Leaf);
    let outsider = admit(&films(), "b", Role::Hub);
    let error = Client::new(&outsider).unwrap().hubs(&cache.url).await.unwrap_err();
    assert!(matches!(error, Error::Unreachable { .. }), "{error}");

    // These outsiders accept the server's certificate, so that the server is the side that refuses.
    let willing = member.client_config(&[HTTP_ALPN]).unwrap();
    cache.get(willing.clone(), "get=1").await.unwrap();
    let invitation = Invitation::new(&member, "c", Role::Leaf, "localhost:1", HOUR).unwrap();
    for presented in [outsider.client_config(&[]).unwrap(), invitation.client_config().unwrap()] {
        let mut tls = willing.clone();
        tls.client_auth_cert_resolver = presented.client_auth_cert_resolver;
        cache.get(tls, "get=1").await.unwrap_err();
    }
}

#[tokio::test]
async fn requests_combine_and_a_bad_update_changes_nothing() {
    let cache = Running::start();
    let tls = admit(&cache.authority, "acme", Role::Hub).client_config(&[HTTP_ALPN]).unwrap();
    for bad in ["", "ip=a:1%0AH|b:1|0|b", "ip=a:1&url=http://a/gwc"] {
        let reply = cache.get(tls.clone(), &format!("update=1&{bad}")).await.unwrap();
        assert!(reply.starts_with("I|update|WARNING|"), "{reply}");
    }
    assert_eq!(cache.get(tls.clone(), "get=1").await.unwrap(), "I|nothing\n");

    let query = "client=TEST&update=1&ip=a.example:1&url=https://b.example/gwc&get=1";
    assert_eq!(
        cache.get(tls, query).await.unwrap(),
        "I|update|OK\nI|access|period|200\nH|a.example:1|0|acme\nU|https://b.example/gwc|0\n"
    );
}

#[tokio::test]
async fn handshakes_that_never_finish_do_not_keep_a_member_out() {
    use std::io::Read;

    let cache = Running::start();
    let mut silent = vec![cache.connect()];
    let member = cache.client("b", Role::Leaf);
    // The batches fit the listener's backlog, and each ping proves that a batch was accepted.
    for _ in 0..6 {
        silent.extend((0..90).map(|_| cache.connect()));
        member.ping(&cache.url).await.unwrap();
    }
    silent[0].set_nonblocking(true).unwrap();
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0, "the oldest connection is closed");
}

#[cfg(unix)]
#[test]
fn a_signal_ends_it_cleanly_although_a_connection_is_open() {
    for signal in ["INT", "TERM"] {
        let mut cache = Running::start();
        let _unfinished = cache.connect();
        let kill = format!("kill -{signal} {}", cache.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert_eq!(cache.child.wait().unwrap().code(), Some(0));
    }
}

#[test]
fn a_taken_port_or_a_missing_home_is_one_sentence_and_status_1() {
    let home = home(&films());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (mut command, cause, next_step) in [
        (command(home.path(), &taken), taken.as_str(), "--listen"),
        (command(&home.path().join("absent"), "127.0.0.1:0"), "absent", "axep join"),
    ] {
        let output = command.output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
        assert!(message.contains(cause) && message.contains(next_step), "{message}");
        assert!(output.stdout.is_empty());
    }
}

#[tokio::test]
async fn a_revocation_list_is_forwarded_and_stored_and_unlists_a_hub() {
    let cache = Running::start();
    let [north, south, member] =
        ["north", "south", "member"].map(|name| admit(&cache.authority, name, Role::Hub));
    let [informed, revoked, uninformed] =
        [&north, &south, &member].map(|of| Client::new(of).unwrap());
    revoked.register(&cache.url, "south.example:4444").await.unwrap();
    cache.authority.revoke(north.trust(), &[], HOUR).unwrap();
    member.trust().adopt(north.trust().revocations().unwrap().der()).unwrap();
    cache.authority.revoke(north.trust(), &[south.member().clone()], HOUR).unwrap();

    informed.exchange_revocations(&cache.url).await.unwrap();
    uninformed.exchange_revocations(&cache.url).await.unwrap();
    assert!(member.trust().is_revoked(south.member()));
    assert_eq!(uninformed.hubs(&cache.url).await.unwrap().hubs, []);
    assert!(revoked.ping(&cache.url).await.is_err());
    let stored = async {
        while !Identity::load(&cache.home).unwrap().trust().is_revoked(south.member()) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), stored).await.unwrap();
}
