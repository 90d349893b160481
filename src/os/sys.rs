//! The system calls that have no safe wrapper. All of the crate's `unsafe` is here.

use std::ffi::CStr;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{ForkResult, Pid};

/// Chooses whether a write to a closed pipe ends the process quietly, or fails with `EPIPE`.
pub(crate) fn end_on_closed_pipe(end: bool) {
    let action = if end { SigHandler::SigDfl } else { SigHandler::SigIgn };
    // SAFETY: neither action runs a handler. The call fails only for an invalid signal.
    let _ = unsafe { signal(Signal::SIGPIPE, action) };
}

/// Whether the process is set to ignore `signal`.
pub(crate) fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::uninit();
    // SAFETY: with no new action the call changes nothing, and on success it fills `action`.
    unsafe {
        libc::sigaction(signal as i32, std::ptr::null(), action.as_mut_ptr()) == 0
            && action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// Undoes an inherited `SIG_IGN` for SIGCHLD, under which no child could be waited for.
pub(crate) fn keep_exit_statuses() {
    // SAFETY: the action runs no handler.
    let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}

/// Keeps a command from inheriting the signals that this process blocks, and may have it ignore SIGCHLD.
pub(crate) fn reset_signals_in(command: &mut Command, ignore_children: bool) {
    let on_child = if ignore_children { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: both calls are async-signal-safe, neither action runs a handler, and nothing allocates.
    unsafe {
        command.pre_exec(move || {
            signal(Signal::SIGCHLD, on_child)?;
            Ok(SigSet::empty().thread_set_mask()?)
        })
    };
}

/// Sends a signal by its number, which may be that of a real-time one.
pub(crate) fn send_signal(process: Pid, signal: i32) {
    // SAFETY: the call takes no memory.
    unsafe { libc::kill(process.as_raw(), signal) };
}

/// Whether a descriptor closes at an exec, or `None` if it is not open.
pub(crate) fn closes_on_exec(fd: RawFd) -> Option<bool> {
    // SAFETY: the call takes no memory, and refuses a number that is not open.
    let flags = unsafe { libc::fcntl(fd, libc::F_GETFD) };
    (flags >= 0).then_some(flags & libc::FD_CLOEXEC != 0)
}

/// Forks a process that has only one thread.
pub(crate) fn fork() -> io::Result<ForkResult> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("threads are running"));
    }
    // SAFETY: there is no other thread, whose locks the child would inherit.
    Ok(unsafe { nix::unistd::fork() }?)
}

/// Forks a process that may have threads. The child does `work` and ends. It inherits the locks of
/// those threads, so `work` must take none, and not allocate.
pub(crate) fn fork_for_system_calls(work: impl FnOnce()) -> io::Result<Pid> {
    // SAFETY: the child makes only system calls, and never returns to what other threads left.
    match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Ok(child),
        ForkResult::Child => {
            work();
            // SAFETY: the call takes no memory.
            unsafe { libc::_exit(0) }
        }
    }
}

/// Makes a newly opened `/dev/fuse` a clone of `connection`.
pub(crate) fn join_fuse_connection(new: &std::fs::File, connection: &OwnedFd) -> io::Result<()> {
    const FUSE_DEV_IOC_CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
    let number = connection.as_raw_fd() as u32;
    // SAFETY: the call reads the four bytes of `number`.
    let result = unsafe { libc::ioctl(new.as_raw_fd(), FUSE_DEV_IOC_CLONE, &raw const number) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Takes the descriptor that is waiting in a socket.
pub(crate) fn receive_fd(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut byte = [0];
    let mut data = [IoSliceMut::new(&mut byte)];
    let mut space = nix::cmsg_space!(RawFd);
    let flags = MsgFlags::MSG_CMSG_CLOEXEC | MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), flags)?;
    match message.cmsgs()?.next() {
        // SAFETY: the kernel has just made this descriptor, and nothing else knows of it.
        Some(ControlMessageOwned::ScmRights(fds)) if fds.len() == 1 => {
            Ok(unsafe { OwnedFd::from_raw_fd(fds[0]) })
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// A copy of a descriptor that is known only by its number.
pub(crate) fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no memory, and refuses a number that is not open.
    let copy = nix::errno::Errno::result(unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: the kernel has just made this descriptor, and nothing else knows of it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

/// Asks for huge pages behind page-aligned memory. A kernel without them uses small ones.
pub(crate) fn prefer_huge_pages(memory: &mut [u8]) {
    // SAFETY: the range is ours, and this advice does not change its contents.
    unsafe { libc::madvise(memory.as_mut_ptr().cast(), memory.len(), libc::MADV_HUGEPAGE) };
}

/// Has the host start to write a part of a file, without waiting. The next flush reports errors.
pub(crate) fn start_writing(file: &std::fs::File, offset: i64, length: i64) {
    // SAFETY: the call takes no memory, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Fills the start of `bytes` with randomness, and returns how much. An old glibc has no wrapper.
pub(super) fn getrandom(bytes: &mut [u8]) -> io::Result<usize> {
    // SAFETY: the call writes only within `bytes`.
    let filled = unsafe { libc::syscall(libc::SYS_getrandom, bytes.as_mut_ptr(), bytes.len(), 0) };
    usize::try_from(filled).map_err(|_| io::Error::last_os_error())
}

/// Overrides a line of `/etc/nsswitch.conf` for this process. No name may have been looked up yet.
pub(super) fn set_name_sources(database: &'static CStr, sources: &'static CStr) {
    #[cfg(target_env = "gnu")]
    {
        use libc::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
        }
        // SAFETY: the call only reads the two strings, which end in a zero and last for ever.
        unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
    }
    #[cfg(not(target_env = "gnu"))]
    let _ = (database, sources);
}

/// glibc gives each thread a heap of its own, and takes 64 MiB of address space for each.
pub(crate) fn limit_heaps(most: i32) {
    // SAFETY: the call takes no memory, and only decides which heap later threads are given.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, most)
    };
    #[cfg(not(target_env = "gnu"))]
    let _ = most;
}

/// Makes glibc's allocator fit for serving a mount.
pub(crate) fn prepare_allocator() {
    // In this order, because heaps shrink less readily after the second.
    shrink_a_heap();
    map_large_allocations();
}

/// glibc opens a file in `/proc` when it first shrinks a thread's heap. This makes that happen now.
fn shrink_a_heap() {
    // Each piece is too small to be mapped by itself, and together they are worth giving back.
    let pieces = || [(); 64].map(|()| Vec::<u8>::with_capacity(64 << 10));
    let grow_and_shrink = move || drop(std::hint::black_box(pieces()));
    let _ = std::thread::Builder::new().spawn(grow_and_shrink).map(|thread| thread.join());
}

/// Has glibc map each allocation of 16 MiB or more by itself, so that it takes memory only where it
/// is used. Left alone, glibc stops that once one has been freed, as fuser's first buffer is. The
/// listeners' buffers would then lie in a heap, where zeroing them touches every page.
fn map_large_allocations() {
    // SAFETY: the calls take no memory, and only decide where later allocations lie.
    #[cfg(target_env = "gnu")]
    unsafe {
        const LARGE: i32 = 16 << 20;
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE);
        // glibc keeps this ratio by itself only until one of the two is set.
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * LARGE);
    }
}
