//! The changes that a transaction collects, before the cache has accepted them.

use std::ops::Range;

use crate::layers::tree::interface::{Backing, Survey};
use crate::store::{Block, Ino};

/// How far an operation may go into the reserve of a nearly full volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SpaceUse {
    /// It takes more space.
    Growth,
    /// It replaces blocks, whose space comes back at the next commit.
    Rewrite,
    /// As `Rewrite`, but its changes are dropped rather than waited for.
    Optional,
    /// It frees space.
    Removal,
    /// It was accepted before a crash.
    Replay,
}

/// What has happened to a file, by what it takes to make it durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    /// `fdatasync` may ignore it.
    Times,
    /// The intent log can hold it.
    Data,
    /// Only a commit can.
    Structure,
}

pub(super) enum Edit {
    /// `replaced` is what lay there before, which decides the space that the page needs.
    Write { index: u64, block: Block, sectors: u8, replaced: Backing },
    /// Makes a run a hole, or preallocated. `growth` is the number of holes that this fills.
    ZeroRun { run: Range<u64>, backing: Backing, growth: u64 },
}

/// The changes of a transaction, in order.
pub(super) struct TxnPlan {
    pub space: SpaceUse,
    pub edits: Vec<(Ino, Edit)>,
    pub marks: Vec<(Ino, Mark)>,
    pub surveys: Vec<(Ino, Survey)>,
}
