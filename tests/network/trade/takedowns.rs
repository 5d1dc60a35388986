//! Withdrawals and the authority's takedowns.

use super::*;

/// Waits until a node marks all that it holds of an object, and seeds none of it.
fn await_withdrawn(node: &Node, axoid: &str) -> Value {
    wait(&format!("{} seeds none of it", node.name), || {
        let transfers = node.json(&["transfers"]);
        let mut all = transfers.as_array().unwrap().iter().filter(|it| it["axoid"] == axoid);
        all.clone().count() > 0 && all.all(|it| it["state"] == "withdrawn")
    });
    let hit = node.json(&["search", "*", "--source", "inbox"])["hits"][0].clone();
    assert_eq!(hit["withdrawn"], true, "{hit}");
    hit
}

#[test]
fn a_withdrawal_stops_every_version_with_members_that_do_not_follow_it_or_were_away() {
    let mut market = Market::new(&[]);
    let slow = market.member("slow", &["limits.download=50KiB"]);
    let tidy = market.member("tidy", &["keep.withdrawn=false"]);
    let mut away = market.member("away", &[]);
    let film = market.offer("Master", &[]);
    let Market { studio, buyer, sandbox, .. } = &mut market;
    for node in [&*buyer, &tidy, &away] {
        node.fetch(&[&film, "--no-follow"]);
    }
    let held = |node: &Node| node.json(&["transfers"])[0]["path"].as_str().unwrap().to_owned();
    let [kept, deleted] = [&*buyer, &tidy].map(held);
    away.stop();
    studio.publish(&[&sandbox.write("recut", random_bytes(1, 8 << 20)), "--id", &film]);
    let getting = start_slow_get(&slow, &film);

    studio.json(&["unpublish", &film]);
    let ended = getting.ended();
    assert!(ended.code == 1 && ended.err.contains("has withdrawn it"), "{ended:?}");
    studio.kill();
    away.start();
    await_withdrawn(&away, &film);
    await_withdrawn(buyer, &film);
    assert_eq!(away.json(&["transfers"])[0]["size"], 6);
    for (format, mark) in [("table", "[withdrawn]"), ("csv", ",true\n"), ("xml", "<withdrawn>")] {
        let list = buyer.run(&["list", "--source", "inbox", "--format", format]).out;
        assert!(list.contains(mark), "{list}");
    }
    assert_eq!(fs::read(&kept).unwrap(), b"Master");
    wait("the setting has deleted the copy", || !fs::exists(&deleted).unwrap());

    fs::remove_file(&kept).unwrap();
    let verified = buyer.run(&["verify"]);
    assert!(verified.code == 3 && verified.out.contains("withdrawn"), "{verified:?}");
    assert!(!fs::exists(&kept).unwrap());
}

#[test]
fn the_authority_takes_one_object_down_for_good_and_its_publisher_stays_a_member() {
    let mut market = Market::new(&[]);
    let film = market.offer("Pirated", &[]);
    market.offer("Honest", &[]);
    let Market { hubs, studio, buyer, .. } = &mut market;
    buyer.fetch(&[&film]);
    hubs[1].run(&["takedown", &film, "--from", "studio"]).failed(1, &["authority"]);
    studio.stop();
    hubs[1].stop();
    hubs[0].json(&["takedown", &film, "--from", "studio", "--reason", "Court order 12"]);

    hubs[1].start();
    assert_eq!(await_withdrawn(buyer, &film)["taken_down"], true);
    studio.start();
    await_row(studio, &["takedowns"], json!({ "axoid": film, "reason": "Court order 12" }));
    await_row(studio, &["audit"], json!({ "action": "takedown", "axoid": film }));
    studio.run(&["publish", "--id", &film, "--set", "title=Again"]).failed(1, &["taken"]);
    assert_eq!(crate::harness::titles(&buyer.await_hits("*", 1)), ["Honest"]);
    assert_ne!(get(&hubs[1], &film).code, 0);
    studio.publish(&["--set", "title=Next"]);
    buyer.await_hits("*", 2);
}

#[test]
fn a_withdrawal_under_a_revoked_key_holds_until_its_owner_is_back_with_a_new_one() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.attach(&hub, "studio", "leaf", &[&hub], &[]);
    let mut buyer = sandbox.attach(&hub, "buyer", "consumer", &[&hub], &[]);
    let film = studio.publish(&[&sandbox.write("film", "frames")]);
    buyer.fetch(&[&film]);
    studio.stop();
    let mut thief = sandbox.home("thief");
    for file in ["key.pem", "certificate.pem", "authority.pem", "config.toml"] {
        sandbox.write(&format!("thief/{file}"), fs::read(studio.home.join(file)).unwrap());
    }
    thief.start_with(&["-c", crate::harness::ON_SQLITE]);
    thief.publish(&["--id", &film, "--set", "title=Forged"]);
    thief.json(&["unpublish", &film]);
    await_withdrawn(&buyer, &film);
    thief.kill();

    hub.json(&["revoke", "studio"]);
    wait("the buyer has heard", || buyer.status()["revocations"]["certificates"] == 1);
    buyer.stop();
    buyer.start_with(&["-c", "feeds.poll=1s"]);
    await_withdrawn(&buyer, &film);
    studio.json(&["join", &hub.invite("studio", "leaf")]);
    studio.start();
    await_row(&buyer, &["transfers"], json!({ "axoid": film, "state": "seeding" }));
}

#[test]
fn a_get_that_waits_for_a_licence_ends_when_the_object_is_withdrawn_or_taken_down() {
    let mut market = Market::new(&[]);
    let [withdrawn, pirated] = ["Alba", "Brina"].map(|name| market.offer(name, &["--licensed"]));
    let Market { hubs, studio, buyer, .. } = &mut market;
    let [first, second] = [&withdrawn, &pirated].map(|axoid| {
        let asking = Process::start(&mut buyer.command(&["get", axoid, "--request"]));
        await_row(studio, &["requests"], json!({ "axoid": axoid, "state": "pending" }));
        asking
    });

    studio.json(&["unpublish", &withdrawn]);
    let ended = first.ended();
    assert!(ended.code == 1 && ended.err.contains("has withdrawn it"), "{ended:?}");
    studio.stop();
    hubs[0].json(&["takedown", &pirated, "--from", "studio"]);
    let ended = second.ended();
    assert!(ended.code == 1 && ended.err.contains("has taken it down"), "{ended:?}");
    studio.start();
    await_row(studio, &["requests"], json!({ "axoid": pirated, "state": "declined" }));
}
