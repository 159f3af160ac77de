//! Output files and the `--replace` flag.

use std::{io, path::Path};

use anyhow::{Context, anyhow};
use eeva_files::Output;

#[derive(Clone, Copy, clap::Args)]
pub struct ReplaceFlag {
    /// Replace a file that exists, unless it is in use
    #[arg(long)]
    replace: bool,
}

impl ReplaceFlag {
    pub fn output(self, path: &Path) -> Output {
        Output::new(path).replace(self.replace)
    }

    /// Fails early if [`write_result`](Self::write_result) would fail after the work.
    pub fn check_result(self, path: &Path) -> anyhow::Result<()> {
        self.output(path).check().map_err(with_advice).with_context(|| cannot_write(path))
    }

    /// Writes a plot or a table. These hold no pages, so the file need not be private.
    pub fn write_result(self, path: &Path, contents: &str) -> anyhow::Result<()> {
        let written = self.output(path).public().write(contents.as_bytes());
        written.map_err(with_advice).with_context(|| cannot_write(path))
    }
}

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

pub fn is_stdout(path: &Path) -> bool {
    ["-", "/dev/stdout"].iter().any(|name| path == Path::new(name))
}

pub fn with_advice(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::AlreadyExists => anyhow!("{error}; choose another name, or add --replace"),
        _ => error.into(),
    }
}
