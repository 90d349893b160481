//! The disk that is an image file or a block device.
//!
//! A run is one vectored system call. The image is locked for as long as the value lives. Bytes
//! after the last whole block are not part of the disk.

mod direct;
pub(crate) mod host;
mod lock;
mod open;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::sys::uio::{preadv, pwritev};
use parking_lot::Mutex;

use crate::error::path_refusal;
use crate::os::limits;
pub use crate::store::access::Access;
use crate::store::resend::{Keep, Medium, Resend};
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK, DeviceStats, Hint, Ino, Stats};
use crate::text::{escape_path, human_size};
use crate::{Error, Result};

const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;
/// The most buffers that one vectored call takes.
const IOV_MAX: usize = libc::UIO_MAXIOV as usize;

/// A write this long goes on to the host's disk at once, so that the next flush has less to wait for.
const STREAM_BLOCKS: usize = 128;

/// The host caches up to 2 MiB as one folio, and drops only those that a range covers whole.
const FOLIO_BLOCKS: u64 = 512;

/// An image file or a block device.
pub struct Passthrough {
    /// Keeps the kernel off a block device. It comes first so that it is closed before the lock.
    exclusive: Option<File>,
    /// For [`direct`], once it has been asked for, unless the host refuses it.
    direct: OnceLock<Option<File>>,
    file: File,
    path: PathBuf,
    is_local: bool,
    is_nameless: bool,
    /// What the host said, if it has no `flock`.
    no_flock: Option<Errno>,
    name: String,
    access: Access,
    blocks: AtomicU64,
    resend: Resend,
    stats: Mutex<DeviceStats>,
}

impl Passthrough {
    /// Opens and locks an image. Waits for a holder that is finishing, and refuses any other.
    ///
    /// A host without locks allows only reading. On shared storage a lock may not reach other
    /// machines, so write there through a [`Device`](crate::Device), which keeps a heartbeat.
    pub fn open(path: &Path, access: Access) -> Result<Passthrough> {
        let image = Passthrough::open_even_unlocked(path, access, || None)?;
        image.require_lock("move it to a filesystem that supports flock").map(|()| image)
    }

    /// As [`Passthrough::open`], for a caller that has another way to keep a second writer off.
    /// If the image is in use, `mounted_at` may know where.
    pub(crate) fn open_even_unlocked(
        path: &Path,
        access: Access,
        mounted_at: impl FnOnce() -> Option<PathBuf>,
    ) -> Result<Passthrough> {
        let file = open::image(path, access)?;
        let no_flock = lock::acquire(&file, path, access, mounted_at)?;
        let exclusive = lock::open_exclusively(&file, path, access)?;
        let image = Passthrough::on(file, path, escape_path(path), access)?;
        Ok(Passthrough { exclusive, no_flock, ..image })
    }

    /// Opens an image for reading with no lock, so a writer may change it meanwhile.
    pub(crate) fn open_beside_writer(path: &Path) -> Result<Passthrough> {
        Passthrough::on(open::image(path, Access::Read)?, path, escape_path(path), Access::Read)
    }

    /// An empty disk in a nameless file in `TMPDIR`, which is gone once this is dropped.
    pub(crate) fn temporary() -> Result<Passthrough> {
        let folder = std::env::temp_dir();
        let name = format!("a temporary file in {}", escape_path(&folder));
        let file = open::nameless(&folder).map_err(|cause| {
            Error::Unusable(format!(
                "{name}: {cause}; set TMPDIR to a directory that you can write"
            ))
        })?;
        Ok(Passthrough {
            is_nameless: true,
            ..Passthrough::on(file, &folder, name, Access::Write)?
        })
    }

    fn on(file: File, path: &Path, name: String, access: Access) -> Result<Passthrough> {
        let bytes = host::length(&file).map_err(|cause| Error::io(&name, cause))?;
        let is_local = host::is_local(&file);
        // A block device reports a lost write from the flush, wherever its disk is.
        let is_remote = !is_local && file.metadata().is_ok_and(|it| it.is_file());
        let keep = if is_remote { Keep::Blocks } else { Keep::Checksums };
        Ok(Passthrough {
            exclusive: None,
            direct: OnceLock::new(),
            file,
            path: path.into(),
            is_local,
            is_nameless: false,
            no_flock: None,
            name,
            access,
            blocks: AtomicU64::new(bytes / BLOCK_BYTES),
            resend: Resend::new(keep),
            stats: Mutex::default(),
        })
    }

