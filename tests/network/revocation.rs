//! Revoking members, and admitting them again.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use axep::internal::BareMember;
use axep_certs::Identity;
use rustls::{ClientConnection, StreamOwned};
use serde_json::{Value, json};

use crate::harness::{Node, ON_SQLITE, Sandbox, each, random_bytes, titles, wait, with_config};

/// The number of certificates on the list that a node has in effect.
pub fn revoked_count(node: &Node) -> Value {
    node.status()["revocations"]["certificates"].clone()
}

/// Waits until `status` has a warning with these words.
pub fn await_warning(node: &Node, words: &str) {
    wait(words, || node.status()["warnings"].to_string().contains(words));
}

fn linked(node: &Node) -> Value {
    each(&node.json(&["connections"]), "name")
}

/// An HTTP connection of somebody who has a member's key and ignores revocation lists.
struct RevokedClient(StreamOwned<ClientConnection, TcpStream>);

impl RevokedClient {
    fn dial(identity: &Identity, node: &Node) -> Self {
        let tls = Arc::new(identity.client_config(&[b"http/1.1"]).unwrap());
        let mut session = ClientConnection::new(tls, "axep".try_into().unwrap()).unwrap();
        let mut socket = TcpStream::connect(node.address()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        session.complete_io(&mut socket).unwrap();
        Self(StreamOwned::new(session, socket))
    }

    fn ask(&mut self) -> bool {
        self.0.write_all(b"HEAD /gwc?ping=1 HTTP/1.1\r\nHost: axep\r\n\r\n").is_ok()
    }

    fn is_answered(&mut self) -> bool {
        let mut head = Vec::new();
        let mut byte = [0];
        while !head.ends_with(b"\r\n\r\n") && self.0.read_exact(&mut byte).is_ok() {
            head.extend(byte);
        }
        head.starts_with(b"HTTP/1.1")
    }
}

#[test]
fn a_revoked_leaf_loses_its_links_transfers_and_records_everywhere_and_is_told_why() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["north", "middle", "south"], &[]);
    let north = &hubs[0];
    let south = &hubs[2];
    let mut studio = sandbox.attach(north, "studio", "leaf", &[south], &[]);
    let archive = sandbox.attach(north, "archive", "leaf", &[south], &[]);
    let mine = studio.publish(&[
        &sandbox.write("mine", random_bytes(1, 16 << 20)),
        "--set",
        "title=Film one",
    ]);
    let theirs = archive.publish(&[
        &sandbox.write("theirs", random_bytes(2, 16 << 20)),
        "--set",
        "title=Film two",
    ]);
    north.await_hits("film", 2);
    let slowly = |node: &Node, axoid: &str| {
        node.json(&["get", axoid, "--detach", "--download-limit", "32KiB"])["id"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let transfers = [slowly(&archive, &mine), slowly(&studio, &theirs)];
    let peers = |id: &String| archive.json(&["transfers", id])["peers"].clone();
    wait("both swarms were connected", || transfers.iter().all(|id| peers(id) == 1));
    let mut client = RevokedClient::dial(&Identity::load(&studio.home).unwrap(), south);
    assert!(client.ask() && client.is_answered());
    let certificate = fs::read(archive.home.join("certificate.pem")).unwrap();

    south.run(&["revoke", "studio"]).failed(1, &["does not hold", "authority"]);
    north.run(&["revoke", "nobody"]).failed(1, &["no member named nobody"]);
    north.run(&["revoke", "north"]).failed(1, &["cannot revoke itself"]);
    assert_eq!(north.json(&["revoke", "studio"])["certificates"], 1);

    wait("its HTTP connection was closed", || !(client.ask() && client.is_answered()));
    wait("its swarm connections were closed", || transfers.iter().all(|id| peers(id) == 0));
    wait("its link was closed", || linked(south) == json!(["middle", "archive"]));
    assert_eq!(titles(&north.await_hits("film", 1)), ["Film two"]);
    assert_eq!(fs::read(archive.home.join("certificate.pem")).unwrap(), certificate);
    let revoked = each(&north.json(&["members"]), "revoked");
    assert!(revoked[0].is_null() && revoked[4].is_string(), "{revoked}");
    assert!(north.run(&["members"]).out.contains("revoked 20"));

    await_warning(&studio, "studio was revoked at");
    studio.stop();
    studio.start();
    assert_eq!(studio.status()["revoked"], true);
    studio.run(&["search", "film"]).failed(1, &["was revoked", "admit it again"]);
    studio.run(&["publish", "--set", "title=More"]).failed(1, &["was revoked"]);
    wait("the doctor says so", || studio.run(&["doctor"]).out.contains("studio has been revoked"));
}

#[test]
fn spared_and_borrowed_records_go_too_and_a_revoked_hub_is_not_missed() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &["lease=2s"]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&north], &[]);
    let viewer = sandbox.attach(&north, "viewer", "consumer", &[&north], &[]);
    for (node, seed) in [(&south, 1), (&studio, 2)] {
        let axoid =
            node.publish(&[&sandbox.write(&format!("film {seed}"), random_bytes(seed, 1000))]);
        viewer.await_hits(&format!("member={}", node.name), 1);
        viewer.fetch(&[&axoid]);
    }
    studio.kill();
    wait("the lease had ended", || north.log().contains("1 seeded records stay"));
    south.stop();
    viewer.await_hits("film", 2);
    for name in ["south", "studio"] {
        north.json(&["revoke", name]);
    }
    viewer.await_hits("film", 0);
    assert_eq!(viewer.json(&["list", "--source", "inbox"]).as_array().unwrap().len(), 2);

    // Neither was there to get the list, so each has only the word of those that reject it.
    for node in [&mut studio, &mut south] {
        node.start();
        await_warning(node, &format!("says that {} has been revoked", node.name));
    }
    assert_eq!(linked(&north), json!(["viewer"]));
}

