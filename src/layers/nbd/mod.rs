//! The disk that is an export of an NBD server. `docs/internals/storage.md` explains it.
//!
//! Each part calls only the next: this file is the store, [`link`] outlives lost connections,
//! [`connection`] keeps requests in flight, and [`socket`] carries bytes. Nothing here locks the
//! export: that is the job of `heartbeat`. Bytes after its last whole block are not part of the disk.

mod connection;
mod direct;
mod endpoint;
mod handshake;
mod head;
mod link;
mod socket;
#[cfg(test)]
mod tests;
mod unflushed;
mod uri;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

use connection::{Job, JobFailure};
use handshake::{FLAG_READ_ONLY, FLAG_SEND_FLUSH};
use link::Link;
use uri::Uri;
pub(crate) use uri::is_uri;

use crate::error::refusal;
use crate::store::resend::{Keep, Medium, Resend};
use crate::store::{Access, BLOCK_SIZE, Block, BlockStore, DISK, DeviceStats, Ino, Stats};
use crate::text::{escape_path, human_size};
use crate::{Error, Result};

/// With this many changes kept for a reconnection, a discard also flushes.
const MAX_UNFLUSHED: usize = 8192;

/// How to reach an export.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NbdOptions {
    /// How long a lost connection is tried again. Silence for half as long counts as a loss.
    pub timeout: Duration,
    /// Write even to an export that cannot flush.
    pub allow_no_flush: bool,
    /// Open a read-only export for reading when writing was asked for, instead of refusing it.
    pub settle_for_reading: bool,
}

impl Default for NbdOptions {
    fn default() -> Self {
        let timeout = Duration::from_secs(60);
        NbdOptions { timeout, allow_no_flush: false, settle_for_reading: false }
    }
}

pub(crate) struct Nbd {
    link: Link,
    name: String,
    access: Access,
    /// The server's own host may report a lost write late, and only once.
    resend: Resend,
    stats: Mutex<DeviceStats>,
}

impl Nbd {
    pub fn open(uri: &Path, options: &NbdOptions, mut access: Access) -> Result<Nbd> {
        let name = escape_path(uri);
        let refuse = |why: &str| refusal(&name, why);
        let uri = Uri::parse(uri).map_err(|why| refuse(&why))?;
        let link = Link::open(name.clone(), uri, options.timeout)
            .map_err(|cause| refuse(&format!("{cause}{}", way_out(&cause))))?;
        if access == Access::Write && link.export.has(FLAG_READ_ONLY) {
            if !options.settle_for_reading {
                return Err(refuse("the export is read-only; have the server allow writing"));
            }
            log::warn!("{name}: the export is read-only, and so is the mount");
            access = Access::Read;
        }
        if access == Access::Write && !link.export.has(FLAG_SEND_FLUSH) && !options.allow_no_flush {
            return Err(refuse(
                "the server cannot flush, so a crash of it may destroy the volume; \
                 use it read-only, or accept that with --allow-no-flush",
            ));
        }
        Ok(Nbd { link, name, access, resend: Resend::new(Keep::Blocks), stats: Mutex::default() })
    }

    /// What it was opened for in the end.
    pub fn access(&self) -> Access {
        self.access
    }

    fn check(&self, ino: Ino, doing: &str, run: &Range<u64>) -> Result<()> {
        if ino == DISK && run.start <= run.end && run.end <= self.link.export.blocks {
            return Ok(());
        }
        Err(self.failed(doing, run, io::Error::other("past the end of the export")))
    }

    fn check_change(&self, ino: Ino, doing: &str, run: &Range<u64>) -> Result<()> {
        self.check(ino, doing, run)?;
        if self.access == Access::Read {
            Err(self.failed(doing, run, Errno::EROFS))
        } else {
            Ok(())
        }
    }

    fn send_change(&self, doing: &str, run: Range<u64>, job: &Job<'_>) -> Result<()> {
        if run.is_empty() {
            return Ok(());
        }
        match self.link.run(job) {
            Ok(_) => Ok(()),
            Err(JobFailure::Server(Errno::ENOTSUP)) if matches!(job, Job::Trim(_)) => Ok(()),
            Err(JobFailure::Server(errno)) => Err(self.failed(doing, &run, errno)),
            // Earlier writes may be gone with the link, which is what a failed flush means.
            Err(lost) => Err(Error::flush(&self.name, lost)),
        }
    }
}

impl Medium for Nbd {
    fn name(&self) -> &str {
        &self.name
    }

    fn read_run(&self, run: Range<u64>) -> Result<Vec<Block>> {
        let outcome = self.link.run(&Job::Read(run.clone()));
        let blocks = outcome.map_err(|failure| self.failed("reading", &run, failure))?;
        self.stats.lock().count_read(blocks.len() * BLOCK_SIZE);
        Ok(blocks)
    }

    fn write_run(&self, start: u64, blocks: &[Block]) -> Result<()> {
        let run = start..start + blocks.len() as u64;
        self.send_change("writing", run, &Job::Write(start, blocks))?;
        self.stats.lock().count_write(blocks.len() * BLOCK_SIZE);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if self.access == Access::Write {
            self.stats.lock().flushes += 1;
            self.link.run(&Job::Flush)?;
        }
        Ok(())
    }
}

impl From<JobFailure> for io::Error {
    fn from(failure: JobFailure) -> io::Error {
        match failure {
            JobFailure::Server(errno) => errno.into(),
            JobFailure::Lost(why) => io::Error::other(why),
        }
    }
}

fn way_out(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::Unsupported => "",
        ErrorKind::TimedOut => "; check the address, and that it is not busy with its only client",
        ErrorKind::PermissionDenied => "; check who may use the server",
        ErrorKind::InvalidFilename => "; give the socket a shorter path",
        _ => "; check the address, and that the server is running well",
    }
}

impl BlockStore for Nbd {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.check(ino, "measuring", &(0..0)).map(|()| self.link.export.blocks)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        let size = self.size(ino)?;
        if blocks == size {
            return Ok(());
        }
        let kept = format!("an export keeps its size of {}", human_size(size * BLOCK_SIZE as u64));
        Err(refusal(&self.name, &format!("{kept}; resize it on the server while it is unmounted")))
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
        self.check_change(ino, "discarding", &run)?;
        let trim = || self.send_change("discarding", run.clone(), &Job::Trim(run.clone()));
        self.resend.give_up(run.clone(), trim)?;
        if self.link.unflushed() >= MAX_UNFLUSHED { self.sync(ino) } else { Ok(()) }
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.check(ino, "flushing", &(0..0))?;
        self.resend.flush(self)
    }

    /// Disconnecting waits for the drop, because a claim is given up only after this.
    fn release(&self) -> Result<()> {
        self.resend.flush_changes(self)
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.device = *self.stats.lock();
    }
}
