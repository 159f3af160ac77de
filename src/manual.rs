//! `eeva completions` and `eeva man`, both made from the definition of the flags.

use std::path::PathBuf;

use anyhow::Context;

use crate::output;

#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell to complete for
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    /// The directory that gets a page for each command
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub fn completions(args: CompletionsArgs, mut definition: clap::Command) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut definition, "eeva", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}

pub fn man(ManArgs { out }: ManArgs, definition: clap::Command) -> anyhow::Result<()> {
    let written =
        std::fs::create_dir_all(&out).and_then(|()| clap_mangen::generate_to(definition, &out));
    written.with_context(|| format!("cannot write to {}", out.display()))
}
