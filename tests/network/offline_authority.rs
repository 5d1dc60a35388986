//! `axep ca`: a network whose authority never runs a node.

use std::fs;

use serde_json::json;

use crate::harness::{Node, Sandbox, each, wait, with_config};
use crate::revocation::{await_warning, revoked_count};

fn authority(sandbox: &Sandbox, name: &str) -> Node {
    let vault = sandbox.home(name);
    vault.json(&["ca", "init", "films"]);
    vault
}

/// Carries a request of `node` to the authority, and gives the file that comes back.
fn certify(
    sandbox: &Sandbox,
    vault: &Node,
    node: &Node,
    asking: &[&str],
    signing: &[&str],
) -> String {
    let [request, answer] =
        ["csr", "pem"].map(|kind| sandbox.path(&format!("{}.{kind}", node.name)));
    node.json(&[&["ca", "request", "-o", &request], asking].concat());
    vault.json(&[&["ca", "sign", &request, "-o", &answer], signing].concat());
    answer
}

fn admit(sandbox: &Sandbox, vault: &Node, name: &str, role: &str, config: &[&str]) -> Node {
    let mut node = sandbox.home(name);
    let answer = certify(sandbox, vault, &node, &[], &["--name", name, "--role", role]);
    assert_eq!(node.json(&with_config(&["ca", "install", &answer], config))["name"], name);
    node.start();
    node
}

#[test]
fn an_offline_authority_admits_renews_revokes_and_admits_again() {
    let sandbox = Sandbox::new();
    let vault = authority(&sandbox, "vault");
    let hub = admit(&sandbox, &vault, "hub", "hub", &["webcache.serve=true"]);
    let cache = format!("webcaches=https://{}/gwc", hub.address());
    let mut studio = admit(&sandbox, &vault, "studio", "leaf", &[&cache]);
    let viewer = admit(&sandbox, &vault, "viewer", "consumer", &[&cache]);
    studio.publish(&["--set", "title=Film"]);
    viewer.await_hits("film", 1);
    assert!(!hub.home.join("authority-key.pem").exists() && !vault.home.join("key.pem").exists());
    hub.run(&["invite", "friend", "--role", "leaf"]).failed(1, &["axep ca"]);

    let before = studio.status()["certificate_expires"].clone();
    let renewed = certify(&sandbox, &vault, &studio, &[], &["-c", "certificates.validity=2y"]);
    studio.json(&["ca", "install", &renewed]);
    assert!(studio.status()["certificate_expires"].as_str() > before.as_str());
    viewer.run(&["ca", "install", &renewed]).failed(1, &["another key"]);

    let list = sandbox.path("vault/revocations.pem");
    let older = sandbox.write("older.pem", fs::read(&list).unwrap());
    assert_eq!(vault.json(&["ca", "revoke", "studio"])["certificates"], 2);
    viewer.json(&["ca", "install", &list]);
    viewer.await_hits("film", 0);
    await_warning(&studio, "was revoked");
    hub.run(&["ca", "install", &older]).failed(1, &["not newer"]);
    assert_eq!(revoked_count(&hub), 2);
    let members = vault.json(&["ca", "list"]);
    assert_eq!(each(&members, "name"), json!(["hub", "studio", "viewer"]));
    assert!(members[1]["revoked"].is_string() && members[2]["revoked"].is_null());

    let again = ["--name", "studio", "--role", "leaf"];
    let old_key = sandbox.path("studio.csr");
    vault
        .run(&[&["ca", "sign", &old_key], &again[..]].concat())
        .failed(1, &["key has been revoked"]);
    let answer = certify(&sandbox, &vault, &studio, &["--new-key"], &again);
    studio.run(&["ca", "install", &answer]).failed(1, &["stop the node"]);
    studio.stop();
    studio.json(&["ca", "install", &answer]);
    studio.start();
    viewer.await_hits("film", 1);

    let number = vault.json(&["ca", "refresh"])["number"].clone();
    hub.json(&["ca", "install", &list]);
    wait("the new list had spread", || studio.status()["revocations"]["number"] == number);
}

#[test]
fn a_wrong_file_or_folder_is_named_and_changes_nothing() {
    let sandbox = Sandbox::new();
    let vault = authority(&sandbox, "vault");
    let other = authority(&sandbox, "other");
    let studio = sandbox.home("studio");
    let baseline = sandbox.home("rival");
    let key = fs::read(vault.home.join("authority-key.pem")).unwrap();
    vault.run(&["ca", "init", "music"]).failed(1, &["holds an authority already"]);
    vault.run(&["init", "acme"]).failed(1, &["holds an authority already"]);
    assert_eq!(fs::read(vault.home.join("authority-key.pem")).unwrap(), key);
    studio.run(&["ca", "list"]).failed(1, &["no authority", "axep ca init"]);
    vault.run(&["ca", "revoke", "nobody"]).failed(1, &["no member named"]);

    let as_studio = ["--name", "studio", "--role", "leaf"];
    let answer = certify(&sandbox, &vault, &studio, &[], &as_studio);
    let request = sandbox.path("studio.csr");
    vault.run(&["ca", "sign", &answer]).failed(1, &["not a certificate request"]);
    vault.run(&["ca", "sign", &request, "--role", "hub"]).failed(1, &["key of the leaf studio"]);
    other.run(&["ca", "sign", &request]).failed(2, &["--name and --role"]);
    let second = sandbox.write("second.csr", baseline.run(&["ca", "request"]).out);
    vault.run(&[&["ca", "sign", &second], &as_studio[..]].concat()).failed(1, &["member already"]);
    baseline.run(&["ca", "install", &answer]).failed(1, &["no request for this"]);
    studio.run(&["ca", "install", &request]).failed(1, &["neither"]);

    let mailed = fs::read_to_string(&answer).unwrap().replace('\n', " \r\n  ");
    let mailed = sandbox.write("mailed.txt", format!("\u{feff}Here it is:\r\n  {mailed}"));
    let installed = studio.json(&with_config(&["ca", "install", &mailed], &[]));
    let foreign = sandbox.path("other/revocations.pem");
    studio.run(&["ca", "install", &foreign]).failed(1, &["not signed by this network's authority"]);
    assert_eq!(studio.json(&["ca", "install", &answer]), installed);
}
