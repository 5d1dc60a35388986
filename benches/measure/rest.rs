//! A node at rest that seeds thousands of objects: its start, its memory and its processor time.

use std::fmt::Write as _;
use std::time::Duration;

use crate::figures::{Times, busy, memory, scaled, timed};
use crate::harness::{Node, Sandbox, random_bytes};

const STARTS: usize = 3;

/// Long enough for announcing to end, and then for every periodic job to have run.
const WARM_UP: Duration = Duration::from_secs(10);
const REST: Duration = Duration::from_secs(30);

pub fn run() {
    let sandbox = Sandbox::new();
    let objects = scaled(10_000);
    let mut table = String::from("identifier,title,file\n");
    for number in 0..objects {
        sandbox.write(&format!("files/{number}"), random_bytes(number, 20_000));
        writeln!(table, "{number},work{number},files/{number}").unwrap();
    }
    let table = sandbox.write("table.csv", table);
    let hub = sandbox.found("hub", &[]);
    let mut leaf = sandbox.attach(&hub, "studio", "leaf", &[&hub], &[]);
    let (time, told) = timed(|| leaf.json(&["import", &table]));
    assert_eq!(told["added"], objects);
    println!("a leaf imported {objects} objects of 20 kB in {time:.1?}");

    let mut starts = Times::default();
    for _ in 0..STARTS {
        leaf.stop();
        starts.take(|| leaf.start());
    }
    println!("it is ready: {starts}");
    std::thread::sleep(WARM_UP);
    let nodes = [&leaf, &hub];
    let before = nodes.map(|node| busy(node.process_id()));
    std::thread::sleep(REST);
    for (node, before) in nodes.iter().zip(before) {
        let share = 100.0 * (busy(node.process_id()) - before) / REST.as_secs_f64();
        let [now, most] = ["VmRSS", "VmHWM"].map(|name| memory(node, name) / 1024);
        println!("{} at rest: {now} MiB, {most} at its peak; {share:.2}% of a core", node.name);
    }
    let buyer = sandbox.attach(&hub, "buyer", "consumer", &[&hub], &[]);
    (0..objects).step_by(objects as usize / 20).for_each(|number| fetch(&buyer, number));
}

fn fetch(buyer: &Node, number: u64) {
    let found = buyer.await_hits(&format!("identifier={number}"), 1);
    assert!(
        buyer.fetch(&[found["hits"][0]["axoid"].as_str().unwrap()]) == random_bytes(number, 20_000)
    );
}
