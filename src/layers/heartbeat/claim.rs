//! How one writer at most comes to hold a volume, with nothing but two blocks that all can write.
//!
//! - To *knock* is to write the door, then check the claim block, write it, and read the door back.
//!   Of any who race, at most one finds itself there: the fast path of Lamport's mutual exclusion.
//! - That read starts a *lease*, and a writer writes only within one.
//! - Whoever replaces another's claim, or finds another at the door, must first go unchallenged for
//!   longer than a lease. A holder whose lease still runs challenges by writing over it.
//! - A host may hold up a beat behind a flush, and may send what it has cached long after its writer
//!   has stopped. So a claim says *busy* before any write, and then takes much longer to run out.
//! - Clocks are used only for how long something takes on this machine.

use std::io;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use super::process;
use crate::format::Addr;
use crate::format::heartbeat::{Beat, CLAIM, DOOR, Stage};
use crate::os::random;
use crate::store::direct::Direct;
use crate::store::{Access, Block, DISK, Hint};
use crate::text::escape;
use crate::{Error, Result};

// Times, in beats.
const LEASE: u32 = 3;
/// What this has over a lease is for the writes that were on their way when the lease ended.
const UNCHALLENGED: u32 = 5;
/// A claim that stands still for this long is taken for a dead writer's.
const RUNS_OUT: u32 = 5;
/// The same for a busy claim. Linux starts to send a cached write within 35 seconds.
const RUNS_OUT_IF_BUSY: u32 = 120;
/// A change that is held up for this long must be admitted anew, well before a busy claim runs out.
pub(super) const LONGEST_PAUSE: u32 = RUNS_OUT_IF_BUSY / 4;
/// Long enough for a daemon to notice that it was unmounted, and to say that it is finishing.
const GRACE: f64 = 1.5;
const LOOKS_PER_BEAT: u32 = 20;

/// How often a knock starts again because a read took longer than a lease.
const TRIES: u32 = 5;

/// The time during which nobody else can have begun to write.
#[derive(Clone, Copy, PartialEq, Eq)]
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
pub(super) enum Knock {
    Ours(Lease),
    /// This block was found where ours should be.
    Theirs(Block),
}

/// One program's dealings with the two blocks of a disk.
pub(super) struct Claimant {
    disk: Arc<dyn Direct>,
    name: String,
    beat: Duration,
    me: Beat,
    /// Another's beat that said *busy* has been found at the door.
    met_busy_writer: bool,
}

impl Claimant {
    pub fn new(disk: Arc<dyn Direct>, name: &str, beat: Duration) -> Result<Claimant> {
        let me = Beat {
            writer: random()?,
            count: 0,
            process: std::process::id(),
            stage: Stage::Asking,
            host: nix::unistd::gethostname().unwrap_or_default().into_encoded_bytes(),
            pid_space: process::pid_space(),
            is_busy: false,
        };
        Ok(Claimant { disk, name: name.into(), beat, me, met_busy_writer: false })
    }

    /// Returns the claim block once it is free or has run out, and refuses a live writer's volume.
    pub fn watch(&self, access: Access) -> Result<Block> {
        // Two who watch the same dead claim should not set out together.
        let jitter = self.beat.mul_f64(fastrand::f64() / 2.0);
        let mut seen = self.read(CLAIM)?;
        let began = Instant::now();
        let (mut still_since, mut has_warned) = (began, false);
        while !self.is_vacant(&seen) {
            let (name, still) = (&self.name, still_since.elapsed().saturating_sub(jitter));
            if still >= self.beat * RUNS_OUT {
                // A reader can harm nobody, and a writer that has ended holds up no beat.
                let may_be_flushing = is_busy(&seen) && self.ended_writer(&seen).is_none();
                let longest = self.beat * RUNS_OUT_IF_BUSY;
                if access == Access::Read || !may_be_flushing || still >= longest {
                    break;
                } else if !std::mem::replace(&mut has_warned, true) {
                    let (holder, seconds) = (describe(&seen), longest.as_secs());
                    log::warn!(
                        "{name}: {holder} fell silent while writing; waiting up to {seconds} s"
                    );
                }
            }
            sleep(self.beat / LOOKS_PER_BEAT);
            let now = self.read(CLAIM)?;
            if now == seen {
                continue;
            }
            (seen, still_since) = (now, Instant::now());
            let is_leaving = self.is_vacant(&seen) || stage(&seen) == Some(Stage::Finishing);
            if !is_leaving && began.elapsed() > self.beat.mul_f64(GRACE) {
                let holder = describe(&seen);
                return Err(Error::Unusable(format!(
                    "{name}: in use by {holder}; unmount it there, or wait for that to end{}",
                    access.way_past_a_writer()
                )));
            }
        }
        Ok(seen)
    }

    /// Waits until the volume is ours, or is known to be a live writer's.
    pub fn acquire(&mut self) -> Result<Lease> {
        let mut delays = 0;
        loop {
            let seen = self.watch(Access::Write)?;
            (self.me.stage, self.met_busy_writer) = (Stage::Asking, false);
            self.beat_at(DOOR)?;
            let reading = self.lease_from_now();
            if self.read(CLAIM)? != seen {
                continue;
            } else if !reading.runs() {
                delays += 1;
                if delays == TRIES {
                    return Err(self.too_slow());
                }
                continue;
            }
            self.beat_at(CLAIM)?;
            let lease = match self.look_at_door()? {
                Knock::Ours(lease) if self.is_vacant(&seen) => Some(lease),
                _ => self.outlast_leases()?,
            };
            if let Some(lease) = lease {
                if !self.is_vacant(&seen) {
                    log::warn!("{}: the claim of {} has run out", self.name, describe(&seen));
                }
                return Ok(lease);
            }
        }
    }

