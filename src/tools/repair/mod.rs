//! Repair: makes a damaged volume clean, and keeps all that can still be read.
//!
//! A round is one `txn`: it builds a new root beside the old one, and ends in one commit with a
//! bitmap of the blocks that are `reachable` from it.
//!
//! 1. `blocks` makes every pointer sound: what is unreadable or shared becomes a hole.
//!    `snapshots` takes it through each file table. Steps 3 and 4 are also for a faulty snapshot.
//! 2. The intent log is replayed, as far as it is whole.
//! 3. `records` gives each file a record that makes sense, and `contents` makes the two agree.
//! 4. `names` mends the directories, fills `lost+found` and counts the links.
//!
//! One round is enough unless it runs out of room. Then it commits what it has, which frees the
//! blocks that it replaced, and the next round goes on. So each step works from what is on the
//! disk, never from the checker's findings, and changes nothing that is right.

mod blocks;
mod contents;
mod directory;
mod files;
mod names;
mod outcome;
mod reachable;
mod records;
mod retry;
mod snapshots;
#[cfg(test)]
pub(crate) mod tests;
mod txn;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use rangemap::RangeSet;

use self::files::FileEditor;
pub use self::outcome::Outcome;
use self::outcome::{Action, Journal};
use self::retry::RetryingDisk;
use self::txn::RepairTxn;
use crate::format::log::Patch;
use crate::format::snapshot::Snapshot;
use crate::fs::holds;
use crate::layers::cache::{Cache, Policy, WriteMode};
use crate::layers::tree::intent;
use crate::store::Store;
use crate::store::pins::{Exclusion, Pins};
use crate::tools::check::finding::{Subject, cause};
use crate::tools::check::{CheckOptions, Progress, check_and_name, copies};
use crate::{Error, Result};

/// Damage that outlasts this many whole rounds comes from a device that does not keep writes.
const WHOLE_ROUNDS: u32 = 3;
/// The rounds that may run out of room. Each can use all of the reserve, which is up to 64 MiB.
const SHORT_ROUNDS: u32 = 4096;
const CACHE_BLOCKS: usize = 2048;
const NO_ROOM: Error = Error::Refused(libc::ENOSPC);

/// Checks the volume on `device`, which nothing else may use meanwhile, and repairs it if it is
/// damaged. `options` are those of the checks: a repair itself always reads every block.
///
/// After an error the volume has lost nothing more, and can be repaired again.
pub fn repair(
    device: Store,
    options: &CheckOptions,
    progress: impl FnMut(Progress),
) -> Result<Outcome> {
    repair_beside_readers(device, &Pins::default(), options, progress)
}

/// As [`repair`], and it is refused if it would change a snapshot that is pinned.
pub(crate) fn repair_beside_readers(
    device: Store,
    pins: &Pins,
    options: &CheckOptions,
    mut progress: impl FnMut(Progress),
) -> Result<Outcome> {
    let guard = |doomed: &[Snapshot]| {
        let refuse = |why| Error::Unusable(format!("it is not repaired, since {why}"));
        holds::guard(pins, doomed, options.force).map_err(refuse)
    };
    let device = Arc::new(RetryingDisk::new(device));
    let check = |named: &[Subject], progress: &mut dyn FnMut(Progress)| {
        let report = check_and_name(device.clone(), options, named, progress);
        device.check_present().and(report)
    };
    let before = check(&[], &mut progress)?;
    let (mut after, mut journal) = (before.clone(), Journal::default());
    let mut out_of_room = false;
    for _ in 0..WHOLE_ROUNDS {
        if after.is_clean() || out_of_room {
            break;
        }
        let mut idle = 0;
        for _ in 0..SHORT_ROUNDS {
            let changes = journal.count();
            out_of_room = !round(device.clone(), &guard, &mut journal, &mut progress)?;
            // Even a round that changes no file may free leaked blocks for the next.
            idle = if journal.count() == changes { idle + 1 } else { 0 };
            if !out_of_room || idle == 2 {
                break;
            }
        }
        journal.note(Subject::FreeSpace, Action::Rebuilt);
        after = check(&journal.subjects(), &mut progress)?;
    }
    Ok(Outcome::new(before, journal, after, out_of_room))
}

/// Makes one commit, if `guard` allows it for the snapshots that it changes. Returns whether there was room for all the work.
fn round(
    device: Store,
    guard: &dyn Fn(&[Snapshot]) -> Result<Vec<Exclusion>>,
    journal: &mut Journal,
    progress: &mut dyn FnMut(Progress),
) -> Result<bool> {
    let cache = Arc::new(Cache::new(device, CACHE_BLOCKS, Policy::Clock, WriteMode::Through));
    let mut txn = RepairTxn::begin(cache.clone())?;
    // No commit changes these blocks, so a bad copy is mended in place.
    for (addr, good, _) in copies::bad_copies(cache, &txn.root) {
        txn.disk.write(addr, &[good])?;
        journal.note(Subject::Volume, Action::Refreshed { block: addr.0 });
    }
    let mut changed = txn.snapshots().unwrap_or_default().0;
    let mended = snapshots::mend(&mut txn, journal, progress);
    txn.root.half_repaired = mended.is_err() && txn.root.snapshots.length > 0;
    let result = mended.and_then(|lost_entries| {
        let mut files = FileEditor::new(&mut txn, None, journal);
        replay(&mut files)?;
        mend_files(&mut files, &lost_entries)
    });
    let after = txn.snapshots().unwrap_or_default().0;
    changed.retain(|old| !after.iter().any(|new| (new.id, new.table) == (old.id, old.table)));
    let _excluded = guard(&changed)?;
    match result {
        Ok(()) => txn.commit().map(|()| true),
        Err(Error::Refused(libc::ENOSPC)) => txn.commit().map(|()| false),
        Err(error) => Err(error),
    }
}

/// Mends what the inodes and directories of one file table say.
fn mend_files(files: &mut FileEditor<'_>, lost_entries: &RangeSet<u64>) -> Result<()> {
    let key = records::mend(files)?;
    contents::mend(files, lost_entries)?;
    names::mend(files, key)?;
    records::recount(files)
}

/// Until this succeeds the root keeps its nonce, and with it the log.
fn replay(files: &mut FileEditor<'_>) -> Result<()> {
    let logged = intent::read(&files.txn.disk, &files.txn.root);
    let mut blocks = BTreeMap::new();
    for Patch { file, index, offset, bytes } in &logged.patches {
        let block = match blocks.entry((*file, *index)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(files.read(*file, *index)?),
        };
        block.make_mut()[*offset..][..bytes.len()].copy_from_slice(bytes);
    }
    if !blocks.is_empty() {
        files.note(Subject::Volume, Action::LogReplayed);
    }
    if let Some(error) = &logged.damage {
        files.note(Subject::Volume, Action::LogCut { cause: cause(error) });
    }
    blocks.into_iter().for_each(|((file, index), block)| files.write(file, index, block));
    files.apply()?;
    files.txn.root.log_nonce = 0;
    Ok(())
}
