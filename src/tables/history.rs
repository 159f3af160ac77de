//! `eeva history`.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, ensure};
use eeva_client::{
    Error, EventKind, History, Moment, Stamp, TableEvent, TableId, Version, blocking::Client,
    transfer::is_staging_name,
};
use serde::Serialize;

use super::source::At;
use crate::common::{
    connection::{ClientFlags, flush_blocking},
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
    let report = gather(&client, args.table.as_deref());
    flush_blocking(&client);
    output::report(args.flags.json, &report.context("cannot show the history")?, |report| {
        let retention = describe_retention(report);
        if report.events.is_empty() {
            return retention;
        }
        format!("{retention}\n\n{}", describe_events(&report.events))
    })
}

fn gather(client: &Client, name: Option<&str>) -> anyhow::Result<Report> {
    let history = fetch(client, name)?;
    let mut events = Vec::from_iter(history.events.iter().filter_map(Event::new));
    for event in &mut events {
        event.at_version = undo_version(event, &history, client)?;
    }
    Ok(Report {
        retain_seconds: history.retain.as_secs_f64(),
        oldest: history.oldest.map(At::new),
        version: history.version,
        has_every_commit: history.has_every_commit,
        restore_points: history.restore_points.into_iter().map(At::new).collect(),
        retained_bytes: history.retained_bytes,
        max_retained_bytes: history.max_retained_bytes,
        events,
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
    fn new(event: &TableEvent) -> Option<Self> {
        if is_staging_name(&event.name) {
            return None;
        }
        let is_import = event.source.as_deref().is_some_and(is_staging_name);
        let kind = match event.kind {
            EventKind::Renamed | EventKind::Forked if is_import => EventKind::Created,
            kind => kind,
        };
        Some(Self {
            kind,
            at: At::new(Stamp { version: event.version, time: event.time }),
            table: event.table,
            name: event.name.clone(),
            source: if is_import { None } else { event.source.clone() },
            source_version: event.source_version,
            at_version: None,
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

/// The version right before a drop or a replacement, if the store retains it.
fn undo_version(
    event: &Event,
    history: &History,
    client: &Client,
) -> Result<Option<Version>, Error> {
    let before = Version(event.at.version.0.saturating_sub(1));
    let loses_data = matches!(event.kind, EventKind::Dropped | EventKind::Replaced);
    if !loses_data || history.oldest.is_none_or(|oldest| before < oldest.version) {
        return Ok(None);
    }
    let is_point = history.restore_points.binary_search_by_key(&before, |point| point.version);
    if history.has_every_commit || is_point.is_ok() {
        return Ok(Some(before));
    }
    // A restore point also covers later versions that changed no table. Only the server knows which.
    match client.snapshot_at(Moment::Version(before)) {
        Ok(_) => Ok(Some(before)),
        Err(Error::NotRetained(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

fn describe_retention(report: &Report) -> String {
    let latest = format!("the latest version is {}", report.version);
    let retain = Duration::try_from_secs_f64(report.retain_seconds).unwrap_or(Duration::MAX);
    let kept_for = humantime::format_duration(retain);
    match &report.oldest {
        None if retain.is_zero() => format!(
            "no history is retained, and {latest}; `eeva serve --retain 1h` keeps an hour of it"
        ),
        Some(oldest) if report.has_every_commit => {
            format!("every commit back to {oldest} is retained, for {kept_for}; {latest}")
        }
        Some(oldest) if !report.restore_points.is_empty() => format!(
            "{} back to {oldest}, retained for {kept_for} in {} of {}; {latest}",
            counted(report.restore_points.len() as u64, "restore point"),
            format_size(report.retained_bytes),
            format_size(report.max_retained_bytes),
        ),
        _ => format!(
            "history is retained for {kept_for}, but no earlier state is kept now; {latest}"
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
