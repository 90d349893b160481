//! A connection that is made again when it is lost, with all that the server may have forgotten.
//!
//! - The caller that first meets a loss reconnects, and the others wait for it.
//! - A change counts as answered only if its connection is still the current one when it is noted.
//!   So each is either among those that are sent again, or is repeated by its own caller.
//! - A link that has given up stays so, and never sends anything again.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::connection::{Connection, Job, JobFailure, JobResult, ReplyThread};
use super::endpoint::Endpoint;
use super::handshake::{Export, FLAG_READ_ONLY, FLAG_SEND_FLUSH};
use super::head::Head;
use super::unflushed::Replay;
use super::uri::Uri;

const PAUSE: Duration = Duration::from_millis(100);
/// Blocks are sent again in batches of this many runs of this many blocks, 4 MiB at most.
const BATCH_RUNS: usize = 32;
const RUN_BLOCKS: usize = 32;

pub(super) struct Link {
    /// As it was at first.
    pub export: Export,
    name: String,
    endpoint: Endpoint,
    export_name: Vec<u8>,
    timeout: Duration,
    replies: ReplyThread,
    state: Mutex<LinkState>,
    settled: Condvar,
}

struct LinkState {
    status: Status,
    unflushed: Replay,
    head: Head,
    has_written: bool,
}

enum Status {
    Up(Arc<Connection>),
    Reconnecting,
    /// For good, for this reason.
    Down(String),
}

/// Why a reconnection failed.
enum Setback {
    Passing(String),
    Final(String),
}

impl From<JobFailure> for Setback {
    fn from(failure: JobFailure) -> Setback {
        Setback::Passing(io::Error::from(failure).to_string())
    }
}

impl Link {
    /// Connects, with no second try: a wrong address should be refused at once.
    pub fn open(name: String, uri: Uri, timeout: Duration) -> io::Result<Link> {
        let (endpoint, export_name) = (Endpoint::resolve(&uri.address)?, uri.export);
        let replies = ReplyThread::start()?;
        let connection = Connection::open(&endpoint, &export_name, timeout / 2, &replies)?;
        let export = connection.export;
        let head = Head::read(|| connection.run(&[Head::job(export.blocks)]))?;
        let status = Status::Up(Arc::new(connection));
        let state = LinkState { status, unflushed: Replay::default(), head, has_written: false };
        let (state, settled) = (Mutex::new(state), Condvar::new());
        Ok(Link { export, name, endpoint, export_name, timeout, replies, state, settled })
    }

    /// The blocks and the trims that wait for a flush.
    pub fn unflushed(&self) -> usize {
        self.state.lock().unflushed.len()
    }

    /// Does a job of at least one block, or a flush. `Lost` means that the link has given up.
    pub fn run(&self, job: &Job<'_>) -> JobResult {
        if matches!(job, Job::Write(..) | Job::Trim(_)) && !self.state.lock().has_written {
            // The previous writer may have been finishing when the export was opened.
            let head = Head::read(|| self.run(&Head::job(self.export.blocks)))?;
            let mut state = self.state.lock();
            if !std::mem::replace(&mut state.has_written, true) {
                state.head = head;
            }
        }
        let mut first_loss = None;
        let mut state = self.state.lock();
        loop {
            let connection = match &state.status {
                Status::Up(connection) => connection.clone(),
                Status::Down(why) => return Err(JobFailure::Lost(why.clone())),
                Status::Reconnecting => {
                    self.settled.wait(&mut state);
                    continue;
                }
            };
            // A flush covers only what was answered before it was sent.
            let covered = state.unflushed.latest;
            state.head.note(job, None);
            let jobs = std::slice::from_ref(job);
            let outcome = MutexGuard::unlocked(&mut state, || connection.run(jobs));
            let is_current = matches!(&state.status, Status::Up(c) if Arc::ptr_eq(c, &connection));
            drop(connection);
            match outcome {
                Err(JobFailure::Server(_)) => return outcome,
                _ if !is_current => {}
                Ok(blocks) => {
                    let LinkState { unflushed, head, .. } = &mut *state;
                    unflushed.answered(job);
                    head.note(job, Some(unflushed.latest));
                    if matches!(job, Job::Flush) {
                        unflushed.flushed(covered);
                        head.flushed(covered);
                    }
                    return Ok(blocks);
                }
                Err(JobFailure::Lost(why)) => {
                    // One limit for the whole job, or a server that always fails it would hold it.
                    let since = *first_loss.get_or_insert_with(Instant::now);
                    state.status = Status::Reconnecting;
                    state.status = MutexGuard::unlocked(&mut state, || self.reconnect(why, since));
                    self.settled.notify_all();
                }
            }
        }
    }

    fn reconnect(&self, mut why: String, since: Instant) -> Status {
        let (name, seconds) = (&self.name, self.timeout.as_secs_f64());
        log::warn!("{name}: {why}; reconnecting for up to {seconds} s");
        let why = loop {
            thread::sleep(PAUSE);
            if since.elapsed() > self.timeout {
                break format!("gave up after {seconds} s: {why}; mend the server and start again");
            }
            match self.resume() {
                Ok(connection) => {
                    let again = self.unflushed();
                    log::warn!("{name}: reconnected, and sent {again} unflushed blocks again");
                    return Status::Up(Arc::new(connection));
                }
                Err(Setback::Passing(cause)) => why = cause,
                Err(Setback::Final(cause)) => break cause,
            }
        };
        log::warn!("{name}: {why}");
        Status::Down(why)
    }

    fn resume(&self) -> Result<Connection, Setback> {
        let connection =
            Connection::open(&self.endpoint, &self.export_name, self.timeout / 2, &self.replies)
                .map_err(|cause| Setback::Passing(cause.to_string()))?;
        let state = self.state.lock();
        let (writes, trims) = (state.unflushed.writes(RUN_BLOCKS), state.unflushed.trims());
        let (head, has_written) = (state.head.clone(), state.has_written);
        drop(state);

        let (old, new) = (self.export, connection.export);
        let can_flush = new.has(FLAG_SEND_FLUSH) || !old.has(FLAG_SEND_FLUSH);
        if new.blocks < old.blocks {
            return Err(Setback::Passing("the export has become smaller".into()));
        } else if has_written && (new.has(FLAG_READ_ONLY) || !can_flush) {
            return Err(Setback::Passing("the export no longer writes and flushes".into()));
        }
        // Somebody may be taking the volume over just now, and waits only a few seconds for us.
        let check = || self.check_still_ours(&connection, &head);
        check()?;
        for batch in writes.chunks(BATCH_RUNS) {
            let jobs: Vec<_> = batch.iter().map(|(at, blocks)| Job::Write(*at, blocks)).collect();
            connection.run(&jobs)?;
            check()?;
        }
        for batch in trims.chunks(BATCH_RUNS) {
            match connection.run(&batch.iter().cloned().map(Job::Trim).collect::<Vec<_>>()) {
                Ok(_) | Err(JobFailure::Server(Errno::ENOTSUP)) => check()?,
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(connection)
    }

    fn check_still_ours(&self, connection: &Connection, head: &Head) -> Result<(), Setback> {
        let read = || connection.run(&[Head::job(self.export.blocks)]);
        if head.matches(&read()?) || head.matches(&read()?) {
            return Ok(());
        }
        Err(Setback::Final(
            "the server came back with another volume, or with this one at another commit; \
             check what it serves and start again"
                .into(),
        ))
    }
}
