//! Embargoes, and the ends of objects and of licences.

use super::*;

#[test]
fn before_its_date_an_object_is_found_requested_and_sent_but_not_downloaded() {
    let market = Market::new(&[]);
    let Market { studio, buyer, .. } = &market;
    let film = market.offer("Master", &["--licensed", "--not-before", "2099-03-01"]);
    assert_eq!(buyer.await_hits("master", 1)["hits"][0]["not_before"], "2099-03-01T00:00:00Z");
    assert!(buyer.run(&["search", "master"]).out.contains("[embargoed] Master"));
    let request = id_of(buyer.json(&["request", &film]));
    await_row(studio, &["requests"], json!({ "id": request }));
    studio.json(&["approve", &request]);
    await_row(buyer, &["requests"], json!({ "state": "approved" }));
    get(buyer, &film).failed(1, &["under embargo until 2099-03-01"]);

    let delivery = id_of(studio.json(&["send", &film, "--to", "buyer"]));
    await_delivery(buyer, &delivery, "offered");
    let path = buyer.json(&["accept", &delivery])["path"].clone();
    assert_eq!(fs::read(path.as_str().unwrap()).unwrap(), b"Master");

    let reversed = ["publish", "--id", &film, "--expires", "2098-01-01"];
    studio.run(&reversed).failed(2, &["before"]);
    studio.run(&["publish", "--id", &film, "--expires", "soon"]).failed(2, &["soon"]);
}

#[test]
fn a_distributor_opens_and_closes_an_object_on_time_while_its_publisher_is_away() {
    let mut market = Market::new(&[]);
    let depot = market.member("depot", &[]);
    let slow = market.member("slow", &["limits.download=50KiB"]);
    let bytes = random_bytes(1, 8 << 20);
    let file = market.sandbox.write("film", &bytes);
    let terms = ["--distributor", "depot", "--not-before", "6s", "--expires", "25s"];
    let film = market.publish(&[&[&*file], &terms[..]].concat());
    assert_eq!(depot.fetch(&[&film]), bytes);
    market.studio.kill();

    let opened = until("the embargo has ended", || {
        let output = get(&market.buyer, &film);
        assert!(output.code == 0 || output.err.contains("embargo"), "{output:?}");
        (output.code == 0).then(std::time::SystemTime::now)
    });
    let not_before = market.buyer.json(&["show", &film])["not_before"].clone();
    assert!(opened >= humantime::parse_rfc3339(not_before.as_str().unwrap()).unwrap());
    let ended = start_slow_get(&slow, &film).ended();
    assert!(ended.code == 1 && ended.err.contains("it expired at"), "{ended:?}");
    get(&market.hubs[0], &film).failed(1, &["it expired at"]);
}
