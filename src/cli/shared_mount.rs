//! One read-only mount for all who `run` the same images, with the same options, at one mount point.
//!
//! The first starts a daemon that belongs to none of them. Each has a connection to it as its
//! share, and the daemon unmounts when the last one closes, whether by an exit or by a kill.
//!
//! - The daemon answers twice with one line: once the mount is usable, and once the share has been
//!   given up. It is `-` and an error, or `+` and, the first time, the mount's device number.
//! - Whoever gets no first answer came as the daemon was leaving, and starts over.
//! - Each sends its standard error, and the daemon logs to that of the oldest share.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IoSlice, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{ControlMessage, MsgFlags, recv, sendmsg};
use nix::unistd::dup2_stderr;

use super::auto_unmount;
use super::daemon::{Inheritance, fork_orphan};
use super::options::MountPlan;
use crate::error::path_refusal;
use crate::fuse::point::{self, Meeting};
use crate::fuse::{self, Audience, Mount, Unmounter};
use crate::layers::nbd;
use crate::os::{self, sys};
use crate::store::Access;
use crate::text::escape_path;
use crate::volume::stack;
use crate::{Error, Result};

const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Keeps the mount in place.
pub(super) struct Share {
    daemon: UnixStream,
    point: PathBuf,
}

impl Share {
    /// Returns once the mount is usable, or with `None` if it cannot be shared. There must be no
    /// other thread yet, and all signals must be blocked.
    pub fn take(plan: &mut MountPlan) -> Result<Option<Share>> {
        if plan.options.throwaway
            || plan.options.stack.access() != Access::Read
            || plan.point.starts_with("/dev/fd")
            // Only a mount's own connection to a server can show that a passphrase is right.
            || (plan.images.keyring.is_expected() && plan.images.paths.iter().any(|it| nbd::is_uri(it)))
        {
            return Ok(None);
        }
        let point = point::resolve(&plan.point);
        loop {
            let (daemon, is_first) = match point::meet(&point, identity(plan)) {
                Meeting::Host(listener) => (start_daemon(plan, listener)?, true),
                Meeting::Guest(daemon) => (daemon, false),
                Meeting::Impossible => return Ok(None),
            };
            let share = Share { daemon, point: point.clone() };
            share.send_stderr();
            match share.answer() {
                // After a lazy unmount, the daemon may serve a mount that is no longer there.
                Some(answer) => {
                    return answer
                        .map(|device| fuse::is_mounted_at(&device, &point).then_some(share));
                }
                None if is_first => {
                    point::clear_dead(&point)?;
                    return Err(path_refusal(&plan.point, "the daemon died as it mounted"));
                }
                None => {}
            }
        }
    }

    /// If this share is the last, it returns once the mount is gone and the image is unlocked.
    pub fn give_up(self) -> Result<()> {
        let _ = self.daemon.shutdown(Shutdown::Write);
        self.answer().map_or_else(|| point::clear_dead(&self.point), |answer| answer.map(drop))
    }

    fn send_stderr(&self) {
        let (byte, stderr) = ([IoSlice::new(&[0])], [io::stderr().as_raw_fd()]);
        let rights = [ControlMessage::ScmRights(&stderr)];
        let _ = sendmsg::<()>(self.daemon.as_raw_fd(), &byte, &rights, MsgFlags::empty(), None);
    }

    /// `None` if the daemon has gone.
    fn answer(&self) -> Option<Result<String>> {
        let line = BufReader::new(&self.daemon).lines().next()?.ok()?;
        let (mark, text) = line.split_at_checked(1)?;
        Some(if mark == "+" { Ok(text.into()) } else { Err(Error::Unusable(text.into())) })
    }
}

/// What two plans have in common exactly if one mount serves both.
fn identity(plan: &MountPlan) -> String {
    let (mut images, mut options) = (plan.images.clone(), plan.options.clone());
    let mut members: Vec<String> = images.paths.drain(..).map(|it| image_identity(&it)).collect();
    members.sort();
    // The defaults follow each process's own limits.
    if options.stack.cache_size == stack::Options::default().cache_size {
        options.stack.cache_size = 0;
    }
    options.stack.most_counted_inodes = 0;
    options.stack.read_only = true;
    options.given.clear();
    format!("{members:?} {images:?} {options:?} {}", plan.auto_unmount)
}

fn image_identity(image: &Path) -> String {
    match image.metadata() {
        // An image that has been replaced is another image.
        Ok(file) => format!("{} {}", file.dev(), file.ino()),
        Err(_) if nbd::is_uri(image) && !escape_path(image).contains("socket=") => {
            escape_path(image)
        }
        Err(_) => escape_path(&point::resolve(image)),
    }
}

