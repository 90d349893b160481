//! Holds the claim on a volume: renews it each beat, admits changes, and frees it at the end.
//!
//! - A change is admitted only while a lease runs and the claim says *busy*. Otherwise it waits for
//!   a renewal. Once the claim is lost, none is admitted again.
//! - The claim says *busy* for as long as a change is under way or a write is unflushed.
//! - A disk that holds no volume is claimed only at its first change, so a refusal leaves no trace.
//! - Locks: `claimant`, which is held across I/O, then `state` or `displaced`, which are not.

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::OWN_BLOCKS;
use super::claim::{Claimant, Knock, Lease, describe};
use crate::format::header;
use crate::format::heartbeat::{Beat, Stage};
use crate::format::layout::FIXED_BLOCKS;
use crate::store::direct::{Direct, read_one};
use crate::store::{Block, DISK, Hint, Store};
use crate::{Error, Result};

/// The renewals that a change waits for. Only a very slow disk lets a new lease end at once.
const RENEWALS: u32 = 5;

/// The claim of one writer, which is freed when this is dropped.
pub(crate) struct Holder {
    core: Arc<HolderCore>,
    /// Dropping it ends the thread that beats.
    _beating: Sender<()>,
}

/// What a [`Holder`] shares with the thread that beats.
struct HolderCore {
    /// The image on which the claim lies.
    disk: Arc<dyn Direct>,
    name: String,
    claimant: Mutex<Claimant>,
    state: Mutex<HolderState>,
    /// What the layers above find in [`OWN_BLOCKS`].
    displaced: Mutex<[Block; 2]>,
}

struct HolderState {
    standing: Standing,
    stage: Stage,
    /// The changes that have asked to be admitted and have not ended.
    changing: usize,
    /// The images that have unflushed writes.
    unflushed: Vec<Store>,
    /// Whether the claim on the disk is known to say *busy*.
    says_busy: bool,
}

#[derive(Clone)]
enum Standing {
    /// With the disk's first blocks, on which the decision to write it will rest.
    Unclaimed(Vec<Block>),
    Held(Lease),
    /// To another program, and how.
    Lost(Arc<str>),
    Freed,
}

/// Keeps the claim busy until it is dropped.
pub(super) struct Permit<'a>(&'a HolderCore);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.state.lock().changing -= 1;
    }
}

