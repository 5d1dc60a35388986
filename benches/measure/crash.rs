//! The crash test of tests/network, at length. `AXEP_SEED` and `AXEP_ROUNDS` choose another run.

use std::time::Instant;

pub fn run() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let seed = number("AXEP_SEED", 1);
    let rounds = number("AXEP_ROUNDS", 200);
    let start = Instant::now();
    let counts = crate::crashes::run(seed, rounds as usize);
    println!("{rounds} rounds from seed {seed} in {:.0?}, and nothing was lost", start.elapsed());
    counts.iter().for_each(|(what, count)| println!("{what}: {count}"));
}
