//! Taking and printing measurements.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use axep::{Home, Node as Library};

use crate::harness::Node;
pub use crate::harness::scaled;

pub fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed(), result)
}

pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// The times of programs that take turns at the same work. The first one is the baseline.
pub struct Race {
    runs: usize,
    entries: Vec<(String, Times)>,
}

impl Race {
    /// `AXEP_BENCH_RUNS` overrides `runs`.
    pub fn new(runs: usize) -> Self {
        let wanted = std::env::var("AXEP_BENCH_RUNS");
        let runs = wanted.map_or(runs, |runs| runs.parse().expect("AXEP_BENCH_RUNS is no number"));
        Self { runs, entries: Vec::new() }
    }

    pub fn runs(&self) -> Range<usize> {
        0..self.runs
    }

    pub fn note(&mut self, name: &str, time: Duration) {
        match self.entries.iter_mut().find(|(known, _)| known == name) {
            Some((_, times)) => times.push(time),
            None => self.entries.push((name.to_owned(), Times(vec![time]))),
        }
    }

    /// Runs `work`, and notes how long it took.
    pub fn time<T>(&mut self, name: &str, work: impl FnOnce() -> T) -> T {
        let (time, result) = timed(work);
        self.note(name, time);
        result
    }

    pub fn report(&self) {
        let (peer, theirs) = &self.entries[0];
        for (name, times) in &self.entries {
            let [least, median, most] = [0, 50, 100].map(|percent| times.percentile(percent));
            println!(
                "  {name:28} {median:8.2?}, {:5.2} times {peer}'s speed ({} runs, {least:.2?} to {most:.2?})",
                theirs.percentile(50).div_duration_f64(median),
                self.runs
            );
        }
    }
}

/// Times taken.
#[derive(Default)]
pub struct Times(Vec<Duration>);

impl Times {
    pub fn push(&mut self, time: Duration) {
        self.0.insert(self.0.partition_point(|earlier| *earlier < time), time);
    }

    /// Runs `work`, and notes how long it took.
    pub fn take<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (time, result) = timed(work);
        self.push(time);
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

/// A process's seconds on a processor so far, of all its threads.
pub fn busy(process: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    // Linux counts these in hundredths of a second.
    user_and_system.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// Moves a member into this process, so that a measurement does not include starting a program.
pub async fn take_over(mut node: Node) -> Library {
    node.stop();
    Library::start(Home::open(&node.home, &[]).unwrap()).await.unwrap()
}