    fn outlast_leases(&mut self) -> Result<Option<Lease>> {
        let mut beats = 0;
        while beats < if self.met_busy_writer { RUNS_OUT_IF_BUSY } else { UNCHALLENGED } {
            if let Knock::Theirs(_) = self.knock(Stage::Asking, false, None)? {
                return Ok(None);
            }
            sleep(self.beat);
            beats += 1;
        }
        Ok(match self.knock(Stage::Holding, false, None)? {
            Knock::Ours(lease) => Some(lease),
            Knock::Theirs(_) => None,
        })
    }

    /// Renews our claim. If that has been lost, nothing is written.
    pub fn knock(&mut self, new_stage: Stage, busy: bool, lease: Option<Lease>) -> Result<Knock> {
        (self.me.stage, self.me.is_busy) = (new_stage, busy);
        let running = || lease.filter(Lease::runs);
        for _ in 0..TRIES {
            let door = self.read_ours(DOOR)?;
            let reading = self.lease_from_now();
            let claim = self.read_ours(CLAIM)?;
            let is_at_door = self.is_ours(&door);
            self.met_busy_writer |= !is_at_door && is_busy(&door);
            // Every newcomer writes the door first. Without that, this is an earlier holder's write
            // that has landed late, or one of ours that failed half way.
            let is_stray = is_at_door && Beat::is_in(&claim);
            let may_overwrite = match stage(&claim) {
                Some(stage) => running().is_some() && (is_stray || stage == Stage::Asking),
                None => is_stray,
            };
            if !self.is_ours(&claim) && !may_overwrite {
                return Ok(Knock::Theirs(claim));
            } else if !reading.runs() {
                // This process was stopped or held up, and what it has read may be long out of date.
                continue;
            } else if !is_at_door {
                self.beat_at(DOOR)?;
                let reading = self.lease_from_now();
                if self.read_ours(CLAIM)? != claim || !reading.runs() {
                    continue;
                }
            }
            self.beat_at(CLAIM)?;
            return Ok(match (self.look_at_door()?, running()) {
                // The newcomer cannot have won yet, so the next beat may try again.
                (Knock::Theirs(_), Some(old)) => Knock::Ours(old),
                (answer, _) => answer,
            });
        }
        Err(self.too_slow())
    }

    /// Gives the claim up, within a lease, and leaves these in its two blocks.
    pub fn free(&self, [claim, door]: [Block; 2]) -> Result<()> {
        let writing = self.lease_from_now();
        self.disk.write_direct(DOOR.0, door)?;
        if !writing.runs() && !self.is_ours(&self.read_ours(CLAIM)?) {
            return Ok(());
        }
        self.disk.write_direct(CLAIM.0, claim)
    }

    pub fn too_slow(&self) -> Error {
        Error::io(&self.name, io::Error::other("too slow to keep a heartbeat"))
    }

    fn look_at_door(&self) -> Result<Knock> {
        let lease = self.lease_from_now();
        let door = self.read_ours(DOOR)?;
        Ok(if self.is_ours(&door) { Knock::Ours(lease) } else { Knock::Theirs(door) })
    }

    fn lease_from_now(&self) -> Lease {
        Lease { began: (Instant::now(), SystemTime::now()), length: self.beat * LEASE }
    }

    /// Whether a claim block shows at once that no lease runs and no write is on its way.
    fn is_vacant(&self, claim: &Block) -> bool {
        let may_still_land = |beat: &Beat| beat.is_busy && self.disk.writes_outlive_the_process();
        // One who died asking may have written over the claim of a holder that lives.
        let has_left = |beat: Beat| beat.stage != Stage::Asking && !may_still_land(&beat);
        !Beat::is_in(claim) || self.ended_writer(claim).is_some_and(has_left)
    }

    fn ended_writer(&self, claim: &Block) -> Option<Beat> {
        Beat::decode(claim).ok().filter(|beat| process::has_ended(beat, &self.me))
    }

    fn is_ours(&self, block: &Block) -> bool {
        Beat::decode(block).is_ok_and(|beat| beat.writer == self.me.writer)
    }

    fn beat_at(&mut self, addr: Addr) -> Result<()> {
        self.me.count += 1;
        self.disk.write_direct(addr.0, self.me.encode())
    }

    fn read(&self, addr: Addr) -> Result<Block> {
        read(&*self.disk, addr)
    }

    /// Reads a block that should be ours, twice if it does not seem to be.
    fn read_ours(&self, addr: Addr) -> Result<Block> {
        read_expecting(&*self.disk, addr, |block| self.is_ours(block))
    }
}

/// Reads one of the two blocks, twice if it seems to be damaged.
pub(super) fn read(disk: &dyn Direct, addr: Addr) -> Result<Block> {
    read_expecting(disk, addr, |block| block.is_zeros() || Beat::decode(block).is_ok())
}

fn read_expecting(disk: &dyn Direct, addr: Addr, expect: impl Fn(&Block) -> bool) -> Result<Block> {
    disk.read_direct(addr.0).ok().filter(expect).map(Ok).unwrap_or_else(|| {
        disk.hint(DISK, addr.0..addr.0 + 1, Hint::Suspect);
        disk.read_direct(addr.0)
    })
}

fn is_busy(block: &Block) -> bool {
    Beat::decode(block).is_ok_and(|beat| beat.is_busy)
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
