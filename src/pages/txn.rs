//! One operation's view of the files: what it reads, and the changes that it would make.
//!
//! A transaction runs under the cache's lock and does no I/O. When it needs something that is not
//! in memory it fails, and runs again once that has been fetched. Its changes are only collected,
//! so one that fails or panics leaves nothing behind.

use std::ops::Range;

use rangemap::RangeSet;

use super::plan::{Edit, Mark, SpaceUse, TxnPlan};
use super::radix::Tag;
use super::state::{CachedFile, Extents, PageState};
use crate::layers::tree::interface::{Backing, Survey, overlap};
use crate::store::{BLOCK_SIZE, Block, Ino};
use crate::{Error, Result};

pub(super) const SECTOR_SIZE: usize = 512;

/// Something that a transaction lacks, and `tree` has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Miss {
    pub file: Ino,
    pub run: Range<u64>,
    pub only_extents: bool,
}

pub(super) enum Fetched {
    Blocks(Vec<Block>),
    Extents(Vec<(Range<u64>, Backing)>),
}

pub(crate) struct Txn<'a> {
    state: &'a PageState,
    /// What earlier runs of this transaction asked for. It is kept here, out of eviction's reach.
    fetched: &'a [(Miss, Fetched)],
    pub(super) misses: Vec<Miss>,
    pub(super) plan: TxnPlan,
}

impl<'a> Txn<'a> {
    pub(super) fn new(
        state: &'a PageState,
        fetched: &'a [(Miss, Fetched)],
        space: SpaceUse,
    ) -> Self {
        let plan = TxnPlan { space, edits: Vec::new(), marks: Vec::new(), surveys: Vec::new() };
        Txn { state, fetched, misses: Vec::new(), plan }
    }

    fn find(&self, file: Ino, index: u64) -> Option<Block> {
        for (_, edit) in self.plan.edits.iter().rev().filter(|edit| edit.0 == file) {
            match edit {
                Edit::Write { index: at, block, .. } if *at == index => return Some(block.clone()),
                Edit::ZeroRun { run, .. } if run.contains(&index) => return Some(Block::zeros()),
                _ => {}
            }
        }
        if let Some(file) = self.state.files.get(&file) {
            if let Some(page) = file.pages.get(index) {
                page.referenced.raise();
                return Some(page.block.clone());
            } else if file.is_zeroed(index) {
                return Some(Block::zeros());
            }
        }
        self.fetched.iter().find_map(|(miss, answer)| match answer {
            Fetched::Blocks(blocks) if miss.file == file && miss.run.contains(&index) => {
                blocks.get((index - miss.run.start) as usize).cloned()
            }
            _ => None,
        })
    }

    fn miss_page(&mut self, file: Ino, index: u64) -> Error {
        match self.misses.last_mut() {
            Some(miss) if miss.file == file && miss.run.end == index && !miss.only_extents => {
                miss.run.end += 1
            }
            _ => self.misses.push(Miss { file, run: index..index + 1, only_extents: false }),
        }
        NOT_YET
    }

    /// One page. A hole reads as zeros.
    pub fn page(&mut self, file: Ino, index: u64) -> Result<Block> {
        self.find(file, index).ok_or_else(|| self.miss_page(file, index))
    }

    /// A run of pages. Those that are missing are fetched together.
    pub fn pages(&mut self, file: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        let mut blocks = Vec::with_capacity(run.end.saturating_sub(run.start) as usize);
        blocks.extend(run.filter_map(|index| self.page(file, index).ok()));
        if self.misses.is_empty() { Ok(blocks) } else { Err(NOT_YET) }
    }

