//! A bar on standard error, which shows only if that is a terminal.

use indicatif::{ProgressBar, ProgressStyle};

use crate::store::BLOCK_SIZE;
use crate::tools::check::Progress;

/// Shows the progress of `work` in bytes, by a template of `indicatif`.
pub(super) fn with_bar<T>(template: &str, work: impl FnOnce(&dyn Fn(Progress)) -> T) -> T {
    let style = ProgressStyle::with_template(template);
    let bar = ProgressBar::no_length().with_style(style.unwrap_or(ProgressStyle::default_bar()));
    let result = work(&|progress| {
        bar.set_length(progress.total.saturating_mul(BLOCK_SIZE as u64));
        bar.set_position(progress.done.saturating_mul(BLOCK_SIZE as u64));
    });
    bar.finish_and_clear();
    result
}
