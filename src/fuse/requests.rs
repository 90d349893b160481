//! One call on `fs` for each request of the kernel.
//!
//! - The kernel checks permissions (see `rights`), keeps locks and tracks open files. A file lives until FORGET.
//! - Every entry that the kernel will count is remembered before it is sent.
//! - A node id becomes an inode, through `nodes`, only within the work of its request.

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

use super::arguments::{self, keeps_atime, new_inode, permissions};
use super::caller::Requester;
use super::dispatcher::Dispatcher;
use super::handles::HandleEntry;
use super::listing::add_with_attr;
use super::notifier::expire_attributes;
use super::replies::{ReadReply, SnapshotEntry, file_type};
use super::rights::LookupEntry;
use super::serving::Requests;
use crate::Error;
use crate::error::refuse_if;
use crate::fs::{Allocate, Atime, Fs, Kind, Rename, SNAPSHOTS, SetAttr};
use crate::os::waits::about_to_wait;
use crate::store::Ino;

/// The reply to a copy counts its bytes in 32 bits.
const MAX_COPY: u64 = 1 << 30;

impl Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config);
        Ok(())
    }

    /// The helpers may still have writes, which the last commit must cover.
    fn destroy(&self) {
        self.workers.helpers.finish();
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let who = Requester::of(request);
        if name == "." || name == ".." {
            let hold = if name == "." { Fs::remember_by_number } else { Fs::remember_parent };
            let reply = HandleEntry { reply, mount: self.mount.clone() };
            return self
                .serve(reply, move |this, fs, _| Ok(this.entry(hold(fs, this.nodes.ino(dir)?)?)));
        } else if let Err(again) = self.rights.refuse_unchecked_lookup(Ino(dir.0)) {
            return self.serve(reply, |_, _, _| Err(again));
        } else if dir.0 == SNAPSHOTS.0 {
            let reply = SnapshotEntry(reply);
            return self.serve_with(name.as_bytes(), reply, Requests::lookup_snapshot);
        }
        let reply = LookupEntry { reply, acting_owner: self.rights.acting_owner(who) };
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            let dir = this.nodes.ino(dir)?;
            this.nodes.note_lookup(dir, name);
            match fs.lookup(dir, name) {
                Err(Error::Refused(libc::ENOENT)) => Ok(None),
                found => Ok(Some(this.remembered(fs, found?))),
            }
        });
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        self.serve((), move |this, fs, ()| {
            this.forget(fs, [(file, count)].into_iter());
            Ok(())
        });
    }

    fn batch_forget(&self, _: &Request, files: &[Forget]) {
        let files = files.to_vec();
        self.serve((), move |this, fs, ()| {
            this.forget(fs, files.iter().map(|file| (file.ino(), file.nlookup())));
            Ok(())
        });
    }

    /// No request can be interrupted. Told this, the kernel asks no more.
    fn interrupt(&self, _: &Request, _: RequestId) -> Result<(), Errno> {
        Err(Errno::ENOSYS)
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(reply, move |this, fs, _| {
            Ok(this.rights.with_ttl(this.attr(fs, this.nodes.ino(file)?)?))
        });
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
        let who = Requester::of(request);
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
        self.serve(reply, move |this, fs, _| {
            let file = this.nodes.ino(file)?;
            let stored = fs.getattr(file)?;
            let shown = this.shown(stored);
            // The flag tells of the caller only with a size: every chown has it.
            change.caller = this.rights.caller(who, &shown, size.map(|_| !kill_suid_gid));
            // chown(-1, -1) comes empty and unchecked. It clears the bits, if the caller may.
            // So does the start of a write without `CAP_FSETID`, which under `fakeroot` keeps them.
            let is_owner = who.is_root() || who.uid == Some(shown.uid);
            if is_empty && is_owner && !this.rights.fakeroot {
                change.uid = Some(stored.uid);
            }
            let changed = fs.setattr(file, &change)?;
            if let Some(size) = size {
                this.holes.note_edges(file, &(size.min(stored.size)..u64::MAX), stored.size);
                this.holes.note_hole(file, size..u64::MAX);
            }
            Ok(this.rights.after_change(who, this.shown(changed)))
        });
    }

    fn readlink(&self, _: &Request, link: INodeNo, reply: ReplyData) {
        self.serve_access(reply, move |this, fs, _| fs.readlink(this.nodes.ino(link)?));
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
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            refuse_if(this.declines_open(), libc::ENOSYS)?;
            this.opened_new(this.make(fs, dir, name, &new)?, flags)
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
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            let kind = Kind::from_code((mode >> 12) as u8).ok_or(Error::Refused(libc::EINVAL))?;
            let mut new = new_inode(kind, mode, umask, owner);
            new.rdev = rdev;
            this.make(fs, dir, name, &new).map(Some)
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
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            this.make(fs, dir, name, &new).map(Some)
        });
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
        let target = target.as_os_str().as_bytes().to_vec();
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            let mut new = new_inode(Kind::Symlink, 0o777, 0, owner);
            new.target = &target;
            this.make(fs, dir, name, &new).map(Some)
        });
    }

    fn link(&self, _: &Request, file: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            Ok(Some(this.remembered(
                fs,
                fs.link(this.nodes.ino(file)?, this.nodes.parent(dir, name)?, name)?,
            )))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            fs.unlink(this.nodes.parent(dir, name)?, name)
        });
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            fs.rmdir(this.nodes.parent(dir, name)?, name)
        });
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
        let new_name = new_name.as_bytes().to_vec();
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            let how = arguments::rename(flags, owner)?;
            let dir = this.nodes.parent(dir, name)?;
            let new_dir = this.nodes.parent(new_dir, &new_name)?;
            fs.rename(dir, name, new_dir, &new_name, how)?;
            if dir != new_dir {
                this.listings.note_arrival(fs, new_dir, &new_name);
                if how == Rename::Exchange {
                    this.listings.note_arrival(fs, dir, name);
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
        self.serve(reply, move |this, _, _| {
            refuse_if(this.declines_open(), libc::ENOSYS)?;
            this.opened(this.nodes.ino(file)?, flags)
                .map(|()| (FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE))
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
        self.serve(reply, move |_, _, _| Ok(()));
    }

    fn opendir(&self, _: &Request, dir: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.serve(reply, move |this, _, _| {
            refuse_if(this.declines_opendir(), libc::ENOSYS)?;
            Ok(this.listings.open(this.nodes.ino(dir)?, flags))
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.cache.transfers.fetch_add(1, Relaxed);
        self.serve(reply, move |_, _, _| Ok(()));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.serve(reply, move |_, _, _| Err(Error::Refused(libc::ENOSYS)));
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
        self.serve(ReadReply(reply), move |this, fs, _| {
            let file = this.nodes.ino(file)?;
            let atime = || if keeps_atime(flags) { Atime::Never } else { this.latest_atime(fs) };
            let contents = fs.read_with(file, offset, size as usize, atime())?;
            // The kernel keeps these pages if a read-only mount becomes writable.
            if file.snapshot_id() == 0 {
                let can_write = flags.acc_mode() != OpenAccMode::O_RDONLY;
                this.holes.note_read(file, offset, &contents, can_write);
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
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let who = Requester::of(request);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let begun = self.cache.backlog.begin_write(data.len());
            return self.serve_with(data, reply, move |this, fs, data| {
                let _until_written = begun;
                this.write_cached(fs, file, offset, data)
            });
        }
        self.serve_with(data, reply, move |this, fs, data| {
            let file = this.nodes.ino(file)?;
            if !this.can_change(file) {
                this.cache.refused.add(file);
            }
            let privileged = !flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            this.drop_privileges(fs, who, file, Some(privileged))?;
            fs.write(file, this.place(fs, file, offset, open_flags)?, data)
        });
    }

    fn fsync(&self, _: &Request, file: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.serve(reply, move |this, fs, _| {
            about_to_wait();
            fs.fsync(this.nodes.ino(file)?, data_only)
        });
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(reply, move |_, fs, _| {
            about_to_wait();
            fs.commit()
        });
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        cookie: u64,
        reply: ReplyDirectory,
    ) {
        self.serve_access(reply, move |this, fs, reply| {
            this.listings.list(fs, this.nodes.ino(dir)?, handle, cookie, |entry| {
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
        self.serve_access(reply, move |this, fs, reply| {
            let dir = this.nodes.ino(dir)?;
            this.listings.list(fs, dir, handle, cookie, |entry| {
                add_with_attr(fs, &this.nodes, reply, dir, entry, |attr| this.shown(attr))
            })
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(reply, move |_, fs, _| fs.usage());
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
        self.serve(reply, move |this, fs, _| {
            Ok(this.rights.with_ttl(this.attr(fs, this.nodes.ino(file)?)?))
        });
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
        self.serve(reply, move |this, fs, _| {
            this.opened_new(this.entry(fs.create_unnamed(this.nodes.ino(dir)?, &new)?), flags)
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
        let who = Requester::of(request);
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            let file = this.nodes.ino(file)?;
            match this.address.as_xattr(file, OsStr::from_bytes(name), who.pid) {
                Some(address) => Ok((address, room)),
                None => Ok((this.xattr(fs, file, name)?, room)),
            }
        });
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        let who = Requester::of(request);
        self.serve(reply, move |this, fs, _| {
            let mut names = fs.list_xattrs(this.nodes.ino(file)?)?;
            names.retain(|name| who.is_root() || !name.starts_with(b"trusted."));
            names.iter_mut().for_each(|name| name.push(0));
            Ok((names.concat(), room))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _position: u32,
        reply: ReplyEmpty,
    ) {
        let value = value.to_vec();
        let who = Requester::of(request);
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            let file = this.nodes.ino(node)?;
            let caller = this.rights.caller(who, &this.attr(fs, file)?, None);
            fs.set_xattr_as(caller, file, name, &value, arguments::xattr_mode(flags)?)?;
            // An ACL changes the mode, which the kernel knows only if it checks permissions.
            if !this.rights.kernel_checks_permissions && name == b"system.posix_acl_access" {
                expire_attributes(&this.workers.connection, node);
            }
            Ok(())
        });
    }

    fn removexattr(&self, _: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_with(name.as_bytes(), reply, move |this, fs, name| {
            fs.remove_xattr(this.nodes.ino(file)?, name)
        });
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
        let who = Requester::of(request);
        self.serve(reply, move |this, fs, _| {
            let file = this.nodes.ino(file)?;
            let how = arguments::allocate(mode)?;
            this.drop_privileges(fs, who, file, None)?;
            if let Allocate::Preallocate { .. } = how {
                return fs.fallocate(file, offset, length, how);
            }
            let range = offset..offset.saturating_add(length);
            this.holes.note_edges(file, &range, fs.getattr(file)?.size);
            fs.fallocate(file, offset, length, how)?;
            this.holes.note_hole(file, range);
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
        let who = Requester::of(request);
        self.serve(reply, move |this, fs, _| {
            // Pages that the kernel still holds would pass for holes. Told this, it reports none.
            refuse_if(this.options.writeback_cache, libc::ENOSYS)?;
            let file = this.nodes.ino(file)?;
            let offset = offset.try_into().map_err(|_| Error::Refused(libc::ENXIO))?;
            let seek = arguments::seek(whence)?;
            match this.can_change(file) {
                true => this.holes.seek(fs, file, offset, seek, who.pid),
                false => fs.seek(file, offset, seek),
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
        let who = Requester::of(request);
        self.serve_access(reply, move |this, fs, _| {
            let from = this.nodes.ino(from)?;
            let to = this.nodes.ino(to)?;
            this.drop_privileges(fs, who, to, None)?;
            let length = length.min(MAX_COPY);
            Ok(fs.copy_range(from, from_offset, to, to_offset, length)? as usize)
        });
    }
}
