//! Tells the kernel to drop what it has cached, in a way that a kill can end.
//!
//! A notification may wait for a request, and no signal ends that wait. Its thread holds the
//! connection meanwhile, so a killed daemon would never end. Two things prevent that:
//!
//! - The outsider sends it, on a clone of the connection. The daemon's death then closes the
//!   original, which fails the requests that had been read.
//! - A child process, the *mourner*, waits for that death. It then fails all further requests, until
//!   the outsider has gone too.

use std::fs::File;
use std::io::{self, IoSlice, PipeReader, PipeWriter, Read, Write, pipe};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use fuser::INodeNo;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, close, setsid, write};

use super::kernel::DEVICE;
use super::outsider::Outsider;
use super::serving::MAX_WRITE;
use crate::os::sys;
use crate::{Error, Result};

const INVAL_INODE: i32 = 2;
const INVAL_ENTRY: i32 = 3;
/// The bytes before the body of a reply or a notification.
const HEADER: usize = 16;

pub(super) enum Notice {
    /// With the ACLs.
    Attributes(INodeNo),
    /// The attributes and the pages. The kernel first writes those that are dirty.
    Contents(INodeNo),
    Name(INodeNo, Vec<u8>),
}

fn header(body: usize, code: i32, request: &[u8]) -> [u8; HEADER] {
    let mut header = [0; HEADER];
    header[..4].copy_from_slice(&((HEADER + body) as u32).to_ne_bytes());
    header[4..8].copy_from_slice(&code.to_ne_bytes());
    header[8..].copy_from_slice(request);
    header
}

impl Notice {
    fn encode(&self) -> Vec<u8> {
        let pages_from =
            |id: &INodeNo, offset: i64| [id.0.to_ne_bytes(), offset.to_ne_bytes(), [0; 8]].concat();
        let (code, body) = match self {
            Notice::Attributes(id) => (INVAL_INODE, pages_from(id, -1)),
            Notice::Contents(id) => (INVAL_INODE, pages_from(id, 0)),
            Notice::Name(dir, name) => {
                let length = (name.len() as u32).to_ne_bytes();
                (INVAL_ENTRY, [&dir.0.to_ne_bytes()[..], &length, &[0; 4], name, &[0]].concat())
            }
        };
        [&header(body.len(), code, &[0; 8])[..], &body].concat()
    }
}

/// Makes the kernel ask again for a file's attributes. This one notification waits for no request,
/// so a request that names the file may send it.
pub(super) fn expire_attributes(connection: &OwnedFd, file: INodeNo) {
    let _ = write(connection, &Notice::Attributes(file).encode());
}

pub(super) struct Notifier {
    pub outsider: Outsider,
    /// It carries the connection to the outsider, and hangs up when the daemon dies.
    ours: UnixStream,
    /// The outsider has a copy under the same number.
    theirs: Arc<UnixStream>,
}

/// An open way to the kernel.
pub(super) struct Line<'a> {
    outsider: &'a Outsider,
    ends: Option<OutsidersEnds>,
}

/// These descriptors mean something only on the outsider's thread.
struct OutsidersEnds {
    device: File,
    is_clone: bool,
    /// It ends when its pipe is closed.
    mourner: io::Result<(Pid, PipeWriter)>,
}

impl Notifier {
    /// Starts a mount's outsider. As for any, no image may be open yet.
    pub fn start() -> Result<Notifier> {
        let (ours, theirs) = UnixStream::pair().map_err(|it| Error::io("making a socket", it))?;
        let kept = theirs.as_raw_fd();
        Ok(Notifier {
            outsider: Outsider::start(move |fd| fd == kept)?,
            ours,
            theirs: theirs.into(),
        })
    }

    pub fn open(&mut self, connection: &OwnedFd) -> Result<Line<'_>> {
        let failed = |cause| Error::io("preparing to notify the kernel", cause);
        let rights = [ControlMessage::ScmRights(&[connection.as_raw_fd()])];
        sendmsg::<()>(
            self.ours.as_raw_fd(),
            &[IoSlice::new(&[0])],
            &rights,
            MsgFlags::empty(),
            None,
        )
        .map_err(|cause| failed(cause.into()))?;
        let daemon = self.theirs.clone();
        let ends = self.outsider.run(move || OutsidersEnds::open(&daemon)).map_err(failed)?;
        if !ends.is_clone || ends.mourner.is_err() {
            log::info!(
                "no {DEVICE} or no process to spare, so a kill during this rollback may hang"
            );
        }
        Ok(Line { outsider: &self.outsider, ends: Some(ends) })
    }
}

impl Line<'_> {
    /// Sends these in order, and tells for each whether the kernel had such a thing. The caller may
    /// hold no lock that a request needs.
    pub fn send(&mut self, notices: impl IntoIterator<Item = Notice>) -> Result<Vec<bool>> {
        let notices: Vec<Notice> = notices.into_iter().collect();
        let ends = self.ends.take().ok_or_else(|| Error::Bug("the outsider has gone".into()))?;
        let (found, ends) = self.outsider.run(move || {
            let send = |notice: &Notice| match (&ends.device).write(&notice.encode()) {
                // Some kernels say this of a directory that they do not have.
                Err(cause)
                    if matches!(cause.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR)) =>
                {
                    Ok(false)
                }
                sent => sent.map(|_| true),
            };
            // One failure must not hold up the rest.
            (notices.iter().map(send).collect::<Vec<_>>(), ends)
        });
        self.ends = Some(ends);
        found.into_iter().collect::<io::Result<_>>().map_err(|it| Error::io("a notification", it))
    }
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        let ends = self.ends.take();
        self.outsider.run(move || {
            if let Some(OutsidersEnds { mourner: Ok((mourner, pipe)), .. }) = ends {
                drop(pipe);
                let _ = waitpid(mourner, None);
            }
        });
    }
}

impl OutsidersEnds {
    fn open(daemon: &UnixStream) -> io::Result<OutsidersEnds> {
        let connection = sys::receive_fd(daemon)?;
        let clone =
            File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(DEVICE);
        let clone = clone.and_then(|it| sys::join_fuse_connection(&it, &connection).map(|()| it));
        let is_clone = clone.is_ok();
        let device = clone.unwrap_or_else(move |_| connection.into());
        let mourner = pipe().and_then(|(outsider, alive)| {
            let mut buffer = vec![0; 2 * MAX_WRITE as usize];
            let child = sys::fork_for_system_calls(|| {
                let _ = (close(alive.as_raw_fd()), setsid());
                mourn(daemon, &outsider, &device, &mut buffer);
            })?;
            Ok((child, alive))
        });
        Ok(OutsidersEnds { device, is_clone, mourner })
    }
}

/// The mourner's life. It may only make system calls.
fn mourn(daemon: &UnixStream, outsider: &PipeReader, mut device: &File, buffer: &mut [u8]) {
    let comes_first = |event: PollFd<'_>| {
        let mut events = [PollFd::new(outsider.as_fd(), PollFlags::POLLIN), event];
        poll(&mut events, PollTimeout::NONE).is_ok() && events[0].any() == Some(false)
    };
    if !comes_first(PollFd::new(daemon.as_fd(), PollFlags::empty())) {
        return;
    }
    while comes_first(PollFd::new(device.as_fd(), PollFlags::POLLIN)) {
        match device.read(buffer) {
            Ok(_) => drop(device.write(&header(0, -libc::ENOTCONN, &buffer[8..HEADER]))),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => return,
        }
    }
}
