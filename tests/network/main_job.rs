//! The whole path: found, join, publish, search, fetch, hear of the next version.

use std::fs;

use serde_json::json;

use crate::harness::{Output, Sandbox, each, program, random_bytes, strings, until, wait};

/// A leaf imports `catalogue` and publishes `book`. A consumer on another hub finds five works by
/// Cézanne, fetches the book, and hears of its second version.
pub fn main_job(catalogue: &[u8], rows: u64, book: &[u8]) {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let studio = sandbox.attach(&north, "studio", "leaf", &[&north], &[]);
    let viewer = sandbox.attach(&north, "viewer", "consumer", &[&south], &["feeds.poll=200ms"]);

    let imported = studio.json(&["import", &sandbox.write("catalogue.csv", catalogue)]);
    assert_eq!((&imported["added"], &imported["refused"]), (&json!(rows), &json!(0)));
    let path = sandbox.write("alice.txt", book);
    let published = studio.json(&[
        "publish",
        &path,
        "--set",
        "title=Alice in Wonderland",
        "--set",
        "type=book",
    ]);
    let axoid = published["axoid"].as_str().unwrap();
    assert_eq!(published["feed"], format!("https://{}/feeds/studio/{axoid}", north.address()));
    assert_eq!(
        (&studio.status()["published"], &studio.status()["pending"]),
        (&json!(rows + 1), &json!(0))
    );
    let second = [book, b"\nThe end, again."].concat();
    fs::write(&path, &second).unwrap();

    let found = viewer.await_hits("creator:cezanne", 5);
    assert_eq!(each(&found["hits"], "publisher"), json!(vec!["studio"; 5]));
    let hit = viewer.await_hits("type=book AND title:wonderland", 1)["hits"][0].clone();
    assert_eq!((&hit["axoid"], &hit["size"]), (&json!(axoid), &json!(book.len())));
    assert_eq!(
        (&hit["info_hash"], strings(&hit["hubs"])),
        (&published["info_hash"], vec!["north"])
    );

    let got = viewer.json(&["get", axoid, "--out", &sandbox.path("out"), "--timeout", "100s"]);
    assert_eq!(fs::read(sandbox.path("out/alice.txt")).unwrap(), book);
    assert_eq!((&got["version"], &got["sources"]), (&json!(1), &json!({ "studio": book.len() })));
    viewer.json(&["follow", axoid]);
    assert_eq!(viewer.json(&["news"]), json!([]));

    assert_eq!(studio.json(&["publish", &path, "--id", axoid])["version"], 2);
    let news = until("the poller has news", || viewer.json(&["news", "--cached"]).get(0).cloned());
    assert_eq!(
        (&news["axoid"], &news["version"], &news["publisher"]),
        (&json!(axoid), &json!(2), &json!("studio"))
    );
    assert_eq!(viewer.fetch(&[axoid]), second);
    assert_eq!(viewer.fetch(&[axoid, "--version", "1"]), book);
    assert_eq!(studio.counter("queries_received") + viewer.counter("queries_received"), 0);
}

#[test]
fn the_main_job_runs_end_to_end_on_made_up_data() {
    let creator = |row| {
        if row % 60 == 7 { "Paul Cézanne".to_owned() } else { format!("Painter {}", row % 9) }
    };
    let rows = (0..300)
        .map(|row| format!("W{row},\"Study, no. {row}\",{},{}\n", creator(row), 1700 + row));
    let catalogue = format!("identifier,title,creator,date\n{}", rows.collect::<String>());
    main_job(catalogue.as_bytes(), 300, &random_bytes(1, 200_000));
}

#[test]
fn the_demo_does_every_step() {
    let output = Output::of(program().arg("demo"));
    assert_eq!((output.code, &*output.err), (0, ""), "{output:?}");
    for step in [
        "Skipped south",
        "from archive and",
        "version 2",
        "requested a licence",
        "signed receipt",
        "handshake failed",
        "Every step worked",
    ] {
        assert!(output.out.contains(step), "{step}: {output:?}");
    }
    assert!(
        output.out.lines().count() <= 24
            && output.out.lines().all(|line| line.chars().count() <= 100)
    );
}

