//! Objects that every member can find, and only licensees can download.

use super::*;

const GRANTS: [&str; 5] = [
    "--licensed",
    "--grant",
    "play,price=1500,currency=EUR,territory=IT",
    "--grant",
    "broadcast,price=9000,currency=EUR,until=2099-12-31",
];

#[test]
fn a_request_and_its_answer_cross_two_hubs_although_the_two_are_never_online_together() {
    let mut market = Market::new(&[]);
    let film = market.offer("Master", &GRANTS);
    let Market { hubs, studio, buyer, .. } = &mut market;
    assert_eq!(buyer.await_hits("master", 1)["hits"][0]["licensed"], true);
    get(buyer, &film).failed(1, &["needs a licence", "axep request"]);
    buyer.run(&["request", &film, "--grant", "3"]).failed(2, &["no grant 3"]);
    buyer.run(&["request", &film, "--note", &"x".repeat(2001)]).failed(2, &["2000"]);

    studio.kill();
    let request = ["request", &film, "--grant", "2", "--note", "For May"];
    let id = id_of(buyer.json(&request));
    assert_eq!(id_of(buyer.json(&request)), id);
    wait("a hub holds the request", || buyer.status()["unsent_messages"] == 0);
    buyer.stop();
    hubs[1].kill();
    hubs[1].start();

    studio.start();
    let heard = await_row(studio, &["requests"], json!({ "id": id, "state": "pending" }));
    assert_eq!((&heard["note"], &heard["grant"]["price"]), (&json!("For May"), &json!("9000")));
    wait("its status says so", || studio.status()["unanswered_requests"] == 1);
    assert_eq!(studio.json(&["approve", &id[..6]])["state"], "approved");
    studio.run(&["decline", &id]).failed(1, &["approved"]);
    wait("a hub holds the licence", || studio.status()["unsent_messages"] == 0);
    studio.stop();

    buyer.start();
    await_row(buyer, &["requests"], json!({ "id": id, "state": "approved" }));
    assert_eq!(buyer.json(&["licence", "list"])[0]["until"], "2100-01-01T00:00:00Z");
    studio.start();
    assert_eq!(buyer.fetch(&[&film]), b"Master");
    let shown = buyer.json(&["show", &film]);
    assert_eq!((&shown["version"], &shown["needs_licence"]), (&json!(1), &json!(false)));
    assert_eq!(hubs[0].json(&["show", &film])["needs_licence"], true);
}

#[test]
fn get_with_request_waits_for_the_answer_and_a_licence_covers_later_versions_unless_it_says_not() {
    let market = Market::new(&[]);
    let Market { studio, buyer, sandbox, .. } = &market;
    let film = market.offer("Master", &["--licensed"]);
    let ask = || Process::start(&mut buyer.command(&["get", &film, "--request", "--json"]));
    let pending = || id_of(await_row(studio, &["requests"], json!({ "state": "pending" })));

    let asking = ask();
    studio.json(&["decline", &pending(), "--reason", "Sold out"]);
    let declined = asking.ended();
    assert!(declined.code == 1 && declined.out.contains("Sold out"), "{declined:?}");
    let asking = ask();
    studio.json(&["approve", &pending(), "--this-version"]);
    assert_eq!(fs::read(asking.ended().json()["path"].as_str().unwrap()).unwrap(), b"Master");

    let festival = market.member("festival", &[]);
    market.license(&film, &festival, &[]);
    studio.publish(&[&sandbox.write("Master", "Recut"), "--id", &film]);
    assert_eq!(festival.fetch(&[&film]), b"Recut");
    get(buyer, &film).failed(1, &["needs a licence"]);
}

#[test]
fn a_distributor_serves_licensees_for_an_absent_publisher_and_they_do_not_learn_of_each_other() {
    let mut market = Market::new(&[]);
    let depot = market.member("depot", &[]);
    let rival = market.member("rival", &[]);
    let film = market.offer("Master", &["--licensed", "--distributor", "depot"]);
    assert_eq!(depot.fetch(&[&film]), b"Master");
    market.license(&film, &market.buyer, &[]);
    market.license(&film, &rival, &[]);
    market.studio.kill();

    for licensee in [&market.buyer, &rival] {
        assert_eq!(licensee.fetch(&[&film]), b"Master");
    }
    for node in [&rival, &market.hubs[0], &market.hubs[1]] {
        let shown = [node.json(&["show", &film]), node.json(&["transfers"])];
        assert!(!json!(shown).to_string().contains("buyer"), "{shown:?}");
    }
    get(&market.hubs[1], &film).failed(1, &["needs a licence"]);
}

