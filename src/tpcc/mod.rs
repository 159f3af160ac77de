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
    output::{self, counted, escape, format_size},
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
        /// The database's size. Each warehouse takes about 70 MiB
        #[arg(long, default_value_t = 10, value_name = "N")]
        warehouses: u16,
        /// The same seed gives the same rows
        #[arg(long, default_value_t = 1, value_name = "N")]
        seed: u64,
        /// Drop the server's TPC-C tables first, if it has any
        #[arg(long)]
        replace: bool,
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
            Command::Load { warehouses, seed, replace, connection } => {
                let settings = LoadSettings { warehouses, seed, replace };
                let writer = connect(connection.options()?.prefer_replicas(false));
                load(&interrupt.or(writer).await?, &settings, json, interrupt).await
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

async fn load(
    client: &Client,
    settings: &LoadSettings,
    json: bool,
    interrupt: &Interrupt,
) -> anyhow::Result<()> {
    let report =
        eeva_tpcc::load(client, settings, &output::fraction_progress(), interrupt.wait()).await?;
    output::report(json, &report, |&LoadReport { warehouses, pages, bytes, seconds, .. }| {
        let warehouses = counted(warehouses, "warehouse");
        let size = format_size(bytes);
        format!("loaded {warehouses} in {seconds:.1} s: {pages} pages, {size}")
    })
}

async fn check(client: &Client, json: bool) -> anyhow::Result<()> {
    let report = eeva_tpcc::check(client, &output::fraction_progress()).await?;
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
