//! Taking and printing measurements.

use std::fmt;
use std::time::{Duration, Instant};

use axep::{Home, Node as Library};

use crate::harness::Node;

/// Times taken.
#[derive(Default)]
pub struct Times(Vec<Duration>);

impl Times {
    pub fn push(&mut self, time: Duration) {
        self.0.insert(self.0.partition_point(|earlier| *earlier < time), time);
    }

    /// Runs `work`, and notes how long it took.
    pub fn take<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = work();
        self.push(start.elapsed());
        result
    }

    /// By the nearest rank.
    pub fn percentile(&self, percent: usize) -> Duration {
        self.0[(self.0.len() * percent).div_ceil(100).max(1) - 1]
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, high, most] = [50, 95, 100].map(|percent| self.percentile(percent));
        write!(f, "median {median:.2?}, 95th {high:.2?}, most {most:.2?}")
    }
}

/// A line of a running node's `/proc/PID/status` in KiB, such as `VmRSS`. Only Linux has those.
pub fn memory(node: &Node, name: &str) -> u64 {
    memory_of(node.process_id(), name)
}

/// The same for any process.
pub fn memory_of(process: u32, name: &str) -> u64 {
    memory_if_running(process, name).unwrap()
}

/// The same for a child that may have ended, and has not been waited for.
pub fn memory_if_running(process: u32, name: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"));
    let status = status.expect("measuring memory needs Linux");
    let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok())
}

/// Moves a member into this process, so that a measurement does not include starting a program.
pub async fn take_over(mut node: Node) -> Library {
    node.stop();
    Library::start(Home::open(&node.home, &[]).unwrap()).await.unwrap()
}
