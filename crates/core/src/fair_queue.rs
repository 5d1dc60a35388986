//! Fair queueing of work that cannot be interrupted, such as searches.
//!
//! A client with nothing running starts at once, beside the work of others, and the operating
//! system divides the processors among them. Its further work waits for one of the shared slots.
//! Each free slot goes to the client with the least work running, and then to the one that has
//! waited longest. A client therefore waits behind its own work, and not behind that of another.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Mutex;

use tokio::sync::oneshot;

use crate::tasks::lock;

/// Hands out permits to clients, which are told apart by a key.
pub struct FairQueue<K>(Mutex<State<K>>);

struct State<K> {
    shared_slots: usize,
    max_running: usize,
    running: usize,
    /// Numbers the arrivals and the starts, in their order.
    clock: u64,
    /// The clients that have work running or waiting.
    clients: HashMap<K, Client>,
}

struct Client {
    running: usize,
    waiting: VecDeque<(u64, oneshot::Sender<()>)>,
    /// When it last started some work, or else when it arrived.
    last_start: u64,
}

/// Leave to run. Dropping it frees the slot.
pub struct FairPermit<'a, K: Hash + Eq> {
    queue: &'a FairQueue<K>,
    key: K,
    ticket: u64,
}

impl<K: Hash + Eq + Clone> FairQueue<K> {
    /// A queue in which one client can run `shared_slots` at once, and all together `max_running`.
    pub fn new(shared_slots: usize, max_running: usize) -> Self {
        let max_running = max_running.max(shared_slots);
        let clients = HashMap::new();
        Self(Mutex::new(State { shared_slots, max_running, running: 0, clock: 0, clients }))
    }

    /// Waits for the turn of `key`. Dropping the future gives up its position. The caller has to
    /// limit how many wait.
    pub async fn acquire(&self, key: K) -> FairPermit<'_, K> {
        let (start, started) = oneshot::channel();
        let ticket = lock(&self.0).enqueue(key.clone(), start);
        let permit = FairPermit { queue: self, key, ticket };
        let _ = started.await;
        permit
    }
}

impl<K: Hash + Eq> State<K> {
    fn enqueue(&mut self, key: K, start: oneshot::Sender<()>) -> u64 {
        self.clock += 1;
        let ticket = self.clock;
        let new = Client { running: 0, waiting: VecDeque::new(), last_start: ticket };
        self.clients.entry(key).or_insert(new).waiting.push_back((ticket, start));
        self.dispatch();
        ticket
    }

    /// Removes work that is running or still waiting.
    fn remove(&mut self, key: &K, ticket: u64) {
        let Some(client) = self.clients.get_mut(key) else { return };
        match client.waiting.iter().position(|(waiting, _)| *waiting == ticket) {
            Some(position) => drop(client.waiting.remove(position)),
            None => {
                client.running -= 1;
                self.running -= 1;
            }
        }
        if client.running == 0 && client.waiting.is_empty() {
            self.clients.remove(key);
        }
        self.dispatch();
    }

    /// Starts all the work that may start.
    fn dispatch(&mut self) {
        loop {
            let waiting = self.clients.values_mut().filter(|client| !client.waiting.is_empty());
            let next = waiting.min_by_key(|client| (client.running, client.last_start));
            let Some(client) = next else { return };
            let limit = if client.running == 0 { self.max_running } else { self.shared_slots };
            if self.running >= limit {
                return;
            }
            let Some((_, start)) = client.waiting.pop_front() else { return };
            let _ = start.send(());
            self.clock += 1;
            self.running += 1;
            client.running += 1;
            client.last_start = self.clock;
        }
    }
}

impl<K: Hash + Eq> Drop for FairPermit<'_, K> {
    fn drop(&mut self) {
        lock(&self.queue.0).remove(&self.key, self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    type Permit<'a> = FairPermit<'a, char>;

    /// Work that is polled by hand. Each letter is a client.
    struct Jobs<'a> {
        queue: &'a FairQueue<char>,
        waiting: Vec<Pin<Box<dyn Future<Output = Permit<'a>> + 'a>>>,
        running: Vec<Permit<'a>>,
    }

    impl<'a> Jobs<'a> {
        fn of(queue: &'a FairQueue<char>) -> Self {
            Self { queue, waiting: Vec::new(), running: Vec::new() }
        }

        /// Adds work, and returns the clients of all that is running, oldest first.
        fn add(&mut self, clients: &str) -> String {
            for key in clients.chars() {
                self.waiting.push(Box::pin(self.queue.acquire(key)));
            }
            let context = &mut Context::from_waker(Waker::noop());
            self.waiting.retain_mut(|job| match job.as_mut().poll(context) {
                Poll::Ready(permit) => {
                    self.running.push(permit);
                    false
                }
                Poll::Pending => true,
            });
            self.running.iter().map(|permit| permit.key).collect()
        }

        fn finish_oldest(&mut self) -> String {
            self.running.remove(0);
            self.add("")
        }
    }

    #[test]
    fn an_idle_client_starts_at_once_beside_the_backlogs_of_others() {
        let queue = FairQueue::new(3, 32);
        let mut jobs = Jobs::of(&queue);
        assert_eq!(jobs.add(&"a".repeat(40)), "aaa");
        assert_eq!(jobs.add(&"b".repeat(40)), "aaab");
        assert_eq!(jobs.add("c"), "aaabc");
    }

    #[test]
    fn clients_with_backlogs_come_to_share_the_slots_equally() {
        let queue = FairQueue::new(4, 32);
        let mut jobs = Jobs::of(&queue);
        jobs.add(&"a".repeat(40));
        assert_eq!(jobs.add(&"b".repeat(40)), "aaaab");
        assert_eq!(jobs.finish_oldest(), "aaab");
        for _ in 0..20 {
            let running = jobs.finish_oldest();
            assert_eq!((running.len(), running.matches('b').count()), (4, 2));
        }
    }

    #[test]
    fn at_the_limit_clients_take_turns() {
        let queue = FairQueue::new(1, 1);
        let mut jobs = Jobs::of(&queue);
        assert_eq!(jobs.add("aaaabbc"), "a");
        let order: String = (0..7).map(|_| jobs.finish_oldest()).collect();
        assert_eq!(order, "abcaba");
    }

    #[test]
    fn work_that_is_given_up_frees_its_position_and_its_slot() {
        let queue = FairQueue::new(1, 1);
        let mut jobs = Jobs::of(&queue);
        assert_eq!(jobs.add("abcd"), "a");
        // `b` leaves while it waits, and `c` after it has got the slot but before it has noticed.
        drop(jobs.waiting.remove(0));
        jobs.running.clear();
        drop(jobs.waiting.remove(0));
        assert_eq!(jobs.add(""), "d");
        drop(jobs);
        let state = lock(&queue.0);
        assert_eq!((state.running, state.clients.len()), (0, 0));
    }
}
