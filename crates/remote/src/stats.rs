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

/// The requests of one kind, repeats included.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// All that were made.
    pub requests: u64,
    /// Those that failed.
    pub failures: u64,
    /// What the others carried.
    pub bytes: u64,
}

/// The figures of a remote. The store's own [`Stats`](eeva_engine::Stats) have the backlog and the cache.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Since the start.
    pub traffic: Vec<(RequestKind, Traffic)>,
    /// Counts the starts of writers.
    pub epoch: u64,
    /// About what the remote holds.
    pub stored_bytes: u64,
    /// The log objects that a start would have to read.
    pub log_objects: u64,
    /// The oldest commit that can be restored.
    pub oldest_version: u64,
    /// How much history the writer keeps. Zero on a replica.
    pub retain: std::time::Duration,
    /// Objects that were found damaged or missing, and are still in use.
    pub damaged_objects: u64,
    /// The pages of a local store that have yet to move to the remote.
    pub unmoved_pages: u64,
}
