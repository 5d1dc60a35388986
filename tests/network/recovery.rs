//! Homes that have gone back in time, or that run twice.

use std::fs;

use serde_json::json;

use crate::harness::{Node, ON_SQLITE, Sandbox, each, strings, titles, until, wait};
use crate::rollbacks::{self, copy_home};

fn save(node: &mut Node) {
    node.stop();
    copy_home(&node.home, &node.home.with_extension("copy"));
    node.start();
}

/// Puts the saved copy in the place of a home, and leaves the node stopped.
fn roll_back(node: &mut Node) {
    node.stop();
    copy_home(&node.home.with_extension("copy"), &node.home);
}

#[track_caller]
fn await_warning(node: &Node, words: &str) {
    wait(&format!("{} warns that {words}", node.name), || {
        strings(&node.status()["warnings"]).iter().any(|warning| warning.contains(words))
    });
}

/// The titles of the first search that lacks no hub but those long gone, sorted.
fn found(node: &Node) -> Vec<String> {
    let output = until("a search is complete", || {
        Some(node.run(&["search", "*", "--sort", "title", "--json"])).filter(|it| {
            it.code == 0 || it.code == 3 && it.json()["silent_hubs"] == it.json()["absent_hubs"]
        })
    });
    titles(&output.json()).into_iter().map(str::to_owned).collect()
}

/// A second home with the same key and data.
fn duplicate(sandbox: &Sandbox, node: &mut Node) -> Node {
    let copy = sandbox.home("copy");
    node.stop();
    copy_home(&node.home, &copy.home);
    node.start();
    copy
}

#[test]
fn nothing_comes_back_through_kills_restores_and_rollbacks() {
    let counts = rollbacks::run(1, 6);
    assert_eq!((counts["restores"], counts["rollbacks to a plain copy"]), (3, 3));
    assert!(counts["complete searches"] >= 6, "{counts:?}");
}

#[test]
fn an_old_copy_of_a_hub_takes_its_records_back_and_followers_hear_what_it_publishes_next() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[ON_SQLITE]);
    let viewer = sandbox.attach(&north, "viewer", "consumer", &[&north], &["feeds.poll=1s"]);
    south.await_mesh(1);
    let recalled = south.publish(&[&sandbox.write("recalled", "frames")]);
    let cut = south.publish(&[&sandbox.write("cut", "frames"), "--to", "north", "--to", "viewer"]);
    viewer.await_hits("*", 2);
    viewer.json(&["follow", "south"]);
    save(&mut south);
    south.await_mesh(1);
    south.json(&["unpublish", &recalled]);
    south.publish(&["--id", &cut, "--to", "north"]);
    (0..4).for_each(|number| drop(south.publish(&["--set", &format!("title=later{number}")])));
    let heard = |prefix: &str| {
        let news = viewer.run(&["news", "--json"]).json();
        let titles = news.as_array().unwrap().iter().filter_map(|item| item["title"].as_str());
        titles.filter(|title| title.starts_with(prefix)).count()
    };
    wait("the follower has heard of them", || heard("later") == 4);

    roll_back(&mut south);
    south.start();
    assert_eq!(found(&viewer), ["later0", "later1", "later2", "later3"]);
    (0..3).for_each(|number| drop(south.publish(&["--set", &format!("title=fresh{number}")])));
    await_warning(&south, "older than the network");
    assert_eq!(south.status()["published"], 8);
    wait("the follower has heard of the new ones", || heard("fresh") == 3);
    assert_eq!(heard("later"), 4);

    south.kill();
    assert_eq!(viewer.await_hits("fresh*", 3)["hits"][0]["hubs"], json!(["north"]), "the replica");
}

#[cfg(unix)]
#[test]
fn an_old_copy_of_a_hub_shows_outsiders_nothing_that_it_has_withdrawn_since() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[ON_SQLITE, "public.listen=127.0.0.1:0"]);
    south.await_mesh(1);
    let film = south.json(&["publish", &sandbox.write("recalled", "frames"), "--open"]);
    let torrent = format!("/torrents/{}.torrent", film["info_hash"].as_str().unwrap());
    let paths = [&*torrent, "/feeds/south", "/oai?verb=ListRecords&metadataPrefix=oai_dc"];
    let names_it = |hub: &Node, path| {
        let (status, body) = crate::open::http_get(hub, path, "");
        let body = String::from_utf8_lossy(&body);
        (status != 503).then(|| body.contains("recalled") && !body.contains("/withdrawn"))
    };
    save(&mut south);
    south.await_mesh(1);
    paths.iter().for_each(|path| wait(path, || names_it(&south, path) == Some(true)));
    south.json(&["unpublish", film["axoid"].as_str().unwrap()]);

    // The requests arrive while the only hub that knows better cannot say so.
    roll_back(&mut south);
    north.signal("STOP");
    south.start();
    std::thread::scope(|scope| {
        let answers = paths.map(|path| scope.spawn(|| until(path, || names_it(&south, path))));
        south.status();
        south.status();
        north.signal("CONT");
        assert_eq!(answers.map(|answer| answer.join().unwrap()), [false; 3]);
    });
}

