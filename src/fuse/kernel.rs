//! Attaches a mount to the file tree and detaches it: directly where the kernel lets us, and
//! otherwise through `fusermount3`.
//!
//! fuser can mount too, but it takes the image's name as UTF-8, and its errors do not tell the
//! device from the mount point or the helper.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::{getgid, getuid};

use super::{Options, table};
use crate::error::path_refusal;
use crate::fs::Atime;
use crate::os::{mountinfo, sys};
use crate::text::{escape, escape_path};
use crate::{Error, Result};

pub(super) const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";

/// What to do about a mount that programs are still using.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfBusy {
    Fail,
    Detach,
}

/// Opens a connection that is not mounted yet.
pub(super) fn open_device() -> Result<OwnedFd> {
    let device = File::options().read(true).write(true).open(DEVICE).map_err(|cause| {
        let way_out = match cause.raw_os_error() {
            Some(libc::EACCES) => "have root allow it with `chmod 666 /dev/fuse`",
            _ => "load FUSE with `modprobe fuse`, or start the container with `--device /dev/fuse`",
        };
        Error::Unusable(format!("{DEVICE}: {cause}; {way_out}"))
    })?;
    Ok(device.into())
}

/// Mounts at `point`, and returns the connection on which the requests arrive.
pub(super) fn attach(
    device: OwnedFd,
    image: &Path,
    point: &Path,
    options: &Options,
) -> Result<OwnedFd> {
    let flags = flags(options);
    let source = options.fsname.as_ref().map_or(image, Path::new);
    let access = [
        (!options.fakeroot).then_some("default_permissions"),
        (options.allow_other || options.allow_root).then_some("allow_other"),
    ];
    let access = access.into_iter().flatten();
    let (fd, uid, gid) = (device.as_raw_fd(), getuid(), getgid());
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid}");
    let data = access.clone().fold(data, |data, option| format!("{data},{option}"));
    let bits = flags.iter().map(|(bit, _)| *bit).collect();
    match nix::mount::mount(Some(source), point, Some(mountinfo::TYPE), bits, Some(data.as_str())) {
        Ok(()) => Ok(device),
        Err(cause @ (Errno::EPERM | Errno::EACCES)) if options.mapped_ids.is_some() => {
            let why = format!(
                "FUSE is forbidden in a user namespace here ({cause}); it needs Linux 4.18"
            );
            Err(path_refusal(point, why))
        }
        Err(Errno::EPERM | Errno::EACCES) => {
            let names: Vec<&str> = flags.iter().map(|(_, name)| *name).chain(access).collect();
            attach_through_helper(source, point, &names.join(","))
        }
        Err(cause) => Err(Error::io(format!("{}: cannot mount", escape_path(point)), cause)),
    }
}

/// Lets the kernel read ahead in requests of 1 MiB instead of 128 KiB. Only root can.
pub(super) fn widen_read_ahead(device: &str) {
    let _ = std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), "1024");
}

/// Each flag as mount(2) and as the helper know it.
fn flags(options: &Options) -> Vec<(MsFlags, &'static str)> {
    let choose = |on, flag, name, opposite| match on {
        true => (flag, name),
        false => (MsFlags::empty(), opposite),
    };
    vec![
        choose(options.stack.read_only, MsFlags::MS_RDONLY, "ro", "rw"),
        choose(!options.dev || options.fakeroot, MsFlags::MS_NODEV, "nodev", "dev"),
        choose(!options.suid || options.fakeroot, MsFlags::MS_NOSUID, "nosuid", "suid"),
        choose(options.noexec, MsFlags::MS_NOEXEC, "noexec", "exec"),
        choose(options.sync, MsFlags::MS_SYNCHRONOUS, "sync", "async"),
        match options.stack.atime {
            Atime::Never => (MsFlags::MS_NOATIME, "noatime"),
            Atime::Relative => (MsFlags::empty(), "atime"),
            // An older helper refuses the name `strictatime`.
            Atime::Always => (MsFlags::MS_STRICTATIME, "atime"),
        },
    ]
}

fn attach_through_helper(source: &Path, point: &Path, options: &str) -> Result<OwnedFd> {
    let mut options = format!("{options},subtype=stratafs,fsname=").into_bytes();
    for &byte in source.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            options.push(b'\\');
        }
        options.push(byte);
    }
    let failed =
        |cause| Error::io(format!("{}: no connection from {HELPER}", escape_path(point)), cause);
    // The helper sends the connection through the socket that this variable names.
    let (ours, theirs) = UnixStream::pair().map_err(failed)?;
    let mut helper = Command::new(HELPER);
    helper.env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs));
    helper.arg("-o").arg(OsString::from_vec(options));
    run_helper(helper, point)?;
    sys::receive_fd(&ours).map_err(failed)
}

/// Takes the mount at `point` out of the file tree.
pub(super) fn detach(point: &Path, if_busy: IfBusy) -> Result<()> {
    let (flags, helper_flags) = match if_busy {
        IfBusy::Fail => (MntFlags::empty(), "-u"),
        IfBusy::Detach => (MntFlags::MNT_DETACH, "-uz"),
    };
    match nix::mount::umount2(point, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Ok(()) => Ok(()),
        Err(Errno::EPERM) => {
            let mut helper = Command::new(HELPER);
            helper.arg(helper_flags);
            run_helper(helper, point)
        }
        Err(Errno::EBUSY) => Err(path_refusal(point, BUSY)),
        Err(cause) => Err(Error::io(format!("{}: cannot unmount", escape_path(point)), cause)),
    }
}

const BUSY: &str = "busy; end the programs that use it (`fuser -vm` lists them) and try again";

fn run_helper(mut helper: Command, point: &Path) -> Result<()> {
    let output = helper.arg("--").arg(point).output().map_err(|cause: io::Error| {
        let why = match cause.kind() {
            ErrorKind::NotFound => {
                format!("{HELPER} is needed and missing; install the fuse3 package")
            }
            _ => format!("cannot run {HELPER}: {cause}; have root allow it (mode 4755)"),
        };
        path_refusal(point, why)
    })?;
    let said: Vec<String> = table::lines(output.stderr.trim_ascii()).map(escape).collect();
    let said = said.join("; ");
    if output.status.success() {
        if !said.is_empty() {
            log::warn!("{said}");
        }
        Ok(())
    } else if said.ends_with("busy") {
        Err(path_refusal(point, BUSY))
    } else if said.ends_with("Operation not permitted") {
        let way_out = "it must be setuid root, and a container needs CAP_SYS_ADMIN";
        Err(path_refusal(point, format!("{said}; {way_out}")))
    } else if said.is_empty() {
        Err(path_refusal(point, format!("{HELPER} failed ({})", output.status)))
    } else {
        Err(path_refusal(point, said))
    }
}

/// Whether the kernel still has a filesystem on this connection.
pub(super) fn is_connected(connection: &OwnedFd) -> bool {
    // With no event asked for, only the error of an ended connection is reported.
    poll(&mut [PollFd::new(connection.as_fd(), PollFlags::empty())], 0u8) != Ok(1)
}
