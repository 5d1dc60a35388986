//! The benchmarks of docs/internals/performance.md: `cargo bench --bench measure -- NAME…`.

mod bare;
mod catalogues;
mod crash;
#[path = "../../tests/network/crashes.rs"]
mod crashes;
mod crowd;
#[path = "../../tests/network/data.rs"]
mod data;
mod distance;
mod figures;
mod fts5;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/network/harness.rs"]
mod harness;
mod hashing;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/network/http.rs"]
mod http;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/interop/internet.rs"]
mod internet;
mod isolation;
mod leaves;
#[path = "../../tests/interop/libtorrent.rs"]
mod libtorrent;
mod media;
mod million;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/interop/namespace.rs"]
mod namespace;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/network/process.rs"]
mod process;
mod publishing;
mod relevance;
mod rest;
#[path = "../../tests/network/rollbacks.rs"]
mod rollbacks;
mod routing;
mod storage;
mod summaries;
mod tracker;
mod transfer;
mod workload;

use std::process::ExitCode;

/// Those that stand beside a baseline come first, and the long ones last.
const BENCHMARKS: [(&str, fn()); 23] = [
    ("transfer", transfer::large),
    ("files", transfer::small),
    ("storage", storage::run),
    ("capped", crowd::capped),
    ("crowd", crowd::uncapped),
    ("distance", distance::run),
    ("hashing", hashing::run),
    ("tracker", tracker::run),
    ("million", million::run),
    ("relevance", relevance::run),
    ("queries", publishing::queries),
    ("latency", publishing::latency),
    ("revocation", publishing::revocation),
    ("media", media::run),
    ("import", publishing::import),
    ("catalogues", catalogues::run),
    ("summaries", summaries::run),
    ("rest", rest::run),
    ("leaves", leaves::run),
    ("crash", crash::kills),
    ("rollback", crash::rollbacks),
    ("web", routing::hundred),
    ("web300", routing::three_hundred),
];

fn main() -> ExitCode {
    let mut names: Vec<_> = std::env::args().skip(1).collect();
    if names.first().is_some_and(|first| first == bare::COMMAND) {
        bare::run(&names[1..]);
        return ExitCode::SUCCESS;
    }
    names.retain(|name| !name.starts_with('-'));
    if let Some(unknown) =
        names.iter().find(|name| BENCHMARKS.iter().all(|(known, _)| known != name))
    {
        eprintln!(
            "there is no benchmark {unknown:?}: use {}",
            BENCHMARKS.map(|(name, _)| name).join(", ")
        );
        return ExitCode::from(2);
    }
    for (name, run) in BENCHMARKS {
        if !names.is_empty() && !names.iter().any(|wanted| wanted == name) {
            continue;
        }
        if isolation::is_inside() {
            run();
        } else {
            println!("== {name}");
            isolation::run_inside(name);
        }
    }
    ExitCode::SUCCESS
}
