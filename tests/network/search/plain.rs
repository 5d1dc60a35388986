//! Plain search and values by meaning, across hubs.

use serde_json::{Value, json};

use crate::api_client::ApiClient;
use crate::harness::{Node, Sandbox, strings, titles, wait};

const FILMS: [&str; 9] = [
    "1,The Bridges of Winter,Anna Berg,1994,en-GB,",
    "2,Stalker,Andrei Tarkovsky,1979,rus,\"play,price=3,currency=EUR,territory=EU\"",
    "3,Tide: a story of the sea,Anna Berg,2004,English,\"play,price=4,currency=USD,territory=WORLD|-IT\"",
    "4,Winter sea,Søren Holm,1999,da,\"play,until=2020,exclusive\"",
    "5,A winter story,Ivo Mato,2001,en,",
    "6,Sea bridge in winter,Ivo Mato,2002,en,",
    "7,Story of a bridge,Anna Berg,1850 BC,en,",
    "8,Winter winter winter,Søren Holm,2010,en,",
    "978-0-306-40615-7,Catalogue of the sea,,2011,de,",
];

fn import(sandbox: &Sandbox, node: &Node, rows: &[&str]) {
    let sheet = format!("identifier,title,creator,date,language,grant\n{}\n", rows.join("\n"));
    node.json(&["import", &sandbox.write("films.csv", sheet)]);
}

fn text(node: &Node, words: &str, more: &[&str]) -> Value {
    node.json(&[&["search", "--text", words], more].concat())
}

/// Three hubs in a row, each of which publishes a third of the films and holds no others.
fn spread(sandbox: &Sandbox) -> Vec<Node> {
    let hubs = sandbox.chain(&["north", "middle", "south"], &["links.replicas=0"]);
    hubs.iter().zip(FILMS.chunks(3)).for_each(|(hub, rows)| import(sandbox, hub, rows));
    // Every word of the last row has then reached every summary.
    hubs.iter()
        .for_each(|hub| _ = hub.await_hits("identifier=3 OR identifier=6 OR language=de", 3));
    hubs
}

#[test]
fn a_text_finds_the_same_in_the_same_order_however_the_records_are_spread() {
    let sandbox = Sandbox::new();
    let hubs = spread(&sandbox);
    let buyer = sandbox.attach(&hubs[0], "buyer", "consumer", &[&hubs[0]], &[]);
    let alone = sandbox.found("alone", &[]);
    import(&sandbox, &alone, &FILMS);
    for (words, first) in [
        ("bridge", "Story of a bridge"),
        ("the bridges of winter", "The Bridges of Winter"),
        ("tarkovski", "Stalker"),
        ("tarkowski stlaker", "Stalker"),
        ("Tide: a story of the sea", "Tide: a story of the sea"),
        ("soren winter se", "Winter sea"),
        ("9780306406157", "Catalogue of the sea"),
    ] {
        let found = text(&buyer, words, &[]);
        assert_eq!(titles(&found)[0], first, "{words}");
        assert_eq!(titles(&found), titles(&text(&alone, words, &[])), "{words}");
        assert_eq!(
            titles(&found),
            titles(&text(&alone, words, &["--source", "published"])),
            "{words}"
        );
        assert_eq!(
            (&found["total"], &found["complete"]),
            (&json!(titles(&found).len()), &json!(true))
        );
    }
    assert_eq!(
        titles(&text(&buyer, "winter", &["date>2000", "--sort", "date"])),
        ["A winter story", "Sea bridge in winter", "Winter winter winter"]
    );
    assert_eq!(strings(&text(&buyer, "tarkovski", &[])["skipped_hubs"]), ["middle", "south"]);
    assert_eq!(text(&buyer, "NOT (\" *", &[])["total"], 0);

    // A record that arrives between two pages changes the statistics, and not the order.
    let page = |after: &Value| {
        ApiClient::owner(&buyer)
            .call("POST search", json!({ "text": "winter sea story", "limit": 2, "after": after }))
            .json()
    };
    let whole = text(&buyer, "winter sea story", &[]);
    let mut pages = vec![page(&Value::Null)];
    import(&sandbox, &hubs[2], &["9,Late,,,,", "10,Winter sea story,,,,"]);
    buyer.await_hits("identifier=10", 1);
    while let Some(next) = pages.last().map(|page| &page["next"]).filter(|next| !next.is_null()) {
        pages.push(page(next));
    }
    assert_eq!(Vec::from_iter(pages.iter().flat_map(titles)), titles(&whole));
    assert!(pages.iter().all(|page| page["total"] == whole["total"]));
}

#[test]
fn values_compare_by_meaning_and_a_search_without_hits_suggests_a_spelling() {
    let sandbox = Sandbox::new();
    let mut hubs = spread(&sandbox);
    hubs[0].stop();
    hubs[0].start();
    let asker = &hubs[2];
    wait("north is back", || {
        asker.run(&["search", "stalker"]).code == 0
            && asker.json(&["search", "stalker"])["total"] == 1
    });
    for (query, expected) in [
        ("grant(territory=IT)", &["Stalker", "Winter sea"][..]),
        ("grant(territory=IT AND on=today)", &["Stalker"]),
        ("grant(exclusive)", &["Winter sea"]),
        ("language=English date:1990s", &["The Bridges of Winter"]),
        ("date<1 published>now-1h", &["Story of a bridge"]),
        ("urn:isbn:0306406152", &["Catalogue of the sea"]),
        ("Tide: a story of the sea", &["Tide: a story of the sea"]),
    ] {
        let found = asker.json(&["search", query, "--sort", "title"]);
        assert_eq!((titles(&found), &found["hints"]), (expected.to_vec(), &json!([])), "{query}");
    }
    assert!(strings(&asker.json(&["search", "price<5"])["hints"])[0].contains("EUR, USD"));
    assert_eq!(asker.json(&["search", "price<5 currency=EUR"])["hints"], json!([]));
    asker.run(&["search", "date=17/05/2004"]).failed(2, &["is not a date", "2004-05-17"]);

    assert_eq!(asker.json(&["search", "creator:tarkovski"])["suggestion"], "creator:tarkovsky");
    assert_eq!(text(asker, "Ivp", &[])["suggestion"], "ivo");
    assert!(asker.run(&["search", "stalkr"]).err.contains("Did you mean: stalker"));
    for hopeless in ["title:tarkovski", "zzzqqq"] {
        assert_eq!(asker.json(&["search", hopeless])["suggestion"], Value::Null, "{hopeless}");
    }
    let exported = asker.run(&["export", "--text", "soren", "--sort", "-date"]).out;
    assert!(exported.find("Winter winter") < exported.find("until=2020,exclusive"), "{exported}");
}
