//! Showing progress, and writing results to files.

use std::{fs, path::Path};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish};

/// Shows only on a terminal, and vanishes when dropped.
pub fn progress(steps: usize) -> ProgressBar {
    ProgressBar::new(steps as u64).with_finish(ProgressFinish::AndClear)
}

pub fn write_file(path: &Path, content: &str) -> anyhow::Result<()> {
    fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}
