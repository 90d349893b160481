//! What packing shows on standard error: warnings, and on a terminal a progress bar.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::text::{escape, human_size};

/// An archive from another system may have something to warn of in every member.
const MAX_WARNINGS: u64 = 20;

#[derive(Clone)]
pub(super) struct Progress {
    bar: ProgressBar,
    warnings: Arc<AtomicU64>,
}

impl Progress {
    /// A spinner, until the total is known.
    pub fn new() -> Progress {
        let bar = ProgressBar::no_length().with_style(style("{spinner} {msg}"));
        Progress { bar, warnings: Arc::default() }
    }

    pub fn is_shown(&self) -> bool {
        !self.bar.is_hidden() && !self.bar.is_finished()
    }

    /// Sets the size of the source, in any unit.
    pub fn set_total(&self, total: u64) {
        self.bar.set_length(total);
        self.bar.set_style(style("{wide_bar} {msg}, {eta} left"));
    }

    /// Counts a part of the source as read.
    pub fn advance(&self, amount: u64) {
        self.bar.inc(amount);
    }

    pub fn show_packed(&self, files: u64, bytes: u64) {
        self.bar.set_message(format!("{} files, {}", HumanCount(files), human_size(bytes)));
    }

    pub fn warn(&self, path: &[u8], text: &str) {
        if self.warnings.fetch_add(1, Relaxed) < MAX_WARNINGS {
            self.say(&format!("{}: {text}", escape(path)));
        }
    }

    pub fn finish(&self) {
        self.bar.finish_and_clear();
        if let more @ 1.. = self.warnings.load(Relaxed).saturating_sub(MAX_WARNINGS) {
            self.say(&format!("and {more} more"));
        }
    }

    fn say(&self, text: &str) {
        // There is nowhere to report a failure to report.
        let _ = self.bar.suspend(|| writeln!(std::io::stderr(), "warning: {text}"));
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
