//! Power cuts and failing devices, against the first promise: after a crash the filesystem is
//! whole, and holds every operation up to some instant plus every acknowledged sync.
//!
//! `history` runs a workload on recording disks and knows which states are allowed when. `judge`
//! builds the images that a cut could leave, and holds each against that.

mod base;
mod encrypted;
mod failures;
mod fork;
mod freeing;
mod history;
mod judge;
mod power_cuts;
mod span;
mod threads;
