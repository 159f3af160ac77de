//! `eeva stats`.

use eeva_client::{Info, Stats, Version};
use serde::Serialize;

use crate::common::{
    connection::ClientFlags,
    output::{self, counted, escape, format_size},
};

#[derive(Serialize)]
struct Report {
    server_version: String,
    policy: String,
    io_backend: String,
    page_size: u64,
    version: Version,
    /// Absent without a remote.
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<Role>,
    #[serde(flatten)]
    stats: Stats,
}

#[derive(Serialize)]
struct Role {
    is_writer: bool,
    is_remote_down: bool,
    epoch: u64,
    writer_address: Option<String>,
    hears_writer: bool,
    lag_seconds: f64,
}

impl Role {
    fn of(Info { epoch, replica, is_remote_down, .. }: &Info) -> Option<Self> {
        let replica = replica.as_ref();
        (*epoch > 0).then(|| Self {
            is_writer: replica.is_none(),
            is_remote_down: *is_remote_down,
            epoch: *epoch,
            writer_address: replica.and_then(|replica| replica.writer_address.clone()),
            hears_writer: replica.is_some_and(|replica| replica.hears_writer),
            lag_seconds: replica.map_or(0.0, |replica| replica.lag.as_secs_f64()),
        })
    }

    fn text(&self, version: Version) -> String {
        let Self { is_writer, epoch, writer_address, hears_writer, lag_seconds, .. } = self;
        if *is_writer {
            return format!("role     the writer, in epoch {epoch} at version {version}\n");
        }
        let writer = escape(writer_address.as_deref().unwrap_or("a writer"));
        let link = if *hears_writer { "" } else { ", polling the remote" };
        format!(
            "role     a replica of {writer}, at version {version}, {lag_seconds:.1} s behind{link}\n"
        )
    }
}

pub fn run(args: ClientFlags) -> anyhow::Result<()> {
    let client = args.connection.reader()?;
    let info = client.info();
    let report = Report {
        role: Role::of(&info),
        version: info.version,
        server_version: info.server_version,
        policy: info.policy,
        io_backend: info.io_backend,
        page_size: info.page_size as u64,
        stats: client.stats()?,
    };
    output::report(args.json, &report, text)
}

fn text(report: &Report) -> String {
    let Report { server_version, policy, io_backend, page_size, version, role, stats } = report;
    let server = escape(&format!("eeva {server_version}, {policy}, {io_backend} I/O"));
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
        pages => format!("damaged  {}, which the server's log names\n", counted(pages, "page")),
    };
    let is_remote_down = role.as_ref().is_some_and(|role| role.is_remote_down);
    let remote =
        if is_remote_down { "remote   down or slow; the server's log says why\n" } else { "" };
    let role = role.as_ref().map(|role| role.text(*version)).unwrap_or_default();
    format!(
        "server   {server}\n{role}{remote}pool     {pool}\ndisk     {disk}\n{damage}commits  {commits}\n\n{accesses}"
    )
}
