//! An authority whose past differs from the network's: its clock was wrong, or it was restored.

use std::fs;
use std::net::TcpListener;
use std::time::{Duration, SystemTime};

use axep_certs::{Authority, Identity};
use serde_json::json;

use crate::harness::{Node, ON_SQLITE, Sandbox, wait, with_config};

const DAY: Duration = Duration::from_secs(86_400);

/// Gives a stopped node the certificate that an authority issues whose clock is 200 days ahead.
fn postdate(node: &Node, authority: &Node) {
    let held = Identity::load(&node.home).unwrap();
    let authority = Authority::load(&authority.home).unwrap();
    let future = authority.renew_at(held.certificate(), SystemTime::now() + 200 * DAY, 365 * DAY);
    fs::write(node.home.join("certificate.pem"), future.unwrap().to_pem()).unwrap();
}

#[test]
fn certificates_that_are_not_yet_valid_are_replaced() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    for node in [&mut studio, &mut hub] {
        node.stop();
    }
    postdate(&hub, &hub);
    postdate(&studio, &hub);
    studio.start();
    assert!(studio.status()["warnings"].to_string().contains("this machine's clock says"));
    hub.start();
    wait("the leaf is linked again", || studio.hubs() == ["hub"]);
    assert!(!Identity::load(&studio.home).unwrap().member().is_not_yet_valid());
}

#[test]
fn join_names_the_clock_if_the_issuers_certificate_is_not_yet_valid() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let invitation = hub.invite("studio", "leaf");
    let address = hub.address();
    hub.stop();
    postdate(&hub, &hub);
    // A real node would replace the certificate, so this stands in for one whose clock is ahead.
    let tls = Identity::load(&hub.home).unwrap().joining_server_config().unwrap();
    let listener = TcpListener::bind(address).unwrap();
    let issuer = std::thread::spawn(move || {
        let mut connection = rustls::ServerConnection::new(tls.into()).unwrap();
        connection.complete_io(&mut listener.accept().unwrap().0).is_err()
    });
    let joined = sandbox.home("studio").run(&with_config(&["join", &invitation], &[]));
    joined.failed(1, &["is not valid before", "correct the clock"]);
    assert!(issuer.join().unwrap(), "the handshake was completed");
}

#[test]
fn a_restored_authority_revokes_members_that_joined_after_its_backup() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[ON_SQLITE]);
    let south = sandbox.attach(&north, "south", "hub", &[&north], &[]);
    let backup = sandbox.path("backup");
    north.json(&["backup", &backup]);
    let [mut late, mut away] =
        ["late", "away"].map(|it| sandbox.attach(&north, it, "leaf", &[&south], &[]));
    late.publish(&["--set", "title=Late"]);
    away.stop();
    north.stop();
    fs::remove_dir_all(&north.home).unwrap();
    north.json(&["restore", &backup]);
    north.start();
    south.json(&["connect", &north.address()]);
    wait("the hubs report the member", || north.run(&["who"]).out.contains("late"));

    north.run(&["revoke", "nobody"]).failed(1, &["no member named", "--by-name"]);
    assert_eq!(north.json(&["revoke", "late"])["by_name"], true);
    north.json(&["revoke", "away", "--by-name"]);
    south.await_hits("late", 0);
    away.start();
    for node in [&late, &away] {
        wait("it knows that it is revoked", || node.status()["revoked"] == json!(true));
    }

    late.stop();
    late.json(&["join", &north.invite("late", "leaf")]);
    late.start();
    south.await_hits("late", 1);
}
