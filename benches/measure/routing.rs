//! The simulator at scale: is any answer wrong, and what does routing cost?

use std::time::Instant;

use axep::internal::sim::Scenario;

pub fn hundred() {
    run(1, 100, 33_000);
}

pub fn three_hundred() {
    run(2, 300, 100_000);
}

fn run(seed: u64, hubs: usize, leaves: usize) {
    let start = Instant::now();
    let report = Scenario { seed, hubs, leaves, loss: 0.01 }.run();
    println!("{hubs} hubs, {leaves} leaves, simulated in {:.0?}: {report:#?}", start.elapsed());
    let share = report.messages_per_search / report.messages_per_flood * 100.0;
    println!("a search that one hub can answer costs {share:.2}% of a flood");
    assert_eq!(report.faults(), 0);
}
