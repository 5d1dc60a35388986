//! Stock clients as outsiders, with nothing but what `publish --open` has printed.

use crate::harness::{Ran, Site, noise, wait};
use crate::namespace::Isolated;
use crate::running::Running;
use crate::stock::Client;

/// A leaf's object, through its hub's tracker. The leaf has no web seed, so the swarm has to do.
fn fetch(client: Client, link: &str) {
    let (isolated, site) = (Isolated::check(), Site::new());
    let hub = site.found("hub", &["public.listen=127.0.0.1:0"]);
    // A node dials no private address that a tracker names, unless its operator allows that.
    let config = ["public.peer_listen=127.0.0.1:0", "outside.allow=127.0.0.1"];
    let studio = site.join(&hub, "studio", "leaf", &config);
    site.write("low tide/film.mkv", noise(1, 5_000_017));
    site.write("low tide/notes #1 50%.txt", noise(2, 900));
    let content = site.path("low tide");
    let published = studio.json(&["publish", &content, "--open"]);
    let swarm = |key: &str| hub.json(&["swarms"])[0][key].clone();
    wait("the tracker lists the publisher", || swarm("public_seeds") == 1);

    let mut source = published[link].as_str().unwrap().to_owned();
    if link == "torrent" && client == Client::Libtorrent {
        // It leaves fetching a URL to the program that uses it.
        let file = site.path("fetched.torrent");
        let Ran { code, err, .. } =
            Running::start(&mut crate::libtorrent::lt_peer(&["fetch", &source, &file])).ended();
        assert_eq!(code, 0, "{err}");
        source = file;
    }
    let mut peer = client.start(isolated, &source, &site.path("out"), None);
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
            #[ignore = "needs stock clients and a network namespace"]
            fn it_fetches_an_open_object_by_its_torrent_url() {
                super::fetch(super::Client::$client, "torrent");
            }

            #[test]
            #[ignore = "needs stock clients and a network namespace"]
            fn it_fetches_an_open_object_by_its_magnet_link() {
                super::fetch(super::Client::$client, "magnet");
            }
        }
    )+};
}

by_both_links!(libtorrent: Libtorrent, aria2: Aria2, transmission: Transmission);