#[test]
fn what_an_old_copy_signs_without_a_hub_undoes_no_withdrawal_and_readmits_no_reader() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[ON_SQLITE]);
    let dropped = sandbox.join(&hub, "dropped", "consumer", &[]);
    let recalled = studio.publish(&["--set", "title=Recalled"]);
    let cut = studio.publish(&[&sandbox.write("cut", "frames"), "--to", "hub", "--to", "dropped"]);
    save(&mut studio);
    studio.json(&["unpublish", &recalled]);
    studio.publish(&["--id", &cut, "--to", "hub"]);
    studio.publish(&["--set", "title=Later"]);
    wait("the hub has it all", || studio.status()["pending"] == 0);

    hub.stop();
    roll_back(&mut studio);
    studio.start();
    for (axoid, title) in
        [(&recalled, "title=Revived"), (&cut, "title=Recut"), (&cut, "title=Final")]
    {
        studio.publish(&["--id", axoid, "--set", title]);
    }
    hub.start();
    await_warning(&studio, "had also been changed here");
    wait("the hub has the outcome", || found(&hub) == ["Final", "Later"]);
    assert_eq!(found(&dropped), ["Later"]);
    assert_eq!(hub.fetch(&[&cut]), b"frames");

    studio.publish(&["--id", &cut, "--to", "hub", "--to", "dropped"]);
    studio.stop();
    studio.start();
    studio.publish(&["--set", "title=Next"]);
    assert_eq!(dropped.fetch(&[&cut]), b"frames", "a later decision stands");
    assert_eq!(studio.status()["warnings"], json!([]));
}

#[test]
fn an_old_copy_finds_its_fork_also_after_the_lease_has_ended() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &["lease=3s"]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[ON_SQLITE]);
    let [cut, recalled] = ["title=Cut", "title=Recalled"]
        .map(|title| studio.publish(&["--set", title, "--to", "hub", "--to", "dropped"]));
    save(&mut studio);
    studio.publish(&["--id", &cut, "--to", "hub"]);
    studio.json(&["unpublish", &recalled]);
    wait("the hub has it all", || studio.status()["pending"] == 0);
    roll_back(&mut studio);
    let ended = hub.log().matches("lease of studio has ended").count();
    wait("the lease has ended", || hub.log().matches("lease of studio has ended").count() > ended);
    hub.stop();

    // The log gets as long as the lost one, and its retractions outweigh the lost ones.
    studio.start();
    for axoid in [&cut, &recalled] {
        studio.publish(&["--id", axoid, "--set", "date=2001"]);
    }
    hub.start();
    await_warning(&studio, "had also been changed here");
    assert_eq!(each(&hub.await_hits("date=2001", 1)["hits"], "to"), json!([["hub"]]));
}

#[test]
fn a_hub_that_returns_after_its_leaf_was_restored_and_left_shows_nothing_retracted_since() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&north, &south], &[]);
    let viewer = sandbox.attach(&north, "viewer", "consumer", &[&north], &[]);
    // The backup is from before the first record, so the restored log has another id.
    studio.json(&["backup", &sandbox.path("backup")]);
    let recalled = studio.publish(&["--set", "title=Recalled"]);
    let cut = studio.publish(&["--set", "title=Cut", "--to", "viewer"]);
    wait("both hubs hold them", || {
        viewer.await_hits("cut", 1)["hits"][0]["hubs"] == json!(["north", "south"])
    });
    south.stop();
    studio.stop();
    fs::remove_dir_all(&studio.home).unwrap();
    studio.json(&["restore", &sandbox.path("backup")]);
    studio.start();
    await_warning(&studio, "had taken back later records");
    studio.json(&["unpublish", &recalled]);
    studio.publish(&["--id", &cut, "--to", "north"]);
    studio.stop();
    north.stop();
    north.start_with(&["-c", "lease=3s"]);
    wait("the lease has ended", || north.log().contains("lease of studio has ended"));

    south.start();
    north.await_mesh(1);
    assert_eq!(found(&viewer), [""; 0]);
    wait("south has the retractions itself", || {
        south.run(&["search", "recalled", "--json"]).json()["answered_hubs"] == json!([])
    });
    viewer.json(&["connect", &south.address()]);
    north.stop();
    assert_eq!(found(&viewer), [""; 0]);
}

