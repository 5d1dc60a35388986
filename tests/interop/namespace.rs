//! The guard that keeps standard programs, which reach for the internet by default, away from it.

use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

/// Proof that this process can reach nothing but loopback. Every standard program is started from one.
#[derive(Clone, Copy)]
pub struct Isolated(());

impl Isolated {
    /// Fails anywhere but in a network namespace whose only working interface is loopback.
    #[track_caller]
    pub fn check() -> Self {
        let listed = Command::new("ip").args(["-oneline", "link", "show", "up"]).output();
        let listed = listed.expect("`ip` is missing: install iproute2").stdout;
        let listed = String::from_utf8_lossy(&listed);
        let names: Vec<_> = listed.lines().filter_map(|line| line.split(": ").nth(1)).collect();
        assert!(
            names == ["lo"],
            "the interfaces {names:?} are up: run these tests under \
             `unshare -n sh -c 'ip link set lo up && …'`"
        );
        Self(())
    }

    /// A port that no other test has. It lies below those that the system hands out.
    pub fn port(self) -> u16 {
        static NEXT: AtomicU16 = AtomicU16::new(20_000);
        NEXT.fetch_add(1, Ordering::Relaxed)
    }
}
