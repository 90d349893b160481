//! One connection in the transmission phase, with the requests of many callers in flight.
//!
//! - Callers take turns to send. One thread receives, and finds each reply's caller by its cookie.
//! - Replies are simple ones, so what a reply allocates was set by its request.
//! - Silence, nonsense or a failure of the socket ends the connection, and every request on it.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::endpoint::Endpoint;
use super::handshake::{Export, FLAG_SEND_FLUSH, FLAG_SEND_TRIM, negotiate, nonsense};
use super::socket::{Socket, silence};
use crate::store::{BLOCK_SIZE, Block};

pub(super) const REQUEST_MAGIC: u32 = 0x25609513;
pub(super) const REPLY_MAGIC: u32 = 0x67446698;
pub(super) const CMD_READ: u16 = 0;
pub(super) const CMD_WRITE: u16 = 1;
pub(super) const CMD_DISC: u16 = 2;
pub(super) const CMD_FLUSH: u16 = 3;
pub(super) const CMD_TRIM: u16 = 4;
pub(super) const CMD_FLAG_FUA: u16 = 1;

/// The requests that one call keeps in flight.
const WINDOW: usize = 64;
/// 1 GiB. A trim carries no data, so the limit on a transfer does not bind it.
const MAX_TRIM: u64 = 1 << 18;
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// How many times its patience a request waits while the server answers only others.
const OVERTAKEN_PATIENCE: u32 = 10;

