//! A hub that moves to another address.

use std::fs;
use std::sync::{Arc, OnceLock};

use crate::harness::{Node, Sandbox, each, wait};
use crate::health::doctor_says;
use crate::middleboxes::Middlebox;

/// Starts a stopped node on another port.
fn start_elsewhere(node: &mut Node, args: &[&str]) {
    fs::remove_file(node.home.join("addresses.json")).unwrap();
    node.start_with(args);
}

#[track_caller]
fn await_link(member: &Node, address: &str) {
    wait(&format!("{} is linked to {address}", member.name), || {
        each(&member.json(&["connections"]), "address")
            .as_array()
            .unwrap()
            .contains(&address.into())
    });
}

#[test]
fn the_only_hub_moves_and_its_members_follow_whether_online_offline_or_unreachable() {
    let sandbox = Sandbox::new();
    let wall = Middlebox::wall("127.0.0.1:0");
    let behind_new_address = Arc::new(OnceLock::new());
    let new = Middlebox::forward_later(behind_new_address.clone());
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let mut offline = sandbox.join(&hub, "offline", "consumer", &[]);
    await_link(&studio, &hub.address());
    await_link(&offline, &hub.address());
    offline.stop();
    studio.stop();
    hub.stop();

    // Only this member is there for the announcement, and the hub cannot call it.
    hub.start_with(&["-c", &format!("moving_to={}", new.address)]);
    let mut hidden =
        sandbox.join(&hub, "hidden", "consumer", &[&format!("advertise={}", wall.address)]);
    await_link(&hidden, &hub.address());
    hidden.stop();
    hub.stop();

    studio.start();
    start_elsewhere(&mut hub, &["-c", &format!("advertise={}", new.address)]);
    behind_new_address.set(hub.address()).unwrap();
    offline.start();
    hidden.start();
    for member in [&studio, &offline, &hidden] {
        await_link(member, &new.address);
    }

    studio.stop();
    studio.start();
    studio.publish(&["--set", "title=Tide"]);
    hidden.await_hits("tide", 1);
    let check = doctor_says(&studio, "webcache");
    let finding = check["finding"].as_str().unwrap();
    assert!(check["state"] == "warning" && finding.contains(&new.address), "{check}");
}

#[test]
fn another_hub_follows_a_moved_webcache_and_a_pin_follows_its_hub() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    north.await_mesh(1);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&north], &[]);
    north.stop();
    // The leaf has all the links that it wants, so only its pin makes it dial the moved hub.
    studio.json(&["connect", &south.address()]);
    start_elsewhere(&mut north, &[]);
    await_link(&studio, &north.address());
    wait("the other hub has registered", || {
        doctor_says(&north, "webcache")["finding"].as_str().unwrap().ends_with("hubs listed: 2")
    });
    studio.stop();
    studio.start();
    await_link(&studio, &north.address());
}
