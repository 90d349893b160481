//! Keeps a second writer off a volume that a file lock cannot guard. [`claim`] has the protocol.
//!
//! - A change passes only while the claim's lease runs, and otherwise waits for a renewal. Once the
//!   claim is lost, no call passes again.
//! - A disk that holds no volume is claimed only at its first change, so a refusal leaves no trace.
//! - The layers above never see a heartbeat. What they take to be in its two blocks is kept in
//!   memory, and goes there when the claim is freed. Unlike other stores, this one does so on drop.
//! - Locks: `claimant`, which is held across I/O, then `standing` or `displaced`, which are not.

mod claim;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use claim::{Answer, Claimant, Lease, describe};

use crate::format::header;
use crate::format::heartbeat::{Beat, CLAIM, DOOR, Stage};
use crate::format::layout::FIXED_BLOCKS;
use crate::passthrough::Access;
use crate::store::{Block, BlockStore, DISK, Hint, Ino, Stats, Store};
use crate::{Error, Result};

/// All programs that share a volume must agree on this.
const BEAT: Duration = Duration::from_secs(1);
const OWN_BLOCKS: [u64; 2] = [CLAIM.0, DOOR.0];
/// The renewals that a change waits for. Only a very slow disk lets a new lease end at once.
const RENEWALS: u32 = 5;

/// Refuses a disk that a live writer has claimed. For a writer of a disk that is remote in any
/// part, returns the layer through which alone it may be used.
pub(crate) fn guard(
    disk: &Store,
    name: &str,
    access: Access,
    is_remote: bool,
) -> Result<Option<Arc<Heartbeat>>> {
    guard_at_pace(disk, name, access, is_remote, BEAT)
}

fn guard_at_pace(
    disk: &Store,
    name: &str,
    access: Access,
    is_remote: bool,
    beat: Duration,
) -> Result<Option<Arc<Heartbeat>>> {
    if disk.size(DISK)? < FIXED_BLOCKS {
        return Ok(None);
    }
    let start = || Heartbeat::start(disk.clone(), name, beat);
    if is_remote && access == Access::Write {
        return start().map(|layer| Some(Arc::new(layer)));
    }
    // A bad sector here must not keep anybody from their files.
    let found = disk.read(DISK, CLAIM.0..CLAIM.0 + 1).unwrap_or_default();
    match access {
        _ if !found.iter().any(Beat::is_in) => {}
        Access::Read => drop(Claimant::new(disk.clone(), name, beat).watch()?),
        // A writer that was only cut off must find, when it is back, that its claim is gone.
        Access::Write => start()?.shared.free()?,
    }
    Ok(None)
}

pub(crate) struct Heartbeat {
    shared: Arc<Shared>,
    /// Dropping it ends the thread that beats.
    _beating: Sender<()>,
}

struct Shared {
    below: Store,
    name: String,
    claimant: Mutex<Claimant>,
    standing: Mutex<Standing>,
    /// What the layers above find in [`OWN_BLOCKS`].
    displaced: Mutex<[Block; 2]>,
    finishing: AtomicBool,
}

#[derive(Clone)]
enum Standing {
    /// With the disk's first blocks, on which the decision to write it will rest.
    Unclaimed(Vec<Block>),
    Held(Lease),
    /// Lost or freed, and why.
    Over(Arc<str>),
}

impl Heartbeat {
    fn start(below: Store, name: &str, beat: Duration) -> Result<Heartbeat> {
        let head = below.read(DISK, 0..FIXED_BLOCKS)?;
        let found = OWN_BLOCKS.map(|addr| head[addr as usize].clone());
        let is_volume = head[0].starts_with(header::MAGIC) || Beat::is_in(&found[0]);
        let mut claimant = Claimant::new(below.clone(), name, beat);
        let standing = match is_volume {
            true => Standing::Held(claimant.acquire()?),
            false => Standing::Unclaimed(head),
        };
        let displaced = found.map(|block| if Beat::is_in(&block) { Block::zeros() } else { block });
        let shared = Arc::new(Shared {
            below,
            name: name.into(),
            claimant: Mutex::new(claimant),
            standing: Mutex::new(standing),
            displaced: Mutex::new(displaced),
            finishing: AtomicBool::new(false),
        });
        let (_beating, stop) = channel();
        let weak = Arc::downgrade(&shared);
        let layer = Heartbeat { shared, _beating };
        thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || keep_beating(&weak, &stop, beat))
            .map_err(|cause| Error::io(format!("{name}: starting the heartbeat"), cause))?;
        Ok(layer)
    }

    /// From now on, a program that wants the volume waits for it instead of being refused.
    pub fn finishing(&self) {
        self.shared.finishing.store(true, SeqCst);
    }

    /// Calls `change` for each part of `run` between the heartbeat's own blocks.
    fn around(&self, run: Range<u64>, change: impl Fn(Range<u64>) -> Result<()>) -> Result<()> {
        let mut start = run.start;
        for end in OWN_BLOCKS.into_iter().filter(|own| run.contains(own)).chain([run.end]) {
            self.shared.admit()?;
            change(start..end)?;
            start = end.saturating_add(1);
        }
        Ok(())
    }
}

