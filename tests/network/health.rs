//! What a node says when it cannot do its job.

use std::fs;

use serde_json::{Value, json};

use crate::api_client::ApiClient;
use crate::corruption::{execute, verify};
use crate::harness::{Node, ON_SQLITE, Sandbox, wait};

/// Waits until `fault` is the node's only one, and checks that every face reports it with `words`.
#[track_caller]
pub fn await_fault(node: &Node, fault: &str, words: &str) {
    wait(fault, || node.status()["faults"] == json!([fault]));
    let warnings = node.status()["warnings"].to_string();
    assert!(warnings.contains(words), "{warnings}");
    let owner = ApiClient::owner(node);
    let is_healthy = fault == "no-hub";
    let [health, readiness] = ["GET /healthz", "GET /readyz"].map(|it| owner.with("").ask(it));
    assert_eq!((health.status, readiness.status), (if is_healthy { 200 } else { 503 }, 503));
    assert!(!readiness.text.contains(node.home.to_str().unwrap()), "{readiness:?}");
    let metrics = owner.ask("GET /metrics").text;
    for line in [
        format!("axep_fault{{kind=\"{fault}\"}} 1"),
        format!("axep_healthy {}", u8::from(is_healthy)),
        "axep_ready 0".to_owned(),
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line}: {metrics}");
    }
}

#[track_caller]
pub fn await_ready(node: &Node) {
    let anybody = ApiClient::owner(node).with("");
    wait("it is ready", || anybody.ask("GET /readyz").status == 200);
    assert_eq!(node.status()["faults"], json!([]));
}

/// The first result of one of the doctor's checks.
pub fn doctor_says(node: &Node, name: &str) -> Value {
    let report = node.run(&["doctor", "--json"]).json();
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["check"] == name).unwrap().clone()
}

#[test]
fn a_node_without_a_hub_is_healthy_but_not_ready_unless_it_is_the_only_hub() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[]);
    await_ready(&north);
    let studio = sandbox.attach(&north, "studio", "leaf", &[&north], &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    north.await_mesh(1);
    await_ready(&studio);
    south.stop();
    await_fault(&north, "no-hub", "no hub is linked");
    north.stop();
    await_fault(&studio, "no-hub", "`axep doctor`");
    north.start();
    await_ready(&studio);
}

#[test]
fn damage_is_found_unasked_and_reported_until_the_database_is_replaced_or_verified() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[ON_SQLITE]);
    hub.publish(&["--set", "title=Tide"]);
    hub.stop();
    assert_eq!(doctor_says(&hub, "database")["state"], "ok");
    // The node never reads this table, so only its own check can find the damage.
    let padding = "CREATE TABLE padding AS SELECT printf('%.*c', 100000, 'x') AS text";
    execute(&hub, padding, || {});
    let path = hub.home.join("axep.db");
    let intact = fs::read(&path).unwrap();
    let mut damaged = intact.clone();
    let page = intact.chunks(4096).position(|page| page[4..].iter().all(|byte| *byte == b'x'));
    damaged[page.unwrap() * 4096..][..4096].fill(0);
    fs::write(&path, damaged).unwrap();
    let assert_diagnosed = |hub: &Node| {
        let check = doctor_says(hub, "database");
        let says = |key: &str, words| check[key].as_str().unwrap().contains(words);
        assert!(says("state", "problem") && says("finding", "damaged"), "{check}");
        assert!(says("remedy", "`axep restore`"), "{check}");
    };
    assert_diagnosed(&hub);
    hub.start();
    await_fault(&hub, "database-damaged", "restore a backup");
    assert_diagnosed(&hub);
    assert_eq!(verify(&hub, 3)["flaws"][0]["name"], "the database");
    hub.stop();

    fs::write(&path, intact).unwrap();
    execute(&hub, "UPDATE records SET signature = CAST(signature || 'x' AS BLOB)", || {});
    hub.start();
    await_ready(&hub);
    // Only `verify` finds a wrong signature, so the restarted node has to remember it.
    verify(&hub, 3);
    hub.stop();
    assert_diagnosed(&hub);
    execute(
        &hub,
        "UPDATE records SET signature = substr(signature, 1, length(signature) - 1)",
        || {},
    );
    hub.start();
    await_fault(&hub, "database-damaged", "record 1");
    verify(&hub, 0);
    await_ready(&hub);
}
