//! Who may use an image: one writer, or any number of readers.
//!
//! Two locks are taken. flock(1), udev and the first release see `flock`. Some cluster filesystems
//! show only `fcntl` locks to other machines, so one byte is locked that way too.
//!
//! `umount` does not wait for a daemon's last commit, so a holder that is about to let go locks
//! another byte, the *finishing mark*. Others wait for as long as they see the mark, and otherwise
//! only for a short grace period. A holder that knows nothing of the mark is thus refused, and never
//! waited for.
//!
//! The reader of a snapshot takes neither lock. It *pins* the snapshot, with a shared lock on a byte
//! of its own. On a network filesystem `flock` covers those bytes too, so a writer there locks the
//! bytes before them in its place. To unlock the pins' bytes would not do: an NFS client asks for
//! the whole `flock` again once its server has restarted.

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::{Access, Passthrough, host};
use crate::error::path_refusal;
use crate::store::pins::{PinLocks, Pinning};
use crate::text::escape_path;
use crate::{Error, Result};

/// Long enough for a daemon to notice that it was unmounted.
const GRACE: Duration = Duration::from_secs(2);
/// A killed holder keeps its lock until the flush that it was in returns.
const GRACE_IF_KILLED: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(5);
/// Far from any byte that another program might lock.
const MARK: i64 = i64::MAX - 1;
/// Not next to [`MARK`], since the kernel joins locks that touch.
const IN_USE: i64 = i64::MAX - 3;
/// A byte for each id of a snapshot.
const PINS: Range<i64> = i64::MAX - (1 << 24)..i64::MAX - (1 << 23);
/// What a writer locks where `flock` would cover the pins. It must not touch them.
const BEFORE_PINS: Range<i64> = 0..PINS.start - 1;
/// Such a writer locks this as a process, since `/proc/locks` names no holder for the other bytes.
const SIGNATURE: i64 = i64::MAX - 5;
/// The kernel's own ENOTSUPP, which some filesystems let out.
const NOT_SUPPORTED: i32 = 524;

/// The end of one attempt at a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    Taken,
    Busy,
    /// The host has no such lock, and says so with this.
    Unsupported(Errno),
}

/// Takes the locks that the host has. Returns why it has no `flock`, if it has none.
pub(super) fn acquire(
    file: &File,
    path: &Path,
    access: Access,
    mounted_at: impl FnOnce() -> Option<PathBuf>,
) -> Result<Option<Errno>> {
    let mut since = Instant::now();
    let may_meet_pins = access == Access::Write
        && !host::is_local(file)
        && file.metadata().is_ok_and(|it| it.is_file());
    loop {
        let byte = |take: bool| lock_bytes(file, IN_USE..IN_USE + 1, take.then_some(access));
        let attempt = match if may_meet_pins { flock_covers_bytes(file, path) } else { Some(false) }
        {
            Some(false) => try_both(byte, |take| flock(file, take.then_some(access))),
            Some(true) => try_both(byte, |take| lock_around_pins(file, take)),
            None => Ok(Attempt::Busy),
        };
        match attempt
            .map_err(|cause| Error::io(format!("{}: locking", escape_path(path)), cause))?
        {
            Attempt::Taken => return require_same(file, path).map(|()| None),
            Attempt::Unsupported(why) => return require_same(file, path).map(|()| Some(why)),
            Attempt::Busy => {}
        }
        if is_marked_finishing(file) {
            since = Instant::now();
        } else if since.elapsed() > GRACE_IF_KILLED
            || (since.elapsed() > GRACE && !holder_was_killed(file))
        {
            return Err(in_use(path, access, mounted_at()));
        }
        sleep(POLL);
    }
}

