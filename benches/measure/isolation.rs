//! Running a benchmark in a network namespace that has only loopback. It needs `unshare` and `ip`.

use std::process::Command;

/// Set for the run inside the namespace.
const INSIDE: &str = "AXEP_BENCH_NAMESPACE";

pub fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// Runs this program once more, for the benchmark of this name.
pub fn run_inside(name: &str) {
    // opentracker, started as root, changes to a user whom a user namespace would not know.
    let root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
    let mut unshare = Command::new("unshare");
    unshare.args(if root { &[][..] } else { &["--map-current-user", "--keep-caps"] });
    unshare.args(["--net", "sh", "-c", "ip link set lo up && exec \"$0\" \"$1\""]);
    unshare.arg(std::env::current_exe().unwrap()).arg(name).env(INSIDE, "1");
    assert!(unshare.status().expect("the benchmarks need unshare").success(), "{name} has failed");
}
