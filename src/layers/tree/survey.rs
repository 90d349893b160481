//! Finds what a deletion will free before the writer is asked to make it, and with no lock.
//!
//! A pointer's checksum stands for all that lies under it, so what a survey has noted about a
//! subtree holds for as long as the same pointer leads to it. The writer reads the rest itself.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Tree;
use super::disk::Disk;
use super::walk::{self, Position};
use crate::format::layout::GROUP_BLOCKS;
use crate::format::pointer::{FANOUT, FileEntry, MAX_FILE_BLOCKS, Pointer, Stored, WHOLE_FILE};
use crate::format::{Addr, Commit};
use crate::store::Ino;

/// The tallest subtree that is noted as one. Less would take more memory, and more would leave the
/// writer more to read if the file changes meanwhile.
const NOTED_LEVEL: u8 = 2;
/// The most pointer blocks of the lowest level in a slice: those of 64 MiB.
const SLICE_NODES: u64 = FANOUT;
/// The most runs in a slice. Each needs a reservation of its own.
const SLICE_RUNS: usize = 16;
/// The writer may read the bitmaps of this many groups as it needs them.
const FEW_GROUPS: usize = 4;

/// The blocks that a change to a live file does not free, because a snapshot has them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Kept {
    /// They are those born in this commit or before it.
    pub through: Commit,
    /// It is known that no reserved pointer lies under any of them.
    has_none_reserved: bool,
}

impl Kept {
    /// What is born up to `commit`, whatever lies under it.
    pub fn through(commit: Commit) -> Kept {
        Kept { through: commit, has_none_reserved: false }
    }

    /// Whether dropping the subtree under `top` changes nothing but its file's count of blocks.
    pub(super) fn covers(self, top: &Stored) -> bool {
        top.birth <= self.through && self.has_none_reserved
    }

    pub(super) fn is_freed(self, disk: &Disk, block: &Stored) -> bool {
        block.birth > self.through && disk.check_bounds(block).is_ok()
    }
}

/// What dropping one subtree does.
#[derive(Debug)]
pub(super) struct SurveyedSubtree {
    top: Stored,
    position: Position,
    kept: Kept,
    /// The addresses that it lets go, those in a base too, and how many of them become free.
    pub freed: Vec<Range<u64>>,
    returned: u64,
    pub reserved: u64,
    /// Its stored and reserved data blocks, unless a part was passed over.
    pub blocks: Option<u64>,
}

impl SurveyedSubtree {
    /// Notes one of its pointers. Returns whether to go below it.
    fn add(&mut self, disk: &Disk, pointer: Pointer, level: u8) -> bool {
        match pointer {
            Pointer::Hole | Pointer::Lost => return false,
            Pointer::Reserved => self.reserved += 1,
            Pointer::Stored(block) if self.kept.is_freed(disk, &block) => {
                self.returned += block.addrs().filter(|&addr| disk.is_own(addr)).count() as u64;
                block.addrs().for_each(|addr| match self.freed.last_mut() {
                    Some(run) if run.end == addr.0 => run.end += 1,
                    _ => self.freed.push(addr.0..addr.0 + 1),
                })
            }
            Pointer::Stored(_) => {}
        }
        self.blocks = self.blocks.map(|blocks| blocks + u64::from(level == 0));
        true
    }
}

/// Subtrees of one file that are about to be dropped, by the address of their tops.
#[derive(Clone, Debug, Default)]
pub(crate) struct Survey(FxHashMap<u64, Arc<SurveyedSubtree>>);

impl Survey {
    /// Reads the subtrees that lie wholly within `run`. One that has damage is left to the writer.
    fn take(disk: &Disk, file: &FileEntry, run: &Range<u64>, kept: Kept) -> Survey {
        let mut subtrees: Vec<(SurveyedSubtree, bool)> = Vec::new();
        // Only the visitor could end the walk.
        let _ = walk::walk(disk, file, run, &mut |position, pointer| {
            let Range { start, end } = position.blocks();
            let is_within = |(subtree, _): &(SurveyedSubtree, bool)| {
                position.level <= subtree.position.level && start < subtree.position.blocks().end
            };
            // A file that goes whole needs no count of its blocks.
            let is_passed_over = *run == WHOLE_FILE
                && matches!(pointer, Ok(Pointer::Stored(top)) if kept.covers(&top));
            if !subtrees.last().is_some_and(is_within) {
                let (Ok(Pointer::Stored(top)), false) = (&pointer, is_passed_over) else {
                    return Ok(false);
                };
                let is_covered = run.start <= start && end <= run.end;
                if !is_covered || !(1..=NOTED_LEVEL).contains(&position.level) {
                    return Ok(true);
                }
                let (top, freed, blocks) = (*top, Vec::new(), Some(0));
                subtrees.push((
                    SurveyedSubtree {
                        top,
                        position,
                        kept,
                        freed,
                        returned: 0,
                        reserved: 0,
                        blocks,
                    },
                    true,
                ));
            }
            let Some((subtree, is_sound)) = subtrees.last_mut() else { return Ok(false) };
            *is_sound &= pointer.is_ok();
            subtree.blocks.take_if(|_| is_passed_over);
            Ok(!is_passed_over && pointer.is_ok_and(|it| subtree.add(disk, it, position.level)))
        });
        let sound = subtrees.into_iter().filter(|(_, is_sound)| *is_sound);
        Survey(sound.map(|(subtree, _)| (subtree.top.addr.0, Arc::new(subtree))).collect())
    }