    /// What lay in `run` before this transaction. Asking reads the file's pointers over it.
    pub fn extents(&mut self, ino: Ino, run: Range<u64>) -> Result<Extents> {
        let mut extents = Extents::new();
        let file = self.state.files.get(&ino);
        let is_dirty =
            |index| file.is_some_and(|file| file.pages.get_tagged(index, Tag::Dirty).is_some());
        let zeroed = || {
            file.into_iter()
                .flat_map(CachedFile::zeroed)
                .flat_map(|zeroed| zeroed.overlapping(&run))
        };
        let hidden: RangeSet<u64> = zeroed().map(|(extent, _)| extent.clone()).collect();
        for part in hidden.gaps(&run).filter(|part| !part.clone().all(is_dirty)) {
            let miss = Miss { file: ino, run: part, only_extents: true };
            match self.fetched.iter().find(|fetched| fetched.0 == miss) {
                Some((_, Fetched::Extents(stored))) => extents.extend(stored.iter().cloned()),
                _ => self.misses.push(miss),
            }
        }
        if !self.misses.is_empty() {
            return Err(NOT_YET);
        }
        let Some(file) = file else { return Ok(extents) };
        for (extent, &backing) in zeroed() {
            match (overlap(extent, &run), backing) {
                (part, _) if part.is_empty() => {}
                (part, Backing::Hole) => extents.remove(part),
                (part, _) => extents.insert(part, backing),
            }
        }
        for tag in [Tag::Writing, Tag::Dirty] {
            for index in file.pages.tagged(run.start, tag).take_while(|&index| index < run.end) {
                extents.insert(index..index + 1, Backing::Data);
            }
        }
        Ok(extents)
    }

    /// Replaces a whole page.
    pub fn put(&mut self, file: Ino, index: u64, block: Block, replaced: Backing) {
        self.plan.edits.push((file, Edit::Write { index, block, sectors: u8::MAX, replaced }));
    }

    /// Changes `bytes.len()` bytes of a page, from `offset` on.
    pub fn patch(
        &mut self,
        file: Ino,
        index: u64,
        offset: usize,
        bytes: &[u8],
        replaced: Backing,
    ) -> Result<()> {
        let end = offset + bytes.len();
        let touched = (1u32 << end.div_ceil(SECTOR_SIZE)) - (1 << (offset / SECTOR_SIZE));
        if let Some((_, Edit::Write { index: at, block, sectors, .. })) =
            self.plan.edits.iter_mut().rfind(|edit| edit.0 == file)
            && *at == index
        {
            block.make_mut()[offset..end].copy_from_slice(bytes);
            *sectors |= touched as u8;
            return Ok(());
        }
        let mut block = match replaced {
            Backing::Data if bytes.len() < BLOCK_SIZE => self.page(file, index)?,
            _ => self.find(file, index).unwrap_or_else(Block::zeros),
        };
        block.make_mut()[offset..end].copy_from_slice(bytes);
        self.plan
            .edits
            .push((file, Edit::Write { index, block, sectors: touched as u8, replaced }));
        Ok(())
    }

    /// Makes a run a hole. A run to `MAX_FILE_BLOCKS` cuts the file short.
    pub fn punch(&mut self, file: Ino, run: Range<u64>) {
        self.zero_run(file, run, Backing::Hole, 0);
    }

    /// Makes a run preallocated zeros. `holes` of its blocks take no space now.
    pub fn preallocate(&mut self, file: Ino, run: Range<u64>, holes: u64) {
        self.zero_run(file, run, Backing::Preallocated, holes);
    }

    fn zero_run(&mut self, file: Ino, run: Range<u64>, backing: Backing, growth: u64) {
        if !run.is_empty() {
            self.plan.edits.push((file, Edit::ZeroRun { run, backing, growth }));
            self.mark(file, Mark::Structure);
        }
    }

    /// Tells write-back what lies under the holes that this transaction makes in a file.
    pub fn add_survey(&mut self, file: Ino, survey: &Survey) {
        self.plan.surveys.push((file, survey.clone()));
    }

    pub fn mark(&mut self, file: Ino, mark: Mark) {
        self.plan.marks.push((file, mark));
    }

    /// Corrects the use of space that the transaction began with.
    pub fn set_space_use(&mut self, space: SpaceUse) {
        self.plan.space = space;
    }
}

/// Ends a run that lacks something. No caller of `transact` sees it.
const NOT_YET: Error = Error::Refused(libc::EAGAIN);
