//! The network's channels: hints, paging, queries, and ordinary readers.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, strings, until, wait};
use crate::http::{Fetched, fetch};

/// Any news within a test then comes of a hint, or of `axep news`.
const NO_POLLING: &str = "feeds.poll=300d";

fn heard(node: &Node) -> Value {
    node.json(&["news", "--cached", "--limit", "100000"])
}

#[track_caller]
fn await_news(node: &Node, items: usize) -> Value {
    until(&format!("{} had {items} items of news", node.name), || {
        Some(heard(node)).filter(|news| news.as_array().unwrap().len() == items)
    })
}

fn catalogue(sandbox: &Sandbox, numbers: std::ops::Range<usize>) -> String {
    let rows: String = numbers.map(|number| format!("{number},Reel {number}\n")).collect();
    sandbox.write("reels.csv", format!("identifier,title\n{rows}"))
}

fn guids(page: &Fetched) -> Vec<String> {
    feed_rs::parser::parse(page.body.as_bytes())
        .unwrap()
        .entries
        .into_iter()
        .map(|e| e.id)
        .collect()
}

#[test]
fn a_hint_brings_news_of_an_object_a_member_and_a_query_across_the_mesh() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["north", "middle", "south"], &[NO_POLLING]);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0]], &[]);
    let viewer = |name| sandbox.attach(&hubs[0], name, "consumer", &[&hubs[2]], &[NO_POLLING]);
    let of_object = viewer("one");
    let of_query = viewer("two");
    let of_member = &hubs[2];
    let film = studio.publish(&[&sandbox.write("film", "first"), "--set", "subject=sea"]);
    of_object.await_hits("subject=sea", 1);
    of_object.fetch(&[&film]);
    of_member.json(&["follow", "studio"]);
    of_query.json(&["follow", "--query", "subject=sea", "--download"]);

    // The first of these may still be caught by the poll with which following begins.
    for version in [2, 3] {
        studio.publish(&[&sandbox.write("film", format!("cut {version}")), "--id", &film]);
        for follower in [&of_object, &of_query, of_member] {
            assert_eq!(await_news(follower, version - 1)[0]["version"], version);
        }
    }
    wait("the query's follower has fetched it", || heard(&of_query)[0]["fetch"]["state"] == "done");
    assert_eq!(of_query.json(&["list", "--source", "inbox"])[0]["version"], 3);
    assert_eq!(heard(&of_object)[0]["fetch"], Value::Null);

    studio.publish(&["--set", "subject=land"]);
    studio.json(&["unpublish", &film]);
    for (follower, items) in [(&of_object, 3), (&of_query, 3), (of_member, 4)] {
        let news = await_news(follower, items);
        assert_eq!((&news[0]["axoid"], &news[0]["withdrawn"]), (&json!(film), &json!(true)));
    }
}

#[test]
fn a_hint_finds_the_one_among_many_followed_objects() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[NO_POLLING]);
    hub.json(&["import", &catalogue(&sandbox, 0..12)]);
    let axoids = each(&hub.json(&["list"]), "axoid");
    let axoids = strings(&axoids);
    axoids.iter().for_each(|axoid| drop(viewer.json(&["follow", axoid])));
    for (number, axoid) in axoids[..2].iter().enumerate() {
        hub.publish(&["--id", axoid, "--set", "date=2001"]);
        assert_eq!(await_news(&viewer, number + 1)[0]["axoid"], *axoid);
    }
}

fn miss_nothing_while_away(items: usize) {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.json(&["import", &catalogue(&sandbox, 0..600)]);
    let mut followers = ["one", "two"].map(|name| sandbox.join(&hub, name, "consumer", &[]));
    followers[0].json(&["follow", "studio"]);
    let reader = followers[1].json(&["follow", "--query", "title:reel"])["reader"].clone();
    followers.iter_mut().for_each(Node::stop);

    studio.json(&["import", &catalogue(&sandbox, 600..600 + items)]);
    let mut expected: Vec<_> = (600..600 + items).map(|number| format!("Reel {number}")).collect();
    expected.sort();
    for follower in &mut followers {
        follower.start();
        let titles = each(&await_news(follower, items), "title");
        let mut titles = strings(&titles);
        titles.sort();
        assert_eq!(titles, expected);
    }

    for first in [followers[0].json(&["follow"])[0]["reader"].clone(), reader] {
        let mut next = first.as_str().map(str::to_owned);
        let mut all = std::collections::HashSet::new();
        while let Some(url) = next {
            let feed = feed_rs::parser::parse(fetch(&url, "").body.as_bytes()).unwrap();
            assert!(feed.entries.into_iter().all(|entry| all.insert(entry.id)));
            next =
                feed.links.into_iter().find(|l| l.rel.as_deref() == Some("next")).map(|l| l.href);
        }
        assert_eq!(all.len(), 600 + items);
    }
}

