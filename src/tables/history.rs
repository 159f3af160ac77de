//! `eeva history`.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, ensure};
use eeva_client::{
    Error, EventKind, History, Stamp, TableEvent, TableId, Version, blocking::Client,
    transfer::is_staging_name,
};
use serde::Serialize;

use super::source::At;
use crate::common::{
    connection::ClientFlags,
    output::{self, counted, format_size},
};

#[derive(clap::Args)]
pub struct Args {
    /// Show only the tables that have or had this name
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(Serialize)]
struct Report {
    retain_seconds: f64,
    /// The earliest moment that is retained.
    oldest: Option<At>,
    /// The latest commit.
    version: Version,
    has_every_commit: bool,
    restore_points: Vec<At>,
    retained_bytes: u64,
    max_retained_bytes: u64,
    events: Vec<Event>,
}

#[derive(Serialize)]
struct Event {
    kind: EventKind,
    #[serde(flatten)]
    at: At,
    table: TableId,
    name: String,
    source: Option<String>,
    source_version: Option<Version>,
    /// The `--at-version` that has the table as it was before a drop or a replacement, if retained.
    at_version: Option<Version>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.flags.connection.reader()?;
    let history = fetch(&client, args.table.as_deref()).context("cannot show the history")?;
    let report = Report {
        retain_seconds: history.retain.as_secs_f64(),
        oldest: history.oldest.map(At::new),
        version: history.version,
        has_every_commit: history.has_every_commit,
        restore_points: history.restore_points.iter().copied().map(At::new).collect(),
        retained_bytes: history.retained_bytes,
        max_retained_bytes: history.max_retained_bytes,
        events: history.events.iter().filter_map(|event| Event::new(event, &history)).collect(),
    };
    output::report(args.flags.json, &report, |report| {
        let retention = describe_retention(report, history.retain);
        if report.events.is_empty() {
            return retention;
        }
        format!("{retention}\n\n{}", describe_events(&report.events))
    })
}

/// With `name`, keeps only the events of the tables that have ever had that name.
fn fetch(client: &Client, name: Option<&str>) -> anyhow::Result<History> {
    let mut history = client.history()?;
    let Some(name) = name else { return Ok(history) };
    let has_name = |event: &&TableEvent| {
        let was_renamed = event.kind == EventKind::Renamed && event.source.as_deref() == Some(name);
        event.name == name || was_renamed
    };
    let mut tables: HashSet<_> =
        history.events.iter().filter(has_name).map(|event| event.table).collect();
    match client.table(name) {
        Ok(table) => _ = tables.insert(table.id),
        Err(Error::NotFound(_)) => {}
        Err(error) => return Err(error.into()),
    }
    ensure!(
        !tables.is_empty(),
        "no table has the name {name:?}, or is remembered to have had it; leave out --table to see all"
    );
    history.events.retain(|event| tables.contains(&event.table));
    Ok(history)
}

impl Event {
    /// An import's staging table is left out, so the import shows as a creation or a replacement.
    fn new(event: &TableEvent, history: &History) -> Option<Self> {
        if is_staging_name(&event.name) {
            return None;
        }
        let is_import = event.source.as_deref().is_some_and(is_staging_name);
        let kind = match event.kind {
            EventKind::Renamed | EventKind::Forked if is_import => EventKind::Created,
            kind => kind,
        };
        let before = Version(event.version.0.saturating_sub(1));
        let loses_data = matches!(kind, EventKind::Dropped | EventKind::Replaced);
        Some(Self {
            kind,
            at: At::new(Stamp { version: event.version, time: event.time }),
            table: event.table,
            name: event.name.clone(),
            source: if is_import { None } else { event.source.clone() },
            source_version: event.source_version,
            at_version: (loses_data && is_retained(history, before)).then_some(before),
        })
    }

    fn describe(&self) -> String {
        let mut source = self.source.clone().unwrap_or_else(|| "an import".into());
        if let Some(version) = self.source_version {
            source += &format!(" as of version {version}");
        }
        match self.kind {
            EventKind::Created => "created".into(),
            EventKind::Forked => format!("forked from {source}"),
            EventKind::Replaced => format!("replaced with {source}"),
            EventKind::Renamed => format!("renamed from {source}"),
            EventKind::Dropped => "dropped".into(),
        }
    }
}

fn is_retained(history: &History, version: Version) -> bool {
    if history.has_every_commit {
        history.oldest.is_some_and(|oldest| oldest.version <= version)
    } else {
        history.restore_points.binary_search_by_key(&version, |point| point.version).is_ok()
    }
}

fn describe_retention(report: &Report, retain: Duration) -> String {
    let latest = format!("the latest version is {}", report.version);
    let kept_for = humantime::format_duration(retain);
    match &report.oldest {
        None if retain.is_zero() => format!(
            "no history is retained, and {latest}; `eeva serve --retain 1h` keeps an hour of it"
        ),
        None => format!("history is retained for {kept_for}, but there is none yet; {latest}"),
        Some(oldest) if report.has_every_commit => {
            format!("every commit back to {oldest} is retained, for {kept_for}; {latest}")
        }
        Some(oldest) => format!(
            "{} back to {oldest}, retained for {kept_for} in {} of {}; {latest}",
            counted(report.restore_points.len() as u64, "restore point"),
            format_size(report.retained_bytes),
            format_size(report.max_retained_bytes),
        ),
    }
}

fn describe_events(events: &[Event]) -> String {
    let rows = events.iter().map(|event| {
        [
            event.at.time.clone(),
            event.at.version.to_string(),
            event.name.clone(),
            event.describe(),
            event.at_version.map(|version| format!("--at-version {version}")).unwrap_or_default(),
        ]
    });
    let mut text = output::table(["time", "version", "table", "event", "undo"], 5, rows);
    if events.iter().any(|event| event.at_version.is_some()) {
        text += "\n\n`eeva fork --table NAME --as NAME --replace --at-version N` gets a table back";
    }
    text
}
