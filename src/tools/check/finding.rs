//! What can be wrong with a volume, in terms that say where and what would be right.

use std::fmt;
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::Error;
use crate::format::Addr;
use crate::format::inode::{INODE_TABLE, ORPHANS, ROOT};
use crate::format::pointer::is_vital;
use crate::store::{BLOCK_SIZE, Ino};

/// Findings beyond this many are only counted.
pub(super) const MAX_LISTED: usize = 10_000;
/// One badly damaged file must not crowd the others out of the list.
pub(super) const MAX_LISTED_PER_SUBJECT: usize = 20;

/// What a finding is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "subject", content = "inode", rename_all = "snake_case")]
pub(crate) enum Subject {
    /// The header, the root record or the log.
    Volume,
    FreeSpace,
    FileTable,
    SnapshotList,
    /// The file table of the snapshot that has this root directory.
    Snapshot(u64),
    /// A file of `tree`, and the inode of the same number. That of a snapshot has its id on top.
    File(u64),
}

impl Subject {
    /// The file table of a snapshot or, for id 0, the live one.
    pub fn table(id: u64) -> Subject {
        if id == 0 { Subject::FileTable } else { Subject::Snapshot(ROOT.in_snapshot(id).0) }
    }

    pub fn is_table(self) -> bool {
        matches!(self, Subject::FileTable | Subject::Snapshot(_))
    }

    /// Zero unless it lies in a snapshot.
    pub fn snapshot_id(self) -> u64 {
        match self {
            Subject::Snapshot(ino) | Subject::File(ino) => Ino(ino).snapshot_id(),
            _ => 0,
        }
    }

    /// The same file or file table in a snapshot or, for id 0, among the live files.
    pub fn in_snapshot(self, id: u64) -> Subject {
        match self {
            Subject::File(ino) => Ino(ino).in_snapshot(id).into(),
            _ if self.is_table() => Subject::table(id),
            _ => self,
        }
    }

    /// Whether each of its blocks is stored twice.
    pub fn is_doubled(self) -> bool {
        !matches!(self, Subject::File(ino) if !is_vital(Ino(ino).in_snapshot(0)))
    }
}

impl From<Ino> for Subject {
    fn from(ino: Ino) -> Subject {
        Subject::File(ino.0)
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Subject::Volume => f.write_str("the volume"),
            Subject::FreeSpace => f.write_str("the free-space bitmap"),
            Subject::FileTable | Subject::Snapshot(_) => f.write_str("the file table"),
            Subject::SnapshotList => f.write_str("the list of snapshots"),
            Subject::File(ino) => match Ino(ino).in_snapshot(0) {
                INODE_TABLE => f.write_str("the attribute table"),
                ORPHANS => f.write_str("the orphan directory"),
                ino => write!(f, "inode {ino}"),
            },
        }
    }
}

/// A number that is stored, and that can also be worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Field {
    #[error("the count of reserved blocks")]
    Reserved,
    #[error("the count of blocks in the file table")]
    EntryBlocks,
    #[error("the length in the file table")]
    EntryLength,
    #[error("the count of inodes")]
    InodesUsed,
    #[error("the end of the inodes")]
    InodesEnd,
    #[error("the count of blocks in the inode")]
    InodeBlocks,
    #[error("the link count")]
    Links,
    #[error("the parent")]
    Parent,
    #[error("the count of entries")]
    Entries,
    #[error("the depth")]
    Depth,
}

