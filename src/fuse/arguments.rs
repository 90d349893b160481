//! The kernel's numbers and flags in the shapes that `fs` wants.

use fuser::{OpenFlags, Owner, RenameFlags};

use crate::fs::{Allocate, Kind, NewInode, Rename, Seek, XattrMode};
use crate::{Error, Result};

pub(super) fn new_inode(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    let mut new = NewInode::new(kind, permissions(mode));
    new.umask = permissions(umask);
    new.uid = owner.uid;
    new.gid = owner.gid;
    new
}

pub(super) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub(super) fn keeps_atime(flags: OpenFlags) -> bool {
    flags.0 & libc::O_NOATIME != 0
}

pub(super) fn rename(flags: RenameFlags, owner: Option<Owner>) -> Result<Rename> {
    let is_whiteout = flags.bits() & !libc::RENAME_NOREPLACE == libc::RENAME_WHITEOUT;
    match (flags.bits(), owner) {
        (0, _) => Ok(Rename::Replace),
        (libc::RENAME_NOREPLACE, _) => Ok(Rename::NoReplace),
        (libc::RENAME_EXCHANGE, _) => Ok(Rename::Exchange),
        (bits, Some(Owner { uid, gid })) if is_whiteout => {
            Ok(Rename::Whiteout { replace: bits == libc::RENAME_WHITEOUT, uid, gid })
        }
        _ => Err(Error::Refused(libc::EINVAL)),
    }
}

pub(super) fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::Refused(libc::EINVAL)),
    }
}

pub(super) fn allocate(mode: i32) -> Result<Allocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate::Preallocate { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Allocate::PunchHole),
        _ => Err(Error::Refused(libc::EOPNOTSUPP)),
    }
}

pub(super) fn seek(whence: i32) -> Result<Seek> {
    match whence {
        libc::SEEK_DATA => Ok(Seek::Data),
        libc::SEEK_HOLE => Ok(Seek::Hole),
        _ => Err(Error::Refused(libc::EINVAL)),
    }
}
