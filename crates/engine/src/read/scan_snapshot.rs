//! The snapshot of a scan that was given none.

use std::sync::Arc;

use super::ReadContext;
use crate::{
    Error, Result, SnapshotId, TableId, Version,
    map::{Retention, Snapshots},
};

/// Expires like any open snapshot, so that a client that stops reading can't fill the disk.
pub(super) struct ScanSnapshot {
    snapshots: Arc<Snapshots>,
    id: SnapshotId,
    version: Version,
    tables: Vec<TableId>,
}

impl ScanSnapshot {
    /// `None` if there are no tables to read from it.
    pub(super) fn open(context: &ReadContext, tables: Vec<TableId>) -> Result<Option<Self>> {
        if tables.is_empty() {
            return Ok(None);
        }
        let snapshots = context.snapshots.clone();
        let opened = snapshots.open(Retention::UntilDiskFull)?;
        Ok(Some(Self { snapshots, id: opened.id, version: opened.version, tables }))
    }

    pub(super) fn id(&self) -> SnapshotId {
        self.id
    }

    /// Replaces an expired snapshot, if its tables have not changed since.
    pub(super) fn renew(&mut self) -> Result<()> {
        if self.snapshots.view_of(self.id).is_ok() {
            return Ok(());
        }
        self.snapshots.close(self.id);
        self.id = self.snapshots.open(Retention::UntilDiskFull)?.id;
        let now = self.snapshots.view_of(self.id)?;
        let is_unchanged = |&id| now.get(id).is_ok_and(|table| table.version <= self.version);
        if self.tables.iter().all(is_unchanged) {
            return Ok(());
        }
        self.snapshots.close(self.id);
        Err(Error::NoSuchSnapshot)
    }
}

impl Drop for ScanSnapshot {
    fn drop(&mut self) {
        self.snapshots.close(self.id);
    }
}
