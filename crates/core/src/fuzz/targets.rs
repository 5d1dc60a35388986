//! Every parser of what others send, with valid input for it and what has to hold on any input.

/// One parser, or a few that belong together.
pub struct Target {
    /// As `fuzz/run` takes it.
    pub name: &'static str,
    /// Makes input that the parser takes.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Says whether the parser takes the input, and panics if anything is wrong with the outcome.
    pub judge: fn(&[u8]) -> bool,
}

/// Declares [`TARGETS`], and a seeded test of each with so many rounds.
#[doc(hidden)]
#[macro_export]
macro_rules! fuzz_targets {
    ($($name:ident: $samples:path, $judge:path, $rounds:literal;)*) => {
        /// All targets.
        pub static TARGETS: &[$crate::fuzz::Target] =
            &[$($crate::fuzz::Target { name: stringify!($name), samples: $samples, judge: $judge }),*];

        #[cfg(test)]
        mod holds_on_damaged {
            use super::*;
                        $(#[test] fn $name() { $crate::fuzz::damage(&$samples(), $judge, $rounds) })*
        }
    };
}

/// Has `judge` take every sample, and then see damaged copies, of which it has to refuse some.
pub fn damage(samples: &[Vec<u8>], judge: fn(&[u8]) -> bool, rounds: usize) {
    for sample in samples {
        assert!(judge(sample), "{}", sample.escape_ascii());
    }
    let ((mut mangler, rounds), mut counts) = (super::Mutator::new(rounds), [0; 2]);
    for _ in rounds {
        let sample = mangler.pick(samples);
        counts[usize::from(judge(&mangler.cbor(sample)))] += 1;
    }
    assert!(counts.iter().all(|count| *count > 10), "refused and taken: {counts:?}");
}
