//! Follows the pointers of one file at a time: notes each block as reached, and verifies each copy.
//!
//! Blocks of structure are read at once and handed to the caller. File data waits in a queue that
//! many files share, and is read in disk order, so that small files also make long runs.
//!
//! In a snapshot the scan stops at what a later table has reached, so its counts are not known.
//! A lost pointer there is damage that a repair has dealt with, and no finding.

use std::collections::HashSet;
use std::ops::Range;

use rangemap::RangeSet;

use super::Progress;
use super::block_set::BlockSet;
use super::finding::{Field, Findings, Problem, Subject, cause};
use super::sharing::Sharing;
use crate::format::Commit;
use crate::format::pointer::{FileEntry, MAX_HEIGHT, Pointer, Stored, WHOLE_FILE};
use crate::format::root::Root;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::walk::{Position, walk};
use crate::store::{BLOCK_SIZE, Block};
use crate::{Error, Result};

const QUEUE_BLOCKS: usize = 8192;
const RUN_BLOCKS: usize = 256;
const BLOCKS_PER_PROGRESS: u64 = 1024;

/// A file to follow.
#[derive(Clone, Copy)]
pub(super) struct ScanFile {
    pub subject: Subject,
    pub entry: FileEntry,
    /// The birth of the block that holds `entry`. Nothing under it can be younger.
    pub latest: Commit,
}

/// A block of structure that has passed its checksum.
pub(super) struct Leaf {
    pub index: u64,
    pub stored: Stored,
    pub block: Block,
}

/// The blocks of a file about which nothing is known, because of damage that has been reported.
pub(super) type Gaps = RangeSet<u64>;

struct Queued {
    subject: Subject,
    index: u64,
    stored: Stored,
    /// The bytes of the block that lie within the file's size.
    filled: usize,
    /// The rank of the table in which it was found.
    table: usize,
}

pub(super) struct Scan<'a> {
    pub disk: &'a Disk,
    pub root: &'a Root,
    pub findings: Findings,
    pub sharing: Sharing,
    quick: bool,
    /// The files whose partly filled last block is read even in a quick scan.
    pub tails: HashSet<Subject>,
    progress: &'a mut dyn FnMut(Progress),
    reached: BlockSet,
    /// How many blocks have been followed, with those that repeat.
    done: u64,
    queue: Vec<Queued>,
    reserved: u64,
    /// Some pointers could not be seen, so the volume's counts cannot be worked out.
    pub incomplete: bool,
    /// The first block that could not be read, other than a regular file's data.
    pub lost_structure: Option<(Subject, u64)>,
    /// A block is used twice, so what lies under one of its pointers was passed over.
    pub has_double_use: bool,
}

impl<'a> Scan<'a> {
    pub fn new(
        disk: &'a Disk,
        root: &'a Root,
        quick: bool,
        progress: &'a mut dyn FnMut(Progress),
    ) -> Self {
        Scan {
            disk,
            findings: Findings::default(),
            sharing: Sharing::default(),
            root,
            quick,
            tails: HashSet::new(),
            progress,
            reached: BlockSet::of_fixtures(disk, root),
            done: 0,
            queue: Vec::new(),
            reserved: 0,
            incomplete: false,
            lost_structure: None,
            has_double_use: false,
        }
    }

    /// Checks a file of data. `size` is in bytes, and `None` if its inode is not known.
    pub fn data(&mut self, file: &ScanFile, size: Option<u64>) {
        let gaps = self.pointers(file, |scan, index, stored, _| {
            let Some(stored) = stored else { return true };
            let left = size.unwrap_or(u64::MAX).saturating_sub(index * BLOCK_SIZE as u64);
            if left == 0 {
                scan.findings.add(file.subject, Problem::stray_block(index));
            } else if !scan.quick || left < BLOCK_SIZE as u64 && scan.tails.contains(&file.subject)
            {
                let filled = left.min(BLOCK_SIZE as u64) as usize;
                let (subject, table) = (file.subject, scan.sharing.current);
                scan.queue.push(Queued { subject, index, stored, filled, table });
                if scan.queue.len() == QUEUE_BLOCKS {
                    scan.read_queue();
                }
            }
            true
        });
        if let Some(gap) = gaps.first().filter(|_| size.is_none() || file.entry == FileEntry::LOST)
        {
            self.note_lost_structure(file.subject, gap.start);
        }
    }

