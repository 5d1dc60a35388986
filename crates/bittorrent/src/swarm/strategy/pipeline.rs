//! The request pipeline: the requests in flight to one peer, and how many there should be.
//!
//! The depth is what the peer delivered in the last second, plus a minimum. It therefore doubles
//! with each round trip until the link is saturated, and shrinks when the link slows. During the
//! first second the count is extrapolated, so that the pipeline does not hold back the transport's
//! slow start.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::swarm::metainfo::layout::Block;

/// This is small, so that the first peer to answer leaves most of a small torrent to the others.
const MIN_DEPTH: usize = 4;
/// This is 24 MiB in flight, out of a download's 32 MiB of buffers. One lost packet delays all of
/// it by a round trip.
const MAX_DEPTH: usize = 1536;
/// The limit for a peer that sends no `reqq`. BEP 10 gives it as libtorrent's default.
const DEFAULT_LIMIT: usize = 250;
/// Not every client answers a cancel, so withdrawn requests are forgotten in the end.
const MAX_WITHDRAWN: usize = 4 * MAX_DEPTH;
const WINDOW: Duration = Duration::from_secs(1);
/// The largest factor by which deliveries in the first second are extrapolated.
const MAX_FORECAST: f64 = 3.0;
/// A peer that delivers nothing for this long loses its requests to others.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// Our requests to one peer.
pub struct Pipeline {
    /// Oldest first, the order in which peers answer.
    in_flight: VecDeque<Block>,
    /// Requests that we have given up on, though their answers may already be in flight.
    withdrawn: VecDeque<Block>,
    limit: usize,
    first_request_at: Option<Instant>,
    window_began: Instant,
    this_window: usize,
    last_window: usize,
    waiting_since: Instant,
    stalled: bool,
}

impl Pipeline {
    /// An empty pipeline.
    pub fn new(now: Instant) -> Self {
        Self {
            in_flight: VecDeque::new(),
            withdrawn: VecDeque::new(),
            limit: DEFAULT_LIMIT,
            first_request_at: None,
            window_began: now,
            this_window: 0,
            last_window: 0,
            waiting_since: now,
            stalled: false,
        }
    }

    /// Sets the number of requests that the peer says it can queue.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit.clamp(1, MAX_DEPTH);
    }

    /// How many requests are in flight.
    pub fn outstanding(&self) -> usize {
        self.in_flight.len()
    }

    /// Whether the peer has delivered nothing since it last stalled.
    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    /// How many more requests to send now.
    pub fn free_slots(&mut self, now: Instant) -> usize {
        self.slide(now);
        let overlap = 1.0 - (now - self.window_began).div_duration_f64(WINDOW);
        let recent = self.this_window + (self.last_window as f64 * overlap) as usize;
        let age = self.first_request_at.map_or(WINDOW, |first| now - first);
        let forecast = WINDOW.div_duration_f64(age).clamp(1.0, MAX_FORECAST);
        let recent = (recent as f64 * forecast) as usize;
        let depth = if self.stalled { 1 } else { (MIN_DEPTH + recent).min(self.limit) };
        depth.saturating_sub(self.in_flight.len())
    }

    fn slide(&mut self, now: Instant) {
        let age = now - self.window_began;
        if age >= WINDOW {
            self.last_window = if age < 2 * WINDOW { self.this_window } else { 0 };
            self.window_began = now;
            self.this_window = 0;
        }
    }

    /// Records a request that is being sent.
    pub fn push(&mut self, block: Block, now: Instant) {
        if self.in_flight.is_empty() {
            self.waiting_since = now;
        }
        self.first_request_at.get_or_insert(now);
        self.in_flight.push_back(block);
    }

    /// Records a received block. Returns whether it was ever requested.
    pub fn delivered(&mut self, block: Block, now: Instant) -> bool {
        self.slide(now);
        self.this_window += 1;
        self.waiting_since = now;
        self.stalled = false;
        take(&mut self.in_flight, block) || take(&mut self.withdrawn, block)
    }

    /// Records a rejected request. Returns whether it was still in flight.
    pub fn rejected(&mut self, block: Block) -> bool {
        !take(&mut self.withdrawn, block) && take(&mut self.in_flight, block)
    }

    /// Gives up on a request. Returns whether it was in flight.
    pub fn withdraw(&mut self, block: Block) -> bool {
        let was_in_flight = take(&mut self.in_flight, block);
        if was_in_flight {
            if self.withdrawn.len() == MAX_WITHDRAWN {
                self.withdrawn.pop_front();
            }
            self.withdrawn.push_back(block);
        }
        was_in_flight
    }

    /// Gives up on all requests in flight, and returns them.
    pub fn withdraw_all(&mut self) -> Vec<Block> {
        self.withdraw_if(|_| true)
    }

    /// Gives up on some of the requests in flight, and returns them.
    pub fn withdraw_if(&mut self, is_unwanted: impl Fn(&Block) -> bool) -> Vec<Block> {
        let blocks = Vec::from_iter(self.in_flight.iter().copied().filter(is_unwanted));
        for &block in &blocks {
            self.withdraw(block);
        }
        blocks
    }

    /// Whether the requests have timed out. The peer then counts as stalled and gets one request at
    /// a time.
    pub fn check_timeout(&mut self, now: Instant) -> bool {
        let timed_out = !self.in_flight.is_empty() && now - self.waiting_since >= REQUEST_TIMEOUT;
        self.stalled |= timed_out;
        timed_out
    }
}

