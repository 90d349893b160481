//! The threads that serve requests while all listeners but one are taken.

use parking_lot::RwLock;

use super::underway::Underway;
use crate::os::pool::Pool;

pub(super) struct Helpers {
    pool: Pool,
    jobs: Underway,
    /// Each reply holds this for reading.
    replies: RwLock<()>,
}

impl Helpers {
    pub fn new(most: usize) -> Helpers {
        let (jobs, replies) = Default::default();
        Helpers { pool: Pool::reserved("helper", most), jobs, replies }
    }

    /// Has a helper do `job`. If all are taken, or none can be started, it does the job itself.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let task = self.jobs.begin();
        let job = move || {
            job();
            drop(task);
        };
        self.pool.run_now(job).unwrap_or_else(|job| job());
    }

    /// Returns once their jobs are done, and lets the threads end. No listener may be left.
    pub fn finish(&self) {
        self.jobs.wait();
        self.pool.stop();
    }

    /// Runs `send`, which sends a reply.
    pub fn replying(&self, send: impl FnOnce()) {
        let _replying = self.replies.read();
        send();
    }

    /// Runs `look`, unless a reply is being sent. A helper's reply takes a lock in fuser, on which
    /// the listener may sleep between reading its next request and beginning it.
    pub fn between_replies(&self, look: impl FnOnce()) {
        if let Some(_no_replies) = self.replies.try_write() {
            look();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::mpsc::channel;
    use std::thread;

    use super::*;

    #[test]
    fn a_job_beyond_the_limit_is_done_by_its_caller_and_none_is_lost() {
        let helpers = Helpers::new(2);
        let (gate, (done, threads)) = (Arc::new(RwLock::new(())), channel());
        let closed = gate.write();
        for _ in 0..2 {
            let (gate, done) = (gate.clone(), done.clone());
            helpers.run(move || {
                drop(gate.read());
                done.send(thread::current().id()).unwrap();
            });
        }
        helpers.run(move || done.send(thread::current().id()).unwrap());
        assert_eq!(threads.try_iter().collect::<Vec<_>>(), [thread::current().id()]);
        drop(closed);
        helpers.finish();
        assert_eq!(threads.try_iter().count(), 2);
        assert!(!helpers.pool.run(|| ()));
    }
}