/// The thread holds the disk only during a beat, so that dropping the layer closes it.
fn keep_beating(shared: &std::sync::Weak<Shared>, stop: &Receiver<()>, beat: Duration) {
    // Signals are for the threads of whoever opened the volume.
    let _ = nix::sys::signal::SigSet::all().thread_block();
    while stop.recv_timeout(beat) == Err(RecvTimeoutError::Timeout)
        && let Some(shared) = shared.upgrade()
    {
        if let Err(error) = shared.renew(&mut shared.claimant.lock()) {
            log::debug!("{error}; the heartbeat missed a beat");
        }
    }
}

impl Shared {
    fn standing(&self) -> Standing {
        self.standing.lock().clone()
    }

    fn renew(&self, claimant: &mut Claimant) -> Result<()> {
        let Standing::Held(lease) = self.standing() else { return Ok(()) };
        let stage = if self.finishing.load(SeqCst) { Stage::Finishing } else { Stage::Holding };
        let standing = match claimant.knock(stage, Some(lease))? {
            Answer::Ours(lease) => Standing::Held(lease),
            Answer::Theirs(block) => {
                let why =
                    format!("{} has taken the volume over; unmount it here", describe(&block));
                log::error!("{}: {why}", self.name);
                Standing::Over(why.into())
            }
        };
        *self.standing.lock() = standing;
        Ok(())
    }

    /// Returns once a change may be made.
    fn admit(&self) -> Result<()> {
        match self.standing() {
            Standing::Held(lease) if lease.runs() => Ok(()),
            _ => self.secure(&mut self.claimant.lock()),
        }
    }

    fn secure(&self, claimant: &mut Claimant) -> Result<()> {
        for _ in 0..=RENEWALS {
            match self.standing() {
                Standing::Held(lease) if lease.runs() => return Ok(()),
                Standing::Held(_) => self.renew(claimant)?,
                Standing::Unclaimed(head) => {
                    let lease = claimant.acquire()?;
                    // The roots count too: a volume whose first header is destroyed can be mounted.
                    let now = self.below.read(DISK, 0..FIXED_BLOCKS)?;
                    let mut pairs = (0..).zip(head.iter().zip(&now));
                    let standing = if pairs.all(|(at, (a, b))| a == b || OWN_BLOCKS.contains(&at)) {
                        Standing::Held(lease)
                    } else {
                        claimant.free([Block::zeros(), Block::zeros()])?;
                        Standing::Over("another program has just written it; start again".into())
                    };
                    *self.standing.lock() = standing;
                }
                // As after a failed flush, nothing is known of the disk any more.
                Standing::Over(why) => {
                    return Err(Error::flush(&self.name, io::Error::other(&*why)));
                }
            }
        }
        Err(Error::io(&self.name, io::Error::other("too slow to keep a heartbeat")))
    }

    fn is_unclaimed(&self) -> bool {
        matches!(self.standing(), Standing::Unclaimed(_))
    }

    fn free(&self) -> Result<()> {
        let mut claimant = self.claimant.lock();
        if !matches!(self.standing(), Standing::Held(_)) {
            return Ok(());
        }
        let secured = self.secure(&mut claimant);
        *self.standing.lock() = Standing::Over("the volume was released".into());
        secured?;
        let displaced = self.displaced.lock().clone();
        claimant.free(displaced)
    }

    fn try_to_free(&self) {
        if let Err(error) = self.free() {
            log::info!("{error}; the claim on the volume will run out by itself");
        }
    }
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        self.shared.try_to_free();
    }
}

impl BlockStore for Heartbeat {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.shared.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        if blocks == self.size(ino)? {
            return Ok(());
        }
        self.shared.admit()?;
        self.shared.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let Shared { below, name, displaced, .. } = &*self.shared;
        if let Standing::Over(why) = self.shared.standing() {
            return Err(Error::io(name, io::Error::other(&*why)));
        }
        let mut blocks = below.read(ino, run.clone())?;
        for (index, own) in OWN_BLOCKS.iter().enumerate().filter(|(_, own)| run.contains(own)) {
            blocks[(own - run.start) as usize] = displaced.lock()[index].clone();
        }
        Ok(blocks)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        let Shared { below, displaced, .. } = &*self.shared;
        let Some(end) = start.checked_add(blocks.len() as u64) else {
            return below.write(ino, start, blocks);
        };
        let index_of = |addr: u64| (addr - start) as usize;
        self.around(start..end, |part| {
            below.write(ino, part.start, &blocks[index_of(part.start)..index_of(part.end)])
        })?;
        for (index, own) in OWN_BLOCKS.into_iter().enumerate() {
            if (start..end).contains(&own) {
                displaced.lock()[index] = blocks[index_of(own)].clone();
            }
        }
        Ok(())
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.around(run, |part| self.shared.below.discard(ino, part))
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.shared.below.hint(ino, run, hint);
    }

    /// A flush is a change too: it may write a span's records, or send lost writes again.
    fn sync(&self, ino: Ino) -> Result<()> {
        if !self.shared.is_unclaimed() {
            self.shared.admit()?;
        }
        self.shared.below.sync(ino)
    }

    fn release(&self) -> Result<()> {
        if !self.shared.is_unclaimed() {
            self.shared.admit()?;
        }
        self.shared.below.release()?;
        self.shared.try_to_free();
        Ok(())
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.shared.below.add_stats(stats);
    }
}