impl Holder {
    pub(super) fn start(disk: Arc<dyn Direct>, name: &str, beat: Duration) -> Result<Holder> {
        disk.prepare();
        let head = read_head(&*disk)?;
        let found = OWN_BLOCKS.map(|addr| head[addr as usize].clone());
        let is_volume = head[0].starts_with(header::MAGIC) || Beat::is_in(&found[0]);
        let mut claimant = Claimant::new(disk.clone(), name, beat)?;
        let standing = match is_volume {
            true => Standing::Held(claimant.acquire()?),
            false => Standing::Unclaimed(head),
        };
        let displaced = found.map(|block| if Beat::is_in(&block) { Block::zeros() } else { block });
        let (stage, unflushed) = (Stage::Holding, Vec::new());
        let state = HolderState { standing, stage, changing: 0, unflushed, says_busy: false };
        let core = Arc::new(HolderCore {
            disk,
            name: name.into(),
            claimant: Mutex::new(claimant),
            state: Mutex::new(state),
            displaced: Mutex::new(displaced),
        });
        let (_beating, stop) = channel();
        let weak = Arc::downgrade(&core);
        let holder = Holder { core, _beating };
        thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || keep_beating(&weak, &stop, beat))
            .map_err(|cause| Error::io(format!("{name}: starting the heartbeat"), cause))?;
        Ok(holder)
    }

    /// From now on, a program that wants the volume waits for it instead of being refused.
    pub fn finishing(&self) {
        self.core.state.lock().stage = Stage::Finishing;
    }

    /// Whether the disk has turned out to be another program's.
    pub fn is_lost(&self) -> bool {
        matches!(self.core.standing(), Standing::Lost(_))
    }

    /// Gives the claim up. If that fails, it runs out by itself.
    pub fn free(&self) {
        if let Err(error) = self.core.free() {
            log::info!("{error}; the claim on the volume will run out by itself");
        }
    }

    pub(super) fn is_unclaimed(&self) -> bool {
        matches!(self.core.standing(), Standing::Unclaimed(_))
    }

    /// Fails once the claim has been lost or freed.
    pub(super) fn check_not_over(&self) -> Result<()> {
        let why = self.core.standing().why_over();
        why.map_or(Ok(()), |why| Err(Error::io(&self.core.name, why)))
    }

    /// Returns once a change may be made.
    pub(super) fn admit(&self) -> Result<Permit<'_>> {
        self.core.state.lock().changing += 1;
        let permit = Permit(&self.core);
        self.core.require(HolderState::admits).map(|()| permit)
    }

    /// Returns once it is known that nobody has taken the volume over so far.
    pub fn confirm(&self) -> Result<()> {
        if self.is_unclaimed() { Ok(()) } else { self.core.require(HolderState::has_lease) }
    }

    /// Notes whether an image has unflushed writes, and returns whether it had.
    pub(super) fn set_unflushed(&self, image: &Store, is_unflushed: bool) -> bool {
        let unflushed = &mut self.core.state.lock().unflushed;
        let found = unflushed.iter().position(|other| Arc::ptr_eq(other, image));
        match found {
            None if is_unflushed => unflushed.push(image.clone()),
            Some(index) if !is_unflushed => drop(unflushed.swap_remove(index)),
            _ => {}
        }
        found.is_some()
    }

    pub(super) fn displaced(&self) -> &Mutex<[Block; 2]> {
        &self.core.displaced
    }

    #[cfg(test)]
    pub(super) fn beat(&self) -> Result<()> {
        self.core.renew(&mut self.core.claimant.lock())
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.free();
    }
}

/// The thread holds the disk only during a beat, so that dropping the holder closes it.
fn keep_beating(core: &Weak<HolderCore>, stop: &Receiver<()>, beat: Duration) {
    // Signals are for the threads of whoever opened the volume.
    let _ = nix::sys::signal::SigSet::all().thread_block();
    while stop.recv_timeout(beat) == Err(RecvTimeoutError::Timeout)
        && let Some(core) = core.upgrade()
    {
        if let Err(error) = core.renew(&mut core.claimant.lock()) {
            log::debug!("{error}; the heartbeat missed a beat");
        }
    }
}

/// The first blocks of a disk, past every cache. They have no checksum that is known here, so they
/// are read until two reads agree. What lies past the end or on a bad sector counts as zeros.
fn read_head(disk: &dyn Direct) -> Result<Vec<Block>> {
    let run = 0..disk.size(DISK)?.min(FIXED_BLOCKS);
    let read = || {
        disk.hint(DISK, run.clone(), Hint::Suspect);
        let mut head = disk.read(DISK, run.clone()).or_else(|error| {
            let each: Vec<_> = run.clone().map(|addr| read_one(disk, addr).ok()).collect();
            match each.iter().any(Option::is_some) {
                true => Ok(each.into_iter().map(|it| it.unwrap_or_else(Block::zeros)).collect()),
                false => Err(error),
            }
        })?;
        head.resize(FIXED_BLOCKS as usize, Block::zeros());
        Ok::<Vec<Block>, Error>(head)
    };
    let first = read()?;
    if read()? == first { Ok(first) } else { read() }
}

impl Standing {
    fn why_over(&self) -> Option<io::Error> {
        match self {
            Standing::Lost(why) => Some(io::Error::other(&**why)),
            Standing::Freed => Some(io::Error::other("the volume was released")),
            Standing::Unclaimed(_) | Standing::Held(_) => None,
        }
    }
}

impl HolderState {
    fn has_lease(&self) -> bool {
        matches!(self.standing, Standing::Held(lease) if lease.runs())
    }

