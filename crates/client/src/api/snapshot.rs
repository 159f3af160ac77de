//! Snapshots, and their reads through the cache.

use std::{sync::Arc, time::SystemTime};

use eeva_proto::NamedSnapshot;
use parking_lot::Mutex;

use super::view::View;
use crate::{
    Access, Cache, Client, Error, Page, Pages, Result, Scan, ScanRange, Stamp, Table, TableId,
    Version,
    cache::{TableAt, Timeline},
};

/// Every table as of one commit. A snapshot is closed once all its clones and scans are dropped.
///
/// A snapshot survives a lost connection, but not a restart of the server, nor going unused for the
/// server's snapshot timeout. Reads then fail with
/// [`SnapshotExpired`](crate::Error::SnapshotExpired). A [named snapshot](Client::named_snapshot)
/// survives both, until it is dropped on the server.
#[derive(Clone, Debug)]
pub struct Snapshot(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    client: Client,
    id: u64,
    version: Version,
    kind: Kind,
    /// Set once a `Begin` has reported on the snapshot. Until then, reads bypass the cache.
    timeline: Mutex<Option<Timeline>>,
}

#[derive(Debug)]
enum Kind {
    Open,
    /// An open snapshot of a past moment, with the time of its commit.
    Past(SystemTime),
    Named,
    /// A named snapshot, whose id is valid for as long as the open snapshot held here.
    Within(#[expect(dead_code, reason = "held until dropped")] Snapshot),
}

impl Snapshot {
    pub(super) fn new(client: Client, id: u64, version: Version) -> Self {
        Self(Arc::new(Inner { client, id, version, kind: Kind::Open, timeline: Mutex::default() }))
    }

    pub(super) fn past(client: Client, id: u64, Stamp { version, time }: Stamp) -> Self {
        let kind = Kind::Past(time);
        Self(Arc::new(Inner { client, id, version, kind, timeline: Mutex::default() }))
    }

    pub(super) fn named(client: Client, named: &NamedSnapshot, within: Option<Self>) -> Self {
        let kind = within.map_or(Kind::Named, Kind::Within);
        let id = named.snapshot;
        let version = Version(named.version);
        Self(Arc::new(Inner { client, id, version, kind, timeline: Mutex::default() }))
    }

    /// Whether the snapshot showed the latest state when it was opened.
    pub(super) fn is_live(&self) -> bool {
        matches!(self.0.kind, Kind::Open)
    }

    pub(super) fn is_past(&self) -> bool {
        matches!(self.0.kind, Kind::Past(_))
    }

    pub(super) fn use_cache(&self, timeline: Timeline) {
        *self.0.timeline.lock() = Some(timeline);
    }

    fn cache_position(&self, table: TableId) -> Option<(&Cache, TableAt)> {
        let cache = self.0.client.cache()?;
        let timeline = (*self.0.timeline.lock())?;
        Some((cache, TableAt { timeline, table, version: self.0.version }))
    }

    pub(super) fn view(&self) -> View<'_> {
        View { client: &self.0.client, snapshot: self.0.id }
    }

    pub(crate) fn page_size(&self) -> usize {
        self.0.client.page_size()
    }

    /// The last commit that the snapshot shows.
    pub fn version(&self) -> Version {
        self.0.version
    }

    /// When that commit was made, if this is a snapshot of a [past moment](Client::snapshot_at).
    pub fn time(&self) -> Option<SystemTime> {
        match self.0.kind {
            Kind::Past(time) => Some(time),
            _ => None,
        }
    }

    /// Looks a table up by name.
    pub async fn table(&self, name: &str) -> Result<Table> {
        self.view().table(name).await
    }

    /// Lists every table, in id order.
    pub async fn tables(&self) -> Result<Vec<Table>> {
        self.view().tables().await
    }

    /// Reads any number of pages.
    pub async fn read(&self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        let Some((cache, at)) = self.cache_position(table) else {
            return self.view().read(table, pages, access).await;
        };
        let cached: Vec<_> = pages.iter().map(|&page| cache.get(at, page, access)).collect();
        let missing = pages.iter().zip(&cached).filter(|(_, cached)| cached.is_none());
        let missing: Vec<_> = missing.map(|(page, _)| *page).collect();
        let mut fetched = Pages::default();
        // A read of nothing still counts as a use of the snapshot.
        if pages.is_empty() || !missing.is_empty() {
            fetched = self.view().read(table, &missing, access).await?;
            cache.add_missed(at, &fetched.pages, access);
        }
        let mut rest = fetched.pages.into_iter();
        Ok(Pages {
            pages: cached.into_iter().filter_map(|page| page.or_else(|| rest.next())).collect(),
            hits: fetched.hits,
            cached: (pages.len() - missing.len()) as u64,
        })
    }

    /// The page, if [`read`](Self::read) would find it in the client's [cache](crate::Cache).
    pub fn cached(&self, table: TableId, page: u64) -> Option<Page> {
        let (cache, at) = self.cache_position(table)?;
        cache.get(at, page, Access::Get)
    }

    /// Reads one page, as [`Access::Get`].
    pub async fn read_page(&self, table: TableId, page: u64) -> Result<Page> {
        self.read(table, &[page], Access::Get).await?.pages.pop().ok_or_else(Error::wrong_reply)
    }

    /// Streams a range of pages, such as `..` or `8..16`.
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.0.client.clone(), Some(self.clone()), table, range.into())
    }

    /// Like [`scan`](Self::scan), but skips the pages that `table` shares with `other`, a table in
    /// any snapshot, and the pages that neither has written. So the scan lists where two members of
    /// a fork family differ.
    pub fn scan_unlike(
        &self,
        table: TableId,
        other: (&Snapshot, TableId),
        range: impl Into<ScanRange>,
    ) -> Scan {
        self.scan(table, range).unlike(other.0.clone(), other.1)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if matches!(self.kind, Kind::Open | Kind::Past(_)) {
            self.client.manager.close_snapshot(self.id);
        }
    }
}
