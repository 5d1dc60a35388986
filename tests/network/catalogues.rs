//! Catalogues into a node and out again.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, strings};

/// The exit status of an import, how many it added, updated, left, withdrew and refused, and its notices.
#[track_caller]
pub fn import(node: &Node, args: &[&str]) -> (i32, [u64; 5], String) {
    let output = node.run(&[&["import", "--json"], args].concat());
    let count = |key| output.json()[key].as_u64().unwrap_or_else(|| panic!("{output:?}"));
    (output.code, ["added", "updated", "unchanged", "withdrawn", "refused"].map(count), output.err)
}

#[track_caller]
pub fn imported(node: &Node, args: &[&str]) -> [u64; 5] {
    let (code, counts, remarks) = import(node, args);
    assert_eq!(code, 0, "{remarks}");
    counts
}

/// The titles that a member has published, in order.
fn published(node: &Node) -> String {
    let found = node.json(&["search", "*", "--source", "published", "--sort", "title", "--all"]);
    crate::harness::titles(&found).join(" ")
}

fn only(node: &Node, query: &str) -> Value {
    node.await_hits(query, 1)["hits"][0].clone()
}

#[test]
fn pruning_withdraws_only_what_this_catalogue_has_lost() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let sheet =
        |name, rows: &str| sandbox.write(name, format!("identifier,title,date,file\n{rows}"));
    sandbox.write("c.txt", "content");
    imported(&hub, &[&sheet("films.csv", "a,A\nb,B\nc,C,,c.txt\nd,D\ne,E\n,F\n")]);
    imported(&hub, &[&sheet("tapes.csv", "t,T\n")]);
    hub.publish(&["--set", "title=H", "--set", "identifier=h"]);
    let edited = only(&hub, "title=E")["axoid"].as_str().unwrap().to_owned();
    hub.publish(&["--id", &edited, "--set", "status=mine"]);

    let films = sheet("films.csv", "a,A\nb,B,31.02.1999\nd,D,,gone.txt\n");
    assert_eq!(import(&hub, &[&films]).1, [0, 0, 1, 0, 2]);
    let (code, counts, _) = import(&hub, &[&films, "--prune"]);
    assert_eq!((code, counts, &*published(&hub)), (3, [0, 0, 1, 2, 2], "A B D E H T"));
    assert_eq!(hub.json(&["transfers"]), json!([]));

    for (rows, why) in [
        ("a,A\nb,B,,,shifted\n", "line 3 was refused"),
        ("", "no row was imported"),
        ("z,Z\n", "no row in common"),
    ] {
        let (code, counts, remarks) = import(&hub, &[&sheet("films.csv", rows), "--prune"]);
        assert!(code == 3 && counts[3] == 0 && remarks.contains(why), "{remarks}");
    }
    assert_eq!(imported(&hub, &[&sheet("films.csv", "a,A\nb,B\nc,C\nd,D\n")]), [1, 0, 3, 0, 0]);
}

#[test]
fn a_catalogue_is_known_by_its_rows_under_another_name_but_a_few_of_them_prune_nothing() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let sheet = |name, ids: &str| {
        let rows = String::from_iter(ids.chars().map(|id| format!("{id},{id}\n")));
        sandbox.write(name, format!("identifier,title\n{rows}"))
    };
    imported(&hub, &[&sheet("2023.csv", "abcd")]);
    imported(&hub, &[&sheet("2024.csv", "abcde")]);
    assert_eq!(imported(&hub, &[&sheet("2025.csv", "abcf"), "--prune"]), [1, 0, 3, 2, 0]);

    let few = sheet("corrections.csv", "a");
    let (code, _, remarks) = import(&hub, &[&few, "--prune"]);
    assert!(code == 3 && remarks.contains("lose 3 of its 4"), "{remarks}");
    assert_eq!(imported(&hub, &[&sheet("b.csv", "b"), "--catalogue", "own"]), [0, 1, 0, 0, 0]);
    let name = remarks.trim().rsplit(' ').next().unwrap().trim_matches('"');
    assert_eq!(imported(&hub, &[&few, "--prune", "--catalogue", name]), [0, 0, 1, 2, 0]);
    assert_eq!(published(&hub), "a b");
}

#[test]
fn a_strict_import_takes_nothing_if_the_node_refuses_a_row_of_its_last_batch() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    sandbox.write("media/a.txt", "content");
    let rows = String::from_iter((1..2100).map(|n| format!("{n},Work {n},\n")));
    let sheet = |last: &str| {
        sandbox.write("sheet.csv", format!("identifier,title,file\n0,First,a.txt\n{rows}{last}"))
    };
    let strictly =
        |last| import(&hub, &[&sheet(last), "--strict", "--files", &sandbox.path("media")]);
    let long = format!("x,{},", "long ".repeat(60_000));
    for (last, why) in [("x,X,gone.txt", "gone.txt"), (&long, "limit"), ("5,Again,", "on line 7")] {
        let (code, counts, remarks) = strictly(last);
        assert_eq!((code, counts), (1, [0, 0, 0, 0, 1]));
        assert!(remarks.contains("line 2102") && remarks.contains(why), "{remarks}");
        assert_eq!(hub.status()["published"], 0);
        assert_eq!(fs::read_dir(hub.home.join("published")).unwrap().count(), 0);
    }
    assert_eq!(strictly(""), (0, [2100, 0, 0, 0, 0], String::new()));
    let audited = hub.json(&["audit", "--action", "published"]);
    assert_eq!(each(&audited, "count"), json!([2100]), "it is one transaction");
}

