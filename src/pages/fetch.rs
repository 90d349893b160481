//! Brings a transaction what it lacks, with the lock let go meanwhile.
//!
//! A page is fetched by one thread at a time. Another that wants it waits, and then looks again.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rangemap::RangeSet;

use super::SharedPages;
use super::lock::StateGuard;
use super::plan::{SpaceUse, TxnPlan};
use super::state::{FetchWatch, PageState};
use super::txn::{Fetched, Miss, Txn};
use crate::error::unless_damaged;
use crate::layers::tree::interface::overlap;
use crate::store::Ino;
use crate::{Error, Result};

impl PageState {
    /// The parts of a run that are not in memory, and that nobody is fetching.
    pub(super) fn unfetched(&self, file: Ino, run: Range<u64>) -> RangeSet<u64> {
        let mut txn = Txn::new(self, &[], SpaceUse::Optional);
        let _ = txn.pages(file, run);
        let mut runs: RangeSet<u64> = txn.misses.into_iter().map(|miss| miss.run).collect();
        let fetching = self.fetching.iter().filter(|other| other.0 == file);
        fetching.for_each(|(_, run)| runs.remove(run.clone()));
        runs
    }

    fn is_fetching(&self, miss: &Miss) -> bool {
        let mut runs = self.fetching.iter().filter(|other| other.0 == miss.file);
        !miss.only_extents && runs.any(|other| !overlap(&other.1, &miss.run).is_empty())
    }
}

impl SharedPages {
    /// Runs `work` until it lacks nothing, and returns with the lock that its last run held.
    pub(super) fn resolve<T>(
        &self,
        space: SpaceUse,
        work: &mut impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Result<(StateGuard<'_>, T, TxnPlan)> {
        let mut state = self.state.lock();
        let ticket = state.new_ticket();
        let mut fetched = Vec::new();
        let outcome = 'run: loop {
            let mut txn = Txn::new(&state, &fetched, space);
            let result = work(&mut txn);
            let Txn { misses, plan, .. } = txn;
            if misses.is_empty() {
                break result.map(|value| (value, plan));
            }
            for miss in misses {
                if state.is_fetching(&miss) {
                    self.fetch_ended.wait(&mut state);
                    break;
                }
                match self.fetch(&mut state, ticket, &miss) {
                    _ if state.is_stale(ticket) => break,
                    Ok(answer) => fetched.push((miss, answer)),
                    Err(error) => break 'run Err(error),
                }
            }
            if state.is_stale(ticket) {
                state.unwatch(ticket);
                fetched.clear();
            }
        };
        state.unwatch(ticket);
        outcome.map(|(value, plan)| (state, value, plan))
    }

    /// Runs `work` once, beside other readers. Returns its result if it lacked and changed nothing.
    pub(super) fn try_shared<T>(
        &self,
        work: &mut impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Option<Result<T>> {
        let state = self.state.read();
        let mut txn = Txn::new(&state, &[], SpaceUse::Optional);
        let result = work(&mut txn);
        let is_dropped = !self.tree.is_writable() && txn.plan.space == SpaceUse::Optional;
        (txn.misses.is_empty() && (txn.plan.edits.is_empty() || is_dropped)).then_some(result)
    }

    /// Brings in the pages of a run that nobody has or is fetching. Returns how many came.
    pub(super) fn fetch_missing(&self, file: Ino, run: Range<u64>) -> Result<u64> {
        let mut state = self.state.lock();
        let (runs, ticket) = (state.unfetched(file, run), state.new_ticket());
        let count = runs.into_iter().try_fold(0, |count, run| {
            let miss = Miss { file, run, only_extents: false };
            // Damage is left for the reader to meet, if it comes that far.
            let has_come = !state.is_fetching(&miss)
                && unless_damaged(self.fetch(&mut state, ticket, &miss))?.is_some();
            Ok(if has_come { count + miss.run.end - miss.run.start } else { count })
        });
        state.unwatch(ticket);
        count
    }

    /// Asks `tree`, and caches the pages that come back. Nobody else may be fetching them.
    fn fetch(&self, state: &mut StateGuard<'_>, ticket: u64, miss: &Miss) -> Result<Fetched> {
        let Miss { file, run, only_extents } = miss.clone();
        state.watches.push(FetchWatch { ticket, file, run: run.clone(), stale: false });
        if only_extents {
            return state.unlocked(|| self.tree.extents(file, run).map(Fetched::Extents));
        }
        state.fetching.push((file, run.clone()));
        // After a panic, those who wait for these pages would do so for ever.
        let read = AssertUnwindSafe(|| self.tree.read(file, run.clone()));
        let blocks = state.unlocked(|| catch_unwind(read));
        state.fetching.retain(|other| *other != (file, run.clone()));
        self.fetch_ended.notify_all();

        let blocks = blocks.unwrap_or_else(|_| Err(Error::Bug("a read panicked".into())))?;
        if !state.is_stale(ticket) {
            state.add_clean(file, run.start, &blocks);
            state.evict(self.limits.capacity);
        }
        Ok(Fetched::Blocks(blocks))
    }
}
