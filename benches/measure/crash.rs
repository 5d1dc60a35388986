//! The crash tests of tests/network, at length. `AXEP_SEED` and `AXEP_ROUNDS` choose another run.

use std::time::Instant;

use crate::crashes::Counts;

pub fn kills() {
    repeat(crate::crashes::run, 200, "nothing was lost");
}

pub fn rollbacks() {
    repeat(crate::rollbacks::run, 1000, "nothing came back");
}

fn repeat(test: fn(u64, usize) -> Counts, rounds: u64, outcome: &str) {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let seed = number("AXEP_SEED", 1);
    let rounds = number("AXEP_ROUNDS", rounds);
    let start = Instant::now();
    let counts = test(seed, rounds as usize);
    println!("{rounds} rounds from seed {seed} in {:.0?}, and {outcome}", start.elapsed());
    counts.iter().for_each(|(what, count)| println!("{what}: {count}"));
}
