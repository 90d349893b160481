//! Gets from the kernel the writes that it still has.
//!
//! FUSE has notifications that make the kernel write and drop pages. They are hard to send safely
//! (see `notifier`), so only a rollback does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::unistd::syncfs;

use super::backlog::{self, QueuedWrites};
use super::failed_writes::FailedWrites;
use super::outsider::OwnMount;
use super::pin::Pin;
use super::refused_stores::RefusedStores;
use super::version::Linux;
use super::workers::Workers;
use crate::{Error, Result};

/// A mount that is never quiet gets at least this many rounds of `syncfs`.
const ROUNDS: u32 = 16;

/// The most requests in the background. With this many, a newer kernel's `syncfs` passes over
/// files. The kernel would lower a user's number to what the machine's memory allows.
pub(super) fn congestion() -> u16 {
    ((backlog::memory() >> 13) / 392).clamp(32, 256) as u16
}

/// The most requests that may be served at once. Were all of the background in our hands, the
/// kernel would hold writes back while no request is on offer, and `backlog` could not see them.
pub(super) fn most_in_hand() -> usize {
    usize::from(congestion() / 2)
}

pub(super) struct KernelCache {
    pub backlog: QueuedWrites,
    pub failed: FailedWrites,
    pub pin: Arc<Pin>,
    pub refused: RefusedStores,
    /// The opens for writing, which are counted only with `writeback_cache`.
    pub writers: AtomicU64,
    counts_writers: bool,
    /// The requests so far of the kinds that the kernel sends in the background.
    pub transfers: AtomicU64,
    mount: Option<OwnMount>,
}

impl KernelCache {
    /// `mount` is missing if another program has mounted.
    pub fn new(
        workers: &Arc<Workers>,
        mount: Option<&OwnMount>,
        writeback_cache: bool,
    ) -> KernelCache {
        let at_risk = mount.filter(|_| Linux::running().munmap_leaves_writes_queued());
        KernelCache {
            backlog: QueuedWrites::new(workers.clone()),
            failed: FailedWrites::default(),
            pin: Pin::new(workers.clone(), at_risk.map(|mount| &*mount.entry.point)),
            refused: RefusedStores::new(mount),
            writers: AtomicU64::new(0),
            counts_writers: writeback_cache,
            transfers: AtomicU64::new(0),
            mount: mount.cloned(),
        }
    }

    /// Returns once an unmount would drop no write, and we do not keep the mount busy ourselves.
    pub fn prepare_unmount(&self) {
        self.backlog.wait();
        self.refused.wait();
        self.pin.release();
    }

    /// Returns once we have served the writes that the kernel has queued and, if we can reach the
    /// mount, its dirty pages. It fails if some of their data is missing.
    pub fn collect_writes(&self) -> Result<()> {
        self.fetch_writes().and_then(|_| self.failed.report())
    }

    /// As `collect_writes`, but a write that we could not take is no failure. Returns whether the
    /// kernel can have no dirty page left.
    pub fn fetch_writes(&self) -> Result<bool> {
        // `syncfs` may pass over a page whose earlier write is still on its way.
        self.backlog.wait();
        let first = self.backlog.bytes();
        // Each round writes at least the file that has been dirty longest.
        for round in 1.. {
            let (transfers, bytes) = (self.transfers.load(Relaxed), self.backlog.bytes());
            let sync = |mount: &OwnMount| mount.with_root(|root| _ = syncfs(root));
            if self.mount.as_ref().and_then(sync).is_none() {
                return if self.writers.load(Relaxed) == 0 {
                    Ok(self.counts_writers)
                } else {
                    Err(out_of_reach())
                };
            }
            self.backlog.wait();
            // The other half is for the requests that were under way when the round began.
            let was_congested = self.transfers.load(Relaxed) - transfers >= most_in_hand() as u64;
            let now = self.backlog.bytes();
            let has_had_all = now == bytes || now - first > 2 * backlog::most_dirty();
            if !was_congested || (round >= ROUNDS && has_had_all) {
                break;
            }
        }
        Ok(true)
    }

    /// Ends the use of the mount, and fails if the kernel had writes that we did not get or take.
    pub fn close(&self) -> Result<()> {
        let was_cut_off = self.pin.close();
        self.failed.report()?;
        let why =
            "it was unmounted while the kernel still sent stores to a mapping, so some may be lost";
        if was_cut_off { Err(Error::Unusable(why.into())) } else { Ok(()) }
    }
}

fn out_of_reach() -> Error {
    Error::Unusable(String::from(
        "the daemon cannot open its mount point, so it lacks the latest writes to files that are \
         still open; with writeback_cache, close them first",
    ))
}
