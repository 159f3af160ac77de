//! Typed rows over the trees, within one transaction.
//!
//! The transaction caches each page that it has read. Code that knows which rows it will need calls
//! [`Database::prefetch`] first, and its later steps cost no round trip.

use zerocopy::IntoBytes;

use crate::{
    Error, Result,
    catalog::Catalog,
    pager::Pager,
    rows::{LAYOUTS, Plain, Row},
    tree::{Probe, Tree, find},
};

pub(crate) struct Database<'a, P> {
    pub catalog: &'a Catalog,
    pub pager: &'a mut P,
}

impl<P: Pager> Database<'_, P> {
    /// The rows whose keys start with `prefix`, which may be a whole key.
    pub fn probe<R: Row>(&self, prefix: impl Plain) -> Probe {
        self.range::<R, _>(prefix, prefix)
    }

    /// The rows of one warehouse from prefix `low` to prefix `high`, both included.
    pub fn range<R: Row, K: Plain>(&self, low: K, high: K) -> Probe {
        Probe::new(self.tree::<R>(low.as_bytes()), low.as_bytes(), high.as_bytes())
    }

    pub async fn prefetch(&mut self, probes: &[Probe]) -> Result<()> {
        find(self.pager, probes, |_| {}).await
    }

    pub async fn rows<R: Row>(&mut self, probes: &[Probe]) -> Result<Vec<R>> {
        let mut rows = Vec::new();
        find(self.pager, probes, |row| rows.push(R::decode(row))).await?;
        Ok(rows)
    }

    pub async fn first<R: Row>(&mut self, prefix: impl Plain) -> Result<Option<R>> {
        Ok(self.probe::<R>(prefix).first(self.pager).await?.map(|row| R::decode(&row)))
    }

    /// A row that must exist.
    pub async fn get<R: Row>(&mut self, key: R::Key) -> Result<R> {
        self.first(key).await?.ok_or_else(missing::<R>)
    }

    pub async fn insert<R: Row>(&mut self, row: &R) -> Result<()> {
        self.tree::<R>(row.as_bytes()).insert(self.pager, row.as_bytes()).await
    }

    pub async fn update<R: Row>(&mut self, row: &R) -> Result<()> {
        self.tree::<R>(row.as_bytes()).update(self.pager, row.as_bytes()).await
    }

    pub async fn delete<R: Row>(&mut self, key: R::Key) -> Result<()> {
        self.tree::<R>(key.as_bytes()).delete(self.pager, key.as_bytes()).await
    }

    fn tree<R: Row>(&self, key: &[u8]) -> Tree {
        // A key from a damaged row may name no warehouse. It is then simply not found.
        let warehouse = u16::from_be_bytes([key[0], key[1]]);
        self.catalog.tree::<R>(warehouse.clamp(1, self.catalog.warehouses))
    }
}

pub(crate) fn missing<R: Row>() -> Error {
    Error::Damaged(format!("a row of {} is missing; run `eeva tpcc check`", LAYOUTS[R::INDEX].name))
}
