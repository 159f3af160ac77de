//! `eeva snapshot`.

use anyhow::Context;
use eeva_client::NamedSnapshot;
use eeva_engine::{time_of, unix_millis};
use serde::Serialize;

use crate::common::{
    connection::{ClientFlags, if_no_snapshot},
    output::{self, counted, escape, format_size},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep every table as it is now, until the snapshot is dropped
    Create {
        /// A name that no other snapshot has
        name: String,
        #[command(flatten)]
        flags: ClientFlags,
    },
    /// List the named snapshots, oldest first, with the space that each alone keeps
    List(ClientFlags),
    /// Remove a named snapshot for good. Forks of it stay
    Drop {
        /// The snapshot's name
        name: String,
        #[command(flatten)]
        flags: ClientFlags,
    },
}

#[derive(Serialize)]
struct Row {
    name: String,
    version: u64,
    /// In RFC 3339.
    time: String,
    tables: u64,
    /// What dropping this snapshot would free: the bytes that no table or other snapshot shares.
    own_bytes: u64,
}

impl Row {
    fn new(snapshot: NamedSnapshot, own_bytes: u64) -> Self {
        let NamedSnapshot { name, version, created, tables, .. } = snapshot;
        let printable = time_of(unix_millis(created));
        let time = humantime::format_rfc3339_seconds(printable).to_string();
        Self { name, version: version.0, time, tables, own_bytes }
    }
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create { name, flags } => {
            let created = flags.connection.writer()?.create_snapshot(&name);
            let row = Row::new(created.context("cannot create the snapshot")?, 0);
            output::report(flags.json, &row, |Row { name, version, tables, .. }| {
                format!(
                    "created {}: {} at version {version}",
                    escape(name),
                    counted(*tables, "table")
                )
            })
        }
        Command::List(flags) => list(&flags),
        Command::Drop { name, flags } => {
            let dropped = flags.connection.writer()?.drop_snapshot(&name);
            dropped.map_err(if_no_snapshot).context("cannot drop the snapshot")?;
            output::report(flags.json, &serde_json::json!({ "name": name }), |_| {
                format!("dropped {}", escape(&name))
            })
        }
    }
}

fn list(flags: &ClientFlags) -> anyhow::Result<()> {
    let client = flags.connection.reader()?;
    let snapshots = client.named_snapshots()?;
    let usage = client.usage()?;
    // A snapshot without usage was dropped between the two calls.
    let rows = snapshots.into_iter().filter_map(|named| {
        let pages = usage.snapshots.get(&named.version)?;
        Some(Row::new(named, pages.saturating_mul(client.page_size() as u64)))
    });
    output::report(flags.json, &Vec::from_iter(rows), |rows| {
        let rows = rows.iter().map(|Row { name, version, time, tables, own_bytes }| {
            let own = format_size(*own_bytes);
            [name.clone(), time.clone(), version.to_string(), tables.to_string(), own]
        });
        output::table(["name", "time", "version", "tables", "own"], 2, rows)
    })
}
