//! One call on `fs` for each request of the kernel.
//!
//! - Every request passes through [`Requests::answer`].
//! - The kernel checks permissions, keeps locks and tracks open files. A file lives until FORGET.
//! - Every entry that the kernel will count is held before it is sent.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite,
    Request, TimeOrNow, WriteFlags,
};
use parking_lot::RwLock;

use super::replies::{BUFFER, Reply, TTL, file_attr, file_type, generation, no_attr};
use super::turns::Turns;
use crate::fs::{Attr, DirEntry, Fs, Kind, NewInode, Rename, SetAttr};
use crate::store::Ino;
use crate::{Error, Result};

const MAX_WRITE: u32 = 1 << 20;

/// The filesystem, until it is taken out to be closed. A request holds the lock for reading, so
/// the last commit covers every change that was acknowledged.
pub(super) type Served = Arc<RwLock<Option<Fs>>>;

pub(super) struct Requests {
    fs: Served,
    turns: Arc<Turns>,
    /// What the kernel can do.
    offered: InitFlags,
}

impl Requests {
    pub(super) fn new(fs: Served, turns: Arc<Turns>) -> Self {
        Requests { fs, turns, offered: InitFlags::empty() }
    }

    /// Does the work of one request and answers it, also if the work panics.
    pub(super) fn serve<R: Reply>(
        &self,
        reply: R,
        work: impl FnOnce(&Fs, &mut R) -> Result<R::Value>,
    ) {
        self.turns.take(|| self.answer(reply, work));
    }

    fn answer<R: Reply>(&self, mut reply: R, work: impl FnOnce(&Fs, &mut R) -> Result<R::Value>) {
        let result = match &*self.fs.read() {
            Some(fs) => catch_unwind(AssertUnwindSafe(|| work(fs, &mut reply)))
                .map_or(Err(libc::EIO), |result| result.map_err(|error| error.errno())),
            None => Err(libc::ENOTCONN),
        };
        reply.send(result.map_err(Errno::from_i32));
    }

