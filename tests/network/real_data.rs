//! The Tate catalogue, a library's own sheet and a real book.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::catalogues::{import, imported};
use crate::data::{TATE_ROWS, data, tate, tate_queries};
use crate::harness::Sandbox;
use crate::main_job::main_job;

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn the_main_job_runs_end_to_end_on_the_tate_catalogue_and_alice() {
    main_job(&tate(), TATE_ROWS, &data("torrents/content/alice.txt"));
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn all_tate_queries_are_exact_from_a_leaf_two_hubs_away() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["a", "b", "c"], &[]);
    let gallery = sandbox.attach(&hubs[0], "gallery", "leaf", &[&hubs[0]], &[]);
    let buyer = sandbox.attach(&hubs[0], "buyer", "leaf", &[&hubs[2]], &[]);
    assert_eq!(gallery.json(&["import", &sandbox.write("tate.csv", tate())])["added"], TATE_ROWS);
    buyer.await_hits("*", TATE_ROWS as usize);
    hubs[2].await_mesh(2);
    assert_eq!(hubs[2].hubs(), ["b"]);

    for expected in tate_queries() {
        let found = buyer.json(&["search", expected["query"].as_str().unwrap(), "--all"]);
        let hits = found["hits"].as_array().unwrap().iter();
        let mut identifiers: Vec<_> =
            hits.map(|hit| hit["metadata"]["identifier"][0].as_str().unwrap()).collect();
        identifiers.sort_unstable();
        let digest = data_encoding::HEXLOWER.encode(&Sha256::digest(identifiers.join("\n")));
        assert_eq!(
            (Value::from(identifiers.len()), Value::from(digest)),
            (expected["hits"].clone(), expected["sha256"].clone()),
            "{expected}"
        );
    }
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn the_tate_catalogue_comes_back_unchanged_from_each_export() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let table = sandbox.write("tate.csv.gz", data("tate.csv.gz"));
    assert_eq!(imported(&hub, &[&table]), [TATE_ROWS, 0, 0, 0, 0]);
    for export in [sandbox.path("out.csv"), sandbox.path("out.jsonl")] {
        assert_eq!(hub.json(&["export", "--out", &export])["exported"], TATE_ROWS);
        assert_eq!(imported(&hub, &[&export, "--prune"]), [0, 0, TATE_ROWS, 0, 0]);
    }
    let exported = std::fs::read_to_string(sandbox.path("out.jsonl")).unwrap();
    assert_eq!(exported.lines().filter(|record| record.contains('|')).count(), 5);
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn a_librarys_own_sheet_goes_in_with_its_columns_and_its_separator() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let sheet = sandbox.write("sheet.csv", data("exports/collectionbuilder-compound.csv"));
    sandbox.write("demo_001.jpg", "a postcard");
    let flags = ["--map", "objectid=identifier", "--split", ";"];
    let args = [&[&*sheet][..], &flags].concat();
    let (code, counts, remarks) = import(&hub, &args);
    assert_eq!((code, counts), (3, [7, 0, 0, 0, 22]));
    assert!(remarks.contains("demo_002.pdf") && remarks.contains("is a URL"), "{remarks}");
    assert_eq!(imported(&hub, &[&args[..], &["--metadata-only"]].concat()), [22, 0, 7, 0, 0]);

    let hit = hub.await_hits("identifier=pg_9_12_01bl subject=campuses", 1)["hits"][0].clone();
    assert_eq!(hit["metadata"]["type"], json!(["Image", "StillImage"]));
    assert_eq!(hit["metadata"]["location"], json!(["Moscow, Idaho"]));
    assert_eq!((&hit["size"], &hit["metadata"]["media"]), (&json!(10), &json!(["image"])));
    hub.await_hits("parentid=demo_020", 9);
    let export = sandbox.write("export.csv", hub.run(&["export"]).out);
    assert_eq!(imported(&hub, &[&export]), [0, 0, 29, 0, 0]);
}
