//! `eeva stats`.

use eeva_client::Stats;
use serde::Serialize;

use crate::{connect::Connection, output, units::format_size};

#[derive(clap::Args)]
pub struct Args {
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize)]
struct Report {
    server_version: String,
    policy: String,
    io_backend: String,
    page_size: u64,
    #[serde(flatten)]
    stats: Stats,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.connection.blocking()?;
    let info = client.info();
    let report = Report {
        server_version: info.server_version,
        policy: info.policy,
        io_backend: info.io_backend,
        page_size: info.page_size as u64,
        stats: client.stats()?,
    };
    output::report(args.json, &report, text)
}

fn text(Report { server_version, policy, io_backend, page_size, stats }: &Report) -> String {
    let server = output::inert(&format!("eeva {server_version}, {policy}, {io_backend} I/O"));
    let pool = format!(
        "{} frames of {} ({}), {} dirty, {} evictions",
        stats.frames,
        format_size(*page_size),
        format_size(stats.frames.saturating_mul(*page_size)),
        stats.dirty_frames,
        stats.evictions,
    );
    let commits = format!("{}, and {} conflicts", stats.commits, stats.conflicts);
    let free = stats.disk_free_bytes.map(|bytes| format!("; {} free", format_size(bytes)));
    let disk = format!(
        "{} used of a {} data file, and a log of {}{}",
        format_size(stats.used_bytes),
        format_size(stats.data_file_bytes),
        format_size(stats.log_bytes),
        free.unwrap_or_default(),
    );
    let rows = [
        ("get", stats.get_hits, stats.get_misses),
        ("scan", stats.scan_hits, stats.scan_misses),
        ("write", stats.write_hits, stats.write_misses),
    ];
    let rows = rows.map(|(access, hits, misses)| {
        let total = hits as f64 + misses as f64;
        let ratio =
            if total > 0.0 { format!("{:.1}%", 100.0 * hits as f64 / total) } else { "-".into() };
        [access.to_owned(), hits.to_string(), misses.to_string(), ratio]
    });
    let accesses = output::table(["access", "hits", "misses", "hit ratio"], 1, rows);
    let damage = match stats.damaged_pages {
        0 => String::new(),
        pages => {
            format!("damaged  {}, which the server's log names\n", output::counted(pages, "page"))
        }
    };
    format!(
        "server   {server}\npool     {pool}\ndisk     {disk}\n{damage}commits  {commits}\n\n{accesses}"
    )
}