    /// Tells a kernel that can do without such requests to send no more.
    fn decline_open(&self, reply: ReplyOpen, ability: InitFlags, otherwise: FopenFlags) {
        let able = self.offered.contains(ability);
        self.serve(
            reply,
            |_, _| if able { Err(Error::Refused(libc::ENOSYS)) } else { Ok(otherwise) },
        );
    }
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

/// Counts the reference that the kernel is about to get.
fn held(fs: &Fs, attr: Attr) -> Attr {
    fs.hold(attr.ino);
    attr
}

fn new_inode(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    let mut new = NewInode::new(kind, permissions(mode));
    new.umask = permissions(umask);
    new.uid = owner.uid;
    new.gid = owner.gid;
    new
}

fn create(fs: &Fs, dir: INodeNo, name: &OsStr, new: &NewInode<'_>) -> Result<Attr> {
    Ok(held(fs, fs.create(ino(dir), name.as_bytes(), new)?))
}

fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

/// Offers entries to `add` until it has no room. An error after the first entry is left for the
/// next request to meet, because those already added must reach the kernel.
fn list(
    fs: &Fs,
    dir: INodeNo,
    offset: u64,
    mut add: impl FnMut(DirEntry<'_>) -> bool,
) -> Result<()> {
    let mut any = false;
    let result = fs.readdir(ino(dir), offset, |entry| {
        any = true;
        add(entry)
    });
    if any { Ok(()) } else { result.map(drop) }
}

/// Adds an entry with its attributes, if it fits. One whose inode is damaged is listed without.
fn add_with_attr(fs: &Fs, reply: &mut ReplyDirectoryPlus, entry: DirEntry<'_>) -> bool {
    let counted = !matches!(entry.name, b"." | b"..");
    let (attr, generation) = match counted.then(|| fs.getattr(entry.ino)) {
        Some(Ok(attr)) => (file_attr(&attr), generation(&attr)),
        _ => (no_attr(entry.ino, entry.kind), Generation(0)),
    };
    let name = OsStr::from_bytes(entry.name);
    let full = reply.add(attr.ino, entry.next, name, &TTL, &attr, generation);
    if counted && !full {
        fs.hold(entry.ino);
    }
    !full
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = config.capabilities();
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS;
        // Each only saves requests, so a kernel that lacks one can still mount.
        for capability in wanted.iter() {
            let _ = config.add_capabilities(capability);
        }
        let _ = config.set_max_write(MAX_WRITE);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(reply, |fs, _| match fs.lookup(ino(dir), name.as_bytes()) {
            Err(Error::Refused(libc::ENOENT)) => Ok(None),
            found => Ok(Some(held(fs, found?))),
        });
    }

    fn forget(&self, request: &Request, file: INodeNo, count: u64) {
        let work = |fs: &Fs, (): &mut ()| {
            fs.forget(ino(file), count);
            Ok(())
        };
        self.turns.take_part(request.unique().0, || self.answer((), work));
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(reply, |fs, _| fs.getattr(ino(file)));
    }

    fn setattr(
        &self,
        _: &Request,
        file: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let now = SystemTime::now();
        let instant = |time| match time {
            TimeOrNow::SpecificTime(time) => time,
            TimeOrNow::Now => now,
        };
        let (atime, mtime) = (atime.map(instant), mtime.map(instant));
        let permissions = mode.map(permissions);
        let change = SetAttr { permissions, uid, gid, size, atime, mtime, ctime };
        self.serve(reply, |fs, _| fs.setattr(ino(file), &change));
    }

    fn readlink(&self, _: &Request, link: INodeNo, reply: ReplyData) {
        self.serve(reply, |fs, _| fs.readlink(ino(link)));
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_inode(Kind::File, mode, umask, owner);
        self.serve(reply, |fs, _| create(fs, dir, name, &new));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.serve(reply, |fs, _| {
            let kind = Kind::from_code((mode >> 12) as u8).ok_or(Error::Refused(libc::EINVAL))?;
            let mut new = new_inode(kind, mode, umask, owner);
            new.rdev = rdev;
            create(fs, dir, name, &new).map(Some)
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_inode(Kind::Directory, mode, umask, owner);
        self.serve(reply, |fs, _| create(fs, dir, name, &new).map(Some));
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut new = new_inode(Kind::Symlink, 0o777, 0, owner);
        new.target = target.as_os_str().as_bytes();
        self.serve(reply, |fs, _| create(fs, dir, name, &new).map(Some));
    }

    fn link(&self, _: &Request, file: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(reply, |fs, _| {
            Ok(Some(held(fs, fs.link(ino(file), ino(dir), name.as_bytes())?)))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(reply, |fs, _| fs.unlink(ino(dir), name.as_bytes()));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(reply, |fs, _| fs.rmdir(ino(dir), name.as_bytes()));
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.serve(reply, |fs, _| {
            let how = match flags.bits() {
                0 => Rename::Replace,
                libc::RENAME_NOREPLACE => Rename::NoReplace,
                _ => return Err(Error::Refused(libc::EINVAL)),
            };
            fs.rename(ino(dir), name.as_bytes(), ino(new_dir), new_name.as_bytes(), how)
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _kill_suid_gid: bool, reply: ReplyOpen) {
        self.decline_open(reply, InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let cached = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        self.decline_open(reply, InitFlags::FUSE_NO_OPENDIR_SUPPORT, cached);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(reply, |_, _| Err(Error::Refused(libc::ENOSYS)));
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(reply, |fs, _| {
            let mut data = BUFFER.take();
            fs.read(ino(file), offset, size as usize, &mut data)?;
            Ok(data)
        });
    }

    fn write(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.serve(reply, |fs, _| fs.write(ino(file), offset, data));
    }

    fn fsync(&self, _: &Request, file: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.serve(reply, |fs, _| fs.fsync(ino(file), data_only));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(reply, |fs, _| fs.commit());
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.serve(reply, |fs, reply| {
            list(fs, dir, offset, |entry| {
                let name = OsStr::from_bytes(entry.name);
                !reply.add(INodeNo(entry.ino.0), entry.next, file_type(entry.kind), name)
            })
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve(reply, |fs, reply| {
            list(fs, dir, offset, |entry| add_with_attr(fs, reply, entry))
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(reply, |fs, _| fs.usage());
    }
}
