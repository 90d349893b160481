//! How one writer at most comes to hold a volume, with nothing but two blocks that all can write.
//!
//! - To *knock* is to write the door, then check the claim block, write it, and read the door back.
//!   Of any who race, at most one finds itself there: the fast path of Lamport's mutual exclusion.
//! - That read starts a *lease*, and a writer writes only within one.
//! - Whoever replaces another's claim, or finds another at the door, must first go unchallenged for
//!   longer than a lease. A holder whose lease still runs challenges by writing over it.
//! - Clocks are used only for how long something takes on this machine.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use crate::format::Addr;
use crate::format::heartbeat::{Beat, CLAIM, DOOR, Stage};
use crate::store::{Block, DISK, Store};
use crate::text::escape;
use crate::{Error, Result};

// Times, in beats.
const LEASE: u32 = 3;
/// What this has over a lease is for the writes that were on their way when the lease ended.
const UNCHALLENGED: u32 = 5;
/// A claim that stands still for this long is taken for a dead writer's.
const RUNS_OUT: u32 = 5;
/// Long enough for a daemon to notice that it was unmounted, and to say that it is finishing.
const GRACE: f64 = 1.5;
const LOOKS_PER_BEAT: u32 = 20;

/// The time during which nobody else can have begun to write.
#[derive(Clone, Copy)]
pub(super) struct Lease {
    /// The first clock stops while the machine is suspended, and the second can be set.
    began: (Instant, SystemTime),
    length: Duration,
}

impl Lease {
    pub fn runs(&self) -> bool {
        self.began.0.elapsed() < self.length
            && self.began.1.elapsed().is_ok_and(|elapsed| elapsed < self.length)
    }
}

/// The end of a knock.
pub(super) enum Answer {
    Ours(Lease),
    /// This block was found where ours should be.
    Theirs(Block),
}

/// One program's dealings with the two blocks of a disk.
pub(super) struct Claimant {
    disk: Store,
    name: String,
    beat: Duration,
    me: Beat,
}

impl Claimant {
    pub fn new(disk: Store, name: &str, beat: Duration) -> Claimant {
        let me = Beat {
            writer: uuid::Uuid::new_v4().as_u128() as u64,
            count: 0,
            process: std::process::id(),
            stage: Stage::Asking,
            host: nix::unistd::gethostname().unwrap_or_default().into_encoded_bytes(),
        };
        Claimant { disk, name: name.into(), beat, me }
    }

    /// Returns the claim block once it is free or has run out, and refuses a live writer's volume.
    pub fn watch(&self) -> Result<Block> {
        // Two who watch the same dead claim should not set out together.
        let patience = self.beat * RUNS_OUT + self.beat.mul_f64(fastrand::f64() / 2.0);
        let mut seen = self.read(CLAIM)?;
        let began = Instant::now();
        let mut still_since = began;
        while Beat::is_in(&seen) && still_since.elapsed() < patience {
            sleep(self.beat / LOOKS_PER_BEAT);
            let now = self.read(CLAIM)?;
            if now == seen {
                continue;
            }
            (seen, still_since) = (now, Instant::now());
            let is_leaving = !Beat::is_in(&seen) || stage(&seen) == Some(Stage::Finishing);
            if !is_leaving && began.elapsed() > self.beat.mul_f64(GRACE) {
                let (name, holder) = (&self.name, describe(&seen));
                return Err(Error::Unusable(format!(
                    "{name}: in use by {holder}; unmount it there, or wait for that to end"
                )));
            }
        }
        Ok(seen)
    }

    /// Waits until the volume is ours, or is known to be a live writer's.
    pub fn acquire(&mut self) -> Result<Lease> {
        loop {
            let seen = self.watch()?;
            self.me.stage = Stage::Asking;
            self.beat_at(DOOR)?;
            if self.read(CLAIM)? != seen {
                continue;
            }
            self.beat_at(CLAIM)?;
            let lease = match self.look_at_door()? {
                Answer::Ours(lease) if !Beat::is_in(&seen) => Some(lease),
                _ => self.outlast_leases()?,
            };
            if let Some(lease) = lease {
                if Beat::is_in(&seen) {
                    log::warn!("{}: the claim of {} has run out", self.name, describe(&seen));
                }
                return Ok(lease);
            }
        }
    }

    fn outlast_leases(&mut self) -> Result<Option<Lease>> {
        for _ in 0..UNCHALLENGED {
            if let Answer::Theirs(_) = self.knock(Stage::Asking, None)? {
                return Ok(None);
            }
            sleep(self.beat);
        }
        Ok(match self.knock(Stage::Holding, None)? {
            Answer::Ours(lease) => Some(lease),
            Answer::Theirs(_) => None,
        })
    }

    /// Renews our claim. If that has been lost, nothing is written.
    pub fn knock(&mut self, new_stage: Stage, lease: Option<Lease>) -> Result<Answer> {
        self.me.stage = new_stage;
        let running = || lease.filter(Lease::runs);
        let mut is_at_door = self.is_ours(&self.read(DOOR)?);
        loop {
            let claim = self.read(CLAIM)?;
            let must_yield = stage(&claim) == Some(Stage::Asking) && running().is_some();
            if !self.is_ours(&claim) && !must_yield {
                return Ok(Answer::Theirs(claim));
            } else if is_at_door {
                break;
            }
            self.beat_at(DOOR)?;
            is_at_door = true;
        }
        self.beat_at(CLAIM)?;
        Ok(match (self.look_at_door()?, running()) {
            // The newcomer cannot have won yet, so the next beat may try again.
            (Answer::Theirs(_), Some(old)) => Answer::Ours(old),
            (answer, _) => answer,
        })
    }

    /// Gives the claim up, within a lease, and leaves these in its two blocks.
    pub fn free(&self, [claim, door]: [Block; 2]) -> Result<()> {
        self.write(DOOR, door)?;
        self.write(CLAIM, claim)
    }

    fn look_at_door(&self) -> Result<Answer> {
        let lease = Lease { began: (Instant::now(), SystemTime::now()), length: self.beat * LEASE };
        let door = self.read(DOOR)?;
        Ok(if self.is_ours(&door) { Answer::Ours(lease) } else { Answer::Theirs(door) })
    }

    fn is_ours(&self, block: &Block) -> bool {
        Beat::decode(block).is_ok_and(|beat| beat.writer == self.me.writer)
    }

    fn beat_at(&mut self, addr: Addr) -> Result<()> {
        self.me.count += 1;
        self.write(addr, self.me.encode())
    }

    /// Another connection, or another server of the same disk, may see only what is flushed.
    fn write(&self, addr: Addr, block: Block) -> Result<()> {
        self.disk.write(DISK, addr.0, &[block])?;
        self.disk.sync(DISK)
    }

    fn read(&self, addr: Addr) -> Result<Block> {
        let block = self.disk.read(DISK, addr.0..addr.0 + 1)?.pop();
        block.ok_or_else(|| Error::Bug("a store returned no block".into()))
    }
}

fn stage(block: &Block) -> Option<Stage> {
    Beat::decode(block).ok().map(|beat| beat.stage)
}

/// Who wrote a block, for a message.
pub(super) fn describe(block: &Block) -> String {
    match Beat::decode(block) {
        Ok(Beat { process, host, .. }) => format!("process {process} on host {}", escape(&host)),
        Err(_) => "another program".into(),
    }
}