/// `block` is an address on the disk. `index` and `blocks` count blocks within the subject.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(tag = "problem", rename_all = "snake_case")]
pub(crate) enum Problem {
    #[error("a root record is destroyed, so commit {commit} may not be the last")]
    Salvaged { commit: u64 },
    #[error(
        "its start is destroyed, but a spare exists; fsck-stratafs --repair recovers commit \
         {commit}, and what was synced after that may be lost"
    )]
    FromSpare { commit: u64 },
    #[error("the last repair did not finish")]
    HalfRepaired,
    #[error("the intent log cannot be replayed whole: {cause}")]
    BadLog { cause: String },
    #[error("the copy in block {block} is bad: {cause}")]
    BadCopy { block: u64, cause: String },
    #[error("{} cannot be read: {cause}", bytes_of(.blocks))]
    Unreadable { blocks: Range<u64>, cause: String },
    #[error("block {block} is used twice")]
    UsedTwice { level: u8, index: u64, block: u64 },
    #[error("block {block} was born in commit {birth}, which is not between 1 and {latest}")]
    WrongBirth { level: u8, index: u64, block: u64, birth: u64, latest: u64 },
    #[error("block {block} must have {wanted} copies")]
    WrongCopies { level: u8, index: u64, block: u64, wanted: u8 },
    #[error("{field} is {stored}, and should be {actual}")]
    Wrong { field: Field, stored: u64, actual: u64 },

    #[error("block {index} of level {level} cannot be used: {cause}")]
    BadSpaceBlock { level: u8, index: u64, cause: String },
    #[error("block {index} of level {level} counts {actual} used blocks, and its parent {stored}")]
    WrongSummary { level: u8, index: u64, stored: u64, actual: u64 },
    #[error("{count} blocks from {first} on are marked as used, but nothing reaches them")]
    Leaked { first: u64, count: u64 },
    #[error("{count} blocks from {first} on are in use, but marked as free")]
    MarkedFree { first: u64, count: u64 },

    #[error("slot {slot} makes no sense: {cause}")]
    BadSnapshot { slot: u64, cause: String },
    #[error("the blocks that it shares with later files are not those that their births say")]
    WrongSharing,

    #[error("its entry in the file table makes no sense: {cause}")]
    BadFileEntry { cause: String },
    #[error("its record makes no sense: {cause}")]
    BadRecord { cause: String },
    #[error("it is free, but the file table has an entry for it")]
    StrayFile,
    #[error("it has {} that it cannot have", bytes_of(.blocks))]
    StrayBlocks { blocks: Range<u64> },
    #[error("the bytes past its end are not zeros")]
    DirtyTail { index: u64 },
    #[error("its target is missing, or holds a zero byte")]
    BadSymlink,

    #[error("its bucket {index} makes no sense: {cause}")]
    BadBucket { index: u64, cause: String },
    #[error("its buckets overlap or leave a gap at position {position}")]
    BadTiling { position: u64 },
    #[error("its entry '{name}' for inode {target} {fault}")]
    BadEntry { position: u64, name: String, target: u64, fault: EntryFault },
    #[error("no directory has a name for it")]
    Nameless,
    #[error("it is a directory with {names} names")]
    ManyNames { names: u32 },
    #[error("it is a directory that lies within itself")]
    Cycle,
    #[error("it is listed as an orphan, but has links, names or entries")]
    FalseOrphan,
    #[error("its extended attributes are in inode {holder}, which does not hold them")]
    MissingXattrs { holder: u64 },
    #[error("its extended attributes make no sense: {cause}")]
    BadXattrs { cause: String },
    #[error("it holds extended attributes that inode {owner} does not claim")]
    StrayXattrs { owner: u64 },
}

/// What is wrong with a directory entry that can be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub(crate) enum EntryFault {
    #[error("does not lie at its name's hash")]
    Misplaced,
    #[error("repeats a name")]
    Duplicate,
    #[error("leads to a free inode")]
    Dangling,
    #[error("is not of its inode's kind")]
    WrongKind,
    #[error("is not named after the orphan")]
    WrongOrphanName,
}

impl Problem {
    pub(super) fn bad_copy(addr: Addr, error: &Error) -> Problem {
        Problem::BadCopy { block: addr.block(), cause: cause(error) }
    }

    pub(super) fn stray_block(index: u64) -> Problem {
        Problem::StrayBlocks { blocks: index..index + 1 }
    }