    pub fn merge(&mut self, other: Survey) {
        self.0.extend(other.0);
    }

    /// The blocks that dropping all of it gives back.
    pub fn blocks_returned(&self) -> u64 {
        self.0.values().map(|subtree| subtree.reserved + subtree.returned).sum()
    }

    fn freed(&self) -> impl Iterator<Item = &Range<u64>> {
        self.0.values().flat_map(|subtree| &subtree.freed)
    }

    pub(super) fn find(&self, top: &Stored, level: u8, kept: Kept) -> Option<&SurveyedSubtree> {
        let subtree = &**self.0.get(&top.addr.0)?;
        (subtree.top == *top && subtree.position.level == level && subtree.kept == kept)
            .then_some(subtree)
    }
}

/// The runs of the slice that begins at block `from`, or none if what is left fits in one slice.
/// They go round the subtrees that are kept, because a hole in a part of a file must count its blocks.
fn slice_runs(disk: &Disk, file: &FileEntry, from: u64, kept: Kept) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    let (mut start, mut nodes, mut is_full) = (from, 0, false);
    // Only the visitor could end the walk.
    let _ = walk::walk(disk, file, &(from..MAX_FILE_BLOCKS), &mut |position, pointer| {
        let (Ok(Pointer::Stored(top)), 1.., false) = (pointer, position.level, is_full) else {
            return Ok(false);
        };
        if kept.covers(&top) {
            start = position.blocks().end;
        } else if position.level > 1 {
            return Ok(true);
        } else if nodes == SLICE_NODES || runs.len() == SLICE_RUNS {
            is_full = true;
        } else {
            nodes += 1;
            runs.pop_if(|run| run.start == start);
            runs.push(start..position.blocks().end);
        }
        Ok(false)
    });
    if is_full { runs } else { Vec::new() }
}

impl Tree {
    /// What a change to a live file must not free now.
    pub(super) fn kept(&self) -> Kept {
        self.snapshots().last().map_or(Kept::default(), |newest| Kept {
            through: newest.commit,
            has_none_reserved: newest.reserved == 0,
        })
    }

    /// Prepares to make some runs of a file holes.
    pub fn survey(&self, file: Ino, runs: &[Range<u64>]) -> Survey {
        let (mut survey, kept) = (Survey::default(), self.kept());
        // An error shows again when the writer comes to the file.
        let _ = self.with_file(file, |file| {
            runs.iter().for_each(|run| survey.merge(Survey::take(&self.disk, file, run, kept)));
            Ok(())
        });
        self.load_bitmaps(survey.freed());
        survey
    }

    /// The runs to free next, of a file that has been freed up to block `from`. There are none once
    /// the rest can go in one step.
    pub fn next_slice(&self, file: Ino, from: u64) -> Vec<Range<u64>> {
        let runs = self.with_file(file, |file| Ok(slice_runs(&self.disk, file, from, self.kept())));
        runs.unwrap_or_default()
    }

    /// Reads the bitmaps over runs that will be freed, each in a turn of its own as the writer.
    pub(super) fn load_bitmaps<'a>(&self, runs: impl Iterator<Item = &'a Range<u64>>) {
        let own = runs.map(|run| Addr(run.start)).filter(|&first| self.disk.is_own(first));
        let groups: BTreeSet<u64> = own.map(|first| first.block() / GROUP_BLOCKS).collect();
        for group in groups.into_iter().skip(FEW_GROUPS) {
            // An error shows again when the blocks are freed.
            let _ = self.writer().draft.space.load_group(&self.disk, group);
        }
    }
}
