//! One `get`, `follow`, licence or delivery covers the parts of a collection.

use super::*;

fn episode(sandbox: &Sandbox, studio: &Node, collection: &str, title: &str, name: &str) -> String {
    let path = sandbox.write(&format!("masters/{title}/{name}"), title);
    studio.publish(&[&path, "--set", &format!("title={title}"), "--part-of", collection])
}

fn titles_of(parts: &Value) -> Vec<&str> {
    parts.as_array().unwrap().iter().map(|part| text(&part["metadata"]["title"][0])).collect()
}

fn read(sandbox: &Sandbox, name: &str) -> Option<String> {
    fs::read_to_string(sandbox.path(name)).ok()
}

#[test]
fn one_licence_and_one_get_cover_a_series_and_its_later_episodes_are_followed() {
    let sandbox = Sandbox::new();
    let (_hubs, studio, mut viewer) = far_apart(&sandbox);
    let series = studio.publish(&["--set", "title=Tides", "--licensed"]);
    let season = studio.publish(&["--set", "title=Season 1/2", "--licensed"]);
    let first = episode(&sandbox, &studio, &season, "Spring", "e1.bin");
    episode(&sandbox, &studio, &season, "Neap", "e2.bin");
    // The episodes join the series with their season.
    studio.publish(&["--id", &season, "--part-of", &series]);
    studio.run(&["publish", "--id", &series, "--part-of", &first]).failed(2, &["a part of itself"]);
    viewer.await_hits(&format!("in_collection={series}"), 3);
    assert_eq!(titles_of(&viewer.json(&["parts", &series])), ["Season 1/2", "Spring", "Neap"]);

    let out = sandbox.path("out");
    let refused = viewer.run(&["get", &series, "--out", &out]);
    assert!(
        refused.code == 1 && refused.err.contains(&format!("`axep request {series}`")),
        "{refused:?}"
    );
    studio
        .run(&["licence", "add", &series, "viewer", "--this-version"])
        .failed(2, &["none of its parts"]);
    studio.json(&["licence", "add", &series, "viewer"]);
    wait("the licence has arrived", || viewer.json(&["licence", "list"]) != json!([]));
    let got = viewer.json(&["get", &series, "--out", &out]);
    assert_eq!(each(&got["transfers"], "name"), json!(["e1.bin", "e2.bin"]));
    assert_eq!(read(&sandbox, "out/Tides/Season 1_2/e2.bin").unwrap(), "Neap");

    assert_eq!(viewer.json(&["follow", &series, "--download", "--out", &out])["out"], out);
    viewer.stop();
    episode(&sandbox, &studio, &season, "Ebb", "e3.bin");
    studio.publish(&[&sandbox.write("recut/e1.bin", "Spring, recut"), "--id", &first]);
    viewer.start();
    wait("the new episode is there", || {
        read(&sandbox, "out/Tides/Season 1_2/e3.bin").is_some_and(|it| it == "Ebb")
    });
    wait("the old one is replaced", || {
        read(&sandbox, "out/Tides/Season 1_2/e1.bin").is_some_and(|it| it == "Spring, recut")
    });

    studio.json(&["licence", "revoke", &series, "viewer"]);
    wait("the revocation has arrived", || viewer.json(&["show", &first])["needs_licence"] == true);
}

#[test]
fn a_stranger_cannot_add_parts_and_namesakes_do_not_overwrite_each_other() {
    let sandbox = Sandbox::new();
    let (hubs, studio, viewer) = far_apart(&sandbox);
    let album = studio.publish(&["--set", "title=Album"]);
    let one = episode(&sandbox, &studio, &album, "One", "master.bin");
    let two = episode(&sandbox, &studio, &album, "Two", "master.bin");
    hubs[1].publish(&[&sandbox.write("spam.bin", "spam"), "--set", &format!("part_of={album}")]);
    viewer.await_hits(&format!("part_of={album}"), 3);
    assert_eq!(each(&viewer.json(&["parts", &album]), "axoid"), json!([one, two]));

    let got =
        viewer.json(&["get", "--query", "filename=master.bin", "--out", &sandbox.path("out")]);
    let paths = got["transfers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| fs::read_to_string(text(&it["path"])).unwrap());
    assert_eq!(
        std::collections::BTreeSet::from_iter(paths),
        ["One", "Two"].map(str::to_owned).into()
    );
    let partly = viewer.run(&["get", &one, "ffffffff", "--no-follow"]);
    assert!(partly.code == 3 && partly.err.contains("no object ffffffff"), "{partly:?}");

    let ingest = sandbox.path("ingest");
    fs::create_dir(&ingest).unwrap();
    let rule = format!(
        "action = 'download'\nperiod = '1h'\nselection = 'title=One'\nfolder = '{ingest}'\n"
    );
    hubs[1].json(&["rule", "add", &sandbox.write("fetch.toml", rule)]);
    wait("the rule has copied it", || {
        read(&sandbox, "ingest/master.bin").is_some_and(|it| it == "One")
    });
}

#[test]
fn a_restricted_season_is_delivered_as_one_with_a_receipt_for_each_part() {
    let sandbox = Sandbox::new();
    let (_hubs, studio, viewer) = far_apart(&sandbox);
    let season = studio.publish(&["--set", "title=Season", "--to", "north"]);
    let first = episode(&sandbox, &studio, &season, "Spring", "e1.bin");
    episode(&sandbox, &studio, &season, "Neap", "e2.bin");
    assert_eq!(studio.json(&["show", &first])["to"], json!(["north"]));

    let sent = studio.json(&["send", &season, "--to", "viewer"]);
    let id = text(&sent["id"]);
    wait("both offers have arrived", || {
        viewer.json(&["deliveries"]).as_array().unwrap().len() == 2
    });
    viewer.json(&["accept", id, "--out", &sandbox.path("out")]);
    assert!(Path::new(&sandbox.path("out/Season/e1.bin")).is_file());
    assert_eq!(read(&sandbox, "out/Season/e2.bin").unwrap(), "Neap");
    wait("both receipts are back", || {
        each(&studio.json(&["deliveries"]), "state") == json!(["received", "received"])
    });
    studio.run(&["receipt", id]).failed(2, &["its own receipt"]);
    assert_eq!(studio.json(&["receipt", &format!("{id}.002")])["name"], "e2.bin");
}
