//! The one error type, and the one place where it becomes an errno.

use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use crate::text::escape_path;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and where.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A call to the host or the device failed. Trying again may succeed.
    #[error("{what}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done, and to which file.
        what: String,
        /// What the host said.
        cause: Arc<io::Error>,
    },
    /// A flush failed, so nothing is known about what the device holds.
    #[error("{what}: flush failed: {cause}")]
    #[non_exhaustive]
    Flush {
        /// The device.
        what: String,
        /// What the host said.
        cause: Arc<io::Error>,
    },
    /// Stored bytes fail their checksum, or make no sense.
    #[error("damage: {0}")]
    Damaged(String),
    /// An image, an option or a request cannot be used. The text names the cause and the way out.
    #[error("{0}")]
    Unusable(String),
    /// An operation on a file is refused with this errno, as POSIX prescribes.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    /// The program itself is at fault.
    #[error("internal error: {0}")]
    Bug(String),
}

impl Error {
    /// A failed read, write or other call.
    pub fn io(what: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        Error::Io { what: what.into(), cause: Arc::new(cause.into()) }
    }

    /// A failed flush of the device `what`.
    pub fn flush(what: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        Error::Flush { what: what.into(), cause: Arc::new(cause.into()) }
    }

    pub(crate) fn damaged(what: impl Into<String>) -> Self {
        Error::Damaged(what.into())
    }

    /// Makes sure that the message names the image, as that of a failed call already does.
    pub(crate) fn of_image(self, image: &str) -> Self {
        match self {
            Error::Io { .. } | Error::Flush { .. } => self,
            Error::Unusable(ref why) if why.starts_with(&format!("{image}: ")) => self,
            _ => Error::Unusable(format!("{image}: {self}")),
        }
    }

    /// Says where damage lies.
    pub(crate) fn within(self, place: impl Display) -> Self {
        match self {
            Error::Damaged(what) => Error::Damaged(format!("{place}: {what}")),
            other => other,
        }
    }

    /// Whether a call gave up half way, and should be made again.
    pub(crate) fn is_interruption(&self) -> bool {
        matches!(self, Error::Io { cause, .. } if cause.kind() == io::ErrorKind::Interrupted)
    }

    /// Whether a call failed for want of a server, a permission or memory, which says nothing of the
    /// blocks. One server of a striped file can be away while the others answer.
    pub(crate) fn is_outage(&self) -> bool {
        use libc::{EACCES, EKEYEXPIRED, ENOMEM, ENOTCONN, ESHUTDOWN, ESTALE, ETIMEDOUT};
        let Error::Io { cause, .. } = self else { return false };
        matches!(
            cause.raw_os_error(),
            Some(ESHUTDOWN | ENOTCONN | ETIMEDOUT | ESTALE | EACCES | EKEYEXPIRED | ENOMEM)
        )
    }

    /// The errno that a program using the filesystem gets.
    pub fn errno(&self) -> i32 {
        match self {
            Error::Refused(errno) => *errno,
            Error::Io { cause, .. } => match cause.raw_os_error() {
                Some(libc::ENOSPC | libc::EDQUOT) => libc::ENOSPC,
                _ => libc::EIO,
            },
            Error::Unusable(_) => libc::EINVAL,
            Error::Flush { .. } | Error::Damaged(_) | Error::Bug(_) => libc::EIO,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        let plain = io::Error::from_raw_os_error(error.errno());
        match error {
            Error::Refused(_) => plain,
            _ => io::Error::new(plain.kind(), error),
        }
    }
}

/// Refuses an operation with `errno` if `condition` holds.
pub(crate) fn refuse_if(condition: bool, errno: i32) -> Result<()> {
    if condition { Err(Error::Refused(errno)) } else { Ok(()) }
}

/// Refuses the image or file called `name`. `problem` gives the cause and the way out.
pub(crate) fn refusal(name: &str, problem: &str) -> Error {
    Error::Unusable(format!("{name}: {problem}"))
}

/// As [`refusal`], for a path that the user gave.
pub(crate) fn path_refusal(path: &Path, problem: impl Display) -> Error {
    Error::Unusable(format!("{}: {problem}", escape_path(path)))
}

/// Passes over damage, and over no other error.
pub(crate) fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(_)) => Ok(None),
        _ => result.map(Some),
    }
}

/// Reports `what` as damage unless `valid` holds.
pub(crate) fn ensure(valid: bool, what: &str) -> Result<()> {
    if valid { Ok(()) } else { Err(Error::damaged(what)) }
}

/// Makes a call from `layer` to the one below, and turns a panic there into an error.
pub(crate) fn contain_panic<T>(layer: &str, call: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(|_| Err(Error::Bug(format!("a layer below the {layer} panicked"))))
}