#[test]
fn a_subscriber_who_was_offline_for_several_pages_misses_no_item() {
    miss_nothing_while_away(1100);
}

#[test]
#[ignore = "takes minutes without optimisation"]
fn a_subscriber_who_was_offline_for_ten_thousand_items_misses_none() {
    miss_nothing_while_away(10_000);
}

#[test]
fn a_follower_moves_to_another_hub_when_one_goes() {
    let sandbox = Sandbox::new();
    let mut hubs = sandbox.chain(&["north", "south"], &[]);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0], &hubs[1]], &[]);
    let viewer = sandbox.attach(
        &hubs[0],
        "viewer",
        "consumer",
        &[&hubs[0], &hubs[1]],
        &["feeds.poll=300ms"],
    );
    let film = studio.publish(&["--set", "title=Film"]);
    viewer.await_hits("title=film", 1);
    let url = viewer.json(&["follow", "studio"])["feed"].as_str().unwrap().to_owned();
    hubs.iter_mut().find(|hub| url.contains(&hub.address())).unwrap().kill();
    studio.publish(&["--id", &film, "--set", "date=2001"]);
    assert_eq!(each(&await_news(&viewer, 1), "version"), json!([2]));
}

#[test]
fn a_publisher_that_returns_after_its_lease_repeats_no_news() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["lease=2s", "feeds.poll=200ms"]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.json(&["import", &catalogue(&sandbox, 0..520)]);
    hub.json(&["follow", "studio"]);
    hub.json(&["follow", "--query", "title:reel"]);
    studio.kill();
    hub.await_hits("title:reel", 0);
    assert_eq!(hub.json(&["news"]), json!([]));
    studio.start();
    studio.publish(&["--set", "title=Reel anew"]);
    hub.await_hits("title:reel", 521);
    assert_eq!(each(&hub.json(&["news"]), "title"), json!(["Reel anew"]));
}

#[test]
fn the_backlog_is_fetched_only_when_asked_for_and_only_at_its_newest_version() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let film = hub.publish(&[&sandbox.write("film", "first")]);
    hub.publish(&[&sandbox.write("film", "second"), "--id", &film]);
    viewer.json(&["follow", "hub", "--download"]);
    assert_eq!(viewer.json(&["news"]), json!([]));
    viewer.json(&["follow", "hub", "--backlog"]);
    wait("it has been fetched", || heard(&viewer)[0]["fetch"]["state"] == "done");
    assert_eq!(each(&viewer.json(&["transfers"]), "version"), json!([2]));
}

#[test]
fn turning_downloads_on_for_an_object_fetches_the_version_that_was_already_announced() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let film = hub.publish(&[&sandbox.write("film", "first")]);
    viewer.fetch(&[&film]);
    hub.publish(&[&sandbox.write("film", "second"), "--id", &film]);
    assert_eq!(await_news(&viewer, 1)[0]["fetch"], Value::Null);
    viewer.json(&["follow", &film, "--download"]);
    wait("it has been fetched", || heard(&viewer)[0]["fetch"]["state"] == "done");
}

#[test]
fn a_readers_secret_url_opens_its_own_channel_and_answers_304_until_that_changes() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let film = hub.publish(&[&sandbox.write("film", "frames"), "--set", "title=<b>Tide</b>"]);
    let urls = [&["follow", "hub"][..], &["follow", &film], &["follow", "--query", "title:tide"]]
        .map(|follow| viewer.json(follow)["reader"].as_str().unwrap().to_owned());
    let tags = urls.each_ref().map(|url| {
        let page = fetch(url, "");
        assert_eq!(guids(&page), [format!("{film}/hub/1")]);
        assert!(page.body.contains("application/x-bittorrent") && !page.body.contains("<b>"));
        format!("If-None-Match: {}\r\n", page.etag)
    });
    assert!(urls.iter().zip(&tags).all(|(url, tag)| fetch(url, tag).status == 304));

    let (path, key) = urls[1].split_once('?').unwrap();
    let of_member = urls[0].split_once('?').unwrap().0;
    for wrong in [path.to_owned(), format!("{path}?key="), format!("{of_member}?{key}")] {
        assert_eq!(fetch(&wrong, "").status, 403, "{wrong}");
    }

    hub.json(&["unpublish", &film]);
    await_news(&viewer, 1);
    viewer.json(&["news"]);
    for (url, tag) in urls.iter().zip(&tags) {
        assert_eq!(guids(&fetch(url, tag))[0], format!("{film}/hub/1/withdrawn"), "{url}");
    }
}

