//! Names each public item of release 0.1, with its type and its traits. To compile is to pass.
//!
//! `tests/release/build` also compiles it against that release, so it cannot ask for more.

#![allow(dead_code, clippy::type_complexity)]

use std::ffi::OsString;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io::{self, Read, Seek, Write};
use std::ops::{Deref, Range};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use stratafs::cache::{Cache, Policy, WriteMode};
use stratafs::check::{CheckOptions, Progress, Report, check};
use stratafs::fuse::{self, Mount, Unmounter};
use stratafs::passthrough::{Access, Passthrough};
use stratafs::queue::{DEFAULT_DEPTH, Order, Queue};
use stratafs::ram::Ram;
use stratafs::repair::{Outcome, repair};
use stratafs::stack::{self, FormatOptions};
use stratafs::store::{
    BLOCK_SIZE, Block, BlockStore, CacheStats, DISK, DeviceStats, Hint, Ino, PageStats, QueueStats,
    Stats, Store, TreeStats,
};
use stratafs::{
    Atime, Attr, Device, Entry, Error, File, Images, Kind, MakeOptions, Result, Uuid, Volume, make,
};

/// Each of the types has all of the traits.
macro_rules! traits {
    ($($type:ty),+ => $($bounds:tt)+) => {{
        fn has<T: $($bounds)+>() {}
        $(has::<$type>();)+
    }};
}

/// The struct has these fields, of these types.
macro_rules! fields {
    ($type:ty { $($field:ident: $of:ty),+ $(,)? }) => {{
        $(let _: fn($type) -> $of = |it| it.$field;)+
    }};
}

/// Each function has this signature.
macro_rules! functions {
    ($($function:expr => $signature:ty;)+) => {{
        $(let _: $signature = $function;)+
    }};
}

/// What plain data has without asking.
trait Data: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}
impl<T: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> Data for T {}

