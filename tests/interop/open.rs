//! Standard clients as outsiders, with nothing but what `publish --open` has printed.

use crate::clients::Client;
use crate::harness::{Output, Sandbox, random_bytes, wait};
use crate::namespace::Isolated;
use crate::process::Process;

/// A leaf's object, through its hub's tracker. The leaf has no web seed, so the swarm has to do.
fn fetch(client: Client, link: &str) {
    let isolated = Isolated::check();
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    // A node dials no private address that a tracker names, unless its operator allows that.
    let config = ["public.peer_listen=127.0.0.1:0", "outside.allow=127.0.0.1"];
    let studio = sandbox.join(&hub, "studio", "leaf", &config);
    sandbox.write("low tide/film.mkv", random_bytes(1, 5_000_017));
    sandbox.write("low tide/notes #1 50%.txt", random_bytes(2, 900));
    let content = sandbox.path("low tide");
    let published = studio.json(&["publish", &content, "--open"]);
    let swarm = |key: &str| hub.json(&["swarms"])[0][key].clone();
    wait("the tracker lists the publisher", || swarm("public_seeds") == 1);

    let mut source = published[link].as_str().unwrap().to_owned();
    if link == "torrent" && client == Client::Libtorrent {
        // It leaves fetching a URL to the program that uses it.
        let file = sandbox.path("fetched.torrent");
        let Output { code, err, .. } =
            Process::start(&mut crate::libtorrent::lt_peer(&["fetch", &source, &file])).ended();
        assert_eq!(code, 0, "{err}");
        source = file;
    }
    let mut peer = client.start(isolated, &source, &sandbox.path("out"), None);
    if client == Client::Transmission {
        // It has to be dialled, and a seed asks its tracker for peers when it is resumed.
        peer.wait("the tracker lists the client", || swarm("public_leeches") == 1);
        let id = published["info_hash"].as_str().unwrap();
        studio.json(&["pause", id]);
        peer.wait("the publisher has left", || swarm("public_seeds") == 0);
        studio.json(&["resume", id]);
    }
    peer.await_copy(&content);
    assert!(studio.counter("payload_uploaded") >= published["size"].as_u64().unwrap());
}

macro_rules! by_both_links {
    ($($module:ident: $client:ident),+) => {$(
        mod $module {
            #[test]
            #[ignore = "needs standard clients and a network namespace"]
            fn it_fetches_an_open_object_by_its_torrent_url() {
                super::fetch(super::Client::$client, "torrent");
            }

            #[test]
            #[ignore = "needs standard clients and a network namespace"]
            fn it_fetches_an_open_object_by_its_magnet_link() {
                super::fetch(super::Client::$client, "magnet");
            }
        }
    )+};
}

by_both_links!(libtorrent: Libtorrent, aria2: Aria2, transmission: Transmission);
