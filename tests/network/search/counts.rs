//! Totals and facets, and hubs that have been away for long.

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, strings, wait};

/// Row N has the subject `all`, the creator N modulo 300 and a date in one of three decades.
fn import(sandbox: &Sandbox, node: &Node, rows: usize, flags: &[&str]) {
    let row =
        |n| format!("{flags:?}{n},Film,Maker {},all,19{}5\n", n % 300, 7 + n % 3).replace('"', "");
    let rows = String::from_iter((0..rows).map(row)).replace(", ", " ");
    let sheet = sandbox.write("rows.csv", format!("identifier,title,creator,subject,date\n{rows}"));
    node.json(&[&["import", &sheet], flags].concat());
}

fn counted(results: &Value, field: &str) -> Vec<(String, u64)> {
    let values = results["facets"][field].as_array().unwrap().iter();
    values
        .map(|it| (it["value"].as_str().unwrap().to_owned(), it["count"].as_u64().unwrap()))
        .collect()
}

fn pairs(pairs: &[(&str, u64)]) -> Vec<(String, u64)> {
    pairs.iter().map(|(value, count)| (value.to_string(), *count)).collect()
}

#[test]
fn every_hit_counts_once_although_two_hubs_hold_it_and_none_that_the_asker_may_not_see() {
    let sandbox = Sandbox::new();
    let mut hubs = sandbox.chain(&["north", "middle", "south"], &[]);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0], &hubs[2]], &[]);
    let archive = sandbox.attach(&hubs[0], "archive", "leaf", &[&hubs[1]], &[]);
    let buyer = sandbox.attach(&hubs[0], "buyer", "consumer", &[&hubs[0]], &[]);
    import(&sandbox, &studio, 901, &[]);
    import(&sandbox, &archive, 302, &[]);
    import(&sandbox, &hubs[2], 3, &[]);
    import(&sandbox, &studio, 6, &["--to", "archive"]);
    let search = |node: &Node, words: &[&str]| {
        let facets = ["--facet", "creator", "--facet", "DC.Date", "--facet", "member"];
        node.json(&[&["search", "--limit", "5", "--facet-limit", "3"], &facets[..], words].concat())
    };
    wait("all is indexed", || {
        search(&archive, &["*"])["total"] == 1212 && search(&buyer, &["*"])["total"] == 1206
    });

    let check = |words: &[&str]| {
        let found = search(&buyer, words);
        assert_eq!(
            (&found["total"], &found["exact_counts"]),
            (&json!(1206), &json!(true)),
            "{words:?}"
        );
        assert_eq!(
            counted(&found, "creator"),
            pairs(&[("Maker 0", 7), ("Maker 1", 6), ("Maker 2", 5)])
        );
        assert_eq!(
            counted(&found, "date"),
            pairs(&[("1970–1979", 403), ("1980–1989", 402), ("1990–1999", 401)])
        );
        assert_eq!(
            counted(&found, "member"),
            pairs(&[("studio", 901), ("archive", 302), ("south", 3)])
        );
    };
    check(&["subject=all"]);
    check(&["--text", "flim"]);
    let table = buyer.run(&["search", "film", "--limit", "2", "--facet", "member"]);
    assert!(table.err.contains("2 of 1206 hits") && table.out.contains("901"), "{table:?}");
    buyer.run(&["search", "*", "--facet", "axoid"]).failed(2, &["count another field"]);

    // The network and a collection may have the same objects, so only short lists are counted exactly.
    let both = |query| search(&studio, &[query, "--source", "network,published"]);
    assert_eq!(
        [&both("date=1975")["total"], &both("date=1975")["exact_counts"]],
        [&json!(405), &json!(true)]
    );
    assert_eq!([&both("*")["total"], &both("*")["exact_counts"]], [&json!(1212), &json!(false)]);

    wait("another hub has all that south has", || {
        let found = buyer.json(&["search", "member=south OR identifier=[]900"]);
        found["hits"].as_array().unwrap().iter().all(|hit| strings(&hit["hubs"]).len() > 1)
    });
    hubs[2].stop();
    wait("the others stand in for it", || buyer.run(&["search", "*"]).code == 0);
    check(&["subject=all"]);
}

#[test]
fn a_hub_that_has_been_away_for_longer_than_a_lease_is_named_until_it_returns_or_is_revoked() {
    let sandbox = Sandbox::new();
    let mut hubs = sandbox.chain(&["north", "south"], &["lease=4s"]);
    hubs[1].publish(&["--set", "title=Mist"]);
    hubs[0].await_hits("mist", 1);
    let search = |hub: &Node| hub.run(&["search", "mist", "--json"]).json();
    let is_named = |hub: &Node| {
        let found = search(hub);
        found["absent_hubs"] == json!(["south"]) && found["total"] == 0
    };
    hubs[1].stop();
    wait("it is missed", || is_named(&hubs[0]));
    hubs[0].stop();
    hubs[0].start();
    wait("it is missed after a restart", || is_named(&hubs[0]));
    let found = search(&hubs[0]);
    assert_eq!([&found["complete"], &found["exact_counts"]], [false, false]);
    assert!(strings(&found["silent_hubs"]).contains(&"south"));
    let table = hubs[0].run(&["search", "mist"]);
    assert!(table.code == 3 && table.err.contains("south has been away"), "{table:?}");

    hubs[1].start();
    hubs[0].await_hits("mist", 1);
    hubs[1].stop();
    wait("it is missed again", || is_named(&hubs[0]));
    hubs[0].json(&["revoke", "south"]);
    hubs[0].await_hits("mist", 0);
}