    /// Checks a file of structure, and shows `visit` each of its blocks, in order.
    pub fn structure(&mut self, file: &ScanFile, visit: &mut dyn FnMut(&mut Self, Leaf)) -> Gaps {
        let gaps = self.pointers(file, |scan, index, stored, first_use| {
            let Some(stored) = stored else {
                scan.findings.add(file.subject, Problem::stray_block(index));
                return true;
            };
            first_use
                && read_copies(scan.disk, &stored, file.subject, &mut scan.findings)
                    .map_err(|error| {
                        let others = scan.sharing.other_holders(stored.birth, scan.sharing.current);
                        scan.unreadable(file.subject, index..index + 1, &error, &others)
                    })
                    .map(|block| visit(scan, Leaf { index, stored, block }))
                    .is_ok()
        });
        if let Some(gap) = gaps.first() {
            self.note_lost_structure(file.subject, gap.start);
        }
        gaps
    }

    pub fn note_lost_structure(&mut self, subject: Subject, index: u64) {
        self.lost_structure.get_or_insert((subject, index));
    }

    /// Checks every pointer of a file. `leaf` gets each block's index, its pointer unless it is
    /// reserved, and whether this is its first use. It answers whether the block is known.
    fn pointers(
        &mut self,
        file: &ScanFile,
        mut leaf: impl FnMut(&mut Self, u64, Option<Stored>, bool) -> bool,
    ) -> Gaps {
        let ScanFile { subject, entry, .. } = *file;
        let (mut gaps, mut blocks, mut end, mut counted) = (Gaps::new(), 0, 0, true);
        // For each level, the birth of the pointer block that is being read above it.
        let mut latest = [file.latest; MAX_HEIGHT as usize + 1];
        let (disk, in_snapshot) = (self.disk, subject.snapshot_id() != 0);
        let walked = walk(disk, &entry, &WHOLE_FILE, &mut |position, pointer| {
            let level = usize::from(position.level);
            end = end.max(position.first + 1);
            if in_snapshot && matches!(pointer, Ok(Pointer::Lost)) {
                return Ok(false);
            }
            let stored = match pointer.and_then(|pointer| target(disk, pointer)) {
                Ok(stored) => stored,
                Err(error) => {
                    let last = position.blocks().end.min(entry.length.max(position.first + 1));
                    self.unreadable(subject, position.first..last, &error, "");
                    gaps.insert(position.blocks());
                    counted = false;
                    return Ok(false);
                }
            };
            if let Some(stored) = stored {
                self.check_birth(file, position, stored, latest[level]);
                let may_repeat = disk.may_repeat(&stored, position.level);
                if in_snapshot && !may_repeat && self.reached.contains(stored.addr) {
                    self.sharing.stop(subject, position, stored);
                    return Ok(false);
                }
            }
            let first_use = stored.is_none_or(|it| self.reach(subject, position, &it));
            let known = if let (1.., Some(stored)) = (level, stored) {
                latest[level - 1] = stored.birth;
                if first_use && stored.copy.is_some() {
                    // If neither copy is good, the walk says so next.
                    let _ = read_copies(disk, &stored, subject, &mut self.findings);
                }
                counted &= first_use;
                first_use
            } else {
                blocks += 1;
                self.reserved += u64::from(stored.is_none() && !in_snapshot);
                leaf(self, position.first, stored, first_use)
            };
            if !known {
                gaps.insert(position.blocks());
            }
            Ok(known)
        });
        debug_assert!(walked.is_ok(), "only the visitor can end a walk");
        if !in_snapshot {
            self.findings.compare(subject, Field::EntryLength, entry.length, entry.length.max(end));
        }
        if counted && !in_snapshot {
            self.findings.compare(subject, Field::EntryBlocks, entry.blocks, blocks);
        }
        self.incomplete |= !counted;
        gaps
    }