    pub(crate) fn is_block_device(&self) -> bool {
        self.file.metadata().is_ok_and(|found| !found.is_file())
    }

    /// Whether the lock is known to reach every program that can open the image.
    pub(crate) fn is_guarded_by_lock(&self) -> bool {
        self.is_local && self.no_flock.is_none()
    }

    /// Refuses a writer on a host without locks.
    pub(crate) fn require_lock(&self, way_out: &str) -> Result<()> {
        let Some(why) = self.no_flock.filter(|_| self.access == Access::Write) else {
            return Ok(());
        };
        Err(path_refusal(&self.path, format!("cannot be locked ({}); {way_out}", why.desc())))
    }

    /// Refuses a file whose end this process may not write, as that would show only at write-back.
    pub(crate) fn check_size_limit(&self) -> Result<()> {
        let bytes = self.blocks.load(SeqCst) * BLOCK_BYTES;
        let limit = limits::file_size().filter(|&limit| limit < bytes && self.exclusive.is_none());
        limit.map_or(Ok(()), |limit| {
            let (size, limit) = (human_size(bytes), human_size(limit));
            let why = format!(
                "has {size}, and `ulimit -f` allows {limit}; raise that, or use it read-only"
            );
            Err(path_refusal(&self.path, &why))
        })
    }

    /// Announces that the lock will soon go, so that other programs wait instead of giving up.
    pub(crate) fn finishing(&self) {
        lock::mark_finishing(&self.file);
    }

    fn check(&self, ino: Ino, doing: &str, run: &Range<u64>) -> Result<()> {
        if ino == DISK && run.start <= run.end && run.end <= self.blocks.load(SeqCst) {
            return Ok(());
        }
        Err(self.failed(doing, run, io::Error::other("past the end of the image")))
    }

    fn check_change(&self, ino: Ino, doing: &str, run: &Range<u64>) -> Result<()> {
        self.check(ino, doing, run)?;
        if self.access == Access::Read {
            Err(self.failed(doing, run, Errno::EROFS))
        } else {
            Ok(())
        }
    }

    fn truncate(&self, bytes: u64, whole_blocks: u64) -> io::Result<()> {
        if self.access == Access::Read {
            return Err(Errno::EROFS.into());
        }
        i64::try_from(bytes).map_err(|_| Errno::EFBIG)?;
        // A partial last block would otherwise show through in the first new one.
        self.file.set_len(bytes.min(whole_blocks * BLOCK_BYTES))?;
        self.file.set_len(bytes)
    }

    fn advise(&self, run: Range<u64>, advice: PosixFadviseAdvice) {
        let _ = posix_fadvise(&self.file, offset(run.start), offset(run.end - run.start), advice);
    }

