//! Three hubs in a row: what is done at one end, until it shows at the other.

use std::time::{Duration, Instant};

use axep::{Draft, Search};
use futures_util::future::join_all;

use crate::data::{TATE_ROWS, tate, tate_queries};
use crate::figures::{Times, take_over};
use crate::harness::{Sandbox, wait};

const RUNS: usize = 3;

/// The Tate file from `axep import` until its last row is found through another hub.
pub fn import() {
    let table = String::from_utf8(tate()).unwrap();
    let last = table.lines().last().and_then(|row| row.split(',').next()).unwrap();
    for copies in [1, 2] {
        let mut times = Times::default();
        for _ in 0..RUNS {
            let sandbox = Sandbox::new();
            let hubs = sandbox.chain(&["a", "b", "c"], &[]);
            let gallery =
                sandbox.attach(&hubs[0], "gallery", "leaf", &[&hubs[0], &hubs[1]][..copies], &[]);
            let file = sandbox.write("tate.csv", &table);
            times.take(|| {
                assert_eq!(gallery.json(&["import", &file])["added"], TATE_ROWS);
                hubs[2].await_hits(&format!("identifier={last}"), 1);
            });
            hubs[2].await_hits("creator:cezanne", 5);
        }
        println!("{TATE_ROWS} rows, the leaf on {copies} of 3 hubs: {times}");
    }
}

/// One record at a time from a leaf at one end of three hubs to a leaf at the other.
#[tokio::main]
pub async fn latency() {
    let sandbox = Sandbox::new();
    let mut hubs = sandbox.chain(&["a", "b", "c"], &["limits.queries_per_second=100000"]);
    let studio = take_over(sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0]], &[])).await;
    let buyer = take_over(sandbox.attach(&hubs[0], "buyer", "leaf", &[&hubs[2]], &[])).await;
    let (mut acknowledged, mut found, mut searches) = Default::default();
    for number in 0..100 {
        let mut draft = Draft::default();
        let start = Instant::now();
        draft.metadata.add("title", &format!("work{number}")).unwrap();
        studio.publish(draft).await.unwrap();
        Times::push(&mut acknowledged, start.elapsed());
        let search =
            async || buyer.search(Search::new(&format!("title:work{number}"))).await.unwrap();
        while search().await.hits.is_empty() {
            assert!(start.elapsed() < Duration::from_secs(30));
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Times::push(&mut found, start.elapsed());
        let start = Instant::now();
        assert_eq!(search().await.hits.len(), 1);
        Times::push(&mut searches, start.elapsed());
    }
    println!("publish until acknowledged: {acknowledged}");
    println!("publish until found two hubs away: {found}");
    println!("a search through three hubs: {searches}");

    let mut stops = Times::default();
    hubs.iter_mut().for_each(|hub| stops.take(|| hub.stop()));
    println!("SIGTERM until a linked hub has exited: {stops}");
    tokio::join!(studio.stop(), buyer.stop());
}

/// The Tate queries, from a leaf at one end of three hubs to the catalogue at the other.
#[tokio::main]
pub async fn queries() {
    const ROUND: Duration = Duration::from_secs(5);
    let sandbox = Sandbox::new();
    let hubs =
        sandbox.chain(&["a", "b", "c"], &["limits.queries_per_second=100000", "links.replicas=0"]);
    assert_eq!(hubs[0].json(&["import", &sandbox.write("tate.csv", tate())])["added"], TATE_ROWS);
    hubs[2].await_hits("creator:cezanne", 5);
    let buyer = take_over(sandbox.attach(&hubs[0], "buyer", "leaf", &[&hubs[2]], &[])).await;
    let known = tate_queries();
    for (limit, callers) in [(50, 1), (50, 16), (1, 1), (1, 16)] {
        let began = Instant::now();
        let call = async |caller: usize| {
            let mut times = Vec::new();
            for query in known.iter().cycle().skip(caller).take_while(|_| began.elapsed() < ROUND) {
                let mut search = Search::new(query["query"].as_str().unwrap());
                search.limit = Some(limit);
                let start = Instant::now();
                let found = buyer.search(search).await.unwrap();
                times.push(start.elapsed());
                let expected = query["hits"].as_u64().unwrap().min(limit as u64);
                assert!(found.complete && found.hits.len() as u64 == expected, "{query}");
            }
            times
        };
        let all = join_all((0..callers).map(call)).await.concat();
        let mut times = Times::default();
        let rate = all.len() as f64 / began.elapsed().as_secs_f64();
        all.into_iter().for_each(|time| times.push(time));
        println!("the best {limit}, {callers} at a time: {rate:.0} searches a second; {times}");
    }
    buyer.stop().await;
}

/// A leaf at one end of three hubs is revoked at the other.
pub fn revocation() {
    let sandbox = Sandbox::new();
    let mut times = Times::default();
    let hubs = sandbox.chain(&["a", "b", "c"], &[]);
    for number in 0..10 {
        let leaf = sandbox.attach(&hubs[0], &format!("leaf{number}"), "leaf", &[&hubs[2]], &[]);
        leaf.publish(&["--set", "title=Tide"]);
        hubs[0].await_hits("tide", 1);
        times.take(|| {
            hubs[0].json(&["revoke", &leaf.name]);
            wait("its link is closed", || hubs[2].status()["leaves"] == 0);
            hubs[2].await_hits("tide", 0);
        });
    }
    println!("revoke until a hub two links away has closed the link and has no hit: {times}");
}
