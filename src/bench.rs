//! `eeva bench`.

use std::io::Write;

use eeva_bench::{Error, Plan, Progress, Report};

use crate::common::{
    connection::{ClientFlags, with_advice},
    interrupt::Interrupt,
    output::{self, format_size},
    runtime,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(Args { plan, flags }: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let bar = output::step_progress(Some(plan.pages));
    let progress = move |progress| match progress {
        Progress::Filled(pages) => bar.set_position(pages),
        Progress::Measuring => {
            bar.finish_and_clear();
            let _ = writeln!(std::io::stderr(), "measuring for {:?}", plan.duration);
        }
    };
    let running = eeva_bench::run(flags.connection.options()?, &plan, progress, interrupt.wait());
    match runtime::start()?.block_on(running) {
        Ok(report) => output::report(flags.json, &report, describe),
        Err(Error::Client(error)) => Err(with_advice(error)),
        Err(error) => Err(error.into()),
    }
}

fn describe(report: &Report) -> String {
    let Report { pages_per_second, p50_micros, p99_micros, max_micros, verified_pages, .. } =
        report;
    let hits = report.hit_ratio.map(|ratio| format!("hits        {:.1}%\n", 100.0 * ratio));
    format!(
        "throughput  {pages_per_second:.0} pages/s, {}/s\n\
         latency     p50 {p50_micros:.0} µs, p99 {p99_micros:.0} µs, max {max_micros:.0} µs\n\
         {}verified    {verified_pages} pages",
        format_size(report.bytes_per_second as u64),
        hits.unwrap_or_default(),
    )
}
