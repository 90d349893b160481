//! What the requests of one mount share: its state, and the steps that are more than translation.
//!
//! Every request passes through [`Requests::answer`].

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{Errno, INodeNo, InitFlags, KernelConfig, OpenAccMode, OpenFlags, Request};
use parking_lot::RwLock;

use super::Options;
use super::arguments::ino;
use super::caller::identify;
use super::kernel_cache::KernelCache;
use super::replies::Reply;
use super::turns::Turns;
use crate::error::refuse_if;
use crate::fs::{Attr, Fs, NewInode};
use crate::{Error, Result};

const MAX_WRITE: u32 = 1 << 20;

/// The filesystem, until it is taken out to be closed. A request holds the lock for reading, so
/// the last commit covers every change that was acknowledged.
pub(super) type Served = Arc<RwLock<Option<Fs>>>;

pub(super) struct Requests {
    fs: Served,
    pub turns: Arc<Turns>,
    pub cache: Arc<KernelCache>,
    pub options: Options,
    /// What the kernel can do.
    offered: InitFlags,
}

impl Requests {
    pub fn new(fs: Served, turns: Arc<Turns>, options: &Options) -> Self {
        let (cache, offered) = (Arc::default(), InitFlags::empty());
        Requests { fs, turns, cache, options: options.clone(), offered }
    }

    /// Tells the kernel what we want of it.
    pub fn negotiate(&mut self, config: &mut KernelConfig) {
        self.offered = config.capabilities();
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.writeback_cache);
        // One at a time, so that a kernel that lacks one can still mount.
        for capability in wanted.iter() {
            let _ = config.add_capabilities(capability);
        }
        let _ = config.set_max_write(MAX_WRITE);
    }

    /// Does the work of one request and answers it, also if the work panics.
    pub fn serve<R: Reply>(&self, reply: R, work: impl FnOnce(&Fs, &mut R) -> Result<R::Value>) {
        self.turns.take(|| self.answer(reply, work));
    }

    pub fn answer<R: Reply>(
        &self,
        mut reply: R,
        work: impl FnOnce(&Fs, &mut R) -> Result<R::Value>,
    ) {
        let result = match &*self.fs.read() {
            Some(fs) => catch_unwind(AssertUnwindSafe(|| work(fs, &mut reply)))
                .map_or(Err(libc::EIO), |result| result.map_err(|error| error.errno())),
            None => Err(libc::ENOTCONN),
        };
        reply.send(result.map_err(Errno::from_i32));
    }

    /// Applies `uid=` and `gid=`.
    pub fn shown(&self, attr: Attr) -> Attr {
        let Options { uid, gid, .. } = self.options;
        Attr { uid: uid.unwrap_or(attr.uid), gid: gid.unwrap_or(attr.gid), ..attr }
    }

    pub fn attr(&self, fs: &Fs, file: INodeNo) -> Result<Attr> {
        Ok(self.shown(fs.getattr(ino(file))?))
    }

    /// Counts the reference that the kernel is about to get.
    pub fn held(&self, fs: &Fs, attr: Attr) -> Attr {
        fs.hold(attr.ino);
        self.shown(attr)
    }

    pub fn make(&self, fs: &Fs, dir: INodeNo, name: &OsStr, new: &NewInode<'_>) -> Result<Attr> {
        Ok(self.held(fs, fs.create(ino(dir), name.as_bytes(), new)?))
    }

    pub fn drop_privileges(
        &self,
        fs: &Fs,
        request: &Request,
        file: INodeNo,
        privileged: Option<bool>,
    ) -> Result<()> {
        fs.drop_privileges(ino(file), |attr| identify(request, &self.shown(*attr), privileged))
    }

    /// Whether a file's OPEN and RELEASE are declined, so that the kernel sends no more. One that
    /// gathers writes must ask: it would take them for a snapshot, and keep them from a new one.
    pub fn declines_open(&self) -> bool {
        self.offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) && !self.options.writeback_cache
    }

    pub fn declines_opendir(&self) -> bool {
        self.offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    }

    fn gathers_writes(&self, flags: OpenFlags) -> bool {
        self.options.writeback_cache && flags.acc_mode() != OpenAccMode::O_RDONLY
    }

    /// Notes an open that the kernel will end with RELEASE.
    pub fn opened(&self, file: INodeNo, flags: OpenFlags) -> Result<()> {
        if self.gathers_writes(flags) {
            refuse_if(ino(file).snapshot_id() != 0, libc::EROFS)?;
            self.cache.writer_came(file);
        }
        Ok(())
    }

    /// As `opened`, for a file that the same request made.
    pub fn opened_new(&self, attr: Attr, flags: i32) -> Result<Attr> {
        self.opened(INodeNo(attr.ino.0), OpenFlags(flags)).map(|()| attr)
    }

    pub fn released(&self, file: INodeNo, flags: OpenFlags) {
        if self.gathers_writes(flags) {
            self.cache.writer_left(file);
        }
    }

    /// Writes pages from the kernel's cache. They may be older than the file's privileges, which
    /// therefore stay.
    pub fn write_cached(&self, fs: &Fs, file: INodeNo, offset: u64, data: &[u8]) -> Result<usize> {
        if ino(file).snapshot_id() != 0 {
            // Without OPEN, nothing could keep a program from storing to a shared mapping.
            self.cache.spoiled(file);
            return Err(Error::Refused(libc::EROFS));
        }
        // With `writeback_cache` the kernel stamped these bytes, and sends that time.
        let write = if self.options.writeback_cache { Fs::write_untimed } else { Fs::write };
        // The kernel takes a short count for success here, so only an error tells of the rest.
        let mut done = 0;
        while done < data.len() {
            done += write(fs, ino(file), offset.saturating_add(done as u64), &data[done..])?;
        }
        Ok(done)
    }
}
