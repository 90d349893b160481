//! Keeps a second writer off a volume that a file lock cannot guard.
//!
//! [`claim`] has the protocol, and a [`Holder`] keeps to it. Two layers share the holder: a
//! [`Fence`] on each image stops changes, and [`Heartbeat`], on the whole disk, hides the claim.
//!
//! The layers above never see a heartbeat. What they take to be in its two blocks is kept in memory,
//! and goes there when the claim is freed. Unlike other stores, these do so on drop.

mod claim;
mod fence;
mod holder;
mod process;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use claim::Claimant;
use fence::Fence;
pub(crate) use holder::Holder;

use crate::Result;
use crate::format::heartbeat::{Beat, CLAIM, DOOR};
use crate::store::direct::Direct;
use crate::store::{Access, Block, BlockStore, Hint, Ino, Stats, Store};

/// All programs that share a volume must agree on this.
const BEAT: Duration = Duration::from_secs(1);
const OWN_BLOCKS: [u64; 2] = [CLAIM.0, DOOR.0];

/// Whether a writer keeps a heartbeat in the volume, which shows writers on other machines that it
/// is in use. Another's heartbeat is honoured in any case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeartbeatMode {
    /// Unless every image is a file that can be locked, on a filesystem that is known to be local.
    #[default]
    Auto,
    /// Always.
    On,
    /// Never, so that only file locks keep a second writer off.
    Off,
}

/// Refuses a volume that a live writer has claimed. `images` are all of the volume's, and the claim
/// lies on the first. A writer that `beats` gets the holder of its own claim, and must use the
/// images only through that holder's layers.
pub(crate) fn guard(
    images: &[Arc<dyn Direct>],
    name: &str,
    access: Access,
    beats: bool,
) -> Result<Option<Arc<Holder>>> {
    guard_at_pace(images, name, access, beats, BEAT)
}

fn guard_at_pace(
    images: &[Arc<dyn Direct>],
    name: &str,
    access: Access,
    beats: bool,
    beat: Duration,
) -> Result<Option<Arc<Holder>>> {
    let Some(first) = images.first() else { return Ok(None) };
    let start = || Holder::start(first.clone(), name, beat);
    // A bad sector here must not keep anybody from their files.
    let is_claimed = || claim::read(&**first, CLAIM).is_ok_and(|block| Beat::is_in(&block));
    let mut holder = None;
    match access {
        Access::Write if beats => holder = Some(Arc::new(start()?)),
        // A writer that was only cut off must find, when it is back, that its claim is gone.
        Access::Write if is_claimed() => start()?.free(),
        Access::Write => {}
        Access::Read if is_claimed() => {
            Claimant::new(first.clone(), name, beat)?.watch(access)?;
        }
        // Readers on one machine share its cache, so each does not empty it.
        Access::Read => return Ok(None),
    }
    images.iter().try_for_each(|image| image.revalidate())?;
    if holder.is_some() {
        images.iter().for_each(|image| image.limit_pauses(beat * claim::LONGEST_PAUSE));
    }
    Ok(holder)
}

impl Holder {
    /// The layer to put right on each image.
    pub fn fence(self: &Arc<Self>, image: Store) -> Store {
        Arc::new(Fence { below: image, holder: self.clone() })
    }

    /// The layer to put on the disk that the fenced images make.
    pub fn cover(self: &Arc<Self>, disk: Store) -> Store {
        Arc::new(Heartbeat { below: disk, holder: self.clone() })
    }
}

/// The layer that keeps the two blocks of the heartbeat from the layers above.
struct Heartbeat {
    below: Store,
    holder: Arc<Holder>,
}

/// Calls `change` for each part of `run` between the heartbeat's own blocks.
fn around(run: Range<u64>, change: impl Fn(Range<u64>) -> Result<()>) -> Result<()> {
    let mut start = run.start;
    for end in OWN_BLOCKS.into_iter().filter(|own| run.contains(own)).chain([run.end]) {
        change(start..end)?;
        start = end.saturating_add(1);
    }
    Ok(())
}

impl BlockStore for Heartbeat {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.holder.check_not_over()?;
        let mut blocks = self.below.read(ino, run.clone())?;
        for (index, own) in OWN_BLOCKS.iter().enumerate().filter(|(_, own)| run.contains(own)) {
            blocks[(own - run.start) as usize] = self.holder.displaced().lock()[index].clone();
        }
        Ok(blocks)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        let Some(end) = start.checked_add(blocks.len() as u64) else {
            return self.below.write(ino, start, blocks);
        };
        let index_of = |addr: u64| (addr - start) as usize;
        around(start..end, |part| {
            self.below.write(ino, part.start, &blocks[index_of(part.start)..index_of(part.end)])
        })?;
        for (index, own) in OWN_BLOCKS.into_iter().enumerate() {
            if (start..end).contains(&own) {
                let _permit = self.holder.admit()?;
                self.holder.displaced().lock()[index] = blocks[index_of(own)].clone();
            }
        }
        Ok(())
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        around(run, |part| self.below.discard(ino, part))
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    /// A span that has nothing to flush reaches no fence, so the claim is confirmed here.
    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino).and_then(|()| self.holder.confirm())
    }

    fn release(&self) -> Result<()> {
        self.below.release().and_then(|()| self.holder.confirm())?;
        self.holder.free();
        Ok(())
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.below.add_stats(stats);
    }
}
