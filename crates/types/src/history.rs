//! A store's past: choosing a moment in it, and what happened to the tables.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;

use crate::{TableId, Version};

/// A moment in a store's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The state after this commit. In a local store, a restore point must have the same tables.
    Version(Version),
    /// The state at this time. A local store shows its last restore point at or before the time.
    Time(SystemTime),
}

/// A commit and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The commit.
    pub version: Version,
    /// When it was made.
    pub time: SystemTime,
}

/// How far back a store can go, and what has happened to its tables.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct History {
    /// For how long the store keeps its history. Zero if it keeps none.
    pub retain: Duration,
    /// The earliest moment that is retained. `None` if only the latest state is.
    pub oldest: Option<Stamp>,
    /// The latest commit.
    pub version: Version,
    /// Every commit from `oldest` on is retained, as with a remote. Otherwise the restore points are.
    pub has_every_commit: bool,
    /// Oldest first.
    pub restore_points: Vec<Stamp>,
    /// The space that the restore points take.
    pub retained_bytes: u64,
    /// The most that the restore points may take now.
    pub max_retained_bytes: u64,
    /// The last 5,000 events, oldest first, even if they are older than `oldest`.
    pub events: Vec<TableEvent>,
}

/// Something that happened to a table. The state right before it is that of `version` - 1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableEvent {
    /// What happened.
    pub kind: EventKind,
    /// The commit.
    pub version: Version,
    /// When that commit was made.
    pub time: SystemTime,
    /// The table that it happened to.
    pub table: TableId,
    /// The table's name after the event, or when it was dropped.
    pub name: String,
    /// The name of the source of a fork or a replacement, or the name before a rename.
    pub source: Option<String>,
    /// The version of the snapshot that the source was taken from. `None` for the latest state.
    pub source_version: Option<Version>,
}

impl TableEvent {
    #[doc(hidden)]
    pub fn new(
        kind: EventKind,
        Stamp { version, time }: Stamp,
        table: TableId,
        name: String,
    ) -> Self {
        Self { kind, version, time, table, name, source: None, source_version: None }
    }
}

/// What happened to a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the names document the variants")]
pub enum EventKind {
    Created,
    Forked,
    Replaced,
    Renamed,
    Dropped,
}

/// Milliseconds since 1970 UTC, as times are stored and sent. An earlier time gives 0.
pub fn unix_millis(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(u64::MAX)
}

/// The inverse of [`unix_millis`], clamped to what can be printed.
pub fn time_of(unix_millis: u64) -> SystemTime {
    const END_OF_9999: u64 = 253_402_300_799_000;
    UNIX_EPOCH + Duration::from_millis(unix_millis.min(END_OF_9999))
}