fn traits() {
    traits!(Attr, Progress, Access, Hint => Data + Copy + Eq);
    traits!(Atime, Policy, WriteMode, Order => Data + Copy + Eq + Default);
    traits!(Kind => Data + Copy + Eq + Hash);
    traits!(Ino => Data + Copy + Ord + Hash + Default + Display);
    traits!(Entry => Data + Eq);
    traits!(Block => Data + Eq + Deref<Target = [u8; 4096]>);
    traits!(Images, MakeOptions, CheckOptions, FormatOptions => Data + Default);
    traits!(stack::Options, fuse::Options => Data + Default);
    traits!(Report, Outcome => Data + Display + Serialize);
    traits!(Stats, PageStats, TreeStats, CacheStats, QueueStats, DeviceStats
        => Data + Copy + Eq + Default + Serialize + DeserializeOwned);
    traits!(Error => std::error::Error + Clone + Send + Sync + Unpin + Into<io::Error>);
    traits!(Device => Clone + Send + Sync + Unpin);
    traits!(Volume => Send + Sync + Unpin);
    traits!(File => Read + Write + Seek + Send + Sync + Unpin);
    traits!(Mount => Send + Unpin);
    traits!(Unmounter => Clone + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    traits!(Cache, Queue, Passthrough => BlockStore + Unpin);
    traits!(Ram => BlockStore + Clone + Unpin + UnwindSafe);
}

fn fields() {
    fields!(Attr { ino: Ino, generation: u32, kind: Kind, permissions: u16, links: u32 });
    fields!(Attr { uid: u32, gid: u32, rdev: u32, size: u64, blocks: u64 });
    fields!(Attr { atime: SystemTime, btime: SystemTime, ctime: SystemTime, mtime: SystemTime });
    fields!(Entry { name: OsString, kind: Kind });
    fields!(Images { paths: Vec<PathBuf> });
    fields!(MakeOptions { size: Option<u64>, label: Vec<u8>, force: bool, uuid: Option<Uuid> });
    fields!(MakeOptions { created: Option<SystemTime>, owner: Option<(u32, u32)> });
    fields!(FormatOptions { label: Vec<u8>, uid: u32, gid: u32 });
    fields!(FormatOptions { uuid: Option<Uuid>, created: Option<SystemTime> });
    fields!(CheckOptions { quick: bool });
    fields!(Progress { done: u64, total: u64 });
    fields!(fuse::Options { stack: stack::Options, uid: Option<u32>, gid: Option<u32> });
    fields!(fuse::Options { allow_other: bool, dev: bool, suid: bool, noexec: bool, sync: bool });
    fields!(fuse::Options { no_poll: bool, writeback_cache: bool });
    fields!(stack::Options { read_only: bool, snapshot: Option<Vec<u8>>, atime: Atime });
    fields!(stack::Options { cache: Option<Policy>, cache_size: u64, write_mode: WriteMode });
    fields!(stack::Options { queue: Order, queue_depth: usize, dirty_ratio: u8 });
    fields!(stack::Options { commit_interval: Duration, read_ahead: u64 });
    fields!(Stats { pages: PageStats, tree: TreeStats, cache: CacheStats });
    fields!(Stats { queue: QueueStats, device: DeviceStats });
    fields!(PageStats { cached: u64, dirty: u64, read_ahead: u64 });
    fields!(TreeStats { commits: u64, logged_syncs: u64 });
    fields!(CacheStats { read_hits: u64, read_misses: u64, evictions: u64 });
    fields!(CacheStats { write_hits: u64, write_misses: u64 });
    fields!(QueueStats { requests: u64, merged: u64, head_travel: u64 });
    fields!(DeviceStats { reads: u64, writes: u64, flushes: u64 });
    fields!(DeviceStats { bytes_read: u64, bytes_written: u64 });
}

fn values(error: Error) {
    let _ = [Atime::Always, Atime::Never, Atime::Relative];
    let _ = [Kind::File, Kind::Directory, Kind::Symlink, Kind::Fifo, Kind::Socket];
    let _ = [Kind::BlockDevice, Kind::CharDevice, Kind::Xattrs];
    let _ = ([Policy::Clock, Policy::Lru], [WriteMode::Back, WriteMode::Through]);
    let _ = ([Access::Read, Access::Write], [Order::Elevator, Order::Fifo]);
    let _ = [Hint::ReadSoon, Hint::Unneeded, Hint::Freed];
    let _: ([usize; 2], [Ino; 2]) = ([BLOCK_SIZE, DEFAULT_DEPTH], [DISK, Ino(0_u64)]);
    let _: [fn(String) -> Error; 3] = [Error::Damaged, Error::Unusable, Error::Bug];
    let _: Result<(), Error> = Err(Error::Refused(0_i32));
    if let Error::Io { what, cause, .. } | Error::Flush { what, cause, .. } = error {
        let _: (String, Arc<io::Error>) = (what, cause);
    }
}

fn functions<P: AsRef<Path>, B: AsRef<[u8]>, S: Into<String>, E: Into<io::Error>>() {
    functions! {
        make => fn(&Images, &MakeOptions) -> Result<()>;
        stack::format => fn(Store, &FormatOptions) -> Result<()>;
        Images::new => fn(Vec<String>) -> Images;
        Images::nbd_timeout => fn(Images, Duration) -> Images;
        Device::open => fn(&Images, Access) -> Result<Device>;
        Device::store => fn(&Device) -> Arc<dyn BlockStore>;
        Error::io => fn(S, E) -> Error;
        Error::flush => fn(S, E) -> Error;
        Error::errno => fn(&Error) -> i32;

        Volume::open => fn(&Images, &stack::Options) -> Result<Volume>;
        Volume::on => fn(Store, &stack::Options) -> Result<Volume>;
        Volume::commit => fn(&Volume) -> Result<()>;
        Volume::close => fn(Volume) -> Result<()>;
        Volume::stats => fn(&Volume) -> Stats;
        Volume::create_dir => fn(&Volume, P) -> Result<()>;
        Volume::create_file => fn(&Volume, P) -> Result<File<'_>>;
        Volume::open_file => fn(&Volume, P) -> Result<File<'_>>;
        Volume::metadata => fn(&Volume, P) -> Result<Attr>;
        Volume::symlink_metadata => fn(&Volume, P) -> Result<Attr>;
        Volume::read => fn(&Volume, P) -> Result<Vec<u8>>;
        Volume::read_dir => fn(&Volume, P) -> Result<Vec<Entry>>;
        Volume::read_link => fn(&Volume, P) -> Result<PathBuf>;
        Volume::write => fn(&Volume, P, B) -> Result<()>;
        Volume::remove => fn(&Volume, P) -> Result<()>;
        Volume::rename => fn(&Volume, P, P) -> Result<()>;
        Volume::symlink => fn(&Volume, P, P) -> Result<()>;
        Volume::set_permissions => fn(&Volume, P, u16) -> Result<()>;
        File::metadata => fn(&File<'static>) -> Result<Attr>;
        File::set_len => fn(&File<'static>, u64) -> Result<()>;
        File::sync_all => fn(&File<'static>) -> Result<()>;
        File::sync_data => fn(&File<'static>) -> Result<()>;

        check => fn(Store, &CheckOptions, fn(Progress)) -> Result<Report>;
        Report::is_clean => fn(&Report) -> bool;
        Report::inodes => fn(&Report) -> u64;
        Report::used_blocks => fn(&Report) -> u64;
        repair => fn(Store, &CheckOptions, fn(Progress)) -> Result<Outcome>;
        Outcome::is_clean => fn(&Outcome) -> bool;
        Outcome::was_clean => fn(&Outcome) -> bool;

        Mount::new => fn(&Images, &Path, &fuse::Options) -> Result<Mount>;
        Mount::with_layer => fn(&Images, &Path, &fuse::Options, fn(Store) -> Store) -> Result<Mount>;
        Mount::unmounter => fn(&Mount) -> Unmounter;
        Mount::wait => fn(Mount) -> Result<()>;
        Unmounter::unmount => fn(&Unmounter);
        fuse::unmount => fn(&Path) -> Result<()>;

        Cache::new => fn(Store, usize, Policy, WriteMode) -> Cache;
        Queue::new => fn(Store, Order, usize) -> Queue;
        Passthrough::open => fn(&Path, Access) -> Result<Passthrough>;
        Ram::new => fn(u64) -> Ram;
        Block::zeros => fn() -> Block;
        Block::padded => fn(&[u8]) -> Block;
        Block::make_mut => fn(&mut Block) -> &mut [u8; 4096];
        Ram::inode_count => fn(&Ram) -> u64;
        Ram::hint => fn(&Ram, Ino, Range<u64>, Hint);
        Ram::sync_run => fn(&Ram, Ino, Range<u64>) -> Result<()>;
        Ram::add_stats => fn(&Ram, &mut Stats);
    }
}

/// A layer with only the methods that the release requires.
struct Least(Store);

impl BlockStore for Least {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.0.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.0.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.0.read(ino, run)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.0.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.0.discard(ino, run)
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.0.sync(ino)
    }

    fn release(&self) -> Result<()> {
        self.0.release()
    }
}
