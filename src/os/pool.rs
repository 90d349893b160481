//! Threads for work that mostly waits. They start when there is work, and end when there is none.
//!
//! The pools that read ahead share one allowance of threads, to keep within a job's limits. Once
//! the host refuses a thread, all pools shrink for a while, so that others can still start one.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use nix::sys::signal::SigSet;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::limits::JobLimits;

const STACK_SIZE: usize = 512 << 10;
/// How long a thread waits for another job.
const LINGER: Duration = Duration::from_secs(2);
/// The threads that the pools give up when the host refuses one, and for how long.
const SPARE_THREADS: usize = 4;
const SHORTAGE_LASTS: Duration = Duration::from_secs(60);

static ALLOWANCE: LazyLock<Arc<Allowance>> =
    LazyLock::new(|| Allowance::new(JobLimits::now().default_shared_threads()));

/// Limits the threads of all pools together, except the reserved ones. Each may still have one.
pub(crate) fn limit_threads(most: usize) {
    ALLOWANCE.most_shared.store(most, Relaxed);
}

/// The threads of several pools.
struct Allowance {
    /// Those of the pools that are not reserved.
    shared: AtomicUsize,
    most_shared: AtomicUsize,
    all: AtomicUsize,
    /// The limit on `all` during a shortage.
    ceiling: AtomicUsize,
    shortage_ends: Mutex<Instant>,
}

impl Allowance {
    fn new(most_shared: usize) -> Arc<Allowance> {
        Arc::new(Allowance {
            shared: 0.into(),
            most_shared: most_shared.into(),
            all: 0.into(),
            ceiling: usize::MAX.into(),
            shortage_ends: Instant::now().into(),
        })
    }

    fn has_room(&self, is_reserved: bool) -> bool {
        if self.all.load(Relaxed) >= self.ceiling.load(Relaxed) {
            let shortage_ends = self.shortage_ends.lock();
            if Instant::now() < *shortage_ends {
                return false;
            }
            self.ceiling.store(usize::MAX, Relaxed);
        }
        is_reserved || self.shared.load(Relaxed) < self.most_shared.load(Relaxed)
    }

    fn note_refusal(&self) {
        let mut shortage_ends = self.shortage_ends.lock();
        *shortage_ends = Instant::now() + SHORTAGE_LASTS;
        self.ceiling.store(self.all.load(Relaxed).saturating_sub(SPARE_THREADS), Relaxed);
    }

    fn is_exceeded(&self) -> bool {
        self.all.load(Relaxed) > self.ceiling.load(Relaxed)
    }
}

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool(Arc<SharedPool>);

struct SharedPool {
    name: &'static str,
    most: usize,
    is_reserved: bool,
    allowance: Arc<Allowance>,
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
        Pool::with(name, most, false, ALLOWANCE.clone())
    }

    /// A pool whose threads no other pool can take. Its owner keeps `most` within a job's limits.
    pub fn reserved(name: &'static str, most: usize) -> Pool {
        Pool::with(name, most, true, ALLOWANCE.clone())
    }

    fn with(name: &'static str, most: usize, is_reserved: bool, allowance: Arc<Allowance>) -> Pool {
        let (state, job_added, job_ended) = Default::default();
        Pool(Arc::new(SharedPool {
            name,
            most,
            is_reserved,
            allowance,
            state,
            job_added,
            job_ended,
        }))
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
        let SharedPool { most, is_reserved, ref allowance, .. } = *self.0;
        if state.threads >= most || (state.threads > 0 && !allowance.has_room(is_reserved)) {
            return false;
        } else if !self.start_thread() {
            allowance.note_refusal();
            return false;
        }
        state.threads += 1;
        allowance.all.fetch_add(1, Relaxed);
        allowance.shared.fetch_add(usize::from(!is_reserved), Relaxed);
        true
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
                if state.threads > 1 && self.allowance.is_exceeded() {
                    break;
                }
            } else if state.stopped
                || (self.job_added.wait_for(&mut state, LINGER).timed_out()
                    && state.waiting.is_empty())
            {
                break;
            }
        }
        state.threads -= 1;
        self.allowance.all.fetch_sub(1, Relaxed);
        self.allowance.shared.fetch_sub(usize::from(!self.is_reserved), Relaxed);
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
    fn after_a_refusal_even_a_reserved_pool_gives_threads_up_for_a_while() {
        let allowance = Allowance::new(0);
        let pool = Pool::with("test", 20, true, allowance.clone());
        let occupy = |count| {
            let gate = Arc::new(Barrier::new(count + 1));
            for gate in vec![gate.clone(); count] {
                assert!(pool.run_now(move || _ = gate.wait()).is_ok());
            }
            gate
        };
        let gate = occupy(10);
        allowance.note_refusal();
        assert!(pool.run_now(|| ()).is_err());
        gate.wait();
        let mut state = pool.0.state.lock();
        pool.0.job_ended.wait_while(&mut state, |state| state.busy > 0);
        assert!(state.threads <= 10 - SPARE_THREADS);
        drop(state);
        *allowance.shortage_ends.lock() = Instant::now();
        occupy(20).wait();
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
