//! Uses a path in a mount as a program would, so that the kernel asks the daemon about it.

use std::fs::File;
use std::io::{Seek, SeekFrom};

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

/// The names that lead from the root of a mount to a file or directory.
pub(super) type Names = Vec<Vec<u8>>;

/// Looks each name up, and seeks to the end of the last. Returns whether all that succeeded.
///
/// The seek takes the inode's lock. So it waits for a write that is under way, and the next write
/// finds the size that the daemon gave.
pub(super) fn visit(root: &File, names: &Names) -> bool {
    let open = |dir: &File, name: &[u8], how: OFlag| {
        // Root may get these names from a user's daemon, which must not lead it out of the mount.
        (name != b".." && !name.contains(&b'/')).then_some(())?;
        let flags = how | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        openat(dir, name, flags, Mode::empty()).ok().map(File::from)
    };
    let seek = || {
        let (last, way) = names.split_last()?;
        let step = |dir: File, name: &Vec<u8>| open(&dir, name, OFlag::O_PATH);
        let dir = way.iter().try_fold(root.try_clone().ok()?, step)?;
        open(&dir, last, OFlag::O_RDONLY | OFlag::O_NONBLOCK)?.seek(SeekFrom::End(0)).ok()
    };
    seek().is_some()
}
