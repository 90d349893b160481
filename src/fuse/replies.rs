//! The results of `fs` in the shapes that the kernel wants.

use std::io::IoSlice;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};

use super::nodes::{is_alias, number_of};
use crate::fs::{Attr, FileBytes, Kind, SNAPSHOTS, Usage};
use crate::store::{BLOCK_SIZE, Ino};

/// How long the kernel may trust what it is told. Every change passes through it first.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

const NAME_MAX: u32 = 255;
/// With a count of inodes above 32 bits, `statfs` fails in a 32-bit program.
const MAX_FREE_FILES: u64 = 1 << 31;

/// The way back to the kernel for one request.
pub(super) trait Reply {
    /// What a request of this kind yields.
    type Value;

    fn send(self, result: Result<Self::Value, Errno>);
}

macro_rules! replies {
    ($($type:ty: |$reply:ident, $value:tt: $value_type:ty| $send:expr;)*) => {$(
        impl Reply for $type {
            type Value = $value_type;

            fn send(self, result: Result<$value_type, Errno>) {
                let $reply = self;
                match result {
                    Ok($value) => $send,
                    Err(errno) => $reply.error(errno),
                }
            }
        }
    )*};
}

replies! {
    ReplyEmpty: |reply, (): ()| reply.ok();
    ReplyDirectory: |reply, (): ()| reply.ok();
    ReplyDirectoryPlus: |reply, (): ()| reply.ok();
    ReplyAttr: |reply, (attr, ttl): (Attr, Duration)| reply.attr(&ttl, &file_attr(&attr));
    ReplyOpen: |reply, (handle, flags): (FileHandle, FopenFlags)| reply.opened(handle, flags);
    ReplyWrite: |reply, written: usize| reply.written(written as u32);
    ReplyEntry: |reply, found: Option<Attr>| match found {
        Some(attr) => {
            let name_ttl = if attr.ino == SNAPSHOTS { TTL } else { name_ttl(&attr) };
            reply.entry_with_ttls(&ttl(&attr), &name_ttl, &file_attr(&attr), generation(&attr))
        },
        // Unlike ENOENT, inode 0 lets the kernel remember that the name is missing.
        None => reply.entry(&TTL, &no_attr(Ino(0), Kind::File), Generation(0)),
    };
    ReplyCreate: |reply, attr: Attr| {
        let flags = FopenFlags::FOPEN_KEEP_CACHE;
        reply.created(&ttl(&attr), &file_attr(&attr), generation(&attr), FileHandle(0), flags)
    };
    ReplyData: |reply, data: Vec<u8>| reply.data(&data);
    ReplyLseek: |reply, offset: u64| reply.offset(offset as i64);
    ReplyStatx: |reply, (attr, ttl): (Attr, Duration)| {
        let mut statx = StatxAttr::from(file_attr(&attr));
        statx.btime = Some(attr.btime);
        reply.statx(&ttl, &statx)
    };
    ReplyXattr: |reply, (bytes, room): (Vec<u8>, u32)| match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    };
    ReplyStatfs: |reply, usage: Usage| {
        let Usage { blocks, free_blocks, available_blocks, files, free_files } = usage;
        let unit = BLOCK_SIZE as u32;
        let hidden = free_files.saturating_sub(MAX_FREE_FILES);
        let (files, free_files) = (files - hidden, free_files - hidden);
        reply.statfs(blocks, free_blocks, available_blocks, files, free_files, unit, NAME_MAX, unit)
    };
}

/// FORGET has no reply.
impl Reply for () {
    type Value = ();

    fn send(self, _: Result<(), Errno>) {}
}

/// The reply to a read, which is written from the pages themselves.
pub(super) struct ReadReply(pub ReplyData);

impl Reply for ReadReply {
    type Value = FileBytes;

    fn send(self, result: Result<FileBytes, Errno>) {
        match result {
            Ok(bytes) => self.0.data_vectored(&bytes.parts().map(IoSlice::new).collect::<Vec<_>>()),
            Err(errno) => self.0.error(errno),
        }
    }
}

/// The reply to a lookup in `.snapshots`, whose names come and go behind the kernel's back.
pub(super) struct SnapshotEntry(pub ReplyEntry);

impl Reply for SnapshotEntry {
    type Value = Attr;

    fn send(self, result: Result<Attr, Errno>) {
        match result {
            Ok(attr) => {
                // A file is found there only by `refused_stores`.
                let ttl = if attr.kind == Kind::File { Duration::ZERO } else { ttl(&attr) };
                self.0.entry_with_ttls(&ttl, &Duration::ZERO, &file_attr(&attr), generation(&attr))
            }
            Err(errno) => self.0.error(errno),
        }
    }
}

/// The kernel must not remember attributes that can change without its knowledge. Those of
/// `.snapshots` can. So can the setuid and setgid bits, since a write's reply cannot say that they went.
///
/// fuser sends an entry's node id as its `st_ino` too. With an alias, the kernel must ask again.
pub(super) fn ttl(attr: &Attr) -> Duration {
    let can_change = attr.ino == SNAPSHOTS || (attr.kind == Kind::File && attr.is_set_id());
    if can_change || is_alias(attr.ino) { Duration::ZERO } else { TTL }
}

pub(super) fn name_ttl(attr: &Attr) -> Duration {
    ttl(&Attr { ino: number_of(attr.ino), ..*attr })
}

pub(super) fn generation(attr: &Attr) -> Generation {
    Generation(attr.handle_generation().into())
}

pub(super) fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.atime,
        mtime: attr.mtime,
        ctime: attr.ctime,
        crtime: attr.btime,
        kind: file_type(attr.kind),
        perm: attr.permissions,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: BLOCK_SIZE as u32,
        flags: 0,
    }
}

/// Stands where the protocol wants attributes and there are none. The size is one that the kernel
/// rejects, so it lists such an entry but caches nothing of it, and forgets the inode at once.
pub(super) fn no_attr(ino: Ino, kind: Kind) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: u64::MAX,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: file_type(kind),
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File | Kind::Xattrs => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}
