//! Each kind of finding is provoked on an otherwise clean volume.

mod blocks;
mod bounds;
mod image;
mod names;

/// Asserts that an image has a finding about `subject` that matches `problem`.
macro_rules! assert_finds {
    ($image:expr, $subject:expr, $problem:pat) => {{
        let (report, subject) = ($image.check(), crate::check::finding::Subject::from($subject));
        let mut about = report.findings.iter().filter(|finding| finding.subject == subject);
        assert!(!report.is_clean() && about.any(|it| matches!(it.problem, $problem)), "{report}");
    }};
}
use assert_finds;