/// What a caller wants of the server, however many requests that takes.
#[derive(Clone)]
pub(super) enum Job<'a> {
    Read(Range<u64>),
    Write(u64, &'a [Block]),
    /// Writes again what has just been written, and is answered only once that is durable.
    Force(u64, &'a [Block]),
    Trim(Range<u64>),
    Flush,
}

#[derive(Debug)]
pub(super) enum JobFailure {
    /// The server answered with an error.
    Server(Errno),
    /// The connection has ended, for this reason.
    Lost(String),
}

/// The blocks that were read, if any.
pub(super) type JobResult = Result<Vec<Block>, JobFailure>;

pub(super) struct Connection {
    pub export: Export,
    shared: Arc<Wire>,
    sending: Mutex<()>,
    patience: Duration,
}

struct Wire {
    socket: Socket,
    state: Mutex<InFlight>,
}

struct InFlight {
    /// By cookie: the blocks that the reply carries, and who waits for it.
    pending: FxHashMap<u64, (u64, SyncSender<JobResult>)>,
    last_cookie: u64,
    last_reply: Instant,
    ended: Option<String>,
}

/// The thread that receives, for one connection after another. It outlasts them, since the host may
/// have no thread to give when a connection must be made again.
pub(super) struct ReplyThread(Sender<Arc<Wire>>);

impl ReplyThread {
    pub fn start() -> io::Result<ReplyThread> {
        let (sender, wires) = channel::<Arc<Wire>>();
        thread::Builder::new().name("nbd".into()).spawn(move || {
            // Signals are for the threads of whoever opened the export.
            let _ = nix::sys::signal::SigSet::all().thread_block();
            wires.into_iter().for_each(|wire| wire.receive_replies());
        })?;
        Ok(ReplyThread(sender))
    }
}

impl Connection {
    /// A server that owes an answer and gives none for `patience` counts as lost. The last
    /// connection of `replies` must have ended.
    pub fn open(
        endpoint: &Endpoint,
        export: &[u8],
        patience: Duration,
        replies: &ReplyThread,
    ) -> io::Result<Connection> {
        let socket = Socket::connect(endpoint, patience.min(HANDSHAKE_PATIENCE))?;
        let export = negotiate(&socket, export)?;
        socket.set_patience(patience, Duration::ZERO)?;
        let pending = FxHashMap::default();
        let state = InFlight { pending, last_cookie: 0, last_reply: Instant::now(), ended: None };
        let shared = Arc::new(Wire { socket, state: Mutex::new(state) });
        replies.0.send(shared.clone()).map_err(|_| io::Error::other("the receiver has ended"))?;
        Ok(Connection { export, shared, sending: Mutex::new(()), patience })
    }

    /// Does jobs that share no block, all at once. Returns when none of their requests is in flight.
    pub fn run(&self, jobs: &[Job<'_>]) -> JobResult {
        match self.run_with(jobs, MAX_TRIM) {
            // The protocol lets a server refuse, in either way, a trim longer than a transfer.
            Err(JobFailure::Server(Errno::EOVERFLOW | Errno::EINVAL))
                if matches!(jobs, [Job::Trim(_), ..]) =>
            {
                self.run_with(jobs, self.export.largest)
            }
            outcome => outcome,
        }
    }

    fn run_with(&self, jobs: &[Job<'_>], longest_trim: u64) -> JobResult {
        let mut requests = jobs.iter().flat_map(|job| {
            let flags = if matches!(job, Job::Force(..)) { CMD_FLAG_FUA } else { 0 };
            self.requests(job, longest_trim).map(move |request| (flags, request))
        });
        let mut in_flight = VecDeque::new();
        let mut outcome = Ok(Vec::new());
        loop {
            while outcome.is_ok()
                && in_flight.len() < WINDOW
                && let Some((flags, (command, run, data))) = requests.next()
            {
                in_flight.push_back(self.send(flags, command, run, data));
            }
            let Some(reply) = in_flight.pop_front() else { return outcome };
            match (self.wait(&reply), &mut outcome) {
                (Ok(more), Ok(blocks)) => blocks.extend(more),
                (Ok(_), Err(_)) => {}
                (Err(failure), _) => outcome = Err(failure),
            }
        }
    }

    /// The commands that make up a job. What the server does not offer is left out.
    fn requests<'a>(
        &self,
        job: &Job<'a>,
        longest_trim: u64,
    ) -> impl Iterator<Item = (u16, Range<u64>, &'a [Block])> + use<'a> {
        let Export { largest, .. } = self.export;
        let (command, whole, step, data) = match *job {
            Job::Read(ref run) => (CMD_READ, run.clone(), largest, &[][..]),
            Job::Write(start, data) | Job::Force(start, data) => {
                (CMD_WRITE, start..start + data.len() as u64, largest, data)
            }
            Job::Trim(ref run) if self.export.has(FLAG_SEND_TRIM) => {
                (CMD_TRIM, run.clone(), longest_trim, &[][..])
            }
            Job::Trim(_) => (CMD_TRIM, 0..0, 1, &[][..]),
            Job::Flush => (CMD_FLUSH, 0..0, 1, &[][..]),
        };
        let flush = command == CMD_FLUSH && self.export.has(FLAG_SEND_FLUSH);
        let mut data = data.chunks(step as usize);
        let parts = whole.clone().step_by(step as usize).map(move |start| {
            (command, start..whole.end.min(start + step), data.next().unwrap_or_default())
        });
        parts.chain(flush.then_some((CMD_FLUSH, 0..0, &[][..])))
    }

    fn send(
        &self,
        flags: u16,
        command: u16,
        run: Range<u64>,
        data: &[Block],
    ) -> Receiver<JobResult> {
        let (wake, reply) = sync_channel(1);
        let mut state = self.shared.state.lock();
        if state.ended.is_some() {
            return reply;
        }
        state.last_cookie += 1;
        let cookie = state.last_cookie;
        let expected = if command == CMD_READ { run.end - run.start } else { 0 };
        state.pending.insert(cookie, (expected, wake));
        drop(state);

        let header = header(flags, command, cookie, run);
        let payload = data.iter().map(|block| IoSlice::new(&block[..]));
        let mut buffers: Vec<_> = [IoSlice::new(&header)].into_iter().chain(payload).collect();
        let _turn = self.sending.lock();
        if let Err(cause) = self.shared.socket.send(&mut buffers) {
            self.shared.end(&cause);
        }
        reply
    }

    fn wait(&self, reply: &Receiver<JobResult>) -> JobResult {
        let began = Instant::now();
        let mut left = self.patience;
        loop {
            match reply.recv_timeout(left) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
            left = self.patience.saturating_sub(self.shared.state.lock().last_reply.elapsed());
            if left.is_zero() || began.elapsed() > self.patience * OVERTAKEN_PATIENCE {
                self.shared.end(&silence());
                break;
            }
        }
        Err(JobFailure::Lost(self.shared.state.lock().ended.clone().unwrap_or_default()))
    }
}

/// Says goodbye, if the server still listens. No request is in flight, as each borrows the value.
impl Drop for Connection {
    fn drop(&mut self) {
        let shared = &self.shared;
        if shared.state.lock().ended.replace("closed".into()).is_none() {
            let _ = shared.socket.send(&mut [IoSlice::new(&header(0, CMD_DISC, 0, 0..0))]);
            shared.socket.shut_down();
        }
    }
}

fn header(flags: u16, command: u16, cookie: u64, run: Range<u64>) -> Vec<u8> {
    let mut header = Vec::with_capacity(28);
    header.put_u32(REQUEST_MAGIC);
    header.put_u16(flags);
    header.put_u16(command);
    header.put_u64(cookie);
    header.put_u64(run.start * BLOCK_SIZE as u64);
    header.put_u32(((run.end - run.start) * BLOCK_SIZE as u64) as u32);
    header
}

impl Wire {
    fn end(&self, cause: &io::Error) {
        let mut state = self.state.lock();
        if state.ended.is_none() {
            state.ended = Some(cause.to_string());
            state.pending.clear();
            self.socket.abandon_unsent();
            self.socket.shut_down();
        }
    }

    fn receive_replies(&self) {
        loop {
            if let Err(cause) = self.receive_reply() {
                return self.end(&cause);
            }
        }
    }

    fn receive_reply(&self) -> io::Result<()> {
        let mut header = &self.socket.receive_array::<16>()?[..];
        if header.get_u32() != REPLY_MAGIC {
            return Err(nonsense("a reply with the wrong magic number"));
        }
        let (error, cookie) = (header.get_u32(), header.get_u64());
        let mut state = self.state.lock();
        state.last_reply = Instant::now();
        let expected = state.pending.get(&cookie).map(|(expected, _)| *expected);
        drop(state);
        let expected = expected.ok_or_else(|| nonsense("a reply to no request"))?;
        let outcome = match error {
            0 => Ok(self.receive_blocks(expected)?),
            1 => Err(Errno::EPERM),
            5 => Err(Errno::EIO),
            12 => Err(Errno::ENOMEM),
            28 => Err(Errno::ENOSPC),
            75 => Err(Errno::EOVERFLOW),
            95 => Err(Errno::ENOTSUP),
            108 => return Err(io::Error::other("the server is shutting down")),
            // So the protocol treats any error that it does not define.
            _ => Err(Errno::EINVAL),
        };
        if let Some((_, wake)) = self.state.lock().pending.remove(&cookie) {
            let _ = wake.send(outcome.map_err(JobFailure::Server));
        }
        Ok(())
    }

    fn receive_blocks(&self, count: u64) -> io::Result<Vec<Block>> {
        let mut blocks: Vec<_> = (0..count).map(|_| Block::scratch()).collect();
        let mut buffers: Vec<_> =
            blocks.iter_mut().map(|block| IoSliceMut::new(block.make_mut())).collect();
        self.socket.receive(&mut buffers)?;
        Ok(blocks)
    }
}
