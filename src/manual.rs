//! `eeva completions` and `eeva man`, both made from the definition of the flags.

use std::{fs, path::Path};

use anyhow::Context;
use clap_complete::Shell;

use crate::common::output;

pub fn completions(shell: Shell, mut definition: clap::Command) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition, "eeva", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}

pub fn man(out: &Path, definition: clap::Command) -> anyhow::Result<()> {
    let written = fs::create_dir_all(out).and_then(|()| clap_mangen::generate_to(definition, out));
    written.with_context(|| format!("cannot write to {}", out.display()))
}
