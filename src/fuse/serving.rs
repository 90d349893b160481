//! What the requests of one mount share: its state, and the steps that are more than translation.
//!
//! Every request passes through [`Requests::answer`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::{Errno, INodeNo, InitFlags, KernelConfig, OpenAccMode, OpenFlags};

use super::Options;
use super::cached_holes::CachedHoles;
use super::caller::Requester;
use super::control::SocketName;
use super::image::MountedImage;
use super::kernel_cache::{KernelCache, congestion};
use super::listing::Listings;
use super::nodes::{Nodes, number_of};
use super::outsider::OwnMount;
use super::remount::Remounts;
use super::replies::Reply;
use super::rights::Rights;
use super::version::Linux;
use super::workers::Workers;
use crate::error::refuse_if;
use crate::fs::{Atime, Attr, Fs, Kind, NewInode, SNAPSHOTS};
use crate::store::Ino;
use crate::{Error, Result};

pub(super) const MAX_WRITE: u32 = 1 << 20;

pub(super) struct Requests {
    pub workers: Arc<Workers>,
    pub cache: Arc<KernelCache>,
    pub holes: Arc<CachedHoles>,
    pub nodes: Arc<Nodes>,
    pub listings: Listings,
    pub options: Options,
    /// Missing if another program has mounted.
    pub mount: Option<OwnMount>,
    pub rights: Rights,
    pub address: SocketName,
    pub remounts: Arc<Remounts>,
    /// What the kernel can do.
    offered: InitFlags,
    /// Whether we must hear of each open, although that costs two requests.
    needs_open: bool,
}

impl Requests {
    /// `mount` is missing if another program has mounted. `device` is its `major:minor`, if known.
    pub fn new(
        image: Arc<MountedImage>,
        workers: Arc<Workers>,
        mount: Option<&OwnMount>,
        device: Option<&str>,
        options: &Options,
    ) -> Result<Self> {
        let address = SocketName::new(device)?;
        // The kernel lets programs store to files that cannot change, unless their open is refused.
        // On another's mount we could not take such a store back, and `ro` may not be set.
        let has_snapshots = image.fs.read().as_ref().is_some_and(|fs| !fs.snapshots().is_empty());
        let must_refuse = mount.is_none() && (options.stack.read_only || has_snapshots);
        let rights = Rights::new(options, mount.is_none());
        let cache = Arc::new(KernelCache::new(&workers, mount, options.writeback_cache));
        let (given, number) = (options.given.clone(), device.map(String::from));
        Ok(Requests {
            remounts: Remounts::start(image, cache.clone(), mount.cloned(), given, number),
            cache,
            holes: CachedHoles::new().into(),
            nodes: Arc::default(),
            listings: Listings::default(),
            options: options.clone(),
            mount: mount.cloned(),
            offered: InitFlags::empty(),
            needs_open: must_refuse || options.writeback_cache || rights.refuses_strangers,
            rights,
            address,
            workers,
        })
    }

