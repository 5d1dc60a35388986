//! Thousands of QUIC leaves on one hub: what an idle one costs, and whether queries are answered.

use std::time::{Duration, Instant};

use axep::Search;
use axep::internal::BareMember;
use axep_certs::{Authority, Identity, Key, Role};
use futures_util::{StreamExt, stream};

use crate::figures::{Times, memory, scaled, take_over};
use crate::harness::Sandbox;

/// Several idle timeouts, so that only keep-alives can have held the links.
const REST: Duration = Duration::from_secs(30);

#[tokio::main]
pub async fn run() {
    let sandbox = Sandbox::new();
    let count = scaled(5000) as usize;
    let room = format!("limits.leaves={}", 2 * count);
    let hub = sandbox.found("hub", &["limits.queries_per_second=100000", &room]);
    let buyer = take_over(sandbox.join(&hub, "buyer", "leaf", &[])).await;
    let authority = Authority::load(&hub.home).unwrap();
    let address = hub.address();
    hub.publish(&["--set", "title=warm"]);
    let before = memory(&hub, "VmRSS");
    let start = Instant::now();
    let join = async |number: usize| {
        let key = Key::generate().unwrap();
        let name = format!("leaf-{number}");
        let certificate =
            authority.issue(&key.request().unwrap(), &name, Role::Leaf, REST * 100).unwrap();
        let identity = Identity::new(key, certificate, authority.certificate().clone()).unwrap();
        let mut leaf = BareMember::link(identity, &address).await.unwrap();
        leaf.publish(&format!("work{number}")).await.unwrap();
        leaf
    };
    let leaves: Vec<_> = stream::iter(0..count).map(join).buffer_unordered(64).collect().await;
    println!("{} leaves linked and took a lease in {:.1?}", leaves.len(), start.elapsed());
    tokio::time::sleep(REST).await;
    let after = memory(&hub, "VmRSS");
    println!(
        "hub: {} MiB resident, {} KiB for each idle leaf",
        after / 1024,
        (after - before) / count as u64
    );

    let mut times = Times::default();
    for number in (0..count).step_by(10) {
        let start = Instant::now();
        let found = buyer.search(Search::new(&format!("title:work{number}"))).await.unwrap();
        times.push(start.elapsed());
        assert!(
            found.complete
                && found.hits.len() == 1
                && found.hits[0].publisher == format!("leaf-{number}")
        );
    }
    println!("searches from one more leaf: {times}");
    assert_eq!(hub.status()["leaves"], count + 1);
    buyer.stop().await;
}
