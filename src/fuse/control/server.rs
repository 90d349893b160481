//! The daemon's end of the control channel: a thread that accepts, and one for each client.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use nix::unistd::geteuid;
use parking_lot::{Condvar, Mutex};

use super::{
    ChangeRequest, Channel, ControlRequest, Description, Ending, SocketName, list_snapshots,
    snapshot_size,
};
use crate::fs::Fs;
use crate::fuse::kernel::is_connected;
use crate::fuse::kernel_cache::KernelCache;
use crate::fuse::remount::Remounts;
use crate::fuse::rollback::Rollbacks;
use crate::fuse::visit::Names;
use crate::{Error, Result};

/// How long a daemon that has finished stays for clients that have yet to ask how it went.
const LINGER: Duration = Duration::from_secs(10);

/// How long a passing reference, such as a `df` in progress, may keep an unmounted filesystem alive.
const SETTLE: Duration = Duration::from_millis(500);

const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Answers clients until it is dropped.
pub(in crate::fuse) struct Server(Arc<ServerCore>);

struct ServerCore {
    listener: UnixListener,
    remounts: Arc<Remounts>,
    cache: Arc<KernelCache>,
    rollbacks: Rollbacks,
    connection: Arc<OwnedFd>,
    state: Mutex<ServerState>,
    changed: Condvar,
}

#[derive(Default)]
struct ServerState {
    clients: usize,
    /// The result of the last commit, once it has been tried.
    closed: Option<Result<()>>,
}

/// A client whom the daemon stays for.
struct Conversation(Arc<ServerCore>);

impl Server {
    pub fn start(
        address: &SocketName,
        remounts: Arc<Remounts>,
        cache: Arc<KernelCache>,
        rollbacks: Rollbacks,
        connection: Arc<OwnedFd>,
    ) -> io::Result<Server> {
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(address.name())?)?;
        let (state, changed) = Default::default();
        let shared = Arc::new(ServerCore {
            listener,
            remounts,
            cache,
            rollbacks,
            connection,
            state,
            changed,
        });
        let server = Server(shared.clone());
        thread::Builder::new().name("control".into()).spawn(move || accept(&shared))?;
        Ok(server)
    }

    /// Publishes the result of the last commit, and gives the clients time to collect it.
    pub fn finish(self, closed: &Result<()>) {
        let mut state = self.0.state.lock();
        state.closed = Some(closed.clone());
        self.0.changed.notify_all();
        self.0.changed.wait_while_for(&mut state, |state| state.clients > 0, LINGER);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This makes `accept` fail with EINVAL.
        let _ = shutdown(self.0.listener.as_raw_fd(), Shutdown::Both);
    }
}

fn accept(shared: &Arc<ServerCore>) {
    for stream in shared.listener.incoming() {
        let channel = match stream {
            Ok(stream) => Channel::new(stream),
            Err(cause) if cause.kind() == ErrorKind::InvalidInput => return,
            Err(_) => {
                thread::sleep(ACCEPT_RETRY);
                continue;
            }
        };
        if channel.peer().is_ok_and(|uid| uid == 0 || uid == geteuid().as_raw()) {
            let visit = Conversation::begin(shared);
            // If there is no thread to be had, the client sees its connection close.
            let _ = thread::Builder::new().spawn(move || visit.converse(channel));
        }
    }
}

impl Conversation {
    fn begin(shared: &Arc<ServerCore>) -> Conversation {
        shared.state.lock().clients += 1;
        Conversation(shared.clone())
    }

    fn converse(&self, mut channel: Channel) -> io::Result<()> {
        let ServerCore { remounts, cache, connection, .. } = &*self.0;
        if !is_connected(connection) {
            return Ok(());
        }
        channel.send(&())?;
        loop {
            let request = match channel.receive() {
                Err(cause) if cause.kind() == ErrorKind::InvalidData => {
                    let why =
                        "its daemon does not know this request; mount it again with this version";
                    return channel.send(&Err::<(), _>(why));
                }
                request => request?,
            };
            match request {
                ControlRequest::Sync => {
                    // What is missing must not hold up the rest.
                    let collected = cache.collect_writes();
                    channel.answer(self.with_fs(|fs| fs.commit().and(collected)))
                }
                ControlRequest::Info => {
                    channel.answer(self.with_fs(Fs::info).map(Description::from))
                }
                ControlRequest::Stats => channel.answer(Ok(self.with_fs(|fs| Ok(fs.stats())).ok())),
                ControlRequest::Change(change) => {
                    let changed = self.change(&change, &mut channel);
                    channel.answer(changed)
                }
                ControlRequest::Hold(name) => channel.answer(self.hold(name.as_deref())),
                ControlRequest::Diff(diff) => diff.answer(&remounts.image, cache, &mut channel),
                ControlRequest::Source => channel.answer(remounts.image.source()),
                ControlRequest::Snapshots => {
                    channel.answer(self.with_fs(|fs| Ok(list_snapshots(fs))))
                }
                ControlRequest::SnapshotSize(name) => {
                    channel.answer(self.with_fs(|fs| snapshot_size(fs, &name)))
                }
                ControlRequest::PrepareUnmount => {
                    cache.prepare_unmount();
                    channel.answer(Ok(()))
                }
                ControlRequest::Options => channel.answer(Ok(&remounts.given)),
                ControlRequest::MakeWritable => channel.answer(remounts.image.make_writable()),
                ControlRequest::Remounted(flags) => channel.answer(remounts.follow(flags)),
                ControlRequest::AwaitEnd => channel.answer(self.await_end()),
            }?;
        }
    }

    fn with_fs<T>(&self, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        let fs = self.0.remounts.image.fs.read();
        work(fs.as_ref().ok_or_else(|| Error::Unusable("it has been unmounted".into()))?)
    }

    fn change(&self, change: &ChangeRequest, channel: &mut Channel) -> Result<()> {
        match change {
            ChangeRequest::RollBack { name, delete_later, force } => {
                let mut client = |names: &Names| {
                    channel.answer(Ok(names)).and_then(|()| channel.receive()).unwrap_or(false)
                };
                let rolled_back =
                    self.0.rollbacks.roll_back(name, *delete_later, *force, &mut client);
                return rolled_back.map_err(super::explain);
            }
            ChangeRequest::CreateSnapshot(_) => self.0.cache.collect_writes()?,
            _ => {}
        }
        self.with_fs(|fs| change.apply(fs))
    }

    fn hold(&self, name: Option<&[u8]>) -> Result<Vec<u8>> {
        if name.is_none() {
            self.0.cache.collect_writes()?;
        }
        self.with_fs(|fs| fs.hold(name).map_err(super::explain))
    }

    fn await_end(&self) -> Result<Ending> {
        let ServerCore { remounts, connection, state, changed, .. } = &*self.0;
        loop {
            let mut state = state.lock();
            changed.wait_while_for(&mut state, |state| state.closed.is_none(), SETTLE);
            if let Some(closed) = &state.closed {
                return closed.clone().map(|()| Ending::Closed);
            }
            drop(state);
            if is_connected(connection)
                && let Some(fs) = &*remounts.image.fs.read()
            {
                return fs.commit().map(|()| Ending::MountedElsewhere);
            }
        }
    }
}

impl Drop for Conversation {
    fn drop(&mut self) {
        self.0.state.lock().clients -= 1;
        self.0.changed.notify_all();
    }
}
