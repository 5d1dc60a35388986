//! The forms of a search: syntax, sources, order, paging and output.

mod counts;
mod plain;

use serde_json::json;

use crate::harness::{Node, Sandbox, each, strings, titles};

const CATALOGUE: &str = "identifier,title,creator,date,media,shelf mark\n\
    1,River Thames,Turner,1805,image,A1\n\
    2,Boats on the river at dusk,Monet,1871,image,A2\n\
    3,東京物語,Ozu,1953,video,\n\
    4,\"=SUM(1) <b>&\u{1b}[2J\",Mallory,,text,\n";

fn hub_with_catalogue(sandbox: &Sandbox) -> (Node, Node) {
    let hub = sandbox.found("hub", &[]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.json(&["import", &sandbox.write("catalogue.csv", CATALOGUE)]);
    (hub, studio)
}

#[test]
fn text_and_xml_ask_the_same_and_convert_into_each_other() {
    let sandbox = Sandbox::new();
    let (hub, _studio) = hub_with_catalogue(&sandbox);
    hub.publish(&[
        "--set",
        "title=Offer",
        "--grant",
        "play,price=9,territory=IT",
        "--grant",
        "print,price=2",
    ]);
    for (query, expected) in [
        ("river", vec!["River Thames", "Boats on the river at dusk"]),
        (
            "media=image AND NOT (date:1800..1810 OR creator=ozu)",
            vec!["Boats on the river at dusk"],
        ),
        ("title:京物", vec!["東京物語"]),
        ("\"shelf mark\"=a1", vec!["River Thames"]),
        ("grant(action=play AND territory=IT)", vec!["Offer"]),
        ("grant(action=play AND price<=5)", vec![]),
    ] {
        assert_eq!(titles(&hub.json(&["search", query])), expected, "{query}");
        let xml = sandbox.write("query.xml", hub.run(&["search", "--convert", query]).out);
        assert_eq!(titles(&hub.json(&["search", "--xml", &xml])), expected, "{query}");
        let text = hub.run(&["search", "--convert", "--xml", &xml]).out;
        assert_eq!(titles(&hub.json(&["search", &text])), expected, "{text}");
    }
    assert_eq!(
        strings(&hub.json(&["search", "titel:river"])["hints"]),
        ["no record has a field \"titel\": did you mean title?"]
    );
    assert!(strings(&hub.json(&["search", "shelfmark=a1"])["hints"])[0].ends_with("shelf mark?"));
    assert_eq!(hub.json(&["search", "\"shelf mark\"=zz"])["hints"], json!([]));
}

#[test]
fn sorting_by_a_field_that_no_hit_has_gets_a_hint() {
    let sandbox = Sandbox::new();
    let (hub, _studio) = hub_with_catalogue(&sandbox);
    let hints = |sort| hub.json(&["search", "*", "--sort", sort])["hints"].clone();
    assert_eq!(
        hints("titel"),
        json!(["no hit has a field \"titel\" to sort by: did you mean title?"])
    );
    for sort in ["shelf mark", "-shelf mark", "rights", "price"] {
        assert_eq!(hints(sort), json!([]), "{sort}");
    }
}

#[test]
fn a_bad_or_costly_query_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let node = sandbox.home("none");
    let xml = |text: &str| node.run(&["search", "--xml", &sandbox.write("query.xml", text)]);
    xml("<!DOCTYPE query SYSTEM 'query.dtd'><query/>").failed(2, &["query.xml", "DTD"]);
    let test = "<test><field>title</field><operator>LIKE</operator><value>x</value></test>";
    xml(&format!(
        "<query><AXinfoQuery><querycondition>{test}</querycondition></AXinfoQuery></query>"
    ))
    .failed(2, &["LIKE", "STARTWITH", "MATCH"]);
    for (query, limit) in [
        (format!("{}a{}", "(".repeat(200), ")".repeat(200)), "depth limit"),
        ("title~ab ".repeat(17), "16"),
    ] {
        let output = node.run(&["search", &query]);
        assert!(
            output.code == 2 && output.err.lines().next().unwrap().contains(limit),
            "{output:?}"
        );
    }
}

#[test]
fn every_form_of_output_keeps_members_text_as_text() {
    let sandbox = Sandbox::new();
    let (hub, _studio) = hub_with_catalogue(&sandbox);
    let print = |format| hub.run(&["search", "creator=mallory", "--format", format]).out;
    for format in ["table", "csv", "json", "xml"] {
        assert!(print(format).contains("SUM(1)") && !print(format).contains('\u{1b}'), "{format}");
    }
    assert!(print("csv").contains(",'=SUM(1)"));
    assert!(
        print("xml").contains("<peers><peerID>studio</peerID></peers>")
            && print("xml").contains("&lt;b&gt;&amp;")
    );
    assert_eq!(titles(&hub.json(&["search", "creator=mallory"])), ["=SUM(1) <b>&\u{1b}[2J"]);
}

#[test]
fn each_source_has_its_own_objects_and_all_lists_each_once() {
    let sandbox = Sandbox::new();
    let (hub, studio) = hub_with_catalogue(&sandbox);
    let loaded = studio.publish(&[&sandbox.write("loaded", "a")]);
    let fetched = studio.publish(&[&sandbox.write("fetched", "b")]);
    hub.publish(&["--set", "title=own"]);
    hub.fetch(&[&loaded]);
    hub.fetch(&[&fetched]);
    hub.json(&["load", &loaded]);
    studio.publish(&["--id", &loaded, "--set", "date=2020"]);
    let from = |node: &Node, source| {
        node.json(&["search", "NOT identifier:*", "--source", source, "--sort", "title"])
    };
    assert_eq!(titles(&from(&hub, "published")), ["own"]);
    assert_eq!(titles(&from(&studio, "published")), ["fetched", "loaded"]);
    assert_eq!(titles(&from(&hub, "inbox")), ["fetched", "loaded"]);
    assert_eq!(each(&from(&hub, "library")["hits"], "version"), json!([1]));

    let all = from(&hub, "all");
    assert_eq!(
        (titles(&all), each(&all["hits"], "version")),
        (vec!["fetched", "loaded", "own"], json!([1, 2, 1]))
    );
    assert_eq!(strings(&all["hits"][1]["found_in"]), ["network", "inbox", "library"]);
}

#[test]
fn hits_of_several_hubs_are_merged_in_order_and_paged_without_gap_or_repeat() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let both = sandbox.attach(&north, "both", "leaf", &[&north, &south], &[]);
    for (remainder, node) in [&north, &south, &both].into_iter().enumerate() {
        let rows = (0..2400).filter(|n| n % 3 == remainder).map(|n| format!("{n},Work {n:04}\n"));
        node.json(&[
            "import",
            &sandbox.write("rows.csv", format!("identifier,title\n{}", rows.collect::<String>())),
        ]);
    }
    let expected: Vec<_> = (0..2400).rev().map(|n| format!("Work {n:04}")).collect();
    assert_eq!(both.await_hits("work", 2400)["truncated"], false);
    assert_eq!(titles(&both.json(&["search", "work", "--all", "--sort", "-title"])), expected);
    let some = both.json(&["search", "work", "--limit", "1001", "--sort", "-title"]);
    assert_eq!(titles(&some), expected[..1001]);
    assert_eq!((&some["truncated"], &some["complete"]), (&json!(true), &json!(true)));
    assert_eq!(
        (
            titles(&both.json(&["search", "work"])).len(),
            both.json(&["list"]).as_array().unwrap().len()
        ),
        (50, 800)
    );
}
