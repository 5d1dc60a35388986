//! The benchmarks of docs/performance.md: `cargo bench --bench measure -- NAME…`.

mod catalogues;
mod crash;
#[path = "../../tests/network/data.rs"]
mod data;
mod figures;
mod fts5;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/network/harness.rs"]
mod harness;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/network/web.rs"]
mod http;
#[path = "../../tests/network/kills.rs"]
mod kills;
mod leaves;
#[path = "../../tests/interop/libtorrent.rs"]
mod libtorrent;
mod million;
mod publishing;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/network/running.rs"]
mod running;
mod tracker;
mod transfer;
mod web;

use std::process::ExitCode;

const BENCHMARKS: [(&str, fn()); 11] = [
    ("web", web::hundred),
    ("web300", web::three_hundred),
    ("million", million::run),
    ("import", publishing::import),
    ("catalogues", catalogues::run),
    ("latency", publishing::latency),
    ("revocation", publishing::revocation),
    ("leaves", leaves::run),
    ("crash", crash::run),
    ("tracker", tracker::run),
    ("transfer", transfer::run),
];

fn main() -> ExitCode {
    let names: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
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
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("== {name}");
            run();
        }
    }
    ExitCode::SUCCESS
}
