//! `eeva sim`.

mod advise;
mod generate;
mod paper;
mod pool;
mod progress;
mod reading;
mod run;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Replay a trace against policies and pool sizes
    Run(Box<run::Args>),
    /// Say what `eeva advise` would, on a server that had served a trace
    Advise(Box<advise::Args>),
    /// Write a synthetic trace
    Generate(generate::Args),
    /// Redo the synthetic experiments of the EEvA paper, as tables and plots
    Paper(paper::Args),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Run(args) => run::run(*args),
        Command::Advise(args) => advise::run(*args),
        Command::Generate(args) => generate::run(args),
        Command::Paper(args) => paper::run(args),
    }
}