#[test]
fn the_public_port_has_channels_of_open_objects_and_confirms_no_other() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    let studio = sandbox.join(&hub, "studio", "leaf", &["public.peer_listen=127.0.0.1:0"]);
    let feeds = format!("http://{}/feeds", hub.status()["public"].as_str().unwrap());
    let secret = studio.publish(&[&sandbox.write("rushes", "rushes"), "--set", "title=Secret"]);
    for path in ["/studio", "/nobody", &format!("/studio/{secret}"), "?q=title:secret"] {
        let page = fetch(&format!("{feeds}{path}"), "");
        assert_eq!((page.status, &*page.body), (404, ""), "{path}");
    }

    let film = studio.publish(&[&sandbox.write("film", "draft"), "--set", "title=Secret draft"]);
    let args = [
        "publish",
        &sandbox.write("film", "frames"),
        "--id",
        &film,
        "--open",
        "--set",
        "title=Film",
    ];
    let published = studio.json(&args);
    assert_eq!(published["feed"], format!("{feeds}/studio/{film}"));
    for url in [format!("{feeds}/studio?signed=true"), format!("{feeds}/studio/{film}")] {
        let page = fetch(&url, "");
        assert_eq!(guids(&page), [format!("{film}/studio/2")]);
        assert!(page.body.contains(published["torrent"].as_str().unwrap()), "{}", page.body);
        assert!(!page.body.contains("Secret") && !page.body.contains("urn:axep:"), "{}", page.body);
        assert_eq!(fetch(&url, &format!("If-None-Match: {}\r\n", page.etag)).status, 304);
    }
    let following = hub.json(&["follow", published["feed"].as_str().unwrap()]);
    assert_eq!(following["axoid"], film);

    for axoid in [&secret, &film] {
        studio.json(&["unpublish", axoid]);
    }
    assert_eq!(
        guids(&fetch(&format!("{feeds}/studio"), "")),
        [format!("{film}/studio/2/withdrawn")]
    );
}

#[test]
fn what_is_followed_goes_to_another_node_as_opml() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    hub.json(&["follow", &hub.publish(&["--set", "title=Film"])]);
    hub.json(&["follow", "--query", "title:\"a & b\" OR price<5", "--download"]);
    let file = sandbox.path("feeds.opml");
    assert_eq!(hub.json(&["follow", "--export", &file])["exported"], 2);
    let more = "<outline xmlUrl='http://127.0.0.1:1/down'/>\n<outline xmlUrl='ftp://x/'/></body>";
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("</body>", more)).unwrap();

    let output = viewer.run(&["follow", "--import", &file, "--json"]);
    assert_eq!(
        (output.code, &output.json()["followed"], &output.json()["refused"][0]["line"]),
        (3, &json!(3), &json!(8))
    );
    wait("the dead feed shows its error", || viewer.json(&["follow"])[2]["error"].is_string());
    viewer.json(&["unfollow", "http://127.0.0.1:1/down"]);
    let ours = viewer.json(&["follow"]);
    let theirs = hub.json(&["follow"]);
    for key in ["channel", "query", "axoid", "download"] {
        assert_eq!(each(&ours, key), each(&theirs, key));
    }
    viewer.json(&["unfollow", "--query", "title:\"a & b\"  OR  price<5"]);
    viewer.run(&["unfollow", "--query", "title:other"]).failed(1, &["not followed"]);
    viewer.run(&["follow", "--query", "(title:"]).failed(2, &["column"]);
    viewer
        .run(&["follow", "--import", &sandbox.write("x.opml", "<html/>")])
        .failed(1, &["x.opml", "line 1", "not OPML"]);
}
