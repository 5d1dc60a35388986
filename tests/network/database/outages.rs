//! A node that loses its PostgreSQL server.

use serde_json::json;

use super::proxy::{Mode, Proxy};
use super::*;
use crate::corruption::verify;
use crate::harness::{each, random_bytes, titles, wait};

fn found(sandbox: &Sandbox, config: &[&str]) -> (Node, Proxy, Database) {
    let database = Database::new();
    let proxy = Proxy::to(&database);
    (sandbox.found("hub", &[&[&*setting(&proxy.url)], config].concat()), proxy, database)
}

fn is_lost(node: &Node) -> bool {
    node.status()["warnings"].to_string().contains("cannot be reached")
}

fn reconnect(proxy: &Proxy, node: &Node) {
    proxy.set(Mode::Open);
    wait("the node has its database again", || !is_lost(node));
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn requests_fail_while_the_server_is_offline_and_all_work_goes_on_when_it_is_back() {
    let sandbox = Sandbox::new();
    let (hub, proxy, database) = found(&sandbox, &["lease=5s", "feeds.poll=1s"]);
    let studio = sandbox.join(&hub, "studio", "leaf", &["limits.upload=256KiB"]);
    let mut gone = sandbox.join(&hub, "gone", "leaf", &[]);
    gone.publish(&["--set", "title=Leased"]);
    let film = studio.publish(&[&sandbox.write("film", random_bytes(1, 1 << 20))]);
    hub.json(&["follow", "studio", "--download"]);
    let rule = sandbox.write("all.toml", "action = 'load'\nselection = '*'\nperiod = '1s'");
    hub.json(&["rule", "add", &rule]);
    let _getting = crate::process::Process::start(&mut hub.command(&["get", &film]));
    wait("the download has begun", || hub.counter("payload_downloaded") > 0);

    proxy.set(Mode::Cut);
    gone.kill();
    wait("the status says so", || is_lost(&hub));
    for command in [
        &["publish", "--set", "title=Never"][..],
        &["list"],
        &["unfollow", "studio"],
        &["rule", "remove", "all"],
        &["invite", "late", "--role", "leaf"],
    ] {
        hub.run(command).failed(1, &["the database", "cannot be reached", "try again"]);
    }
    studio.run(&["publish", &sandbox.write("book", "pages")]);
    wait("the pieces have come", || hub.counter("payload_downloaded") >= 1 << 20);
    wait("the lease has run out", || hub.log().contains("the lease of gone cannot be ended"));

    reconnect(&proxy, &hub);
    wait("the download, the follow and the rule have gone on", || {
        hub.json(&["list", "--source", "library"]).as_array().unwrap().len() == 2
    });
    hub.await_hits("leased OR never", 0);
    studio.await_hits("book OR film", 2);
    assert_eq!(verify(&hub, 0)["contents"], 2);
    assert!(!hub.log().contains(&password(&database)));
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_connection_that_hangs_is_given_up_and_its_lock_taken_over() {
    let sandbox = Sandbox::new();
    let (mut hub, proxy, _database) = found(&sandbox, &[]);
    hub.publish(&["--set", "title=Before"]);
    proxy.set(Mode::Blocked);
    hub.run(&["publish", "--set", "title=Never"]).failed(1, &["cannot be reached"]);
    proxy.forget();
    reconnect(&proxy, &hub);
    hub.publish(&["--set", "title=Between"]);

    // The server answers, but not on the connections that the node has.
    proxy.forget();
    hub.publish(&["--set", "title=After"]);
    let found = hub.json(&["search", "*", "--sort", "title"]);
    assert_eq!(titles(&found), ["After", "Before", "Between"]);
    proxy.set(Mode::Blocked);
    hub.stop();
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_commit_that_is_cut_off_counts_just_if_it_has_arrived() {
    let sandbox = Sandbox::new();
    let (mut hub, proxy, database) = found(&sandbox, &[]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let cut_off = |command: &[&str], trigger, arrives| {
        proxy.cut_at_commit(trigger, arrives);
        hub.run(command).failed(1, &["may still complete", "cannot be reached"]);
        assert!(proxy.is_cut());
        reconnect(&proxy, &hub);
    };
    cut_off(&["publish", &sandbox.write("dropped", "no")], "dropped", false);
    cut_off(&["publish", &sandbox.write("arrived", "yes")], "arrived", true);
    hub.publish(&["--set", "title=next"]);
    let found = studio.await_hits("dropped OR arrived", 1);
    assert_eq!(studio.fetch(&[found["hits"][0]["axoid"].as_str().unwrap()]), b"yes");
    assert_eq!(hub.status()["published"], 2);
    assert_eq!(database.ask("SELECT seq::text FROM records ORDER BY id").unwrap(), ["1", "2"]);

    cut_off(&["follow", "studio"], "studio", true);
    cut_off(&["unfollow", "studio"], "DELETE FROM follows", false);
    wait("it is still followed", || hub.json(&["follow"]).as_array().unwrap().len() == 1);

    hub.json(&["rule", "add", &sandbox.write("all.toml", "action = 'load'\nselection = '*'")]);
    cut_off(&["rule", "remove", "all"], "DELETE FROM rules", false);
    wait("the rule still runs", || hub.run(&["rule", "run", "all"]).code == 0);

    // And so does a leaf's batch.
    proxy.cut_at_commit("leased", true);
    std::thread::scope(|scope| {
        scope.spawn(|| studio.publish(&["--set", "title=leased"]));
        wait("the commit is cut off", || proxy.is_cut() && is_lost(&hub));
        reconnect(&proxy, &hub);
    });
    wait("the follower has heard", || hub.json(&["news"]).as_array().unwrap().len() == 1);
    hub.kill();
    hub.start();
    studio.await_hits("*", 3);
    let published = hub.json(&["audit", "--action", "published"]);
    assert_eq!(each(&published, "who"), json!(["hub", "hub", "studio"]));
}
