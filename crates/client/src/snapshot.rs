//! A fixed view of a store.

use std::sync::Arc;

use crate::{
    Access, Client, Page, Pages, Result, Scan, ScanRange, Table, TableId, Version, view::View,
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
        Self(Arc::new(Open { client, id, version, kind: Kind::Open }))
    }

    pub(crate) fn named(client: Client, id: u64, version: Version, within: Option<Self>) -> Self {
        Self(Arc::new(Open { client, id, version, kind: within.map_or(Kind::Named, Kind::Within) }))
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
        self.view().read(table, pages, access).await
    }

    /// Reads one page, as [`Access::Get`].
    pub async fn read_page(&self, table: TableId, page: u64) -> Result<Page> {
        self.view().read_page(table, page).await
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
