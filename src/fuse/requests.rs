//! One call on `fs` for each request of the kernel.
//!
//! - The kernel checks permissions (see `rights`), keeps locks and tracks open files. A file lives until FORGET.
//! - Every entry that the kernel will count is remembered before it is sent.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Forget, INodeNo,
    KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId, StatxMask, TimeOrNow,
    WriteFlags,
};

use super::arguments::{self, ino, keeps_atime, new_inode, permissions};
use super::caller::is_root;
use super::handles::HandleEntry;
use super::listing::add_with_attr;
use super::replies::{ReadReply, SnapshotEntry, file_type};
use super::rights::LookupEntry;
use super::serving::Requests;
use crate::Error;
use crate::error::refuse_if;
use crate::fs::{Allocate, Atime, Fs, Kind, Rename, SNAPSHOTS, SetAttr};

/// The reply to a copy counts its bytes in 32 bits.
const MAX_COPY: u64 = 1 << 30;

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config);
        Ok(())
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "." || name == ".." {
            let hold = if name == "." { Fs::remember_by_number } else { Fs::remember_parent };
            let reply = HandleEntry { reply, mount: self.mount.as_ref() };
            return self.serve(reply, |fs, _| Ok(self.shown(hold(fs, ino(dir))?)));
        } else if let Err(again) = self.rights.refuse_unchecked_lookup(ino(dir)) {
            return self.serve(reply, |_, _| Err(again));
        } else if ino(dir) == SNAPSHOTS {
            let work = |fs: &Fs, _: &mut _| self.lookup_snapshot(fs, name.as_bytes());
            return self.serve(SnapshotEntry(reply), work);
        }
        let reply = LookupEntry { reply, acting_owner: self.rights.acting_owner(request) };
        self.serve(reply, |fs, _| match fs.lookup(ino(dir), name.as_bytes()) {
            Err(Error::Refused(libc::ENOENT)) => Ok(None),
            found => Ok(Some(self.remembered(fs, found?))),
        });
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        self.serve_forgets([(file, count)].into_iter());
    }

    fn batch_forget(&self, _: &Request, files: &[Forget]) {
        self.serve_forgets(files.iter().map(|file| (file.ino(), file.nlookup())));
    }

    /// No request can be interrupted. Told this, the kernel asks no more.
    fn interrupt(&self, _: &Request, _: RequestId) -> Result<(), Errno> {
        Err(Errno::ENOSYS)
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(reply, |fs, _| Ok(self.rights.with_ttl(self.attr(fs, file)?)));
    }

    fn setattr(
        &self,
        request: &Request,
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
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let now = SystemTime::now();
        let instant = |time| match time {
            TimeOrNow::SpecificTime(time) => time,
            TimeOrNow::Now => now,
        };
        let (atime, mtime) = (atime.map(instant), mtime.map(instant));
        let permissions = mode.map(permissions);
        let mut change =
            SetAttr { permissions, uid, gid, size, atime, mtime, ctime, ..SetAttr::default() };
        let is_empty =
            mode.or(uid).or(gid).is_none() && size.is_none() && atime.or(mtime).is_none();
        self.serve(reply, |fs, _| {
            let stored = fs.getattr(ino(file))?;
            let shown = self.shown(stored);
            // The flag tells of the caller only with a size: every chown has it.
            change.caller = self.rights.caller(request, &shown, size.map(|_| !kill_suid_gid));
            // chown(-1, -1) comes empty and unchecked. It clears the bits, if the caller may.
            // So does the start of a write without `CAP_FSETID`, which under `fakeroot` keeps them.
            let is_owner = is_root(request) || request.uid() == Some(shown.uid);
            if is_empty && is_owner && !self.rights.fakeroot {
                change.uid = Some(stored.uid);
            }
            let changed = fs.setattr(ino(file), &change)?;
            if let Some(size) = size {
                self.holes.note_edges(ino(file), &(size.min(stored.size)..u64::MAX), stored.size);
                self.holes.note_hole(ino(file), size..u64::MAX);
            }
            Ok(self.rights.after_change(request, self.shown(changed)))
        });
    }

    fn readlink(&self, _: &Request, link: INodeNo, reply: ReplyData) {
        self.serve_access(reply, |fs, _| fs.readlink(ino(link)));
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        // Declining makes the kernel use MKNOD, after which it sends no RELEASE.
        let new = new_inode(Kind::File, mode, umask, owner);
        self.serve(reply, |fs, _| {
            refuse_if(self.declines_open(), libc::ENOSYS)?;
            self.opened_new(self.make(fs, dir, name, &new)?, flags)
        });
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
            self.make(fs, dir, name, &new).map(Some)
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
        self.serve(reply, |fs, _| self.make(fs, dir, name, &new).map(Some));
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
        self.serve(reply, |fs, _| self.make(fs, dir, name, &new).map(Some));
    }

    fn link(&self, _: &Request, file: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(reply, |fs, _| {
            Ok(Some(self.remembered(fs, fs.link(ino(file), ino(dir), name.as_bytes())?)))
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
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.serve(reply, |fs, _| {
            let how = arguments::rename(flags, owner)?;
            fs.rename(ino(dir), name.as_bytes(), ino(new_dir), new_name.as_bytes(), how)?;
            if dir != new_dir {
                self.listings.note_arrival(fs, ino(new_dir), new_name.as_bytes());
                if how == Rename::Exchange {
                    self.listings.note_arrival(fs, ino(dir), name.as_bytes());
                }
            }
            Ok(())
        });
    }

    fn open(
        &self,
        _: &Request,
        file: INodeNo,
        flags: OpenFlags,
        _kill_suid_gid: bool,
        reply: ReplyOpen,
    ) {
        self.serve(reply, |_, _| {
            refuse_if(self.declines_open(), libc::ENOSYS)?;
            self.opened(file, flags).map(|()| (FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE))
        });
    }

    fn release(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.released(file, flags);
        self.cache.transfers.fetch_add(1, Relaxed);
        self.serve(reply, |_, _| Ok(()));
    }

    fn opendir(&self, _: &Request, dir: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.serve(reply, |_, _| {
            refuse_if(self.declines_opendir(), libc::ENOSYS)?;
            Ok(self.listings.open(ino(dir), flags))
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.cache.transfers.fetch_add(1, Relaxed);
        self.serve(reply, |_, _| Ok(()));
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
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.cache.transfers.fetch_add(1, Relaxed);
        self.serve_access(ReadReply(reply), |fs, _| {
            let atime = if keeps_atime(flags) { Atime::Never } else { fs.atime() };
            let contents = fs.read_with(ino(file), offset, size as usize, atime)?;
            // The kernel keeps these pages if a read-only mount becomes writable.
            if ino(file).snapshot_id() == 0 {
                let can_write = flags.acc_mode() != OpenAccMode::O_RDONLY;
                self.holes.note_read(ino(file), offset, &contents, can_write);
            }
            Ok(contents)
        });
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let begun = self.cache.backlog.begin_write(data.len());
            return self.serve(reply, move |fs, _| {
                let _until_written = begun;
                self.write_cached(fs, file, offset, data)
            });
        }
        self.serve(reply, |fs, _| {
            let privileged = !flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            self.drop_privileges(fs, request, file, Some(privileged))?;
            fs.write(ino(file), offset, data)
        });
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
        handle: FileHandle,
        cookie: u64,
        reply: ReplyDirectory,
    ) {
        self.serve_access(reply, |fs, reply| {
            self.listings.list(fs, ino(dir), handle, cookie, |entry| {
                let name = OsStr::from_bytes(entry.name);
                !reply.add(INodeNo(entry.ino.0), entry.next, file_type(entry.kind), name)
            })
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        cookie: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve_access(reply, |fs, reply| {
            self.listings.list(fs, ino(dir), handle, cookie, |entry| {
                add_with_attr(fs, reply, ino(dir), entry, |attr| self.shown(attr))
            })
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(reply, |fs, _| fs.usage());
    }

    fn statx(
        &self,
        _: &Request,
        file: INodeNo,
        _: Option<FileHandle>,
        _flags: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.serve(reply, |fs, _| Ok(self.rights.with_ttl(self.attr(fs, file)?)));
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_inode(Kind::File, mode, umask, owner);
        self.serve(reply, |fs, _| {
            self.opened_new(self.shown(fs.create_unnamed(ino(dir), &new)?), flags)
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        self.serve(reply, |fs, _| match self.address.as_xattr(ino(file), name, request.pid()) {
            Some(address) => Ok((address, room)),
            None => Ok((self.xattr(fs, file, name.as_bytes())?, room)),
        });
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(reply, |fs, _| {
            let mut names = fs.list_xattrs(ino(file))?;
            names.retain(|name| is_root(request) || !name.starts_with(b"trusted."));
            names.iter_mut().for_each(|name| name.push(0));
            Ok((names.concat(), room))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _position: u32,
        reply: ReplyEmpty,
    ) {
        self.serve(reply, |fs, _| {
            let caller = self.rights.caller(request, &self.attr(fs, file)?, None);
            fs.set_xattr_as(
                caller,
                ino(file),
                name.as_bytes(),
                value,
                arguments::xattr_mode(flags)?,
            )
        });
    }

    fn removexattr(&self, _: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(reply, |fs, _| fs.remove_xattr(ino(file), name.as_bytes()));
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.serve(reply, |fs, _| {
            let how = arguments::allocate(mode)?;
            self.drop_privileges(fs, request, file, None)?;
            if let Allocate::Preallocate { .. } = how {
                return fs.fallocate(ino(file), offset, length, how);
            }
            let range = offset..offset.saturating_add(length);
            self.holes.note_edges(ino(file), &range, fs.getattr(ino(file))?.size);
            fs.fallocate(ino(file), offset, length, how)?;
            self.holes.note_hole(ino(file), range);
            Ok(())
        });
    }

    fn lseek(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve(reply, |fs, _| {
            // Pages that the kernel still holds would pass for holes. Told this, it reports none.
            refuse_if(self.options.writeback_cache, libc::ENOSYS)?;
            let offset = offset.try_into().map_err(|_| Error::Refused(libc::ENXIO))?;
            let seek = arguments::seek(whence)?;
            match self.can_change(file) {
                true => self.holes.seek(fs, ino(file), offset, seek, request.pid()),
                false => fs.seek(ino(file), offset, seek),
            }
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.serve_access(reply, |fs, _| {
            self.drop_privileges(fs, request, to, None)?;
            let length = length.min(MAX_COPY);
            Ok(fs.copy_range(ino(from), from_offset, ino(to), to_offset, length)? as usize)
        });
    }
}