#[test]
fn exporting_and_importing_again_changes_nothing() {
    let sandbox = Sandbox::new();
    let hub =
        sandbox.found("hub", &["public.listen=127.0.0.1:0", "public.peer_listen=127.0.0.1:0"]);
    let studio = sandbox.attach(&hub, "studio", "leaf", &[&hub], &[]);
    let film = sandbox.write("film.mkv", "film");
    let awkward = ["title==1+1", "creator=A|B", "rights=x||y", "type='=z", "date=03/04/2005"];
    let awkward = [&awkward[..], &["description= two\r\nlines ", "file=x", "price=0,99"]].concat();
    hub.publish(&Vec::from_iter(awkward.iter().flat_map(|pair| ["--set", pair])));
    hub.publish(&[&film, "--grant", "play,price=1.250,territory=IT|FR", "--grant", "copy"]);
    hub.publish(&[&film, "--set", "identifier=1", "--to", "buyer"]);
    let open = hub.publish(&[&film, "--open"]);
    hub.publish(&["--id", &open, "--unset", "format"]);
    hub.json(&["unpublish", &hub.publish(&["--set", "title=Gone"])]);
    imported(
        &hub,
        &[&sandbox.write("a.csv", "identifier,title,file\n1,One,film.mkv\n,Nameless,\n")],
    );
    studio.publish(&["--set", "title=Theirs", "--set", "identifier=1"]);
    let before = hub.json(&["list"]);

    for name in ["out/mine.csv", "out/mine.jsonl", "out/mine.xml"] {
        let path = sandbox.write(name, "an earlier export");
        assert_eq!(hub.json(&["export", "--out", &path])["exported"], 6);
        assert_eq!(imported(&hub, &[&path, "--prune"]), [0, 0, 6, 0, 0]);
    }
    assert_eq!(fs::read_dir(sandbox.path("out")).unwrap().count(), 3);
    let everybody = sandbox.write("all.csv", hub.run(&["export", "*"]).out);
    let (_, counts, remarks) = import(&hub, &[&everybody]);
    assert!(counts == [0, 0, 6, 0, 1] && remarks.contains("a record of studio"), "{remarks}");
    let hits = sandbox.write("hits.json", hub.run(&["list", "--json"]).out);
    assert_eq!(imported(&hub, &[&hits]), [0, 0, 6, 0, 0]);
    assert_eq!(hub.json(&["list"]), before);

    let elsewhere = sandbox.found("elsewhere", &[]);
    assert_eq!(imported(&elsewhere, &[&sandbox.path("out/mine.csv")]), [6, 0, 0, 0, 0]);
    let [here, there] = [&hub, &elsewhere].map(|node| node.json(&["export"]));
    for key in ["axoid", "metadata", "grants", "to"] {
        assert_eq!(each(&here, key), each(&there, key));
    }
    assert_eq!(each(&hub.json(&["export", "title:theirs"]), "member"), json!(["studio"]));
    assert_eq!(hub.json(&["export", "title:nothing"]), json!([]));

    let kept = fs::read(sandbox.path("out/mine.csv")).unwrap();
    assert_eq!(hub.run(&["export", "title:(", "-o", &sandbox.path("out/mine.csv")]).code, 2);
    hub.run(&["export", "-o", &sandbox.path("out/mine.xlsx")]).failed(2, &["--format"]);
    assert_eq!(fs::read(sandbox.path("out/mine.csv")).unwrap(), kept);
    assert_eq!(fs::read_dir(sandbox.path("out")).unwrap().count(), 3);
}

