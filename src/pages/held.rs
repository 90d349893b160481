//! Holds commits back, so that any number of transactions become durable together or not at all.
//!
//! It is for one caller, who has a cache with no threads and syncs no file. Write-back goes on, so
//! memory stays bounded. What the last commit uses cannot be reused meanwhile.

use std::sync::atomic::Ordering::Relaxed;

use super::state::Trouble;
use super::{Pages, SharedPages};
use crate::Result;

impl Pages {
    /// Commits what came before, and then nothing until [`Pages::commit_held`].
    pub fn hold_commits(&self) -> Result<()> {
        self.shared.reclaim()?;
        self.shared.set_holding(true);
        Ok(())
    }

    pub fn commit_held(&self) -> Result<()> {
        // A write that fails here leaves the changes to be abandoned.
        self.shared.write_back_all()?;
        self.shared.set_holding(false);
        self.commit()
    }

    /// Gives the host back the space of the held changes. The cache can then only be dropped.
    pub fn abandon_held(&self) -> Result<()> {
        self.shared.state.lock().torn = true;
        self.shared.tree.writer().discard_uncommitted()
    }
}

impl SharedPages {
    pub(super) fn holds_commits(&self) -> bool {
        self.holds_commits.load(Relaxed)
    }

    fn set_holding(&self, held: bool) {
        self.tree.writer().hold_commits(held);
        self.holds_commits.store(held, Relaxed);
    }

    /// Ends all reservations, as a commit would.
    pub(super) fn write_back_all(&self) -> Result<()> {
        self.write_back(0)?;
        self.state.lock().trouble.take_if(|trouble| matches!(trouble, Trouble::Stalled(_)));
        Ok(())
    }
}
