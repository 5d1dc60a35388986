//! The Tate catalogue and a real book.

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::data::{TATE_ROWS, data, tate, tate_queries};
use crate::harness::Site;
use crate::main_job::main_job;

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn the_main_job_runs_end_to_end_on_the_tate_catalogue_and_alice() {
    main_job(&tate(), TATE_ROWS, &data("torrents/content/alice.txt"));
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn all_tate_queries_are_exact_from_a_leaf_two_hubs_away() {
    let site = Site::new();
    let hubs = site.chain(&["a", "b", "c"], &[]);
    let gallery = site.attach(&hubs[0], "gallery", "leaf", &[&hubs[0]], &[]);
    let buyer = site.attach(&hubs[0], "buyer", "leaf", &[&hubs[2]], &[]);
    assert_eq!(gallery.json(&["import", &site.write("tate.csv", tate())])["added"], TATE_ROWS);
    buyer.await_hits("*", TATE_ROWS as usize);
    hubs[2].await_web(2);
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
