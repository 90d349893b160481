//! How a program that reads a snapshot keeps the writer from taking it away.
//!
//! A reader *pins* a snapshot, and then checks that it still exists. A writer excludes pins from
//! before it checks for them until its commit is durable. A pin ends with its process.

use std::ops::Range;
use std::sync::Arc;

/// Locks that other programs see, one for each id of a snapshot.
pub(crate) trait PinLocks: Send + Sync {
    /// Takes one as a reader, for good.
    fn pin(&self, id: u64) -> Pinning;

    /// Takes some as the writer. Says no if a reader has any of them.
    fn exclude(&self, ids: Range<u64>) -> bool;

    /// Takes back [`PinLocks::exclude`].
    fn admit(&self, ids: Range<u64>);
}

/// The end of one attempt at a pin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pinning {
    Taken,
    /// A writer is taking the snapshot away.
    Excluded,
    /// A program that knows nothing of pins has locked the whole image.
    Covered,
}

/// Those of one volume. Where there are no locks, everything is allowed.
#[derive(Clone, Default)]
pub(crate) struct Pins(pub Option<Arc<dyn PinLocks>>);

/// Nobody can pin some snapshots while this lives.
pub(crate) struct Exclusion(Pins, Range<u64>);

impl Pins {
    pub fn pin(&self, id: u64) -> Pinning {
        self.0.as_ref().map_or(Pinning::Taken, |locks| locks.pin(id))
    }

    pub fn exclude(&self, ids: Range<u64>) -> Option<Exclusion> {
        let is_free = self.0.as_ref().is_none_or(|locks| locks.exclude(ids.clone()));
        is_free.then(|| Exclusion(self.clone(), ids))
    }
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        self.0.0.iter().for_each(|locks| locks.admit(self.1.clone()));
    }
}