    /// Whether it is about a pointer or a checksum, whatever the block holds.
    fn is_about_pointers(&self) -> bool {
        use Problem::{BadCopy, Unreadable, UsedTwice, WrongBirth, WrongCopies};
        matches!(
            self,
            BadCopy { .. }
                | Unreadable { .. }
                | UsedTwice { .. }
                | WrongBirth { .. }
                | WrongCopies { .. }
        )
    }

    /// Extends this problem by one that goes on where it ends.
    fn absorb(&mut self, next: &Problem) -> bool {
        use Problem::{StrayBlocks, Unreadable};
        match (self, next) {
            (Unreadable { blocks, .. }, Unreadable { blocks: more, .. })
            | (StrayBlocks { blocks }, StrayBlocks { blocks: more })
                if blocks.end == more.start =>
            {
                blocks.end = more.end;
                true
            }
            _ => false,
        }
    }
}

fn bytes_of(blocks: &Range<u64>) -> String {
    let size = BLOCK_SIZE as u64;
    format!("bytes {} to {}", blocks.start * size, blocks.end * size - 1)
}

/// An error's words, without saying again that it is damage.
pub(crate) fn cause(error: &Error) -> String {
    match error {
        Error::Damaged(what) => what.clone(),
        other => other.to_string(),
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Finding {
    #[serde(flatten)]
    pub subject: Subject,
    /// One of the subject's paths, with control characters escaped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(flatten)]
    pub problem: Problem,
}

impl From<&crate::layers::span::BadCopy> for Finding {
    fn from(copy: &crate::layers::span::BadCopy) -> Finding {
        let cause = format!("the member record of {}: {}", copy.member, cause(&copy.error));
        let problem = Problem::BadCopy { block: copy.block, cause };
        Finding { subject: Subject::Volume, path: None, problem }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{path} ({}): {}", self.subject, self.problem),
            None => write!(f, "{}: {}", self.subject, self.problem),
        }
    }
}

/// Prints a line for each finding, and one for those that were only counted.
pub(crate) fn write_all(f: &mut fmt::Formatter<'_>, listed: &[Finding], more: u64) -> fmt::Result {
    listed.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
    if more > 0 { writeln!(f, "and {more} more") } else { Ok(()) }
}

/// A list of findings that stays short.
#[derive(Default)]
pub(super) struct Findings {
    pub listed: Vec<Finding>,
    pub unlisted: u64,
    per_subject: FxHashMap<Subject, usize>,
    ignores_pointers: bool,
}

impl Findings {
    /// A list for files whose pointers have been checked already.
    pub fn above_pointers() -> Findings {
        Findings { ignores_pointers: true, ..Findings::default() }
    }

    /// Adds findings that speak of a snapshot's files as if they were the live ones.
    pub fn add_of_snapshot(&mut self, id: u64, others: Findings) {
        for Finding { subject, problem, .. } in others.listed {
            self.add(subject.in_snapshot(id), problem);
        }
        self.unlisted += others.unlisted;
    }

    pub fn add(&mut self, subject: impl Into<Subject>, problem: Problem) {
        let subject = subject.into();
        if self.ignores_pointers && problem.is_about_pointers() {
            return;
        }
        if let Some(last) = self.listed.last_mut()
            && last.subject == subject
            && last.problem.absorb(&problem)
        {
            return;
        }
        if self.listed.len() < MAX_LISTED {
            let count = self.per_subject.entry(subject).or_default();
            if *count < MAX_LISTED_PER_SUBJECT {
                *count += 1;
                return self.listed.push(Finding { subject, path: None, problem });
            }
        }
        self.unlisted += 1;
    }

    pub fn compare(&mut self, subject: impl Into<Subject>, field: Field, stored: u64, actual: u64) {
        if stored != actual {
            self.add(subject, Problem::Wrong { field, stored, actual });
        }
    }
}