/// Returns the first connection to it.
fn start_daemon(plan: &mut MountPlan, listener: UnixListener) -> Result<UnixStream> {
    let failed = |cause| Error::io("cannot start the daemon", cause);
    let (ours, theirs) = UnixStream::pair().map_err(failed)?;
    if !fork_orphan().map_err(failed)? {
        return Ok(ours);
    }
    drop(ours);
    plan.options.audience = Audience::Ranks;
    serve(plan, listener, Sharer { socket: theirs, stderr: None });
    std::process::exit(0)
}

/// The daemon's life. It takes no signal, since the commands may need their files to answer one.
fn serve(plan: &MountPlan, listener: UnixListener, first: Sharer) {
    // Each sharer takes two descriptors.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let (mounted, news) = channel::<(Unmounter, String, Sharer, File)>();
    let (ending, last) = channel();
    let attend = move || {
        if let Ok((unmounter, device, first, null)) = news.recv() {
            // The listener stays open, so that nobody tries to mount before the mount point is free.
            let _ = ending.send((attend_until_last(&listener, &device, first, &null), listener));
            unmounter.unmount();
        }
    };
    let (mount, null) = match start(plan, attend) {
        Ok(started) => started,
        Err(error) => return first.answer(Err(&error)),
    };
    let device = mount.device_number().unwrap_or_default().into();
    let _ = mounted.send((mount.unmounter(), device, first, null));
    let ended = mount.wait();
    match (last.try_recv(), &ended) {
        (Ok((last, _listener)), _) => last.answer(ended.as_ref().map(|()| "")),
        (Err(_), Err(error)) => log::error!("{error}"),
        (Err(_), Ok(())) => {}
    }
}

/// Mounts, with a thread to `attend` to the sharers. Also returns `/dev/null`.
fn start(plan: &MountPlan, attend: impl FnOnce() + Send + 'static) -> Result<(Mount, File)> {
    auto_unmount::arrange(plan)?;
    let inheritance = Inheritance::list()?;
    os::spawn("shares", attend)?;
    Ok((plan.mount()?, inheritance.let_go()))
}

/// A process that has a share.
struct Sharer {
    socket: UnixStream,
    stderr: Option<OwnedFd>,
}

impl Sharer {
    fn answer(&self, result: Result<&str, &Error>) {
        let text = result.map_or_else(|error| format!("-{error}"), |text| format!("+{text}"));
        let _ = (&self.socket).write_all(format!("{}\n", text.replace('\n', " ")).as_bytes());
    }

    /// Takes what it has sent, and returns whether that was its end.
    fn has_left(&mut self) -> bool {
        let peek = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
        match recv(self.socket.as_raw_fd(), &mut [0], peek) {
            Ok(1) => {
                self.stderr = sys::receive_fd(&self.socket).ok();
                false
            }
            other => other != Err(nix::errno::Errno::EAGAIN),
        }
    }
}

/// Lets sharers come and go, and returns the last to go, who has had no answer yet.
fn attend_until_last(listener: &UnixListener, device: &str, first: Sharer, null: &File) -> Sharer {
    first.answer(Ok(device));
    let mut sharers = vec![first];
    loop {
        let sockets = sharers.iter().map(|it| it.socket.as_fd()).chain([listener.as_fd()]);
        let mut events: Vec<_> = sockets.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        let _ = poll(&mut events, PollTimeout::NONE);
        let has_visitor = events.last().and_then(PollFd::any) == Some(true);
        match has_visitor.then(|| listener.accept()) {
            Some(Ok((socket, _))) if point::is_own_user(&socket) => {
                let sharer = Sharer { socket, stderr: None };
                sharer.answer(Ok(device));
                sharers.push(sharer);
            }
            Some(Err(_)) => thread::sleep(ACCEPT_RETRY),
            _ => {}
        }
        let mut gone: Vec<Sharer> = sharers.extract_if(.., Sharer::has_left).collect();
        let last = gone.pop_if(|_| sharers.is_empty());
        // Whoever reads the output of one that has gone must not wait for us.
        let stderr = sharers.iter().chain(&last).find_map(|sharer| sharer.stderr.as_ref());
        let _ = dup2_stderr(stderr.map_or(null.as_fd(), AsFd::as_fd));
        gone.iter().for_each(|sharer| sharer.answer(Ok("")));
        if let Some(last) = last {
            return last;
        }
    }
}
