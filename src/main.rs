//! The `eeva` command. Each folder holds a family of subcommands, and `common` what they share.
//!
//! This package parses flags and prints results; the crates do the work and keep the data safe. A
//! failure is reported on stderr. The exit code is then 1, or 2 for a mistake in the flags, or 3
//! for a server that was fenced.

mod admin;
mod backup;
mod bench;
mod common;
mod manual;
mod mount;
mod serve;
mod sim;
mod tables;
mod tpcc;

use std::{any::TypeId, path::PathBuf, process::ExitCode};

use admin::{advise, check, compact, promote, stats};
use backup::restore;
use clap::{
    CommandFactory, FromArgMatches, Parser,
    builder::{OsStringValueParser, TypedValueParser},
};
use common::{connection::ClientFlags, interrupt::Interrupt, logging, output};
use serve::config;
use tables::{export, import, snapshot};

/// The exit code of a fenced writer. Restarting it would fence the writer that replaced it.
const EXIT_FENCED: u8 = 3;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A page server: durable, transactional pages over gRPC
#[derive(Parser)]
#[command(name = "eeva", version)]
enum Command {
    /// Run the server
    Serve(Box<serve::Args>),
    /// Copy a file into a table
    Import(import::Args),
    /// Copy a table, as of one commit, into a file
    Export(export::Args),
    /// List the tables. `own` is what no fork or named snapshot shares, which a drop would free
    Tables(tables::list::Args),
    /// Remove a table
    Drop(tables::drop::Args),
    /// Give a table another name
    Rename(tables::rename::Args),
    /// Copy or reset tables in an instant, from now or the past; copies share pages until they differ
    Fork(tables::fork::Args),
    /// List the pages in which a table differs from another, or from its own past
    Diff(tables::diff::Args),
    /// Show how far back one can go, and when tables were created, forked, replaced, renamed or dropped
    History(tables::history::Args),
    /// Create, list and drop named snapshots
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Mount a volume, a file system kept in a table, until it is unmounted or the command is stopped
    Mount(mount::Args),
    /// List, drop and fork volumes
    #[command(subcommand)]
    Volume(tables::volume::Command),
    /// Give a running server's free space back to the file system, or compact and prune its remote
    Compact(ClientFlags),
    /// Make a replica the writer; of several servers, the first healthy replica
    Promote(ClientFlags),
    /// Show a server's counters
    Stats(ClientFlags),
    /// Predict what more memory, or another policy, would do for a server's workload
    Advise(advise::Args),
    /// Verify a store that is not in use, or a remote; exits 1 on damage
    Check(check::Args),
    /// Copy a running server's store to a folder or S3, sending only what changed
    Backup(backup::create::Args),
    /// List, verify and prune the backups in a repository
    #[command(subcommand)]
    Backups(backup::manage::Command),
    /// Make a new store from a backup, or from any commit that a remote retains
    Restore(restore::Args),
    /// Measure a running server's throughput and latency
    Bench(bench::Args),
    /// Load, run, check and compare a TPC-C-like database
    Tpcc(tpcc::Args),
    /// Simulate eviction policies on traces
    #[command(subcommand)]
    Sim(sim::Command),
    /// Print a shell's completion script
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Man {
        /// The directory that gets a page for each command
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
}

fn main() -> ExitCode {
    match parse().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report_failure(&output::escape(&format!("{error:#}")));
            match error.downcast_ref() {
                Some(eeva_server::Error::Fenced { .. }) => EXIT_FENCED.into(),
                _ => ExitCode::FAILURE,
            }
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve(args) => serve::run(*args),
        Command::Import(args) => Interrupt::watch(|interrupt| import::run(args, interrupt)),
        Command::Export(args) => export::run(args),
        Command::Tables(args) => tables::list::run(args),
        Command::Drop(args) => tables::drop::run(args),
        Command::Fork(args) => tables::fork::run(args),
        Command::Rename(args) => tables::rename::run(args),
        Command::Diff(args) => tables::diff::run(args),
        Command::History(args) => tables::history::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Mount(args) => mount::run(args),
        Command::Volume(args) => tables::volume::run(args),
        Command::Compact(args) => compact::run(args),
        Command::Promote(args) => promote::run(args),
        Command::Stats(args) => stats::run(args),
        Command::Advise(args) => advise::run(args),
        Command::Check(args) => check::run(args),
        Command::Bench(args) => Interrupt::watch(|interrupt| bench::run(args, interrupt)),
        Command::Tpcc(args) => Interrupt::watch(|interrupt| tpcc::run(args, interrupt)),
        Command::Sim(args) => sim::run(args),
        Command::Backup(args) => Interrupt::watch(|interrupt| backup::create::run(args, interrupt)),
        Command::Backups(args) => backup::manage::run(args),
        Command::Restore(args) => Interrupt::watch(|interrupt| restore::run(args, interrupt)),
        Command::Completions { shell } => manual::completions(shell, definition()),
        Command::Man { out } => manual::man(&out, definition()),
    }
}

fn definition() -> clap::Command {
    with_path_parser(Command::command())
        .mut_subcommand("serve", |serve| config::with_variables(serve.display_order(0)))
}

/// Applies `eeva_input::parse_path` to every `PathBuf` argument, so that none can be forgotten.
fn with_path_parser(command: clap::Command) -> clap::Command {
    command.mut_subcommands(with_path_parser).mut_args(|arg| {
        if arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
            arg.value_parser(OsStringValueParser::new().try_map(eeva_input::parse_path))
        } else {
            arg
        }
    })
}

/// Exits on `--help` or a mistake in the flags.
fn parse() -> anyhow::Result<Command> {
    let mut matches = definition().get_matches();
    if let Some(flags) = matches.subcommand_matches("serve") {
        let command = definition();
        let serve = command.find_subcommand("serve").cloned().unwrap_or_default();
        config::check_variables(&serve)?;
        if let Some(path) = flags.get_one::<PathBuf>("config") {
            let serve = config::with_file(serve, path)?;
            matches = command.mut_subcommand("serve", |_| serve).get_matches();
        }
    }
    Ok(Command::from_arg_matches(&matches)?)
}