#[test]
fn the_leaves_of_a_revoked_hub_move_and_searches_are_complete_without_it() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let studio = sandbox.attach(&north, "studio", "leaf", &[&south], &[]);
    south.publish(&["--set", "title=Film one"]);
    studio.publish(&["--set", "title=Film two"]);
    north.await_hits("film", 2);
    north.json(&["revoke", "south"]);
    wait("the leaf had moved", || studio.hubs() == ["north"]);
    // The hub's lease of ten minutes, for which it would count as silent, is longer than this wait.
    assert_eq!(titles(&studio.await_hits("film", 1)), ["Film two"]);
    await_warning(&south, "south was revoked at");
}

#[test]
fn a_node_that_was_offline_serves_nobody_before_it_has_the_list() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &["revocations.wait=1h"]);
    let studio = sandbox.home("studio");
    studio.json(&with_config(&["join", &north.invite("studio", "leaf")], &[]));
    north.await_mesh(1);
    south.stop();
    north.json(&["revoke", "studio"]);
    north.stop();

    south.start();
    assert_eq!(revoked_count(&south), 0);
    let mut client = RevokedClient::dial(&Identity::load(&studio.home).unwrap(), &south);
    assert!(client.ask());
    north.start();
    assert!(!client.is_answered());
    assert_eq!(revoked_count(&south), 1);
    let mut member = RevokedClient::dial(&Identity::load(&north.home).unwrap(), &south);
    assert!(member.ask() && member.is_answered());
}

#[test]
fn the_network_goes_on_without_the_authority_on_a_list_that_has_expired() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &["revocations.validity=4s"]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&south], &[]);
    let mut gone = sandbox.attach(&north, "gone", "leaf", &[&south], &[]);
    gone.stop();
    north.json(&["revoke", "gone"]);
    wait("the list had spread", || revoked_count(&studio) == 1);
    north.stop();
    await_warning(&studio, "the revocation list expired");

    for node in [&mut studio, &mut south] {
        node.stop();
    }
    for node in [&mut south, &mut gone, &mut studio] {
        node.start();
    }
    wait("the leaf was back", || studio.hubs() == ["south"]);
    assert_eq!(studio.json(&["publish", "--set", "title=Film"])["delivery"]["state"], "indexed");
    await_warning(&gone, "has been revoked");
    north.start();
    wait("a new list had come", || studio.status()["warnings"] == json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_is_invited_again_keeps_its_objects_and_the_old_key_signs_nothing() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let spare = hub.invite("studio", "leaf");
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let film = random_bytes(1, 100_000);
    let axoid = studio.publish(&[&sandbox.write("film", &film), "--set", "title=Film"]);
    let withdrawn = studio.publish(&["--set", "title=Film that was withdrawn"]);
    studio.json(&["unpublish", &withdrawn]);
    hub.await_hits("film", 1);
    studio.stop();

    let versions_heard = || each(&hub.json(&["news"]), "version");
    hub.json(&["follow", "studio"]);
    let mut thief = sandbox.home("thief");
    fs::create_dir(&thief.home).unwrap();
    for file in ["key.pem", "certificate.pem", "authority.pem", "config.toml"] {
        fs::copy(studio.home.join(file), thief.home.join(file)).unwrap();
    }
    let stolen = Identity::load(&thief.home).unwrap();
    thief.start_with(&["-c", ON_SQLITE]);
    for title in ["title=Film forged", "title=Film forged again"] {
        thief.publish(&["--id", &axoid, "--set", title]);
    }
    thief.json(&["unpublish", &axoid]);
    hub.await_hits("film", 0);
    wait("the forgeries were news", || versions_heard()[0] == 3);
    thief.stop();

    hub.json(&["revoke", "studio"]);
    sandbox.home("late").run(&["join", &spare]).failed(1, &["does not know this invitation"]);
    studio.run(&["join", &hub.invite("studio", "hub")]).failed(1, &["holds a node already"]);
    studio.json(&["join", &hub.invite("studio", "leaf")]);
    studio.start();
    assert_eq!(titles(&hub.await_hits("film", 1)), ["Film"]);
    assert_eq!(hub.fetch(&[&axoid]), film);
    assert_eq!(studio.json(&["publish", "--id", &axoid, "--set", "date=2001"])["version"], 2);
    assert_eq!(hub.await_hits("date=2001", 1)["hits"][0]["axoid"], axoid);
    wait("the genuine second version was news", || {
        let news = hub.json(&["news"]);
        news[0]["version"] == 2
            && news[0]["withdrawn"] == false
            && !news.to_string().contains("forged")
    });
    assert_eq!(each(&hub.json(&["members"]), "revoked"), json!([null, null]));

    let refusal = BareMember::link(stolen, &hub.address()).await.err().unwrap();
    assert!(refusal.to_string().contains("revoked"), "{refusal}");
    wait("all was acknowledged", || studio.status()["pending"] == 0);
}