    fn check_birth(&mut self, file: &ScanFile, position: Position, stored: Stored, latest: Commit) {
        if file.subject != Subject::SnapshotList && !self.disk.may_repeat(&stored, position.level) {
            let is_top = file.subject.is_table() && position.level == file.entry.height;
            self.sharing.note(file.subject, position, stored, (!is_top).then_some(latest));
        }
        let (level, index, block) = (position.level, position.first, stored.addr.block());
        let (birth, latest) = (stored.birth.0, latest.0);
        if !(1..=latest).contains(&birth) {
            let problem = Problem::WrongBirth { level, index, block, birth, latest };
            self.findings.add(file.subject, problem);
        }
    }

    /// Checks a pointer's copies, and returns whether nothing else has led to its block.
    fn reach(&mut self, subject: Subject, position: Position, stored: &Stored) -> bool {
        let (level, index, block) = (position.level, position.first, stored.addr.block());
        if stored.copy.is_some() != subject.is_doubled() {
            let wanted = 1 + u8::from(subject.is_doubled());
            self.findings.add(subject, Problem::WrongCopies { level, index, block, wanted });
        }
        let mut first_use = true;
        for addr in stored.addrs() {
            if !self.disk.may_repeat(stored, level) && !self.reached.insert(addr) {
                self.findings
                    .add(subject, Problem::UsedTwice { level, index, block: addr.block() });
                self.has_double_use = true;
                first_use &= addr != stored.addr;
            }
            self.done += 1;
            if self.done.is_multiple_of(BLOCKS_PER_PROGRESS) {
                self.show_progress();
            }
        }
        first_use
    }

    fn show_progress(&mut self) {
        let log = self.root.log.end - self.root.log.start;
        let total = self.root.plain_blocks() + log;
        (self.progress)(Progress { done: (self.done + log).min(total), total });
    }

    fn unreadable(&mut self, subject: Subject, blocks: Range<u64>, error: &Error, more: &str) {
        self.findings.add(subject, Problem::Unreadable { blocks, cause: cause(error) + more });
    }

    fn read_queue(&mut self) {
        let mut queue = std::mem::take(&mut self.queue);
        queue.sort_by_key(|queued| queued.stored.addr);
        let runs = queue.chunk_by(|a, b| a.stored.addr.0 + 1 == b.stored.addr.0);
        for run in runs.flat_map(|run| run.chunks(RUN_BLOCKS)) {
            let start = run[0].stored.addr.0;
            let mut together = self.disk.read_run(start..start + run.len() as u64);
            for &Queued { subject, index, stored, filled, table } in run {
                let block = match together.next_verified(self.disk, &stored) {
                    Some(block) if stored.copy.is_none() => Ok(block),
                    _ => read_copies(self.disk, &stored, subject, &mut self.findings),
                };
                match block {
                    Ok(block) if block[filled..] == Block::zeros()[filled..] => {}
                    Ok(_) => self.findings.add(subject, Problem::DirtyTail { index }),
                    Err(error) => {
                        let others = self.sharing.other_holders(stored.birth, table);
                        self.unreadable(subject, index..index + 1, &error, &others)
                    }
                }
            }
        }
    }

    /// Reads the data that still waits. Returns the blocks that were reached, and the findings.
    pub fn finish(mut self) -> (BlockSet, Findings) {
        self.read_queue();
        self.show_progress();
        if !self.incomplete {
            let stored = self.root.reserved;
            self.findings.compare(Subject::Volume, Field::Reserved, stored, self.reserved);
        }
        (self.reached, self.findings)
    }
}

/// Where a pointer that is not a hole leads. A reserved one gives `None`.
fn target(disk: &Disk, pointer: Pointer) -> Result<Option<Stored>> {
    match pointer {
        Pointer::Stored(stored) => disk.check_bounds(&stored).map(|()| Some(stored)),
        other => disk.read(&other).map(|_| None),
    }
}

/// Reads every copy of a block. A bad copy beside a good one is reported here.
pub(super) fn read_copies(
    disk: &Disk,
    stored: &Stored,
    subject: Subject,
    findings: &mut Findings,
) -> Result<Block> {
    let first = disk.read_copy(stored.addr, stored);
    let Some(copy) = stored.copy else { return first };
    let (block, bad, error) = match (first, disk.read_copy(copy, stored)) {
        (Ok(block), Err(error)) => (block, copy, error),
        (Err(error), Ok(block)) => (block, stored.addr, error),
        (first, _) => return first,
    };
    findings.add(subject, Problem::bad_copy(bad, &error));
    Ok(block)
}
