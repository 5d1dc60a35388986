//! This crate's fuzz targets. Each runs as a seeded test, and under libFuzzer by `fuzz/run`.

use crate::link;

axep_core::fuzz_targets! {
    frame: link::fuzzing::frames, link::fuzzing::frame, 3000;
}
