//! Invitations, certificates, links and the WebCache.

use std::fs;

use serde_json::json;

use crate::harness::{Sandbox, each, wait, with_config};

#[test]
fn an_invitation_works_once_and_the_key_stays_with_its_member() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let invitation = hub.invite("studio", "leaf");
    let studio = sandbox.home("studio");
    let joined = studio.json(&with_config(&["join", &invitation], &[]));
    assert_eq!(
        (&joined["name"], &joined["role"], &joined["network"]),
        (&json!("studio"), &json!("leaf"), &json!("films"))
    );
    assert!(!studio.home.join("authority-key.pem").exists());
    #[cfg(unix)]
    for secret in [
        studio.home.join("key.pem"),
        hub.home.join("authority-key.pem"),
        hub.home.join("api.token"),
    ] {
        let mode =
            std::os::unix::fs::PermissionsExt::mode(&fs::metadata(secret).unwrap().permissions());
        assert_eq!(mode & 0o777, 0o600);
    }

    let second = sandbox.home("second");
    second.run(&["join", &invitation]).failed(1, &["has been used", "new invitation"]);
    assert!(!second.home.exists());
    hub.run(&["invite", "studio", "--role", "hub"]).failed(1, &["member already"]);
    hub.run(&["invite", "acme", "--role", "hub"]).failed(1, &["member already"]);
    assert_eq!(each(&hub.json(&["members"]), "name"), json!(["acme", "studio"]));
}

#[test]
fn a_damaged_or_expired_invitation_leaves_no_home_and_a_mistake_does_not_spend_one() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let invitation = hub.invite("studio", "leaf");
    let home = sandbox.home("studio");
    home.run(&["join", &invitation[..invitation.len() - 9]]).failed(1, &["damaged or cut short"]);
    home.run(&["join", "hello"]).failed(1, &["not an invitation"]);
    home.run(&["join", &invitation, "-c", "leese=1m"]).failed(2, &["did you mean lease"]);
    hub.run(&["join", &invitation]).failed(1, &["holds a node already"]);

    let brief = hub.json(&["invite", "late", "--role", "leaf", "--expires", "1s"]);
    let expiry = humantime::parse_rfc3339(brief["expires"].as_str().unwrap()).unwrap();
    wait("the invitation has run out", || std::time::SystemTime::now() > expiry);
    home.run(&["join", brief["invitation"].as_str().unwrap()]).failed(1, &["expired"]);
    assert!(!home.home.exists());
    home.json(&with_config(&["join", &invitation], &[]));
}

#[test]
fn members_see_each_other_and_an_outsider_sees_nothing() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let studio = sandbox.attach(&north, "studio", "leaf", &[&north], &[]);
    let viewer = sandbox.attach(&north, "viewer", "consumer", &[&south], &[]);
    south.await_mesh(1);
    let who = viewer.json(&["who"]);
    assert_eq!(each(&who, "name"), json!(["north", "south", "studio", "viewer"]));
    assert_eq!(each(&who, "role"), json!(["hub", "hub", "leaf", "consumer"]));
    assert_eq!(each(&north.json(&["connections"]), "name"), json!(["south", "studio"]));
    for member in ["south", "studio"] {
        assert!(viewer.json(&["ping", member])["round_trip_ms"].as_f64().unwrap() > 0.0);
    }
    viewer.run(&["ping", "nobody"]).failed(1, &["nobody", "axep who"]);
    viewer.run(&["connect", &studio.address()]).failed(1, &["only hubs take links"]);
    assert_eq!(viewer.json(&["connect", &north.address()])["name"], "north");
    assert_eq!(viewer.hubs(), ["north", "south"]);
    viewer.run(&["publish", "--set", "title=Mine"]).failed(1, &["consumer", "may not publish"]);
    south.run(&["invite", "friend", "--role", "leaf"]).failed(1, &["authority"]);

    studio.publish(&["--set", "title=Secret"]);
    let outsider =
        sandbox.found("outsider", &[&format!("webcaches=https://{}/gwc", north.address())]);
    outsider.run(&["connect", &north.address()]).failed(1, &["TLS handshake failed"]);
    wait("the WebCache has turned it away", || outsider.log().contains("WebCache"));
    let found = outsider.run(&["search", "*", "--json"]);
    assert_eq!(
        (found.code, &found.json()["hits"]),
        (3, &json!([])),
        "it cannot speak for a network that it cannot reach"
    );
    assert_eq!(each(&outsider.run(&["who", "--json"]).json(), "name"), json!(["outsider"]));
}

#[test]
fn a_node_remembers_the_hubs_and_does_without_the_webcache() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.join(&north, "studio", "leaf", &[]);
    wait("the leaf has two hubs", || studio.hubs() == ["north", "south"]);
    studio.publish(&["--set", "title=Kept"]);
    studio.stop();
    north.stop();
    studio.start();
    wait("the leaf is back", || studio.hubs() == ["south"]);
    south.await_hits("kept", 1);
}
