//! The hub mesh: routing, silence and healing.

use serde_json::json;

use crate::harness::{Sandbox, each, strings, titles, until, wait};

/// Leaves each hub's own records on that hub alone.
const NO_REPLICAS: &str = "links.replicas=0";

#[test]
fn a_query_crosses_only_the_links_that_lead_to_a_possible_match() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["a", "b", "c", "d"], &[NO_REPLICAS]);
    let axoid = hubs[2].publish(&["--set", "title=Lighthouse"]);
    hubs[3].publish(&["--set", "title=Orchard"]);
    hubs[0].await_hits("lighthouse OR orchard", 2);
    hubs[0].await_mesh(3);

    let received = || hubs.iter().map(|hub| hub.counter("queries_received")).collect::<Vec<_>>();
    let before = received();
    let found = hubs[0].json(&["search", "lighthouse"]);
    assert_eq!(
        (strings(&found["answered_hubs"]), strings(&found["skipped_hubs"])),
        (vec!["c"], vec!["a", "b", "d"])
    );
    assert_eq!(received(), [before[0], before[1] + 1, before[2] + 1, before[3]]);

    hubs[2].json(&["unpublish", &axoid]);
    wait("the word has left the summary", || {
        hubs[0].await_hits("lighthouse", 0)["answered_hubs"] == json!([])
    });
}

#[cfg(unix)]
#[test]
fn a_silent_hub_is_named_unless_another_holds_its_leaves() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let east = sandbox.join(&north, "east", "hub", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let twice = sandbox.attach(&north, "twice", "leaf", &[&north, &east], &[]);
    let once = sandbox.attach(&north, "once", "leaf", &[&south], &[]);
    twice.publish(&["--set", "title=Tide one"]);
    once.publish(&["--set", "title=Tide two"]);
    wait("both hubs answer with it", || {
        north.await_hits("one", 1)["hits"][0]["hubs"] == json!(["east", "north"])
    });
    north.await_hits("tide", 2);

    east.signal("STOP");
    let covered = north.json(&["search", "tide"]);
    assert_eq!(
        (covered["hits"].as_array().unwrap().len(), &covered["complete"]),
        (2, &json!(true))
    );
    assert!(!strings(&covered["answered_hubs"]).contains(&"east"));
    assert_eq!(twice.await_hits("tide", 2)["complete"], true);

    once.signal("STOP");
    south.signal("STOP");
    let output = north.run(&["search", "tide", "--timeout", "1500ms", "--json"]);
    let partial = output.json();
    assert_eq!(
        (output.code, &partial["complete"], strings(&partial["silent_hubs"])),
        (3, &json!(false), vec!["south"])
    );
    assert!(
        partial["hits"].as_array().unwrap().len() == 1
            && output.err.contains("south did not answer")
    );

    south.signal("CONT");
    north.await_hits("tide", 2);
}

#[cfg(unix)]
#[test]
fn a_query_goes_around_a_relay_that_has_gone_quiet() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["a", "b", "c"], &[NO_REPLICAS]);
    let _detour = sandbox.attach(&hubs[0], "d", "hub", &[&hubs[0], &hubs[2]], &[]);
    hubs[2].publish(&["--set", "title=Lighthouse"]);
    hubs[0].await_mesh(3);
    let before = hubs[1].counter("queries_received");
    hubs[0].await_hits("lighthouse", 1);
    assert!(hubs[1].counter("queries_received") > before, "the way does not lead through b");

    hubs[1].signal("STOP");
    let found = hubs[0].json(&["search", "lighthouse", "--timeout", "8s"]);
    assert_eq!((found["hits"].as_array().unwrap().len(), &found["complete"]), (1, &json!(true)));
}

#[test]
fn the_mesh_heals_around_a_hub_that_has_left_and_counts_it_as_silent_for_what_it_alone_holds() {
    let sandbox = Sandbox::new();
    let mut hubs = sandbox.chain(&["a", "b", "c"], &[NO_REPLICAS]);
    hubs[1].publish(&["--set", "title=Middle"]);
    hubs[2].publish(&["--set", "title=Far"]);
    hubs[0].await_hits("middle OR far", 2);
    hubs[1].stop();

    wait("the ends have found each other", || hubs[0].hubs() == ["c"]);
    let partial = until("the search names b", || {
        Some(hubs[0].run(&["search", "middle", "--json"])).filter(|output| output.code == 3)
    });
    assert_eq!(strings(&partial.json()["silent_hubs"]), ["b"]);
    if cfg!(unix) {
        // It shut down cleanly, so its last summary still shows that it has no match.
        hubs[0].await_hits("far", 1);
    }
    hubs[1].start();
    hubs[0].await_hits("middle OR far", 2);
}

#[test]
fn a_summary_grows_with_the_catalogue_and_goes_on_pruning() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["a", "b"], &[]);
    let rows = (0..1500).map(|n| format!("{n},word{n}x\n")).collect::<String>();
    hubs[1].json(&["import", &sandbox.write("rows.csv", format!("identifier,title\n{rows}"))]);
    hubs[0].await_hits("word1499x", 1);
    hubs[0].await_mesh(1);
    let asked = |n: &u32| {
        hubs[0].json(&["search", &format!("title:absent{n}")])["answered_hubs"] != json!([])
    };
    assert!((0..60).filter(asked).count() <= 4);
}

#[test]
fn what_a_hub_has_published_stays_findable_without_it_if_a_member_seeds_it_and_it_is_not_withdrawn()
{
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let mut factory = sandbox.join(&north, "factory", "hub", &[NO_REPLICAS]);
    let mirror = sandbox.attach(&north, "mirror", "consumer", &[&north], &[]);
    let [kept, withdrawn, _] =
        ["kept", "withdrawn", "unheld"].map(|name| factory.publish(&[&sandbox.write(name, name)]));
    mirror.await_hits("*", 3);
    for axoid in [&kept, &withdrawn] {
        mirror.fetch(&[axoid]);
    }
    let copies = || each(&north.json(&["swarms"]), "name");
    wait("north has copies", || copies() == json!(["kept", "withdrawn"]));
    factory.json(&["unpublish", &withdrawn]);
    assert_eq!(factory.json(&["search", "withdrawn"])["hits"], json!([]));
    wait("north has heard", || copies() == json!(["kept"]));

    factory.stop();
    wait("it is found without its publisher", || {
        titles(&north.run(&["search", "*", "--json"]).json()) == ["kept"]
    });
    assert_eq!(north.fetch(&[&kept]), b"kept");
}
