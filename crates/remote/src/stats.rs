//! Counters and gauges.

/// The kinds of request, which services price differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are S3's words")]
pub enum RequestKind {
    Get,
    Put,
    List,
    Delete,
}

impl RequestKind {
    pub(crate) const ALL: [Self; 4] = [Self::Get, Self::Put, Self::List, Self::Delete];

    /// The name used in metrics.
    pub fn name(self) -> &'static str {
        ["get", "put", "list", "delete"][self as usize]
    }
}

/// The requests of one kind, including retries.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// All requests made.
    pub requests: u64,
    /// The requests that failed.
    pub failures: u64,
    /// The bytes that successful requests transferred.
    pub bytes: u64,
}

/// A remote's statistics. The [engine's](eeva_engine::Stats) cover the backlog and the cache.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Since the start.
    pub traffic: Vec<(RequestKind, Traffic)>,
    /// The writer's epoch, which rises with each takeover.
    pub epoch: u64,
    /// The approximate size of the remote.
    pub stored_bytes: u64,
    /// The log objects that a start would have to read.
    pub log_objects: u64,
    /// The oldest commit that can be restored.
    pub oldest_version: u64,
    /// A time by which that commit had been made, in milliseconds since 1970.
    pub oldest_unix_millis: u64,
    /// How much history the writer keeps.
    pub retain: std::time::Duration,
    /// Objects that were found damaged or missing, and are still in use.
    pub damaged_objects: u64,
    /// The pages of a local store that have yet to move to the remote.
    pub unmoved_pages: u64,
}
