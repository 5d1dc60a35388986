//! Requests, licences and deliveries between two members, while they and their hubs are killed.
//!
//! Whatever a command has acknowledged has to reach the other side afterwards, and exactly once.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const ROUNDS: u64 = 8;
const OBJECTS: usize = 4;

/// The IDs of what has been acknowledged.
#[derive(Default)]
struct Acknowledged {
    requests: BTreeSet<String>,
    approvals: BTreeSet<String>,
    offers: BTreeSet<String>,
    acceptances: BTreeSet<String>,
}

/// The result of a command, unless a kill has cut it short.
fn attempt(node: &Node, command: &[&str]) -> Option<Value> {
    let output = node.run(&[command, &["--json"]].concat());
    let kind = output.json()["kind"].clone();
    assert!(output.code == 0 || kind == "unavailable" || kind == "not-found", "{output:?}");
    (output.code == 0).then(|| output.json())
}

fn ids(node: &Node, list: &str, state: &str) -> BTreeSet<String> {
    let rows = attempt(node, &[list]).unwrap_or(json!([]));
    let rows = rows.as_array().unwrap().iter();
    rows.filter(|row| row["state"] == state).cloned().map(id_of).collect()
}

/// Answers all that is pending on both sides.
fn answer(studio: &Node, buyer: &Node, done: &mut Acknowledged) {
    for id in ids(studio, "requests", "pending") {
        assert!(!done.approvals.contains(&id), "the approval of {id} is lost");
        done.approvals.extend(attempt(studio, &["approve", &id]).map(|_| id));
    }
    for id in ids(buyer, "deliveries", "offered") {
        assert!(!done.acceptances.contains(&id), "the acceptance of {id} is lost");
        done.acceptances.extend(attempt(buyer, &["accept", &id, "--detach"]).map(|_| id));
    }
}

#[test]
fn no_kill_loses_or_doubles_a_request_a_licence_or_a_receipt() {
    let mut market = Market::new(&["mailbox.size=100MiB"]);
    let films = [(); OBJECTS].map(|()| market.offer("Master", &["--licensed"]));
    let Market { hubs, studio, buyer, sandbox } = &mut market;
    buyer.await_hits("master", OBJECTS);
    let mut rng = StdRng::seed_from_u64(1);
    let mut done = Acknowledged::default();
    for round in 0..crate::harness::scaled(ROUNDS) {
        let is_over = AtomicBool::new(false);
        let file = sandbox.write("film", random_bytes(round, 500_000));
        let [north, south] = &mut hubs[..] else { unreachable!() };
        let victim =
            [&mut *studio, buyer, north, south].into_iter().nth(round as usize % 4).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let [studio, buyer] = ["studio", "buyer"].map(|name| sandbox.home(name));
                for film in films.iter().cycle().take_while(|_| !is_over.load(Ordering::SeqCst)) {
                    done.requests.extend(attempt(&buyer, &["request", film]).map(id_of));
                    let send = ["send", &file, "--to", "buyer"];
                    done.offers.extend(attempt(&studio, &send).map(id_of));
                    answer(&studio, &buyer, &mut done);
                }
            });
            std::thread::sleep(Duration::from_millis(rng.random_range(200..1500)));
            victim.kill();
            is_over.store(true, Ordering::SeqCst);
            victim.start();
        });
    }

    let [approved, received] = until("both sides agree, and nothing is open", || {
        answer(studio, buyer, &mut done);
        let ended = |node| [ids(node, "requests", "approved"), ids(node, "deliveries", "received")];
        let count = |node: &Node, list| node.json(&[list]).as_array().unwrap().len();
        let all = [count(buyer, "requests"), count(studio, "deliveries")];
        let theirs = ended(buyer);
        (theirs.each_ref().map(BTreeSet::len) == all && ended(studio) == theirs).then_some(theirs)
    });
    assert!(!done.requests.is_empty() && done.requests.is_subset(&approved));
    assert!(!done.offers.is_empty() && done.offers.is_subset(&received));
    for node in [&*studio, buyer] {
        assert_eq!(node.json(&["licence", "list"]).as_array().unwrap().len(), approved.len());
        let logged = node.json(&["audit", "--action", "received", "--limit", "1000"]);
        assert_eq!(logged.as_array().unwrap().len(), received.len(), "{}", node.name);
    }
    for id in &received {
        assert_eq!(studio.json(&["receipt", id]), buyer.json(&["receipt", id]));
    }
}
