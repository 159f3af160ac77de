//! `eeva snapshot`.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use eeva_client::NamedSnapshot;
use serde::Serialize;

use crate::{
    connect::{Connection, if_no_snapshot},
    output,
    units::format_size,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Keep every table as it is now, until the snapshot is dropped
    Create {
        /// A name that no other snapshot has
        name: String,
        #[command(flatten)]
        common: Common,
    },
    /// List the named snapshots, oldest first, with the space that each alone keeps
    List(Common),
    /// Remove a named snapshot for good. Forks of it stay
    Drop {
        /// The snapshot's name
        name: String,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Common {
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize)]
struct Row {
    name: String,
    version: u64,
    /// In RFC 3339.
    time: String,
    tables: u64,
    /// What no table and no other snapshot shares, and dropping this one would free.
    own_bytes: u64,
}

impl Row {
    fn new(
        NamedSnapshot { name, version, created, tables, .. }: NamedSnapshot,
        own_bytes: u64,
    ) -> Self {
        let end_of_9999 = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
        let time = humantime::format_rfc3339_seconds(created.min(end_of_9999)).to_string();
        Self { name, version: version.0, time, tables, own_bytes }
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Create { name, common } => {
            let created = common.connection.writer()?.create_snapshot(&name);
            let row = Row::new(created.context("cannot create the snapshot")?, 0);
            output::report(common.json, &row, |Row { name, version, tables, .. }| {
                format!(
                    "created {}: {} at version {version}",
                    output::inert(name),
                    output::counted(*tables, "table")
                )
            })
        }
        Command::List(common) => list(&common),
        Command::Drop { name, common } => {
            let dropped = common.connection.writer()?.drop_snapshot(&name);
            dropped.map_err(if_no_snapshot).context("cannot drop the snapshot")?;
            output::report(common.json, &serde_json::json!({ "name": name }), |_| {
                format!("dropped {}", output::inert(&name))
            })
        }
    }
}

fn list(common: &Common) -> anyhow::Result<()> {
    let client = common.connection.reader()?;
    let (snapshots, usage) = (client.named_snapshots()?, client.usage()?);
    // One that has no usage was dropped in between.
    let rows = snapshots.into_iter().filter_map(|named| {
        let pages = usage.snapshots.get(&named.version)?;
        Some(Row::new(named, pages.saturating_mul(client.page_size() as u64)))
    });
    output::report(common.json, &Vec::from_iter(rows), |rows| {
        let rows = rows.iter().map(|Row { name, version, time, tables, own_bytes }| {
            [
                name.clone(),
                time.clone(),
                version.to_string(),
                tables.to_string(),
                format_size(*own_bytes),
            ]
        });
        output::table(["name", "time", "version", "tables", "own"], 2, rows)
    })
}
