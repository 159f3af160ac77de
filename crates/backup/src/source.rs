//! Reads the pages of a table that is being backed up.

use eeva_client::{Access, Error, Page, Snapshot, Table};

use crate::Result;

/// Where one of the manifest's tables is read from.
pub(crate) struct TableSource {
    pub(crate) snapshot: Snapshot,
    pub(crate) table: Table,
}

impl TableSource {
    /// `None` for each page that the server finds damaged or can't read.
    pub(crate) async fn read(&self, numbers: &[u64]) -> Result<Vec<Option<Page>>> {
        if let Some(all) = self.read_unless_lost(numbers).await? {
            return Ok(all.into_iter().map(Some).collect());
        }
        let mut pages = Vec::new();
        for &number in numbers {
            let alone = self.read_unless_lost(&[number]).await?;
            pages.push(alone.and_then(|mut one| one.pop()));
        }
        Ok(pages)
    }

    async fn read_unless_lost(&self, numbers: &[u64]) -> Result<Option<Vec<Page>>> {
        match self.snapshot.read(self.table.id, numbers, Access::Scan).await {
            Ok(read) => Ok(Some(read.pages)),
            // A bad sector is reported as `Internal`.
            Err(Error::DataLoss(_) | Error::Internal(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
