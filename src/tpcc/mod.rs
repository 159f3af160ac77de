//! `eeva tpcc`: the commands that load, run, check and compare, through `eeva_tpcc`.
//!
//! Each handles a signal. `load` drops its unfinished tables, `run` reports its figures so far, and
//! `compare` stops its servers and removes their stores. If `load` is killed instead, the next
//! `load` clears what it left.

mod compare;
mod run;

use anyhow::ensure;
use eeva_client::Client;
use eeva_tpcc::{CheckReport, LoadReport, LoadSettings};

use crate::common::{
    connection::{Connection, connect, flush},
    interrupt::Interrupt,
    output::{self, counted, escape, format_size, fraction_progress},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Fill a server with a new database
    Load {
        #[command(flatten)]
        settings: LoadSettings,
        #[command(flatten)]
        connection: Connection,
    },
    /// Run transactions against a loaded database
    Run(run::Args),
    /// Verify the trees, the indexes and the consistency conditions; exits 1 on damage
    Check(Connection),
    /// Measure eviction policies against each other, on servers of its own
    Compare(compare::Args),
}

pub fn run(Args { command, json }: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        match command {
            Command::Load { settings, connection } => {
                let writer = connect(connection.options()?.prefer_replicas(false));
                let client = interrupt.or(writer).await?;
                let report =
                    eeva_tpcc::load(&client, settings, &fraction_progress(), interrupt.wait())
                        .await?;
                output::report(json, &report, describe_load)
            }
            Command::Run(args) => run::run(args, json, interrupt).await,
            Command::Check(connection) => {
                let client = interrupt.or(connect(connection.options()?)).await?;
                let outcome = interrupt.or(check(&client, json)).await;
                flush(&client).await;
                outcome
            }
            // Dropping a comparison stops its servers and removes their stores.
            Command::Compare(args) => interrupt.or(compare::run(args, json)).await,
        }
    })
}

fn describe_load(&LoadReport { warehouses, pages, bytes, seconds }: &LoadReport) -> String {
    let warehouses = counted(warehouses, "warehouse");
    format!("loaded {warehouses} in {seconds:.1} s: {pages} pages, {}", format_size(bytes))
}

async fn check(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = eeva_tpcc::check(client, &fraction_progress()).await?;
    output::report(json, &report, |CheckReport { warehouses, pages, rows, problems, .. }| {
        if problems.is_empty() {
            let warehouses = counted(*warehouses, "warehouse");
            return format!("consistent: {warehouses}, {rows} rows, {pages} pages");
        }
        problems.iter().map(|problem| escape(problem)).collect::<Vec<_>>().join("\n")
    })?;
    ensure!(
        report.problems.is_empty(),
        "the database is damaged; `eeva tpcc load --replace` makes a new one"
    );
    Ok(())
}