    fn admits(&self) -> bool {
        self.says_busy && self.has_lease()
    }
}

impl HolderCore {
    fn standing(&self) -> Standing {
        self.state.lock().standing.clone()
    }

    fn renew(&self, claimant: &mut Claimant) -> Result<()> {
        let mut state = self.state.lock();
        let Standing::Held(old) = state.standing else { return Ok(()) };
        let (stage, is_busy) = (state.stage, state.changing > 0 || !state.unflushed.is_empty());
        state.says_busy &= is_busy;
        drop(state);
        match claimant.knock(stage, is_busy, Some(old))? {
            Knock::Ours(lease) => {
                let mut state = self.state.lock();
                // With no new lease, a newcomer is at the door who may not have seen this beat.
                state.says_busy = is_busy && lease != old;
                state.standing = Standing::Held(lease);
            }
            Knock::Theirs(block) => {
                let why =
                    format!("{} has taken the volume over; unmount it here", describe(&block));
                log::error!("{}: {why}", self.name);
                self.state.lock().standing = Standing::Lost(why.into());
            }
        }
        Ok(())
    }

    /// Waits for a beat that is under way only if `is_enough` does not hold yet.
    fn require(&self, is_enough: fn(&HolderState) -> bool) -> Result<()> {
        if is_enough(&self.state.lock()) {
            return Ok(());
        }
        self.renew_until(&mut self.claimant.lock(), is_enough)
    }

    fn renew_until(
        &self,
        claimant: &mut Claimant,
        is_enough: fn(&HolderState) -> bool,
    ) -> Result<()> {
        for _ in 0..=RENEWALS {
            if is_enough(&self.state.lock()) {
                return Ok(());
            }
            let standing = self.standing();
            // As after a failed flush, nothing is known of the disk any more.
            standing.why_over().map_or(Ok(()), |why| Err(Error::flush(&self.name, why)))?;
            match standing {
                Standing::Unclaimed(head) => self.claim_late(claimant, &head)?,
                _ => self.renew(claimant)?,
            }
        }
        Err(claimant.too_slow())
    }

    /// Claims a disk that held no volume, unless it has been written since its `head` was read.
    fn claim_late(&self, claimant: &mut Claimant, head: &[Block]) -> Result<()> {
        let lose = |why: &str| self.state.lock().standing = Standing::Lost(why.into());
        let lease = claimant.acquire().inspect_err(|error| {
            if matches!(error, Error::Unusable(_)) {
                lose("another program is writing it");
            }
        })?;
        // The roots count too: a volume whose first header is destroyed can be mounted.
        let now = read_head(&*self.disk)?;
        let mut pairs = (0..).zip(head.iter().zip(&now));
        if pairs.all(|(at, (a, b))| a == b || OWN_BLOCKS.contains(&at)) {
            self.state.lock().standing = Standing::Held(lease);
            return Ok(());
        }
        lose("another program has just written it; start again");
        claimant.free([Block::zeros(), Block::zeros()])
    }

    fn free(&self) -> Result<()> {
        let mut claimant = self.claimant.lock();
        if !matches!(self.standing(), Standing::Held(_)) {
            return Ok(());
        }
        let settled = self.settle(&mut claimant);
        let mut state = self.state.lock();
        if matches!(state.standing, Standing::Held(_)) {
            state.standing = Standing::Freed;
        }
        drop(state);
        settled?;
        let displaced = self.displaced.lock().clone();
        claimant.free(displaced)
    }

    /// Leaves no write in the host's cache, from where it could land on the next writer's blocks.
    fn settle(&self, claimant: &mut Claimant) -> Result<()> {
        let unflushed = self.state.lock().unflushed.clone();
        for image in unflushed {
            self.renew_until(claimant, HolderState::has_lease)?;
            // A host drops the writes that it has failed to flush.
            let _ = image.sync(DISK);
        }
        self.renew_until(claimant, HolderState::has_lease)
    }
}
