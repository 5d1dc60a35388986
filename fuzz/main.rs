//! libFuzzer's side of the targets in each crate's `fuzzing` module. `fuzz/run` builds and starts it.
//!
//! `AXEP_FUZZ_TARGET` names the target, whose valid samples go into the folder `AXEP_FUZZ_CORPUS`.
//! Without a name it lists the targets.

#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs, process};

use axep::fuzzing::all_targets;
use axep_core::fuzz::{FuzzTarget, Mutator};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

static TARGET: LazyLock<&FuzzTarget> = LazyLock::new(|| {
    let names = all_targets().map(|target| target.name).collect::<Vec<_>>().join(" ");
    let Ok(name) = env::var("AXEP_FUZZ_TARGET") else {
        println!("{names}");
        process::exit(0)
    };
    all_targets().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("there is no fuzz target {name:?}: choose from {names}");
        process::exit(2)
    })
});

fn sow() {
    let samples = (TARGET.samples)();
    let Some(corpus) = env::var_os("AXEP_FUZZ_CORPUS").map(PathBuf::from) else { return };
    fs::create_dir_all(&corpus).expect("the corpus can be made");
    for (number, sample) in samples.iter().enumerate() {
        fs::write(corpus.join(format!("sample-{number}")), sample).expect("a sample is written");
    }
}

fuzz_target!(init: sow(), |bytes: &[u8]| {
    (TARGET.check)(bytes);
});

// Few changes of bytes get past a CBOR decoder, so every other change is to a value.
fuzz_mutator!(|bytes: &mut [u8], size: usize, room: usize, seed: u32| {
    if seed.is_multiple_of(2) {
        return fuzzer_mutate(bytes, size, room);
    }
    let changed = Mutator::seeded(seed.into()).cbor(&bytes[..size]);
    let size = changed.len().min(room);
    bytes[..size].copy_from_slice(&changed[..size]);
    size
});
