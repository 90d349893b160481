//! Threads for work that mostly waits. They start when there is work, and end when there is none.
//!
//! The pools that read ahead share one allowance of threads, to keep within a job's limits.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::SigSet;
use parking_lot::{Condvar, Mutex, MutexGuard};

const STACK_SIZE: usize = 512 << 10;
/// How long a thread waits for another job.
const LINGER: Duration = Duration::from_secs(2);

static THREADS: AtomicUsize = AtomicUsize::new(0);
static MOST_THREADS: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Limits the threads of all pools together, except the reserved ones. Each may still have one.
pub(crate) fn limit_threads(most: usize) {
    MOST_THREADS.store(most, Relaxed);
}

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool(Arc<SharedPool>);

struct SharedPool {
    name: &'static str,
    most: usize,
    is_reserved: bool,
    state: Mutex<PoolState>,
    job_added: Condvar,
    job_ended: Condvar,
}

#[derive(Default)]
struct PoolState {
    waiting: VecDeque<Job>,
    threads: usize,
    busy: usize,
    stopped: bool,
}

impl Pool {
    pub fn new(name: &'static str, most: usize) -> Pool {
        Pool::with(name, most, false)
    }

    /// A pool whose threads no other pool can take. Its owner keeps `most` within a job's limits.
    pub fn reserved(name: &'static str, most: usize) -> Pool {
        Pool::with(name, most, true)
    }

    fn with(name: &'static str, most: usize, is_reserved: bool) -> Pool {
        let (state, job_added, job_ended) = Default::default();
        Pool(Arc::new(SharedPool { name, most, is_reserved, state, job_added, job_ended }))
    }

    /// Has a thread do `job`, at once or after those that wait. Says no, and drops the job, if the
    /// pool was stopped or can get no thread at all.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) -> bool {
        let mut state = self.0.state.lock();
        let is_taken = !state.stopped && (self.find_thread(&mut state) || state.threads > 0);
        if is_taken {
            self.add(state, Box::new(job));
        }
        is_taken
    }

    /// Has a thread do `job` at once, or gives the job back.
    pub fn run_now<J: FnOnce() + Send + 'static>(&self, job: J) -> Result<(), J> {
        let mut state = self.0.state.lock();
        if state.stopped || !self.find_thread(&mut state) {
            return Err(job);
        }
        self.add(state, Box::new(job));
        Ok(())
    }

    fn add(&self, mut state: MutexGuard<'_, PoolState>, job: Job) {
        state.waiting.push_back(job);
        drop(state);
        self.0.job_added.notify_one();
    }

    /// Whether a thread is free for one more job, or could be started for it.
    fn find_thread(&self, state: &mut PoolState) -> bool {
        if state.busy + state.waiting.len() < state.threads {
            return true;
        }
        let is_allowed = self.0.is_reserved
            || state.threads == 0
            || THREADS.load(Relaxed) < MOST_THREADS.load(Relaxed);
        let is_started = is_allowed && state.threads < self.0.most && self.start_thread();
        if is_started {
            state.threads += 1;
            THREADS.fetch_add(usize::from(!self.0.is_reserved), Relaxed);
        }
        is_started
    }

    fn start_thread(&self) -> bool {
        let shared = self.0.clone();
        let thread = std::thread::Builder::new().name(shared.name.into()).stack_size(STACK_SIZE);
        thread.spawn(move || shared.work()).is_ok()
    }

    /// How many jobs have not ended.
    pub fn backlog(&self) -> usize {
        let state = self.0.state.lock();
        state.busy + state.waiting.len()
    }

    /// Drops the jobs that wait, refuses new ones, and waits for those that run. No job may call it.
    pub fn stop(&self) {
        let mut state = self.0.state.lock();
        state.stopped = true;
        let dropped = std::mem::take(&mut state.waiting);
        self.0.job_added.notify_all();
        self.0.job_ended.wait_while(&mut state, |state| state.busy > 0);
        drop(state);
        drop(dropped);
    }
}

impl SharedPool {
    fn work(&self) {
        // Signals are for the threads of whoever owns the pool.
        let _ = SigSet::all().thread_block();
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.waiting.pop_front() {
                state.busy += 1;
                // A panic has been reported where it happened.
                let _ = MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(job)));
                state.busy -= 1;
                self.job_ended.notify_all();
            } else if state.stopped
                || (self.job_added.wait_for(&mut state, LINGER).timed_out()
                    && state.waiting.is_empty())
            {
                break;
            }
        }
        state.threads -= 1;
        THREADS.fetch_sub(usize::from(!self.is_reserved), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn jobs_run_side_by_side_up_to_the_limit_and_then_in_turn() {
        let (pool, gate) = (Pool::new("test", 3), Arc::new(Barrier::new(4)));
        let (done, results) = channel();
        for _ in 0..3 {
            let gate = gate.clone();
            assert!(pool.run(move || _ = (gate.wait(), gate.wait())));
        }
        gate.wait();
        assert!(pool.run(|| panic!("a job may panic")));
        assert!(pool.run(move || done.send(()).unwrap()));
        assert_eq!((pool.backlog(), pool.0.state.lock().threads), (5, 3));
        gate.wait();
        results.recv().unwrap();
    }

    #[test]
    fn a_stopped_pool_holds_nothing_of_its_jobs() {
        let (pool, held) = (Pool::new("test", 2), Arc::new(()));
        for _ in 0..100 {
            let held = held.clone();
            pool.run(move || drop(held));
        }
        pool.stop();
        assert_eq!(Arc::strong_count(&held), 1);
        assert!(!pool.run(|| ()));
    }
}
