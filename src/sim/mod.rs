//! `eeva sim`: the commands that run eviction policies on traces, through `eeva_sim`.
//!
//! They touch no server and no store. Each file that they write appears whole or not at all, and
//! replaces an existing file only with `--replace`. If `paper` is interrupted, the files of its
//! finished experiments stay.

mod advise;
mod generate;
mod paper;
mod pool_size;
mod run;
mod trace_file;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Replay a trace against policies and pool sizes
    Run(Box<run::Args>),
    /// Say what `eeva advise` would, on a server that had served a trace
    Advise(Box<advise::Args>),
    /// Write a synthetic trace
    Generate(generate::Args),
    /// Redo the synthetic experiments of the EEvA paper, as tables and plots
    Paper(paper::Args),
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(args) => run::run(*args),
        Command::Advise(args) => advise::run(*args),
        Command::Generate(args) => generate::run(args),
        Command::Paper(args) => paper::run(args),
    }
}