    fn read_exactly(&self, mut rest: &mut [IoSliceMut<'_>], mut at: i64) -> io::Result<()> {
        while !rest.is_empty() {
            let count = rest.len().min(IOV_MAX);
            let bytes = uninterrupted(|| preadv(&self.file, &mut rest[..count], at))?;
            if bytes == 0 {
                return Err(io::Error::other("the image was cut short while in use"));
            }
            self.stats.lock().count_read(bytes);
            IoSliceMut::advance_slices(&mut rest, bytes);
            at += bytes as i64;
        }
        Ok(())
    }

    fn write_all(&self, mut rest: &mut [IoSlice<'_>], mut at: i64) -> io::Result<()> {
        while !rest.is_empty() {
            let count = rest.len().min(IOV_MAX);
            let bytes = uninterrupted(|| pwritev(&self.file, &rest[..count], at))?;
            if bytes == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.stats.lock().count_write(bytes);
            IoSlice::advance_slices(&mut rest, bytes);
            at += bytes as i64;
        }
        Ok(())
    }
}

impl Medium for Passthrough {
    fn name(&self) -> &str {
        &self.name
    }

    fn read_run(&self, run: Range<u64>) -> Result<Vec<Block>> {
        let mut blocks: Vec<_> = run.clone().map(|_| Block::scratch()).collect();
        let mut buffers: Vec<_> =
            blocks.iter_mut().map(|block| IoSliceMut::new(block.make_mut())).collect();
        self.read_exactly(&mut buffers, offset(run.start))
            .map_err(|cause| self.failed("reading", &run, cause))?;
        Ok(blocks)
    }

    fn write_run(&self, start: u64, blocks: &[Block]) -> Result<()> {
        let mut buffers: Vec<_> = blocks.iter().map(|block| IoSlice::new(&block[..])).collect();
        self.write_all(&mut buffers, offset(start)).map_err(|cause| {
            self.failed("writing", &(start..start + blocks.len() as u64), cause)
        })?;
        if blocks.len() >= STREAM_BLOCKS && !self.is_nameless {
            crate::os::sys::start_writing(&self.file, offset(start), offset(blocks.len() as u64));
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        // No crash leaves a nameless file to be read. A server's errors still show only here.
        if self.access == Access::Read || (self.is_nameless && self.is_local) {
            return Ok(());
        }
        self.stats.lock().flushes += 1;
        self.file.sync_data()
    }

    fn drop_cached(&self, run: Range<u64>) {
        let folios = run.start - run.start % FOLIO_BLOCKS..run.end.next_multiple_of(FOLIO_BLOCKS);
        self.advise(folios, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}

impl BlockStore for Passthrough {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.check(ino, "measuring", &(0..0)).map(|()| self.blocks.load(SeqCst))
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        let old = self.size(ino)?;
        if blocks == old {
            return Ok(());
        }
        // Its owner may have extended it since the open.
        let length =
            (&self.file).seek(SeekFrom::End(0)).map_err(|cause| Error::io(&self.name, cause))?;
        let present = length / BLOCK_BYTES;
        if (old..=present).contains(&blocks) {
            self.blocks.store(blocks, SeqCst);
            return self.resend.give_up(old..blocks, || Ok(()));
        } else if self.exclusive.is_some() {
            let size = human_size(length);
            let why = format!("a block device keeps its size of {size}; resize the device itself");
            return Err(path_refusal(&self.path, &why));
        }
        let bytes = blocks.saturating_mul(BLOCK_BYTES);
        self.resend.give_up(blocks..old, || {
            self.truncate(bytes, present).map_err(|cause| {
                Error::io(format!("{}: resizing to {}", self.name, human_size(bytes)), cause)
            })
        })?;
        self.blocks.store(blocks, SeqCst);
        Ok(())
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.check(ino, "reading", &run)?;
        self.resend.read(self, run)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.check_change(ino, "writing", &(start..start.saturating_add(blocks.len() as u64)))?;
        self.resend.write(self, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        if run.is_empty() {
            return self.check(ino, "discarding", &run);
        }
        self.check_change(ino, "discarding", &run)?;
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let punch = || fallocate(&self.file, mode, offset(run.start), offset(run.end - run.start));
        self.resend.give_up(run.clone(), || match uninterrupted(punch) {
            Ok(()) | Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::ENODEV) => Ok(()),
            Err(cause) => Err(self.failed("discarding", &run, cause)),
        })
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        // To the host, a length of zero means the whole rest of the file.
        if run.is_empty() || self.check(ino, "reading", &run).is_err() {
            return;
        }
        match hint {
            Hint::ReadSoon => self.advise(run, PosixFadviseAdvice::POSIX_FADV_WILLNEED),
            Hint::Suspect => self.drop_cached(run),
            Hint::Unneeded | Hint::Freed => {}
        }
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.check(ino, "flushing", &(0..0))?;
        self.resend.flush(self)
    }

    fn release(&self) -> Result<()> {
        self.resend.flush_changes(self)
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.device = *self.stats.lock();
    }
}

/// Cannot overflow for a block within the image.
fn offset(blocks: u64) -> i64 {
    (blocks * BLOCK_BYTES) as i64
}

fn uninterrupted<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}
