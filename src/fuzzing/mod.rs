//! This crate's fuzz targets. Each runs as a seeded test, and under libFuzzer by `fuzz/run`.

mod texts;

axep_core::fuzz_targets! {
    magnet: texts::magnets, texts::magnet, 3000;
    invitation: texts::invitations, texts::invitation, 3000;
    name: texts::names, texts::name, 3000;
}

/// The targets of all crates.
#[cfg(feature = "fuzz")]
pub fn all_targets() -> impl Iterator<Item = &'static axep_core::fuzz::FuzzTarget> {
    [
        axep_core::fuzzing::TARGETS,
        axep_net::fuzzing::TARGETS,
        axep_proto::fuzzing::TARGETS,
        axep_bittorrent::fuzzing::TARGETS,
        TARGETS,
    ]
    .into_iter()
    .flatten()
}