/// Takes both locks or neither, and returns what became of `flock`. Each closure takes its lock if
/// it is given `true`, and else lets it go.
///
/// A network filesystem makes `flock` a lock on every byte. NFS gives our two locks one owner, but
/// on a host that gives them two, each refuses the other. Then `flock` alone does the work of both.
pub(super) fn try_both(
    byte: impl Fn(bool) -> io::Result<Attempt>,
    flock: impl Fn(bool) -> io::Result<Attempt>,
) -> io::Result<Attempt> {
    match byte(true)? {
        Attempt::Busy => return Ok(Attempt::Busy),
        Attempt::Unsupported(_) => return flock(true),
        Attempt::Taken => {}
    }
    let beside_the_byte = flock(true)?;
    if beside_the_byte != Attempt::Busy {
        return Ok(beside_the_byte);
    }
    byte(false)?;
    let alone = flock(true)?;
    if alone != Attempt::Taken || byte(true)? == Attempt::Taken {
        return Ok(alone);
    }
    // Another machine may have taken the byte just now. If none has, it is free without our `flock`.
    flock(false)?;
    if byte(true)? == Attempt::Busy {
        return Ok(Attempt::Busy);
    }
    byte(false)?;
    flock(true)
}

fn flock(file: &File, access: Option<Access>) -> io::Result<Attempt> {
    let attempt = match access {
        Some(Access::Read) => file.try_lock_shared(),
        Some(Access::Write) => file.try_lock(),
        None => file.unlock().map_err(TryLockError::Error),
    };
    match attempt {
        Ok(()) => Ok(Attempt::Taken),
        Err(TryLockError::WouldBlock) => Ok(Attempt::Busy),
        Err(TryLockError::Error(cause)) => classify(cause),
    }
}

/// Whether the host makes `flock` a lock on every byte. That cannot be tried beside a writer.
fn flock_covers_bytes(file: &File, path: &Path) -> Option<bool> {
    // An open for reading alone may get an NFS delegation, which would keep our locks from the server.
    let Ok(other) = File::options().read(true).write(true).open(path) else { return Some(false) };
    match flock(&other, Some(Access::Read)) {
        Ok(Attempt::Taken) => {
            let is_covered = holder_of(file, 0..1).is_some();
            let _ = flock(&other, None);
            Some(is_covered)
        }
        Ok(Attempt::Busy) => None,
        _ => Some(false),
    }
}

/// Stands for a writer's `flock` on such a host.
fn lock_around_pins(file: &File, take: bool) -> io::Result<Attempt> {
    let attempt = lock_bytes(file, BEFORE_PINS, take.then_some(Access::Write))?;
    if take && attempt == Attempt::Taken {
        let _ = fcntl(file, FcntlArg::F_SETLK(&bytes(SIGNATURE..SIGNATURE + 1, libc::F_RDLCK)));
    }
    Ok(attempt)
}

fn pin_bytes(ids: Range<u64>) -> Range<i64> {
    let byte = |id: u64| PINS.start + id.min((PINS.end - PINS.start) as u64) as i64;
    byte(ids.start)..byte(ids.end)
}

/// A host that has no such locks, or fails at them, stops nobody. Checksums then report the loss.
impl PinLocks for Passthrough {
    fn pin(&self, id: u64) -> Pinning {
        let byte = pin_bytes(id..id + 1);
        match lock_bytes(&self.file, byte.clone(), Some(Access::Read)) {
            Ok(Attempt::Busy) if is_covered(&self.file, byte) => Pinning::Covered,
            Ok(Attempt::Busy) => Pinning::Excluded,
            _ => Pinning::Taken,
        }
    }

    fn exclude(&self, ids: Range<u64>) -> bool {
        let bytes = pin_bytes(ids);
        // A host that takes our own `flock` for another's lock on every byte shows no pin.
        !matches!(lock_bytes(&self.file, bytes.clone(), Some(Access::Write)), Ok(Attempt::Busy))
            || is_covered(&self.file, bytes)
    }

    fn admit(&self, ids: Range<u64>) {
        let _ = lock_bytes(&self.file, pin_bytes(ids), None);
    }
}

/// Whether the lock on these pins' bytes is one that knows nothing of pins.
fn is_covered(file: &File, pins: Range<i64>) -> bool {
    holder_of(file, pins).is_some_and(|start| start < PINS.start)
}

fn lock_bytes(file: &File, run: Range<i64>, access: Option<Access>) -> io::Result<Attempt> {
    let kind = match access {
        Some(Access::Read) => libc::F_RDLCK,
        Some(Access::Write) => libc::F_WRLCK,
        None => libc::F_UNLCK,
    };
    let attempt = fcntl(file, FcntlArg::F_OFD_SETLK(&bytes(run, kind)));
    attempt.map_or_else(|errno| classify(errno.into()), |_| Ok(Attempt::Taken))
}

