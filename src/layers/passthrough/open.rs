//! Opening an image, and saying why that cannot be done.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;

use super::Access;
use crate::error::path_refusal;
use crate::text::escape_path;
use crate::{Error, Result};

pub(super) fn image(path: &Path, access: Access) -> Result<File> {
    // Looked at first, because opening a FIFO or a terminal can block or have effects.
    let kind = fs::metadata(path).map_err(|cause| explain(path, cause))?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        let what = match kind {
            _ if kind.is_dir() => "a directory",
            _ if kind.is_fifo() => "a FIFO",
            _ if kind.is_socket() => "a socket",
            _ => "a character device",
        };
        return Err(path_refusal(path, format!("is {what}; name an image file or a block device")));
    }
    File::options().read(true).write(access == Access::Write).open(path).map_err(|cause| {
        if access == Access::Write && File::open(path).is_ok() {
            let cause = Errno::from_raw(cause.raw_os_error().unwrap_or(libc::EIO)).desc();
            let way_out = "make it writable, or use it read-only";
            return path_refusal(path, format!("cannot be written ({cause}); {way_out}"));
        }
        explain(path, cause)
    })
}

/// Creates a file that no name leads to. On a host that cannot, it has one for a moment.
pub(super) fn nameless(folder: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options.clone().custom_flags(libc::O_TMPFILE).open(folder).or_else(|_| {
        let unique = crate::os::random_uuid().map_err(io::Error::other)?;
        let path = folder.join(format!(".stratafs-{}", unique.simple()));
        let file = options.create_new(true).open(&path)?;
        fs::remove_file(path).map(|()| file)
    })
}

fn explain(path: &Path, cause: io::Error) -> Error {
    let problem = match cause.raw_os_error() {
        Some(libc::ENOENT) => "no such file; check the path, or make an image with mkfs-stratafs",
        Some(libc::EACCES | libc::EPERM) => {
            "permission denied; check the owner and mode of the file and of its directories"
        }
        Some(libc::ENOTDIR) => "part of the path is not a directory; check the path",
        Some(libc::ELOOP) => "too many levels of symbolic links; check where they point",
        Some(libc::ENAMETOOLONG) => "the name is too long; use a shorter one",
        Some(libc::ENXIO | libc::ENOMEDIUM) => "the device is not there; attach it first",
        _ => return Error::io(escape_path(path), cause),
    };
    path_refusal(path, problem)
}
