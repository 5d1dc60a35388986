//! Certificates that renew themselves, and those that cannot.

use std::time::{Duration, SystemTime};

use axep_certs::Identity;
use axep_webcache::WebCache;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::harness::{Node, Sandbox, random_bytes, wait, with_config};
use crate::revocation::await_warning;

const BRIEF: &str = "certificates.validity=20s";

fn stored(node: &Node) -> Identity {
    Identity::load(&node.home).unwrap()
}

fn outlive(identity: &Identity) {
    wait("the certificate had run out", || SystemTime::now() > identity.member().expires);
}

#[test]
fn every_node_renews_while_it_runs_and_a_revocation_covers_all_its_certificates() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["north", "south"], &[BRIEF]);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[1]], &[]);
    let first = stored(&studio);
    let film = random_bytes(1, 100_000);
    let axoid = studio.publish(&[&sandbox.write("film", &film)]);
    outlive(&first);

    // This one meets the others only in handshakes that their first certificates would fail.
    let viewer = sandbox.attach(&hubs[0], "viewer", "consumer", &[&hubs[1]], &[]);
    viewer.await_hits("film", 1);
    assert_eq!(viewer.fetch(&[&axoid]), film);
    assert_eq!(studio.json(&["publish", "--id", &axoid, "--set", "date=2001"])["version"], 2);
    viewer.await_hits("date=2001", 1);

    let second = stored(&studio);
    assert!(second.certificate().shares_key_with(first.certificate()));
    assert!(hubs[0].json(&["revoke", "studio"])["certificates"].as_u64().unwrap() >= 2);
    let authority = stored(&hubs[0]);
    assert!([first, second].iter().all(|old| authority.trust().is_revoked(old.member())));
    viewer.await_hits("film", 0);
}

#[test]
fn status_warns_while_the_authority_is_offline_and_an_expired_member_has_a_way_back() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[BRIEF]);
    let mut studio = sandbox.join(&north, "studio", "leaf", &[]);
    studio.publish(&["--set", "title=Film"]);
    north.await_hits("film", 1);
    north.stop();
    await_warning(&studio, "is not renewed yet (no hub is linked");
    crate::health::await_fault(&studio, "certificate-expired", "the certificate expired");
    studio.stop();
    studio.run(&["run"]).failed(1, &["has expired", "invited again"]);

    north.start_with(&["-c", "certificates.validity=1h"]);
    assert_eq!(north.status()["warnings"], json!([]), "it renews its own as it starts");
    north.json(&["revoke", "studio"]);
    north.await_hits("film", 0);
    studio.json(&["join", &north.invite("studio", "leaf")]);
    studio.start();
    north.await_hits("film", 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standalone_webcache_gets_each_list_from_the_hubs_and_renews_through_them() {
    let sandbox = Sandbox::new();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("webcaches=https://{}/gwc", listener.local_addr().unwrap());
    let north = sandbox.found("north", &[BRIEF, "webcache.serve=false", &url]);
    let [home, gone] = ["cache", "gone"].map(|name| {
        let home = sandbox.home(name);
        home.json(&with_config(&["join", &north.invite(name, "consumer")], &[]));
        home
    });
    let first = stored(&home);
    let identity = stored(&home);
    let dir = home.home.clone();
    let stop = CancellationToken::new();
    let stopping = stop.clone();
    let serving = tokio::spawn(async move {
        let cache = WebCache::new(Duration::from_secs(600));
        let kept = cache.keep_home(&identity, &dir, stopping.clone());
        tokio::try_join!(cache.serve(listener, &identity, stopping), kept).unwrap();
    });

    north.json(&["revoke", "gone"]);
    wait("the WebCache had stored the list", || {
        stored(&home).trust().is_revoked(stored(&gone).member())
    });
    wait("it had renewed", || stored(&home).member().expires > first.member().expires);
    stop.cancel();
    serving.await.unwrap();
}
