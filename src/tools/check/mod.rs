//! The checker: reads a whole volume, writes nothing, and reports what breaks `docs/internals/format.md`.
//!
//! 1. `files` goes through the file table, and `scan` follows each file's pointers. The attribute
//!    table comes first, so every later file is checked against its inode as it is read.
//!    `snapshots` then follows what each snapshot adds, and `sharing` checks the rest.
//! 2. `links` compares each inode with the names that were found for it.
//! 3. `space` compares the bitmap with the blocks that were reached, and `copies` the two copies of
//!    what no pointer leads to.
//! 4. `paths` names the files that have findings.
//! 5. `history` checks the inodes and directories of each snapshot, by `changes` where it can.
//! 6. If all is well and the intent log has records, `log` replays them, and the result is checked.
//!
//! A block is followed only the first time that it is reached. So the work is bounded by
//! what the image holds, whatever its counts and pointers say. What cannot be read is reported
//! once, and the counts that depend on it are not compared.

pub(crate) mod block_set;
mod changes;
pub(crate) mod copies;
mod directory;
mod files;
pub(crate) mod finding;
mod history;
mod inodes;
mod links;
mod log;
mod paths;
mod report;
mod scan;
mod sharing;
mod snapshots;
mod space;
#[cfg(test)]
pub(crate) mod tests;
mod xattrs;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use self::finding::{Finding, Findings, Problem, Subject};
pub(crate) use self::log::replayed;
pub use self::report::Report;
use self::scan::Scan;
use crate::format::inode::ROOT;
use crate::format::root::Root;
use crate::format::snapshot::Snapshot;
use crate::layers::cache::{Cache, Policy, WriteMode};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::intent;
use crate::layers::tree::superblock::Superblock;
use crate::store::Store;
use crate::text::escape;
use crate::volume::stack::disk_of;
use crate::{Error, Result};

/// For the steps after the scan, which come back to blocks of structure.
const CACHE_BLOCKS: usize = 2048;

/// How much to check.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// Check the structure only, and leave the data of regular files unread.
    pub quick: bool,
    /// Let a repair change a snapshot that is held, which makes its forks unusable.
    pub force: bool,
}

/// How far a check has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The blocks reached so far.
    pub done: u64,
    /// The blocks that the volume says are in use.
    pub total: u64,
}

/// Checks the volume on `device`, which nothing may write meanwhile.
///
/// Damage is in the report. An error means that there is no volume that this build can check.
pub fn check(
    device: Store,
    options: &CheckOptions,
    mut progress: impl FnMut(Progress),
) -> Result<Report> {
    check_and_name(device, options, &[], &mut progress)
}

/// As [`check`], and the report also has the paths of `named`.
pub(crate) fn check_and_name(
    device: Store,
    options: &CheckOptions,
    named: &[Subject],
    progress: &mut dyn FnMut(Progress),
) -> Result<Report> {
    let (mut report, logged) =
        check_commit(device.clone(), options.quick, HashSet::new(), named, progress)?;
    if logged.is_empty() || !report.is_clean() {
        return Ok(report);
    }
    match log::replayed(device) {
        Ok(replayed) => {
            // The log's own checksums cover the data that it adds, but not the zeros past an end.
            let tails = if options.quick { HashSet::new() } else { logged };
            let (after, _) = check_commit(replayed, true, tails, named, &mut |_| {})?;
            Ok(Report { quick: report.quick, commit: report.commit, ..after })
        }
        Err(error @ Error::Io { .. }) => Err(error),
        Err(error) => {
            let problem = Problem::BadLog { cause: finding::cause(&error) };
            report.add(Finding { subject: Subject::Volume, path: None, problem });
            Ok(report)
        }
    }
}

/// The ids of the snapshots whose inodes or directories break a rule.
pub(crate) fn faulty_snapshots(disk: &Disk, root: &Root, snapshots: &[Snapshot]) -> BTreeSet<u64> {
    let mut ids = BTreeSet::new();
    history::check(disk, root, snapshots, None, |snapshot, _| _ = ids.insert(snapshot.id));
    ids
}

/// Checks the last commit. Also returns the files that its log may change.
fn check_commit(
    device: Store,
    quick: bool,
    tails: HashSet<Subject>,
    named: &[Subject],
    progress: &mut dyn FnMut(Progress),
) -> Result<(Report, HashSet<Subject>)> {
    let Superblock { header, root, salvage, from_spare, bad_copies, .. } =
        Superblock::load_with_spare(&device)?;
    // Blocks that only an unknown feature reaches would look leaked.
    if header.features.unknown_to_writers() != 0 {
        return Err(Error::Unusable(
            "uses features that this program cannot check; upgrade stratafs".into(),
        ));
    }
    let disk = disk_of(device.clone(), &root);
    let mut scan = Scan::new(&disk, &root, quick, progress);
    scan.tails = tails;
    for (addr, error) in &bad_copies {
        scan.findings.add(Subject::Volume, Problem::bad_copy(*addr, error));
    }
    if from_spare {
        scan.findings.add(Subject::Volume, Problem::FromSpare { commit: root.commit.0 });
    } else if salvage {
        scan.findings.add(Subject::Volume, Problem::Salvaged { commit: root.commit.0 });
    }
    if root.half_repaired {
        scan.findings.add(Subject::Volume, Problem::HalfRepaired);
    }

    let logged = intent::read(&disk, &root);
    if let Some(error) = &logged.damage {
        scan.findings.add(Subject::Volume, Problem::BadLog { cause: finding::cause(error) });
    }

    let snapshots = snapshots::list(&mut scan);
    let mut inodes = files::check(&mut scan);
    snapshots::check(&mut scan, &snapshots);
    let (reached, mut findings) = scan.finish();
    let cache = Cache::new(device.clone(), CACHE_BLOCKS, Policy::Clock, WriteMode::Through);
    drop(disk);
    let disk = disk_of(Arc::new(cache), &root);
    for (addr, _, error) in copies::bad_copies(device, &root) {
        findings.add(Subject::Volume, Problem::bad_copy(addr, &error));
    }
    links::check(&disk, &mut inodes, &mut findings);
    space::check(&disk, &root, &reached, &mut findings);
    let subjects = |findings: &Findings| -> Vec<Subject> {
        findings.listed.iter().map(|it| it.subject).chain(named.iter().copied()).collect()
    };
    let mut paths = paths::find(&disk, &root.table, &inodes, subjects(&findings).into_iter());
    let inode_count = inodes.used + u64::from(inodes.get(ROOT).is_some());
    let live = findings.listed.is_empty().then_some(inodes);
    history::check(&disk, &root, &snapshots, live, |snapshot, found| {
        findings.add_of_snapshot(snapshot.id, found)
    });
    paths.extend(snapshots::paths(&disk, &root, &snapshots, &subjects(&findings)));
    for finding in &mut findings.listed {
        finding.path = paths.get(&finding.subject).cloned();
    }

    let report = Report {
        clean: findings.listed.is_empty(),
        quick,
        label: escape(&header.label),
        uuid: header.uuid.to_string(),
        commit: root.commit.0,
        inodes: inode_count,
        blocks: root.blocks,
        used_blocks: reached.count_within(disk.own_addrs()),
        findings: findings.listed,
        unlisted_findings: findings.unlisted,
        paths,
    };
    Ok((report, log::changed_files(&logged.patches)))
}
