//! The thread that writes back and commits when no caller has asked for it.

use std::time::{Duration, Instant};

use super::SharedPages;
use super::limits::{IDLE, PageLimits};
use super::state::{PageState, Trouble};

/// The pause before a failed write is tried again.
const RETRY: Duration = Duration::from_millis(500);
/// An epoch that has touched this many files is committed, which bounds the memory of its marks.
const MAX_MARKS: usize = 200_000;
/// The blocks that are discarded in one turn as the writer.
const DISCARD_BLOCKS: u64 = 2048;

enum Chore {
    Commit,
    WriteBack,
    Discard,
    SleepUntil(Option<Instant>),
}

impl PageState {
    /// Whether the flusher has work that it may not know of.
    pub fn is_pressing(&self, limits: &PageLimits) -> bool {
        self.backlog() > limits.dirty_start || self.marks.len() > MAX_MARKS
    }

    fn next_chore(&self, limits: &PageLimits, writing_back: bool) -> Chore {
        let now = Instant::now();
        let commit_at = match (&self.trouble, &self.changed) {
            _ if self.broken().is_some() => return Chore::SleepUntil(None),
            (Some(Trouble::Stalled(at)), _) if now < *at + RETRY => {
                return Chore::SleepUntil(Some(*at + RETRY));
            }
            (Some(_), _) => Some(now),
            (None, changed) => changed.as_ref().map(|changed| {
                let by_age = changed.start.checked_add(limits.commit_interval);
                by_age.into_iter().fold(changed.end + IDLE, Instant::min)
            }),
        };
        let threshold = if writing_back { limits.dirty_target() } else { limits.dirty_start };
        if commit_at.is_some_and(|at| at <= now) || self.marks.len() > MAX_MARKS {
            Chore::Commit
        } else if self.backlog() > threshold {
            Chore::WriteBack
        } else if self.discard_at.is_some_and(|at| at <= now) {
            Chore::Discard
        } else {
            Chore::SleepUntil(commit_at.into_iter().chain(self.discard_at).min())
        }
    }
}

impl SharedPages {
    pub(super) fn run_flusher(&self) {
        let mut state = self.state.lock();
        let mut writing_back = false;
        while !state.stopping {
            let chore = state.next_chore(&self.limits, writing_back);
            writing_back = matches!(chore, Chore::WriteBack);
            // A failure is noted in the state, from where it reaches callers and the next chore.
            let _ = match chore {
                Chore::Commit => state.unlocked(|| self.commit()),
                Chore::WriteBack => state.unlocked(|| self.write_back(self.limits.dirty_target())),
                Chore::Discard => state.unlocked(|| {
                    self.as_writer(|writer, _| {
                        if writer.discard(DISCARD_BLOCKS) {
                            self.state.lock().discard_at = None;
                        }
                        Ok(())
                    })
                }),
                Chore::SleepUntil(Some(at)) => {
                    self.wake_flusher.wait_until(&mut state, at);
                    continue;
                }
                Chore::SleepUntil(None) => {
                    self.wake_flusher.wait(&mut state);
                    continue;
                }
            };
        }
    }
}
