//! Showing progress.

use indicatif::{ProgressBar, ProgressFinish};

/// Shows only on a terminal, and vanishes when dropped.
pub fn bar(steps: usize) -> ProgressBar {
    ProgressBar::new(steps as u64).with_finish(ProgressFinish::AndClear)
}
