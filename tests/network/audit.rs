//! The audit log.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, until, with_config};
use crate::http::fetch;

/// Waits until the entries of an action stand for so many events, and gives them.
#[track_caller]
fn await_entries(node: &Node, action: &str, events: u64) -> Value {
    until(&format!("{} had {events} of {action}", node.name), || {
        let entries = node.json(&["audit", "--action", action]);
        let counts = entries.as_array().unwrap().iter().map(|e| e["count"].as_u64().unwrap());
        (counts.sum::<u64>() == events).then_some(entries)
    })
}

#[test]
fn it_says_who_joined_published_and_fetched_and_keeps_that_across_a_kill() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let studio = sandbox.attach(&hub, "studio", "leaf", &[&hub], &[]);
    let viewer = sandbox.attach(&hub, "viewer", "consumer", &[&hub], &[]);
    let film = studio.publish(&[&sandbox.write("film", "frames")]);
    let cut = studio.publish(&["--set", "title=Cut", "--to", "viewer"]);
    viewer.fetch(&[&film]);
    for node in [&studio, &viewer, &hub] {
        let fetched = &await_entries(node, "fetched", 1)[0];
        assert_eq!((&fetched["who"], &fetched["axoid"]), (&json!("viewer"), &json!(film)));
    }
    studio.json(&["unpublish", &film]);
    let rows: String = (0..150).map(|number| format!("work {number}\n")).collect();
    studio.json(&["import", &sandbox.write("works.csv", format!("title\n{rows}"))]);

    let published = await_entries(&studio, "published", 152);
    assert_eq!(each(&published, "axoid"), json!([film, cut, null]));
    assert_eq!(published[1]["detail"], "only for viewer");
    assert_eq!(each(&await_entries(&hub, "published", 152), "axoid"), json!([film, null, null]));
    assert_eq!(each(&await_entries(&hub, "joined", 2), "who"), json!(["studio", "viewer"]));
    assert_eq!(await_entries(&hub, "withdrew", 1)[0]["who"], "studio");

    let all = hub.json(&["audit"]);
    assert_eq!(each(&all, "number"), json!([1, 2, 3, 4, 5, 6, 7]));
    hub.kill();
    hub.start();
    assert_eq!(hub.json(&["audit", "--after", "0", "--limit", "7"]), all);
    assert_eq!(hub.json(&["audit", "--after", "2", "--limit", "1"]), json!([all[2]]));
    assert_eq!(
        each(&hub.json(&["audit", "--who", "viewer"]), "action"),
        json!(["joined", "fetched"])
    );
    assert!(hub.run(&["audit"]).out.contains("published (150)"));
    assert_eq!(hub.run(&["audit", "--action", "sang"]).code, 2);
}

#[test]
fn refusals_are_noted_and_their_repeats_only_counted() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let invitation = hub.invite("studio", "leaf");
    let status = hub.status();
    sandbox.home("first").json(&with_config(&["join", &invitation], &[]));
    sandbox.home("second").run(&with_config(&["join", &invitation], &[])).failed(1, &["used"]);
    for _ in 0..200 {
        let url = format!("http://{}/api/v1/status", status["api"].as_str().unwrap());
        assert_eq!(fetch(&url, "Authorization: Bearer guess\r\n").status, 401);
    }
    let mut plain = TcpStream::connect(status["listen"].as_str().unwrap()).unwrap();
    plain.write_all(b"GET /feeds/hub HTTP/1.0\r\n\r\n").unwrap();
    let _ = plain.read_to_end(&mut Vec::new());

    let refused = await_entries(&hub, "refused", 202);
    assert_eq!(each(&refused, "who"), json!(vec!["127.0.0.1"; 4]));
    let text = refused.to_string();
    assert!(["has been used", "token", "members' port"].iter().all(|w| text.contains(w)), "{text}");
    assert!(!text.contains("guess"));
}
