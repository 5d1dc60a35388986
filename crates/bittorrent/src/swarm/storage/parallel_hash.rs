//! Reads content once and in order, which is fastest on disks, and hashes it on all cores.

use std::sync::Mutex;
use std::thread;

use axep_core::tasks::{cores, lock};

/// More threads than this would only wait for the reader's lock.
const MAX_THREADS: u64 = 8;
/// The limit on the buffers of all threads together. Two buffers are always allowed.
const MAX_BUFFER_BYTES: u64 = 64 << 20;

/// How many threads to give `size` bytes that come in chunks of `chunk`.
pub fn threads_for(size: u64, chunk: u64) -> usize {
    let chunk = chunk.max(1);
    match size.div_ceil(chunk).min((MAX_BUFFER_BYTES / chunk).clamp(2, MAX_THREADS)) as usize {
        // Counting the processors takes longer than hashing a small file.
        0 | 1 => 1,
        useful => useful.min(cores()),
    }
}

struct SharedReader<R, T, E> {
    read: R,
    /// The result for each chunk, or `None` while a thread is working on it.
    outcomes: Vec<Option<Result<T, E>>>,
    ended: bool,
}

/// Runs `threads` threads. Each calls `read` for the next chunk under a lock, until that returns
/// `false`, and then calls `work` on the chunk while it is still in the CPU cache. Both receive the
/// chunk's number. The results are in chunk order, and an error is that of the earliest failing
/// chunk. Blocks.
pub fn hash_in_parallel<T: Send, E: Send>(
    threads: usize,
    read: impl FnMut(usize, &mut Vec<u8>) -> Result<bool, E> + Send,
    work: impl Fn(usize, &[u8]) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    let shared = Mutex::new(SharedReader { read, outcomes: Vec::new(), ended: false });
    let worker = || {
        let mut chunk = Vec::new();
        let mut guard = lock(&shared);
        while !guard.ended {
            let number = guard.outcomes.len();
            match (guard.read)(number, &mut chunk) {
                Ok(true) => guard.outcomes.push(None),
                last => {
                    guard.outcomes.push(last.err().map(Err));
                    guard.ended = true;
                    return;
                }
            }
            drop(guard);
            let outcome = work(number, &chunk);
            guard = lock(&shared);
            guard.ended |= outcome.is_err();
            guard.outcomes[number] = Some(outcome);
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            scope.spawn(worker);
        }
        worker();
    });
    let outcomes = std::mem::take(&mut lock(&shared).outcomes);
    outcomes.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count_to(last: usize) -> impl FnMut(usize, &mut Vec<u8>) -> Result<bool, usize> {
        move |number, chunk| {
            *chunk = vec![0; number];
            Ok(number < last)
        }
    }

    #[test]
    fn results_keep_their_order_and_the_earliest_error_is_returned() {
        for threads in [1, 2, 7] {
            let lengths = hash_in_parallel(threads, count_to(500), |_, chunk| Ok(chunk.len()));
            assert_eq!(lengths, Ok(Vec::from_iter(0..500)));
            let from_100 = |number, _: &[u8]| if number < 100 { Ok(()) } else { Err(number) };
            assert_eq!(hash_in_parallel(threads, count_to(usize::MAX), from_100), Err(100));
            let unreadable = |number, _: &mut Vec<u8>| if number < 9 { Ok(true) } else { Err(9) };
            assert_eq!(hash_in_parallel(threads, unreadable, from_100), Err(9));
        }
    }
}
