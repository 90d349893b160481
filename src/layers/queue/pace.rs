//! Tells whether reads have lately had to wait for the device.
//!
//! Storage with a cache in front answers many reads at once, so a few slow ones are enough.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};

/// A read that takes longer than this, and this for each block, has done more than copy memory.
const QUICK_READ: (Duration, Duration) = (Duration::from_micros(100), Duration::from_micros(2));
/// A slow read adds this to the score, and a quick one takes 1 off.
const SLOW_READ: u32 = 32;
const SLOW_SCORE: u32 = SLOW_READ + 1;
const HIGHEST_SCORE: u32 = 4 * SLOW_READ;

#[derive(Default)]
pub(super) struct Pace {
    score: AtomicU32,
}

impl Pace {
    pub fn is_slow(&self) -> bool {
        self.score.load(Relaxed) >= SLOW_SCORE
    }

    /// Makes a read of so many blocks, and learns from it.
    pub fn measure<T>(&self, blocks: u64, read: impl FnOnce() -> T) -> T {
        // A read that only lost its processor has not slept. Asking costs a system call, so the
        // first slow read is taken on trust.
        let sleeps_before = (self.score.load(Relaxed) > 0).then(sleeps);
        let began = Instant::now();
        let result = read();
        let is_slow = began.elapsed() > QUICK_READ.0 + QUICK_READ.1 * blocks as u32
            && sleeps_before.is_none_or(|before| sleeps() != before);
        // An update that is lost to another thread's does no harm.
        match (self.score.load(Relaxed), is_slow) {
            (0, false) => {}
            (score, false) => self.score.store(score - 1, Relaxed),
            (score, true) => self.score.store(HIGHEST_SCORE.min(score + SLOW_READ), Relaxed),
        }
        result
    }
}

/// How often this thread has given up its processor.
fn sleeps() -> i64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.voluntary_context_switches())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_millis(1);

    #[test]
    fn a_device_is_slow_while_its_reads_sleep_and_not_for_being_busy() {
        let pace = Pace::default();
        (0..2).for_each(|_| pace.measure(1, || std::thread::sleep(LONG)));
        assert!(pace.is_slow());
        let spin = || {
            let began = Instant::now();
            while began.elapsed() < LONG {}
        };
        assert!((0..2 * HIGHEST_SCORE).any(|_| {
            pace.measure(1, spin);
            !pace.is_slow()
        }));
    }
}