fn classify(cause: io::Error) -> io::Result<Attempt> {
    match cause.raw_os_error() {
        Some(libc::EAGAIN | libc::EACCES | libc::EINTR) => Ok(Attempt::Busy),
        Some(NOT_SUPPORTED) => Ok(Attempt::Unsupported(Errno::EOPNOTSUPP)),
        // The last two come from a kernel without these locks, and a server with 32-bit offsets.
        Some(
            errno @ (libc::ENOLCK
            | libc::ENOSYS
            | libc::EOPNOTSUPP
            | libc::EINVAL
            | libc::EOVERFLOW),
        ) => Ok(Attempt::Unsupported(Errno::from_raw(errno))),
        _ => Err(cause),
    }
}

/// The last holder may have renamed a new image over this one, whose changes nobody would see.
pub(super) fn require_same(file: &File, path: &Path) -> Result<()> {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    if file.metadata().map(identity).ok() == path.metadata().map(identity).ok() {
        return Ok(());
    }
    Err(path_refusal(path, "was replaced or removed while it was being opened; try again"))
}

/// For a writer of a block device, a handle that keeps the kernel from mounting it.
pub(super) fn open_exclusively(file: &File, path: &Path, access: Access) -> Result<Option<File>> {
    let failed = |cause| Error::io(escape_path(path), cause);
    if access == Access::Read || !file.metadata().map_err(failed)?.file_type().is_block_device() {
        return Ok(None);
    }
    // A holder that was killed may lose its lock a moment before this handle.
    let since = Instant::now();
    loop {
        match File::options().read(true).custom_flags(libc::O_EXCL).open(path) {
            Ok(exclusive) => return Ok(Some(exclusive)),
            Err(cause) if cause.raw_os_error() != Some(libc::EBUSY) => return Err(failed(cause)),
            Err(_) if since.elapsed() < GRACE => sleep(POLL),
            Err(_) => {
                return Err(path_refusal(
                    path,
                    "in use by the system; unmount it or detach it first",
                ));
            }
        }
    }
}

pub(super) fn mark_finishing(file: &File) {
    if let Err(cause) = fcntl(file, FcntlArg::F_OFD_SETLK(&bytes(MARK..MARK + 1, libc::F_RDLCK))) {
        log::debug!("cannot mark the image as finishing: {cause}");
    }
}

fn is_marked_finishing(file: &File) -> bool {
    // NFS turns flock itself into a lock on every byte, which starts elsewhere.
    holder_of(file, MARK..MARK + 1) == Some(MARK)
}

/// Where another's lock on some of these bytes starts.
fn holder_of(file: &File, run: Range<i64>) -> Option<i64> {
    let mut found = bytes(run, libc::F_WRLCK);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut found)).ok()?;
    (i32::from(found.l_type) != libc::F_UNLCK).then_some(found.l_start)
}

fn bytes(run: Range<i64>, kind: i32) -> libc::flock {
    let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
    libc::flock { l_type, l_whence, l_start: run.start, l_len: run.end - run.start, l_pid: 0 }
}

fn holder_was_killed(file: &File) -> bool {
    let (Ok(metadata), Ok(locks)) = (file.metadata(), fs::read_to_string("/proc/locks")) else {
        return false;
    };
    // The device is left out: on btrfs and overlayfs it is not the one that `stat` gives.
    let inode = format!(":{}", metadata.ino());
    locks.lines().any(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK" | "POSIX", _, _, pid, id, ..] => {
            id.ends_with(&inode) && has_sigkill_pending(pid)
        }
        _ => false,
    })
}

fn has_sigkill_pending(pid: &str) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    status
        .lines()
        .filter_map(|line| u64::from_str_radix(line.strip_prefix("ShdPnd:")?.trim(), 16).ok())
        .any(|signals| signals & (1 << (libc::SIGKILL - 1)) != 0)
}

fn in_use(path: &Path, access: Access, mounted_at: Option<PathBuf>) -> Error {
    let problem = match mounted_at {
        Some(point) => format!("in use, mounted at {}; unmount it first", escape_path(&point)),
        None => "in use by another program; wait for it to end, or unmount the image".into(),
    };
    path_refusal(path, problem + access.way_past_a_writer())
}
