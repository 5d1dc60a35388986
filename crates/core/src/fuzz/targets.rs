//! Fuzz targets: a parser of untrusted input, with valid samples and the invariants to check.

/// One parser, or a few that belong together.
pub struct FuzzTarget {
    /// The name that `fuzz/run` takes.
    pub name: &'static str,
    /// Makes valid inputs.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Returns whether the parser accepts the input. Panics if an invariant does not hold.
    pub check: fn(&[u8]) -> bool,
}

/// Declares a crate's `TARGETS`, and for each a seeded test with the given number of rounds.
#[doc(hidden)]
#[macro_export]
macro_rules! fuzz_targets {
    ($($name:ident: $samples:path, $check:path, $rounds:literal;)*) => {
        /// The fuzz targets of this crate.
        pub static TARGETS: &[$crate::fuzz::FuzzTarget] = &[$(
            $crate::fuzz::FuzzTarget { name: stringify!($name), samples: $samples, check: $check }
        ),*];

        #[cfg(test)]
        mod survives_mutation {
            use super::*;
            $(#[test] fn $name() { $crate::fuzz::run_seeded(&$samples(), $check, $rounds) })*
        }
    };
}

/// Asserts that `check` accepts every sample, and then runs it on mutated copies. It must accept
/// some of those and reject some, or the test would prove little.
pub fn run_seeded(samples: &[Vec<u8>], check: fn(&[u8]) -> bool, rounds: usize) {
    for sample in samples {
        assert!(check(sample), "{}", sample.escape_ascii());
    }
    let (mut mutator, rounds) = super::Mutator::new(rounds);
    let mut counts = [0; 2];
    for _ in rounds {
        let sample = mutator.pick(samples);
        counts[usize::from(check(&mutator.cbor(sample)))] += 1;
    }
    assert!(counts.iter().all(|count| *count > 10), "rejected and accepted: {counts:?}");
}