/// Removes `block` from `queue`, and returns whether it was there.
pub fn take(queue: &mut VecDeque<Block>, block: Block) -> bool {
    queue.iter().position(|queued| *queued == block).and_then(|at| queue.remove(at)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(piece: usize) -> Block {
        Block { piece: piece as u32, begin: 0, len: 1 }
    }

    #[test]
    fn the_queue_grows_each_round_trip_up_to_the_limit_and_shrinks_when_idle() {
        let mut now = Instant::now();
        let mut pipeline = Pipeline::new(now);
        pipeline.set_limit(100);
        for expected in [4, 16, 64, 100, 100] {
            assert_eq!(pipeline.free_slots(now), expected);
            for piece in 0..expected {
                pipeline.push(block(piece), now);
            }
            now += Duration::from_millis(50);
            assert!((0..expected).all(|piece| pipeline.delivered(block(piece), now)));
        }
        assert_eq!(pipeline.free_slots(now + 3 * WINDOW), MIN_DEPTH);
    }

    #[test]
    fn a_steady_peer_is_asked_for_a_second_ahead_and_no_more() {
        let start = Instant::now();
        let mut pipeline = Pipeline::new(start);
        for step in 0..30 {
            let [sent, came] = [step, step + 1].map(|step| start + WINDOW / 10 * step);
            pipeline.push(block(0), sent);
            assert!(pipeline.delivered(block(0), came));
            let ahead = pipeline.free_slots(came) - MIN_DEPTH;
            assert!(ahead <= 11 && (step < 3 || ahead >= 9), "{ahead} after {step}");
        }
    }

    #[test]
    fn a_stalled_peer_gets_one_request_until_it_delivers() {
        let start = Instant::now();
        let mut pipeline = Pipeline::new(start);
        pipeline.push(block(1), start);
        assert!(!pipeline.check_timeout(start + REQUEST_TIMEOUT / 2));
        let now = start + REQUEST_TIMEOUT;
        assert!(pipeline.check_timeout(now));
        assert_eq!(pipeline.withdraw_all(), [block(1)]);
        assert_eq!(pipeline.free_slots(now), 1);
        assert!(pipeline.delivered(block(1), now), "a late answer is still an answer");
        assert!(pipeline.free_slots(now) > 1);
        assert!(!pipeline.delivered(block(1), now));
    }
}
