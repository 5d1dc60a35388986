//! The crash test of tests/network, at length. `AXEP_SEED` and `AXEP_ROUNDS` choose another run.

use std::time::Instant;

pub fn run() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seed, rounds, start) =
        (number("AXEP_SEED", 1), number("AXEP_ROUNDS", 200), Instant::now());
    let tally = crate::kills::run(seed, rounds as usize);
    println!("{rounds} rounds from seed {seed} in {:.0?}, and nothing was lost", start.elapsed());
    tally.iter().for_each(|(what, count)| println!("{what}: {count}"));
}