#[cfg(unix)]
#[test]
fn a_demo_that_cannot_do_a_step_fails() {
    let output = Output::of(program().arg("demo").env("TMPDIR", Sandbox::new().path("missing")));
    assert!(output.code == 1 && !output.out.contains("Every step worked"), "{output:?}");
    assert!(output.err.contains("missing"), "{output:?}");
}

#[test]
fn a_download_uses_several_sources_and_outlives_its_publisher() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let slow = ["limits.upload=1MiB"];
    let mut studio = sandbox.join(&hub, "studio", "leaf", &slow);
    let mirror = sandbox.join(&hub, "mirror", "leaf", &slow);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let film = random_bytes(2, 3 << 20);
    let axoid = studio.publish(&[&sandbox.write("film.mkv", &film)]);
    assert_eq!(mirror.fetch(&[&axoid]), film);
    wait("the tracker lists both", || {
        strings(&viewer.await_hits("film", 1)["hits"][0]["sources"]) == ["studio", "mirror"]
    });

    let got = viewer.json(&["get", &axoid, "--timeout", "100s"]);
    assert_eq!(
        got["sources"].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["mirror", "studio"]
    );
    assert!(
        viewer.counter("payload_downloaded") >= film.len() as u64
            && mirror.counter("payload_uploaded") > 0
    );

    studio.kill();
    assert_eq!(hub.fetch(&[&axoid]), film);
}

#[test]
fn a_slow_download_dials_more_than_its_first_three_sources() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let axoid = hub.publish(&[&sandbox.write("film.mkv", random_bytes(3, 4 << 20))]);
    let mirrors = ["a", "b", "c", "d"].map(|name| sandbox.join(&hub, name, "leaf", &[]));
    mirrors.iter().for_each(|mirror| drop(mirror.fetch(&[&axoid])));
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let started = viewer.json(&["get", &axoid, "--detach", "--download-limit", "32KiB"]);
    let id = started["id"].as_str().unwrap();
    wait("all five are connected", || viewer.json(&["transfers", id])["peers"] == 5);
}

#[test]
fn a_follower_of_a_member_hears_of_new_objects_and_withdrawals_and_can_fetch_by_itself() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let old = studio.publish(&["--set", "title=Before"]);
    hub.json(&["follow", "studio", "--download"]);
    hub.run(&["follow", "stuido"]).failed(1, &["stuido", "axep who"]);

    let new = studio.publish(&[&sandbox.write("after.txt", "after")]);
    studio.json(&["unpublish", &old]);
    let news = hub.json(&["news"]);
    assert_eq!(
        (each(&news, "axoid"), each(&news, "withdrawn")),
        (json!([old, new]), json!([true, false]))
    );
    wait("it is in the inbox", || {
        each(&hub.json(&["list", "--source", "inbox"]), "axoid") == json!([new])
    });

    hub.json(&["unfollow", "studio"]);
    studio.publish(&["--set", "title=Unheard"]);
    assert_eq!(each(&hub.json(&["news"]), "guid"), each(&news, "guid"));
}

#[test]
fn an_object_is_fetched_for_its_follower_who_also_follows_its_publisher() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let axoid = studio.publish(&[&sandbox.write("film", "first")]);
    hub.json(&["follow", "studio"]);
    hub.json(&["follow", &axoid, "--download"]);
    studio.publish(&[&sandbox.write("film", "second"), "--id", &axoid]);
    assert_eq!(each(&hub.json(&["news"]), "version"), json!([2]));
    wait("it is in the inbox", || {
        each(&hub.json(&["list", "--source", "inbox"]), "version") == json!([2])
    });
}
