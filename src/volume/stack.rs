//! Puts the layers together. [`Volume::on`](crate::Volume::on) does so on any disk.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use uuid::Uuid;

use crate::format::header::Header;
use crate::format::inode::{Inode, Kind, ROOT, Time};
use crate::format::layout::{AMPLE_VOLUME_BLOCKS, new_log};
use crate::format::log::Patch;
use crate::format::root::Root;
use crate::fs::{Atime, Fs};
use crate::layers::cache::{Cache, Policy, WriteMode};
use crate::layers::compressed;
use crate::layers::queue::{self, Order, Queue};
use crate::layers::span::BadCopy;
use crate::layers::tree::Tree;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::superblock::Superblock;
use crate::os::limits::JobLimits;
pub(crate) use crate::os::limits::MIN_CACHE_SIZE;
use crate::os::random_uuid;
use crate::pages::{PageLimits, Pages};
use crate::store::{Access, BLOCK_SIZE, Store, checksum};
use crate::volume::device::Device;
use crate::{Error, Result};

/// How to open a volume.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Never write to the image.
    pub read_only: bool,
    /// Show this snapshot in place of the live files, read-only. Another program may write the
    /// volume meanwhile, and cannot delete that snapshot.
    pub snapshot: Option<Vec<u8>>,
    /// Bytes of memory for pages, blocks and frames together. At least 2 MiB, and by default 256 MiB or
    /// what the limits of the process leave room for.
    pub cache_size: u64,
    /// The block cache's policy, or `None` to leave that layer out.
    pub cache: Option<Policy>,
    /// When the block cache forwards a write.
    pub write_mode: WriteMode,
    /// The order in which waiting requests reach the device.
    pub queue: Order,
    /// The most transfers that the device is given at once.
    pub queue_depth: usize,
    /// The share of `cache_size`, in percent, at which dirty pages start to be written back.
    pub dirty_ratio: u8,
    /// The longest that a change stays uncommitted.
    pub commit_interval: Duration,
    /// The most bytes to read ahead of a sequential reader. Zero turns that off.
    pub read_ahead: u64,
    /// When reading renews the access time.
    pub atime: Atime,
    /// Whether the page cache gets its own threads. Without them it commits only when asked to,
    /// or when it needs space.
    pub(crate) background: bool,
    /// Whether syncs may use the intent log, which puts a random value in each root.
    pub(crate) logging: bool,
    /// How long a commit waits for a block that gives read errors, before it gives the block up.
    pub(crate) patience: Duration,
    /// With more inodes than this in use, deleted files may keep their space until the end.
    pub(crate) most_counted_inodes: usize,
    /// How many blocks an image that grows can come to have.
    pub(crate) most_blocks: u64,
}

impl Default for Options {
    fn default() -> Self {
        static LIMITS: LazyLock<JobLimits> = LazyLock::new(JobLimits::now);
        Options {
            read_only: false,
            snapshot: None,
            cache_size: LIMITS.default_cache_size(),
            cache: Some(Policy::Clock),
            write_mode: WriteMode::Back,
            queue: Order::Elevator,
            queue_depth: queue::DEFAULT_DEPTH,
            dirty_ratio: 10,
            commit_interval: Duration::from_secs(5),
            atime: Atime::default(),
            background: true,
            logging: true,
            patience: Duration::from_secs(10),
            most_counted_inodes: LIMITS.most_counted_inodes(),
            most_blocks: u64::MAX,
            read_ahead: 4 << 20,
        }
    }
}

impl Options {
    /// What the images must be opened for.
    pub(crate) fn access(&self) -> Access {
        if self.read_only || self.snapshot.is_some() { Access::Read } else { Access::Write }
    }

    fn cache_blocks(&self) -> u64 {
        self.cache_size / BLOCK_SIZE as u64
    }

    /// The block cache's part of the memory.
    fn cache_slots(&self) -> u64 {
        if self.cache.is_some() { self.cache_blocks() / 4 } else { 0 }
    }

    /// The part of the memory for decompressed frames, in blocks.
    fn frame_blocks(&self, root: &Root) -> u64 {
        if root.frames.is_some() { self.cache_blocks() / 2 } else { 0 }
    }

    /// Pages get the rest.
    fn page_limits(&self, root: &Root) -> PageLimits {
        let dirty = self.cache_blocks() * u64::from(self.dirty_ratio) / 100;
        let pages = self.cache_blocks() - self.cache_slots() - self.frame_blocks(root);
        let limits = PageLimits::new(pages, dirty, self.commit_interval);
        PageLimits {
            read_ahead: limits.read_ahead.min(self.read_ahead / BLOCK_SIZE as u64),
            ..limits
        }
    }
}

/// The layers between `tree` and a device, with a cache of `slots` blocks.
pub(crate) fn block_layers(device: Store, options: &Options, slots: u64) -> Store {
    let queue = Arc::new(Queue::new(device, options.queue, options.queue_depth));
    match options.cache {
        Some(policy) => Arc::new(Cache::new(queue, slots as usize, policy, options.write_mode)),
        None => queue,
    }
}

/// The blocks of `root` on `store`, for a tool that goes through them once.
pub(crate) fn disk_of(store: Store, root: &Root) -> Disk {
    const FRAME_CACHE_BYTES: u64 = 32 << 20;
    Disk::new(compressed::over(store, root, FRAME_CACHE_BYTES), root)
}

/// Opens the filesystem on `device`.
pub(crate) fn open(device: Store, options: &Options) -> Result<Fs> {
    open_with(device, options, None, &[])
}