#[test]
fn an_import_is_restricted_or_opened_as_a_whole_and_stays_so() {
    let sandbox = Sandbox::new();
    let hub =
        sandbox.found("hub", &["public.listen=127.0.0.1:0", "public.peer_listen=127.0.0.1:0"]);
    let [buyer, baseline] =
        ["buyer", "rival"].map(|name| sandbox.join(&hub, name, "consumer", &[]));
    sandbox.write("a.txt", "content");
    let sheet = sandbox.write("a.csv", "identifier,title,file\n1,One,a.txt\n2,Two,\n");
    assert_eq!(imported(&hub, &[&sheet, "--to", "buyer"]), [2, 0, 0, 0, 0]);
    assert_eq!(imported(&hub, &[&sheet]), [0, 0, 2, 0, 0]);
    assert_eq!(buyer.fetch(&[only(&buyer, "title=one")["axoid"].as_str().unwrap()]), b"content");
    baseline.await_hits("*", 0);
    hub.run(&["import", &sheet, "--to", "No Body"]).failed(2, &["names no member"]);

    let (_, counts, remarks) = import(&hub, &[&sheet, "--open"]);
    assert!(counts == [0, 0, 0, 0, 2] && remarks.contains("--to-all"), "{remarks}");
    let (_, counts, remarks) = import(&hub, &[&sheet, "--open", "--to-all", "--metadata-only"]);
    assert!(counts == [0, 1, 0, 0, 1] && remarks.contains("name its file"), "{remarks}");
    assert_eq!(imported(&hub, &[&sheet, "--open", "--to-all"]), [0, 1, 1, 0, 0]);
    assert_eq!(imported(&hub, &[&sheet]), [0, 0, 2, 0, 0]);
    assert_eq!(each(&baseline.await_hits("*", 2)["hits"], "open"), json!([true, true]));
    let hash = only(&baseline, "title=one")["info_hash"].as_str().unwrap().to_owned();
    let (status, _) = crate::open::http_get(&hub, &format!("/torrents/{hash}.torrent"), "");
    assert_eq!(status, 200);
}

#[test]
fn a_file_may_follow_its_row_and_grants_stay_unless_the_sheet_has_columns_for_them() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    sandbox.write("a.mp3", "sound");
    let sheet =
        sandbox.write("a.csv", "title;date;file;action;price\nFog;c. 1850;a.mp3;play;€ 0,99");
    assert_eq!(imported(&hub, &[&sheet, "--metadata-only"]), [1, 0, 0, 0, 0]);
    assert_eq!(imported(&hub, &[&sheet]), [0, 1, 0, 0, 0]);
    assert_eq!(imported(&hub, &[&sheet, "--metadata-only"]), [0, 0, 1, 0, 0]);
    let hit = only(&hub, "date=1850 media=audio size=5 grant(price<1 currency=EUR)");
    assert_eq!(hit["metadata"]["date"], json!(["c. 1850"]));
    let without = ["--map", "action=", "--map", "price="];
    assert_eq!(imported(&hub, &[&[&*sheet][..], &without].concat()), [0, 0, 1, 0, 0]);
    sandbox.write("a.csv", "title;date;file;action;price\nFog;c. 1850;a.mp3;;");
    assert_eq!(imported(&hub, &[&sheet, "--forget-map"]), [0, 1, 0, 0, 0]);
    hub.await_hits("grant(action=play)", 0);
}

#[test]
fn publish_tells_format_and_media_from_the_file_unless_they_are_given() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let kind = |args: &[&str]| {
        let axoid = hub.publish(args);
        let shown = hub.json(&["show", &axoid]);
        let first = |field: &str| shown["metadata"][field][0].as_str().unwrap_or("-").to_owned();
        (["title", "format", "media"].map(first).join(" "), axoid)
    };
    let [film, song, book, odd] = ["a.MP4", "a.mp3", "a.pdf", "a"].map(|n| sandbox.write(n, n));
    let (told, axoid) = kind(&[&film]);
    assert_eq!(told, "a.MP4 video/mp4 video");
    assert_eq!(kind(&[&song, "--id", &axoid]).0, "a.MP4 audio/mpeg audio");
    let (told, axoid) = kind(&[&book, "--set", "format=Folio"]);
    assert_eq!(told, "a.pdf Folio text");
    assert_eq!(kind(&[&film, "--id", &axoid]).0, "a.pdf Folio video");
    assert_eq!(kind(&[&odd]).0, "a - -");
    sandbox.write("album/cover.png", "x");
    sandbox.write("album/one.mp3", "a longer file");
    assert_eq!(kind(&[&sandbox.path("album")]).0, "album audio/mpeg audio");
}

#[test]
fn a_dry_run_needs_no_node_and_shows_how_the_columns_are_understood() {
    let sandbox = Sandbox::new();
    let sheet =
        sandbox.write("a.csv", "Our films\nNr;Title;Reel;date\n1;Dawn;7;\n2;Dusk;;03/04/2005\n");
    let run = |more: &[&str]| {
        sandbox
            .home("none")
            .run(&[&["import", &sheet, "--dry-run", "--map", "Nr=identifier"], more].concat())
    };
    let output = run(&[]);
    assert!(
        output.code == 3 && output.out.contains("Reel    reel        custom field"),
        "{output:?}"
    );
    assert!(
        output.err.contains("header is line 2") && output.err.contains("line 4: date"),
        "{output:?}"
    );
    let told = run(&["--json", "--dates", "dmy"]).json();
    assert_eq!(
        strings(&each(&told["columns"], "read_as")),
        ["identifier", "title", "reel", "date"]
    );
    assert_eq!(told["records"][1]["metadata"]["date"], json!(["2005-04-03"]));
    assert_eq!(run(&["--json"]).json()["problems"][0]["line"], 4);
}
