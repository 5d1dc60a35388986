//! Objects that are published `--to` named members.

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, titles, wait};
use crate::http::fetch;

fn text<'a>(value: &'a Value, key: &str) -> &'a str {
    value[key].as_str().unwrap()
}

fn versions(node: &Node, axoid: &str) -> Value {
    each(&node.json(&["show", axoid])["versions"], "version")
}

#[test]
fn only_named_members_find_follow_and_fetch_it_across_hubs() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["near", "far"], &["tracker.seed=all"]);
    let member = |name, role, hub| sandbox.attach(&hubs[0], name, role, &[&hubs[hub]], &[]);
    let studio = member("studio", "leaf", 0);
    let buyer = member("buyer", "consumer", 1);
    let baseline = member("rival", "leaf", 1);
    studio.publish(&["--set", "title=a trailer"]);
    baseline.await_hits("trailer", 1);
    let reader = text(&baseline.json(&["follow", "studio"]), "reader").to_owned();
    for follower in [&buyer, &baseline] {
        follower.json(&["follow", "--query", "title:cut"]);
    }
    let asked = ["title:cut", "clearance=embargo"];
    let seen = |node: &Node| asked.map(|query| node.json(&["search", query]));
    let before = (seen(&baseline), fetch(&reader, "").body);

    let film = random_bytes(1, 100_000);
    let cut = studio.publish(&[
        &sandbox.write("cut", &film),
        "--set",
        "clearance=embargo",
        "--to",
        "buyer",
        "--to",
        "festival",
    ]);
    let found = buyer.await_hits("clearance=embargo", 1);
    assert_eq!(
        (&found["hits"][0]["to"], &found["hints"]),
        (&json!(["buyer", "festival"]), &json!([]))
    );
    wait("a hint brings the news", || buyer.json(&["news", "--cached"])[0]["axoid"] == cut);
    assert!(buyer.fetch(&[&cut]) == film);
    assert_eq!(titles(&buyer.json(&["search", "cut", "--source", "inbox"])), ["cut"]);

    assert_eq!((seen(&baseline), fetch(&reader, "").body), before);
    assert_eq!(baseline.json(&["news"]), json!([]));
    for other in [&baseline, &hubs[0], &hubs[1]] {
        let page = other.json(&["search", "*", "--limit", "1", "--sort", "-title"]);
        assert_eq!((titles(&page), &page["truncated"]), (vec!["a trailer"], &json!(false)));
        other.run(&["show", &cut]).failed(1, &["no object"]);
        other.run(&["get", &cut]).failed(1, &["no object"]);
        assert_eq!(other.json(&["swarms"]), json!([]));
    }

    studio.publish(&[&sandbox.write("poster", "for all")]);
    wait("the hub has its copy", || hubs[0].json(&["transfers"])[0]["state"] == "seeding");
    assert_eq!(each(&hubs[0].json(&["transfers"]), "name"), json!(["poster"]));
    assert_eq!(each(&baseline.json(&["news"]), "title"), json!(["poster"]));
    studio.json(&["unpublish", &cut]);
    wait("the buyer hears of it", || buyer.json(&["news"])[0]["withdrawn"] == true);
    assert_eq!(each(&baseline.json(&["news"]), "title"), json!(["poster"]));
}

#[test]
fn a_member_has_the_versions_that_name_it_for_as_long_as_the_newest_does() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let [early, late] =
        ["a_b", "a-b"].map(|name| sandbox.attach(&hub, name, "consumer", &[&hub], &[]));
    let cut = hub.publish(&[&sandbox.write("cut", "one"), "--to", "a_b"]);
    hub.publish(&["--id", &cut, &sandbox.write("cut", "two")]);
    late.run(&["show", &cut]).failed(1, &["no object"]);

    hub.publish(&["--id", &cut, "--to", "a_b", "--to", "a-b"]);
    assert_eq!((versions(&early, &cut), versions(&late, &cut)), (json!([3, 2, 1]), json!([3])));
    assert_eq!(late.fetch(&[&cut]), b"two");
    late.run(&["get", &cut, "--version", "1"]).failed(1, &["version 1", "not known"]);

    hub.publish(&["--id", &cut, "--to", "a-b"]);
    early.run(&["show", &cut]).failed(1, &["no object"]);
    early.json(&["follow", "hub", "--backlog"]);
    assert_eq!(early.json(&["news"]), json!([]));

    hub.json(&["unpublish", &cut]);
    assert_eq!(hub.json(&["publish", "--id", &cut, &sandbox.path("cut")])["to"], json!(["a-b"]));
    assert_eq!(hub.json(&["publish", "--id", &cut, "--to-all"])["to"], json!([]));
    assert_eq!(versions(&early, &cut), json!([6, 3, 2, 1]));
    assert_eq!(early.fetch(&[&cut]), b"two");
}

#[test]
fn another_seeder_serves_it_after_a_restart_and_the_end_of_its_publishers_lease() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["lease=2s"]);
    let member = |name| sandbox.attach(&hub, name, "leaf", &[&hub], &[]);
    let [mut studio, mut first, second, baseline] =
        ["studio", "first", "second", "rival"].map(member);
    let cut = studio.publish(&[&sandbox.write("cut", "frames"), "--to", "first", "--to", "second"]);
    studio.publish(&["--set", "title=unseeded"]);
    first.fetch(&[&cut]);
    first.stop();
    first.start();
    wait("it is listed again", || second.json(&["show", &cut])["sources"][1] == "first");
    studio.stop();
    baseline.await_hits("*", 0);
    assert_eq!(second.fetch(&[&cut]), b"frames");
}

#[test]
fn a_restricted_object_shares_no_swarm_with_an_open_one_and_cannot_be_open() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    let stranger = sandbox.found("stranger", &["public.listen=127.0.0.1:0"]);
    let film = sandbox.write("film", "frames");
    let theirs = stranger.json(&["publish", &film, "--open"]);
    let got = hub.json(&["get", text(&theirs, "torrent"), "--timeout", "100s"]);
    let open = hub.json(&["publish", &film, "--open"]);
    let cut = hub.json(&["publish", text(&got, "path"), "--to", "buyer"]);
    assert!(cut["info_hash"] != theirs["info_hash"] && cut["info_hash"] != open["info_hash"]);

    let publish = |args: &[&str]| hub.run(&[&["publish"], args].concat());
    publish(&["--id", text(&open, "axoid"), "--to", "buyer"]).failed(2, &["stays open"]);
    publish(&["--id", text(&cut, "axoid"), &film, "--open"]).failed(2, &["--to-all"]);
    publish(&[&film, "--to", "Buyer, Inc"]).failed(2, &["names no member"]);
    let found = hub.publish(&[text(&got, "path")]);
    publish(&["--id", &found, "--to", "buyer"]).failed(2, &["give their path"]);
    assert_eq!(each(&hub.json(&["list"]), "version"), json!([1, 1, 1]));
}