/// Opens, read-only, the live files of any root on `device`. Their blocks must stay meanwhile.
pub(crate) fn open_at(device: Store, header: Header, root: Root, options: &Options) -> Result<Fs> {
    let options = Options { read_only: true, snapshot: None, ..options.clone() };
    open_with(device, &options, Some(Superblock::of(header, root)), &[])
}

/// As [`open_at`], with `logged` laid over the files, on a store that has all the layers below `tree`.
pub(crate) fn open_above(below: Store, header: Header, root: Root, logged: &[Patch]) -> Result<Fs> {
    const PAGES: u64 = 2048;
    let tree = Tree::open_at(below, Superblock::of(header, root), false)?;
    let pages = Pages::new(tree, PageLimits::new(PAGES, PAGES / 2, Duration::ZERO));
    pages.recover(logged, false)?;
    Fs::open(pages, Atime::Never, 0)
}

/// Commits what the log of another volume held, whose files this one has.
pub(crate) fn replay(device: Store, patches: &[Patch]) -> Result<()> {
    let options = Options { background: false, logging: false, ..Options::default() };
    open_with(device, &options, None, patches)?.commit()
}

fn open_with(
    device: Store,
    options: &Options,
    superblock: Option<Superblock>,
    patches: &[Patch],
) -> Result<Fs> {
    if options.cache_size < MIN_CACHE_SIZE {
        return Err(Error::Unusable("the cache is too small; give it at least 2 MiB".into()));
    }
    let disk = block_layers(device, options, options.cache_slots());
    let superblock = superblock.map_or_else(|| Superblock::load(&disk), Ok)?;
    let root = superblock.root.clone();
    let disk = compressed::over(disk, &root, options.frame_blocks(&root) * BLOCK_SIZE as u64);
    let mut tree = Tree::open_at(disk, superblock, options.access() == Access::Write)?;
    tree.limit_length(options.most_blocks);
    tree.set_patience(options.patience);
    if options.background && options.read_ahead > 0 {
        tree.allow_prefetching();
    }
    if let Some(name) = &options.snapshot {
        tree.show_snapshot(name)?;
    }
    let mut logged = tree.take_logged();
    logged.extend_from_slice(patches);
    let pages = Pages::new(tree, options.page_limits(&root));
    pages.recover(&logged, options.logging)?;
    if options.background {
        pages.start_threads()?;
    }
    Fs::open(pages, options.atime, options.most_counted_inodes)
}

impl Device {
    /// Opens the filesystem on this disk. An error names the disk.
    pub(crate) fn open_fs(&self, options: &Options) -> Result<Fs> {
        for BadCopy { member, block, error } in self.bad_records() {
            log::warn!("{member}: block {block}: {error}; the next write to the volume mends this");
        }
        let mut options = options.clone();
        options.read_only |= self.access == Access::Read;
        if options.access() == Access::Write {
            self.check_size_limit()?;
            options.most_blocks = self.most_blocks()?;
        }
        let opened = match self.frozen.as_deref().filter(|frozen| frozen.snapshot.is_some()) {
            Some(it) => open_at(self.store(), it.header.clone(), it.root.clone(), &options),
            None => open(self.store(), &options),
        };
        let mut fs = opened.map_err(|error| error.of_image(&self.name))?;
        fs.surroundings = self.surroundings();
        Ok(fs)
    }
}

/// What a new volume starts with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// Any bytes, up to 255.
    pub label: Vec<u8>,
    /// The owner of the root directory: the caller, by default.
    pub uid: u32,
    /// The group of the root directory: the caller's, by default.
    pub gid: u32,
    /// The volume's identity, random by default. One that is given also fixes the hash key of
    /// directories, so that the same steps give the same bytes.
    pub uuid: Option<Uuid>,
    /// The time of the volume's making: now, by default.
    pub created: Option<SystemTime>,
}

impl Default for FormatOptions {
    fn default() -> Self {
        let (uid, gid) = (nix::unistd::getuid().as_raw(), nix::unistd::getgid().as_raw());
        FormatOptions { label: Vec::new(), uid, gid, uuid: None, created: None }
    }
}

/// Makes an empty filesystem on the whole of `device`, whatever it held.
pub fn format(device: Store, options: &FormatOptions) -> Result<()> {
    format_with(options, |header| Tree::format(device, header))
}

/// As [`format()`], for a volume of ample size whose image grows as it fills.
pub(crate) fn format_growing(device: Store, options: &FormatOptions) -> Result<()> {
    let (blocks, log) = (AMPLE_VOLUME_BLOCKS, new_log(AMPLE_VOLUME_BLOCKS, 0));
    let root = Root { blocks, length: Some(log.end), log, ..Root::default() };
    format_with(options, |header| Tree::format_as(device, header, root, 0))
}

fn format_with(options: &FormatOptions, tree: impl FnOnce(Header) -> Result<Tree>) -> Result<()> {
    let now = Time::from(options.created.unwrap_or_else(SystemTime::now));
    let header =
        Header::new(options.uuid.map_or_else(random_uuid, Ok)?, now.seconds, &options.label)?;
    let tree = tree(header)?;
    let hash_key = match options.uuid {
        Some(uuid) if !tree.is_encrypted() => {
            (uuid.as_u128() ^ u128::from(checksum(uuid.as_bytes()))).to_le_bytes()
        }
        _ => random_uuid()?.into_bytes(),
    };
    let root = Inode {
        uid: options.uid,
        gid: options.gid,
        ..Inode::new(Kind::Directory, 0o755, ROOT, now)
    };
    let pages = Pages::new(tree, Options::default().page_limits(&Root::default()));
    Fs::format(&pages, hash_key, root)
}
