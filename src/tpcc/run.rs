//! `eeva tpcc run`.

use std::{
    io::{self, Write},
    net::TcpListener,
};

use anyhow::Context;
use eeva_client::Cache;
use eeva_input::parse_size;
use eeva_tpcc::{Counts, RunReport, RunSettings};

use crate::common::{
    connection::{Connection, connect, flush},
    interrupt::Interrupt,
    output::{self, counted},
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    settings: RunSettings,
    /// The size of a client cache that the terminals share. The server then sees only its misses
    #[arg(long, default_value = "0", value_name = "SIZE", value_parser = parse_size)]
    cache: u64,
    /// Serve /metrics for Prometheus at this address during the run
    #[arg(long, value_name = "HOST:PORT")]
    metrics_listen: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args, json: bool, interrupt: &Interrupt) -> anyhow::Result<()> {
    let mut metrics_listener = None;
    if let Some(address) = args.metrics_listen.filter(|address| address != "off") {
        let failed = || format!("cannot serve metrics on {address}");
        let listener = TcpListener::bind(&address).with_context(failed)?;
        let _ = writeln!(io::stderr(), "metrics on {}", listener.local_addr()?);
        metrics_listener = Some(listener);
    }
    let mut options = args.connection.options()?;
    if args.cache > 0 {
        options = options.cache(Cache::new(args.cache));
    }
    let client = interrupt.or(connect(options)).await?;
    let progress = output::fraction_progress();
    let report =
        eeva_tpcc::run(&client, args.settings, metrics_listener, &progress, interrupt.wait())
            .await?;
    drop(progress);
    if interrupt.is_set() {
        let _ = writeln!(io::stderr(), "interrupted; these are the figures so far");
    }
    flush(&client).await;
    output::report(json, &report, text)
}

fn text(report: &RunReport) -> String {
    let millis = |micros: u64| format!("{:.2}", micros as f64 / 1000.0);
    let rows = report.latency.iter().map(|latency| {
        [
            latency.transaction.to_owned(),
            latency.count.to_string(),
            millis(latency.p50_micros),
            millis(latency.p90_micros),
            millis(latency.p99_micros),
            millis(latency.max_micros),
        ]
    });
    let terminals = counted(report.terminals as u64, "terminal");
    let RunReport { mix, seconds, transactions, .. } = report;
    let RunReport { transactions_per_second, new_orders_per_minute, hits_per_transaction, .. } =
        report;
    let Counts { rollbacks, conflicts, retries, hits, misses, cached } = report.counts;
    let cached = if cached > 0 { format!("cached        {cached}\n") } else { String::new() };
    format!(
        "mix           {mix}, {terminals}, {seconds:.1} s\n\
         transactions  {transactions}, {transactions_per_second:.0} per second\n\
         new orders    {new_orders_per_minute:.0} per minute, {rollbacks} rolled back\n\
         hits          {hits}, {hits_per_transaction:.2} per transaction\n\
         misses        {misses}\n\
         {cached}conflicts     {conflicts}, and {retries} retries in all\n\n{}",
        output::table(["transaction", "count", "p50 ms", "p90 ms", "p99 ms", "max ms"], 1, rows),
    )
}