    /// Tells the kernel what we want of it.
    pub fn negotiate(&mut self, config: &mut KernelConfig) {
        self.offered = config.capabilities();
        self.needs_open |= Linux::running().evicts_during_read_ahead(config.kernel_abi());
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS;
        wanted.set(InitFlags::FUSE_POSIX_ACL, self.rights.kernel_checks_permissions);
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.writeback_cache);
        // One at a time, so that a kernel that lacks one can still mount.
        for capability in wanted.iter() {
            let _ = config.add_capabilities(capability);
        }
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(congestion());
        let _ = config.set_congestion_threshold(congestion());
    }

    /// Does the work of one request and answers it, also if the work panics.
    pub fn answer<R: Reply>(
        &self,
        mut reply: R,
        work: impl FnOnce(&Fs, &mut R) -> Result<R::Value>,
    ) {
        let _until_sent = self.nodes.requests.begin();
        let result = match &*self.remounts.image.fs.read() {
            Some(fs) => catch_unwind(AssertUnwindSafe(|| work(fs, &mut reply)))
                .map_or(Err(libc::EIO), |result| result.map_err(|error| error.errno())),
            None => Err(libc::ENOTCONN),
        };
        self.cache.pin.release_if_none_wait();
        self.workers.helpers.replying(|| reply.send(result.map_err(Errno::from_i32)));
    }

    /// Takes back so many lookups of each node.
    pub fn forget(&self, fs: &Fs, nodes: impl Iterator<Item = (INodeNo, u64)>) {
        let counted = |(id, count)| Some((self.nodes.forget(id, count)?, count));
        let files: Vec<(Ino, u64)> = nodes.filter_map(counted).collect();
        fs.forget_many(files.iter().copied());
        for (file, _) in files {
            self.holes.forget(file, || fs.is_remembered(file));
            self.listings.forget(file, || fs.is_remembered(file));
            self.nodes.note_size_known(file, || !fs.is_remembered(file));
        }
    }

    /// Applies `uid=` and `gid=`. A file whose data may lie in the kernel's cache gets a block,
    /// since `tar` takes a file with none for one hole.
    pub fn shown(&self, mut attr: Attr) -> Attr {
        let Options { uid, gid, writeback_cache, .. } = self.options;
        if attr.kind == Kind::File && attr.blocks == 0 {
            let may_have_stores = || self.is_writable() && self.holes.any_in(attr.ino);
            attr.blocks = (writeback_cache || (attr.size > 0 && may_have_stores())).into();
        }
        let (uid, gid) = (uid.unwrap_or(attr.uid), gid.unwrap_or(attr.gid));
        let gid = self.options.mapped_ids.as_ref().map_or(gid, |ids| ids.group_of(uid, gid));
        self.rights.with_mapped_owner(Attr { uid, gid, ..attr })
    }

    pub fn lookup_snapshot(&self, fs: &Fs, name: &[u8]) -> Result<Attr> {
        let attr = match self.cache.refused.take_alias(name) {
            Some(file) if self.can_change(file) => {
                let attr = fs.remember_by_number(file)?;
                // Its number may have been used again, and a directory can have only one name.
                refuse_if(attr.kind != Kind::File, libc::ENOENT)
                    .inspect_err(|_| fs.forget(file, 1))?;
                return Ok(self.entry(attr));
            }
            // Too small a size is harmless, because a read beyond it makes the kernel ask again.
            Some(file) => fs.getattr(file).map(|it| Attr { size: it.size.saturating_sub(1), ..it }),
            None => fs.lookup(SNAPSHOTS, name),
        };
        Ok(self.remembered(fs, attr?))
    }

    /// A mount that began read-only may have become writable.
    fn is_writable(&self) -> bool {
        self.remounts.image.is_writable()
    }

    /// The policy for access times, which a remount may just have changed.
    pub fn latest_atime(&self, fs: &Fs) -> Atime {
        if !fs.is_read_only() {
            self.remounts.notice(fs);
        }
        fs.atime()
    }

    pub fn can_change(&self, file: Ino) -> bool {
        self.is_writable() && file.snapshot_id() == 0
    }

    pub fn attr(&self, fs: &Fs, file: Ino) -> Result<Attr> {
        Ok(self.shown(fs.getattr(file)?))
    }

    pub fn xattr(&self, fs: &Fs, file: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let value = fs.get_xattr(file, name)?;
        Ok(match &self.options.mapped_ids {
            Some(ids) => ids.xattr(name, value),
            None => value,
        })
    }

    /// Counts the reference that the kernel is about to get.
    pub fn remembered(&self, fs: &Fs, attr: Attr) -> Attr {
        fs.remember(attr.ino);
        self.entry(attr)
    }

    /// As `shown`, for a reference that has been counted. Its `ino` is the node id.
    pub fn entry(&self, attr: Attr) -> Attr {
        Attr { ino: self.nodes.issue(attr.ino), ..self.shown(attr) }
    }

    pub fn make(&self, fs: &Fs, dir: INodeNo, name: &[u8], new: &NewInode<'_>) -> Result<Attr> {
        Ok(self.remembered(fs, fs.create(self.nodes.parent(dir, name)?, name, new)?))
    }

    pub fn drop_privileges(
        &self,
        fs: &Fs,
        who: Requester,
        file: Ino,
        privileged: Option<bool>,
    ) -> Result<()> {
        fs.drop_privileges(file, |attr| self.rights.caller(who, &self.shown(*attr), privileged))
    }

    /// Whether a file's OPEN and RELEASE are declined, so that the kernel sends no more.
    pub fn declines_open(&self) -> bool {
        self.offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) && !self.needs_open
    }

    /// Only at an open can the kernel be kept from a cached listing that a rename has made wrong.
    pub fn declines_opendir(&self) -> bool {
        self.offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
            && self.options.stack.read_only
            && !self.rights.refuses_strangers
    }

    fn gathers_writes(&self, flags: OpenFlags) -> bool {
        self.options.writeback_cache && flags.acc_mode() != OpenAccMode::O_RDONLY
    }

    /// Notes an open that the kernel will end with RELEASE.
    pub fn opened(&self, file: Ino, flags: OpenFlags) -> Result<()> {
        refuse_if(
            flags.acc_mode() != OpenAccMode::O_RDONLY && !self.can_change(file),
            libc::EROFS,
        )?;
        if self.gathers_writes(flags) {
            self.cache.writers.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// As `opened`, for a file that the same request made.
    pub fn opened_new(&self, attr: Attr, flags: i32) -> Result<Attr> {
        self.opened(number_of(attr.ino), OpenFlags(flags)).map(|()| attr)
    }

    pub fn released(&self, file: INodeNo, flags: OpenFlags) {
        if self.gathers_writes(flags) {
            self.nodes.ino(file).into_iter().for_each(|file| self.cache.failed.told(file));
            self.cache.writers.fetch_sub(1, Relaxed);
        }
    }

    /// Where a write goes that the kernel has placed at `offset`.
    pub fn place(&self, fs: &Fs, file: Ino, offset: u64, flags: OpenFlags) -> Result<u64> {
        if flags.0 & libc::O_APPEND == 0 || !self.nodes.may_have_old_size(file) {
            return Ok(offset);
        }
        let size = fs.getattr(file)?.size;
        self.nodes.note_size_known(file, || offset == size);
        Ok(size)
    }

    /// Writes pages from the kernel's cache, unless a rollback has outdated them. They may be older
    /// than the file's privileges, which therefore stay.
    pub fn write_cached(&self, fs: &Fs, file: INodeNo, offset: u64, data: &[u8]) -> Result<usize> {
        self.cache.transfers.fetch_add(1, Relaxed);
        self.cache.pin.hold_if_more_wait();
        let file = self.nodes.ino(file)?;
        if self.nodes.may_have_old_pages(file) {
            return Ok(data.len());
        } else if !self.can_change(file) {
            self.cache.refused.add(file);
            return Err(Error::Refused(libc::EROFS));
        }
        // With `writeback_cache` the kernel stamped these bytes, and sends that time.
        let write = if self.options.writeback_cache { Fs::write_untimed } else { Fs::write };
        // The kernel takes a short count for success here, so only an error tells of the rest.
        let mut done = 0;
        while done < data.len() {
            done += write(fs, file, offset.saturating_add(done as u64), &data[done..])
                .inspect_err(|error| self.cache.failed.add(file, error))?;
        }
        Ok(done)
    }
}