#[test]
fn licensees_that_share_the_load_serve_each_other() {
    let mut market = Market::new(&[]);
    let festival = market.member("festival", &[]);
    let film = market.offer("Master", &["--licensed", "--share"]);
    market.license(&film, &market.buyer, &[]);
    market.license(&film, &festival, &[]);
    market.buyer.fetch(&[&film]);
    market.studio.kill();
    assert_eq!(festival.fetch(&[&film]), b"Master");
}

#[test]
fn a_revocation_ends_a_running_download_and_outlives_a_rollback_of_the_publisher() {
    let mut market = Market::new(&[]);
    let slow = market.member("slow", &["limits.download=100KiB"]);
    let file = market.sandbox.write("master", random_bytes(1, 16 << 20));
    let film = market.publish(&[&file, "--licensed"]);
    market.license(&film, &slow, &[]);
    let backup = market.sandbox.path("backup");
    market.studio.json(&["backup", &backup]);

    let getting = start_slow_get(&slow, &film);
    assert_eq!(market.studio.json(&["licence", "revoke", &film, "slow"])[0]["revoked"], true);
    let ended = getting.ended();
    assert!(ended.code == 1 && ended.err.contains("licence"), "{ended:?}");
    let audit = ["audit", "--who", "slow", "--action", "fetched"];
    let partial = await_row(&market.studio, &audit, json!({ "complete": false }));
    assert!((1..16 << 20).contains(&partial["bytes"].as_u64().unwrap()), "{partial}");

    market.studio.stop();
    let mut restored = market.sandbox.home("restored");
    restored.json(&["restore", &backup, "-c", crate::harness::ON_SQLITE]);
    restored.start();
    await_row(&restored, &["licence", "list"], json!({ "member": "slow", "revoked": true }));
    restored.json(&["licence", "add", &film, "slow"]);
    await_row(&slow, &["licence", "list"], json!({ "revoked": false }));
    drop(start_slow_get(&slow, &film));
}

#[test]
fn a_sheet_a_sidecar_and_the_nodes_default_make_objects_licensed_and_odd_grants_are_remarked_on() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["publish.licensed=true", "public.listen=127.0.0.1:0"]);
    let film = sandbox.write("film.mov", "frames");
    let sheet =
        "identifier,title,file,licensed\n1,A,film.mov,yes\n2,B,film.mov,no\n3,C,film.mov,\n";
    hub.json(&["import", &sandbox.write("list.csv", sheet)]);
    hub.publish(&[&film, "--meta", &sandbox.write("d.toml", "title = 'D'\nlicenced = false")]);
    hub.publish(&[&film, "--set", "title=E", "--open"]);
    let found = hub.json(&["search", "*", "--sort", "title"]);
    let licensed = each(&found["hits"], "licensed");
    assert_eq!(licensed, json!([true, false, true, false, false]));
    let export = sandbox.path("all.csv");
    hub.json(&["export", "--out", &export]);
    assert_eq!(hub.json(&["import", &export])["unchanged"], 5);
    let sidecar = sandbox.write("f.toml", "licensed = true");
    hub.run(&["publish", &film, "--open", "--meta", &sidecar]).failed(2, &["open"]);

    let odd = "play,price=5,currency=EURO,territory=Itlay,from=2030-01-01,until=2029-01-01";
    hub.run(&["publish", &film, "--grant", odd]).failed(2, &["ends before it starts"]);
    let sheet = sandbox.write("odd.csv", format!("identifier,title,grants\n9,F,\"{odd}\"\n"));
    let warnings = hub.json(&["import", &sheet])["warnings"].to_string();
    for words in ["ends before it starts", "the nearest is IT", "the nearest is EUR"] {
        assert!(warnings.contains(words), "{warnings}");
    }
}
