//! The `eeva` command.

mod advise;
mod backup;
mod bench;
mod check;
mod compact;
mod connect;
mod interrupt;
mod logging;
mod manual;
mod output;
mod output_file;
mod policy_flags;
mod promote;
mod restore;
mod runtime;
mod s3_flags;
mod serve;
mod sim;
mod snapshot;
mod stats;
mod tables;
mod tpcc;
mod transfer;
mod units;

use std::{any::TypeId, path::PathBuf, process::ExitCode};

use clap::{
    CommandFactory, FromArgMatches, Parser,
    builder::{OsStringValueParser, TypedValueParser},
};
use interrupt::Interrupt;
use serve::config;
use transfer::{export, import};

/// The exit code of a server that another has replaced. Restarting it would depose that one.
const DEPOSED: u8 = 3;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A page server: durable, transactional pages over gRPC
#[derive(Parser)]
#[command(name = "eeva", version)]
enum Command {
    /// Run the server
    Serve(Box<serve::Args>),
    /// Copy a file into a new table
    Import(import::Args),
    /// Copy a table, as of one commit, into a file
    Export(export::Args),
    /// List the tables. `own` is what no fork or named snapshot shares, which a drop would free
    Tables(tables::list::Args),
    /// Remove a table for good
    Drop(tables::drop::Args),
    /// Copy tables under new names in an instant; copies share pages until they differ
    Fork(tables::fork::Args),
    /// Create, list and drop named snapshots
    Snapshot(snapshot::Args),
    /// Give a running server's free space back to the file system, or merge and prune its remote
    Compact(compact::Args),
    /// Make a replica the writer; of several servers, the first healthy replica
    Promote(promote::Args),
    /// Show a server's counters
    Stats(stats::Args),
    /// Predict what more memory, or another policy, would do for a server's workload
    Advise(advise::Args),
    /// Verify a store that is not in use, or a remote; exits 1 on damage
    Check(check::Args),
    /// Copy a running server's store to a folder or S3, sending only what changed
    Backup(backup::copy::BackupArgs),
    /// List, verify and prune the backups in a place
    Backups(backup::place::Args),
    /// Make a new store from a backup, or from any commit that a remote retains
    Restore(restore::Args),
    /// Measure a running server's throughput and latency
    Bench(bench::Args),
    /// Load, run, check and compare a TPC-C-like database
    Tpcc(tpcc::Args),
    /// Simulate eviction policies on traces
    Sim(sim::Args),
    /// Print a shell's completion script
    Completions(manual::CompletionsArgs),
    /// Write the man pages
    Man(manual::ManArgs),
}

fn main() -> ExitCode {
    match parse().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report_failure(&output::inert(&format!("{error:#}")));
            match error.downcast_ref() {
                Some(eeva_server::Error::Deposed { .. }) => DEPOSED.into(),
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
        Command::Snapshot(args) => snapshot::run(args),
        Command::Compact(args) => compact::run(args),
        Command::Promote(args) => promote::run(args),
        Command::Stats(args) => stats::run(args),
        Command::Advise(args) => advise::run(args),
        Command::Check(args) => check::run(args),
        Command::Bench(args) => Interrupt::watch(|interrupt| bench::run(args, interrupt)),
        Command::Tpcc(args) => Interrupt::watch(|interrupt| tpcc::run(args, interrupt)),
        Command::Sim(args) => sim::run(args),
        Command::Backup(args) => {
            Interrupt::watch(|interrupt| backup::copy::back_up(args, interrupt))
        }
        Command::Backups(args) => backup::place::run(args),
        Command::Restore(args) => Interrupt::watch(|interrupt| restore::run(args, interrupt)),
        Command::Completions(args) => manual::completions(args, definition()),
        Command::Man(args) => manual::man(args, definition()),
    }
}

fn definition() -> clap::Command {
    with_path_parser(Command::command())
        .mut_subcommand("serve", |serve| config::with_variables(serve.display_order(0)))
}

/// Gives every argument that is a `PathBuf` the one parser of paths, so that none can be left out.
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
