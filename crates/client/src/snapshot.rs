//! A fixed view of a store.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{
    Access, Cache, Client, Page, Pages, Result, Scan, ScanRange, Table, TableId, Version,
    cache::{History, Moment},
    client::wrong_reply,
    view::View,
};

/// Every table as of one commit. It is closed once it, its clones and its scans are dropped.
///
/// It survives a lost connection, but not a restart of the server, nor going unused for the
/// server's snapshot timeout. Reads then fail with [`SnapshotExpired`](crate::Error::SnapshotExpired).
/// A [named one](Client::named_snapshot) survives both, until somebody drops it on the server.
#[derive(Clone, Debug)]
pub struct Snapshot(Arc<Open>);

#[derive(Debug)]
struct Open {
    client: Client,
    id: u64,
    version: Version,
    kind: Kind,
    /// Known once a `Begin` has reported on it. Until then it does without the cache.
    history: Mutex<Option<History>>,
}

#[derive(Debug)]
enum Kind {
    Open,
    Named,
    /// A named one, under an id that lasts as long as this open one.
    Within(#[expect(dead_code, reason = "held until dropped")] Snapshot),
}

impl Snapshot {
    pub(crate) fn new(client: Client, id: u64, version: Version) -> Self {
        Self(Arc::new(Open { client, id, version, kind: Kind::Open, history: Mutex::default() }))
    }

    pub(crate) fn named(client: Client, id: u64, version: Version, within: Option<Self>) -> Self {
        let kind = within.map_or(Kind::Named, Kind::Within);
        Self(Arc::new(Open { client, id, version, kind, history: Mutex::default() }))
    }

    pub(crate) fn is_named(&self) -> bool {
        !matches!(self.0.kind, Kind::Open)
    }

    pub(crate) fn use_cache(&self, history: History) {
        *self.0.history.lock() = Some(history);
    }

    fn in_cache(&self, table: TableId) -> Option<(&Cache, Moment)> {
        let (cache, history) = (self.0.client.cache()?, (*self.0.history.lock())?);
        Some((cache, Moment { history, table, version: self.0.version }))
    }

    pub(crate) fn view(&self) -> View<'_> {
        View { client: &self.0.client, snapshot: self.0.id }
    }

    /// The last commit that it shows.
    pub fn version(&self) -> Version {
        self.0.version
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
        let Some((cache, at)) = self.in_cache(table) else {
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
        let (cache, at) = self.in_cache(table)?;
        cache.get(at, page, Access::Get)
    }

    /// Reads one page, as [`Access::Get`].
    pub async fn read_page(&self, table: TableId, page: u64) -> Result<Page> {
        self.read(table, &[page], Access::Get).await?.pages.pop().ok_or_else(wrong_reply)
    }

    /// Streams a range of pages, such as `..` or `8..16`.
    pub fn scan(&self, table: TableId, range: impl Into<ScanRange>) -> Scan {
        Scan::new(self.0.client.clone(), Some(self.clone()), table, range.into())
    }

    /// Like [`scan`](Self::scan), but skips the pages that `table` shares with `other`, a table in any
    /// snapshot, and those that neither has written. So it lists where a fork differs from a relative.
    pub fn scan_unlike(
        &self,
        table: TableId,
        other: (&Snapshot, TableId),
        range: impl Into<ScanRange>,
    ) -> Scan {
        self.scan(table, range).unlike(other.0.clone(), other.1)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if matches!(self.kind, Kind::Open) {
            self.client.link.close_snapshot(self.id);
        }
    }
}
