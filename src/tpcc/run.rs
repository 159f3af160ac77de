//! `eeva tpcc run`.

use std::{
    io::{self, Write},
    net::TcpListener,
    time::Duration,
};

use anyhow::Context;
use eeva_client::Cache;
use eeva_input::{parse_duration, parse_size};
use eeva_tpcc::{Mix, RunReport, RunSettings};

use crate::common::{
    connection::{Connection, connect, flush},
    interrupt::Interrupt,
    output::{self, counted},
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// base, read-only, write-update, or weights such as 45/43/4/4/4 or new-order=1,payment=1
    #[arg(long, default_value = "base")]
    mix: Mix,
    /// Transactions in flight [default: one for each warehouse]
    #[arg(long, value_name = "N")]
    terminals: Option<u16>,
    /// How long to measure
    #[arg(long, default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    duration: Duration,
    /// How long to run before measuring [default: a tenth of the duration]
    #[arg(long,  value_name = "TIME", value_parser = parse_duration)]
    warm_up: Option<Duration>,
    /// The same seed gives each terminal the same inputs
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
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
    let Args { mix, terminals, duration, seed, .. } = args;
    let warm_up = args.warm_up.unwrap_or(duration / 10);
    let mut settings =
        RunSettings { mix, terminals, warm_up, duration, seed, metrics_listener: None };
    if let Some(address) = args.metrics_listen.filter(|address| address != "off") {
        let failed = || format!("cannot serve metrics on {address}");
        let listener = TcpListener::bind(&address).with_context(failed)?;
        let _ = writeln!(io::stderr(), "metrics on {}", listener.local_addr()?);
        settings.metrics_listener = Some(listener);
    }
    let mut options = args.connection.options()?;
    if args.cache > 0 {
        options = options.cache(Cache::new(args.cache));
    }
    let client = interrupt.or(connect(options)).await?;
    let report =
        eeva_tpcc::run(&client, settings, &output::fraction_progress(), interrupt.wait()).await?;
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
    let RunReport { mix, seconds, transactions, hits, misses, conflicts, retries, .. } = report;
    [
        format!("mix           {mix}, {terminals}, {seconds:.1} s"),
        format!("transactions  {transactions}, {:.0} per second", report.transactions_per_second),
        format!(
            "new orders    {:.0} per minute, {} rolled back",
            report.new_orders_per_minute, report.rollbacks
        ),
        format!("hits          {hits}, {:.2} per transaction", report.hits_per_transaction),
        format!("misses        {misses}"),
        if report.cached > 0 { format!("cached        {}", report.cached) } else { String::new() },
        format!("conflicts     {conflicts}, and {retries} retries in all\n"),
        output::table(["transaction", "count", "p50 ms", "p90 ms", "p99 ms", "max ms"], 1, rows),
    ]
    .into_iter()
    .filter(|line| !line.is_empty())
    .collect::<Vec<_>>()
    .join("\n")
}