#[test]
fn a_borrowed_record_stays_withdrawn_while_its_publisher_is_away() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &["lease=3s"]);
    let mut studio = sandbox.attach(&north, "studio", "hub", &[&north], &["links.replicas=1"]);
    let film = studio.publish(&[&sandbox.write("film", "frames")]);
    let mut mirror = sandbox.attach(&north, "mirror", "hub", &[&north], &[]);
    mirror.await_hits("film", 1);
    mirror.fetch(&[&film]);
    wait("it is borrowed", || each(&mirror.json(&["swarms"]), "axoid") == json!([film]));
    mirror.stop();
    studio.json(&["unpublish", &film]);
    studio.stop();
    wait("the lease has ended", || north.log().contains("lease of studio has ended"));

    mirror.start();
    north.await_mesh(1);
    assert_eq!(found(&north), [""; 0]);
    wait("the mirror has dropped it", || mirror.json(&["swarms"]) == json!([]));
}

#[test]
fn two_copies_of_a_home_on_one_hub_are_reported_everywhere_and_erase_nothing() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[ON_SQLITE]);
    studio.publish(&["--set", "title=Base"]);
    hub.stop();
    let mut copy = duplicate(&sandbox, &mut studio);
    copy.start();
    studio.publish(&["--set", "title=First"]);
    copy.publish(&["--set", "title=Second"]);
    hub.start();
    await_warning(&hub, "two copies of the home of studio");
    [&studio, &copy].into_iter().for_each(|node| await_warning(node, "another copy of this home"));

    for (stopped, running) in [(0, 1), (1, 0)] {
        let nodes = [&mut studio, &mut copy];
        nodes[stopped].stop();
        nodes[running].kill();
        nodes[running].start();
        wait("it has sent its log", || {
            let status = nodes[running].status();
            status["pending"] == 0 && status["hubs"] == json!(["hub"])
        });
    }
    wait("nothing is lost", || found(&hub) == ["Base", "First", "Second"]);
}

#[test]
fn two_copies_of_a_home_on_different_hubs_are_reported_and_get_each_others_records() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["north", "south"], &[]);
    let mut studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0]], &[ON_SQLITE]);
    let base = studio.publish(&["--set", "title=Base"]);
    let mut copy = duplicate(&sandbox, &mut studio);
    let south = format!("hubs={}", hubs[1].address());
    copy.start_with(&["-c", &south]);
    studio.publish(&["--set", "title=First"]);
    copy.publish(&["--set", "title=Second"]);
    copy.json(&["unpublish", &base]);
    wait("a hub says so", || hubs.iter().any(|hub| hub.status()["warnings"] != json!([])));
    for node in [&studio, &copy] {
        await_warning(node, "another copy of this home");
    }
    wait("nothing is lost", || found(&hubs[0]) == ["First", "Second"]);
}

#[test]
fn restoring_the_only_hub_says_what_may_come_back_and_takes_settings() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let backup = sandbox.path("backup");
    hub.json(&["backup", &backup]);
    let mut restored = sandbox.home("restored");
    restored.run(&["restore", &backup, "-c", "lease=soon"]).failed(2, &["lease"]);
    let settings = ["lease=7m", "database=moved.db"];
    let output = restored.run(&crate::harness::with_config(&["restore", &backup], &settings));
    assert!(output.code == 0 && output.err.contains("may be published again"), "{output:?}");
    let config = fs::read_to_string(restored.home.join("config.toml")).unwrap();
    assert!(config.contains("7m") && restored.home.join("moved.db").is_file(), "{config}");
    restored.start();
    assert_ne!(restored.address(), hub.address());

    let who = restored.json(&["who"]);
    assert_eq!(who[0]["release"], restored.status()["release"]);
    assert!(strings(&who[0]["features"]).contains(&"retractions"), "{who}");
}
