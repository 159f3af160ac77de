//! Reading a volume as of one commit, also after the server has lost the snapshot.

use eeva_client::{
    Access, Client,
    Error::{NotFound, NotRetained, OutOfRange, SnapshotExpired},
    Moment, Page, Snapshot, Table, TableId, Version,
};
use parking_lot::Mutex;

use super::table::{load_tree, read_header, record_pages};
use crate::{Error, tree::Tree};

pub(crate) struct SnapshotReader {
    pub(super) client: Client,
    table: TableId,
    /// The commit that the volume shows. It is durable.
    version: Version,
    /// Of `version` or, if the server no longer has that, of a later commit.
    snapshot: Mutex<Snapshot>,
}

impl SnapshotReader {
    pub async fn open(
        client: &Client,
        snapshot: Snapshot,
        table: &Table,
    ) -> Result<(Self, Tree), Error> {
        read_header(&snapshot, table).await?;
        let tree = load_tree(snapshot.scan(table.id, record_pages()), client.page_size()).await?;
        let reader = Self {
            client: client.at_least(snapshot.version()),
            table: table.id,
            version: snapshot.version(),
            snapshot: Mutex::new(snapshot),
        };
        Ok((reader, tree))
    }

    pub(super) async fn read(&self, addresses: &[u64], access: Access) -> Result<Vec<Page>, Error> {
        let snapshot = self.snapshot.lock().clone();
        let outcome = match snapshot.read(self.table, addresses, access).await {
            Err(SnapshotExpired(_)) => {
                self.reopen().await?.read(self.table, addresses, access).await
            }
            outcome => outcome,
        };
        // A later snapshot is as good for every page that has not changed since.
        let is_unchanged = |page: &Page| (Version(1)..=self.version).contains(&page.version);
        match outcome {
            Ok(read) if read.pages.iter().all(is_unchanged) => Ok(read.pages),
            Ok(_) | Err(NotFound(_) | OutOfRange(_)) => Err(Error::SnapshotEnded),
            Err(error) => Err(error.into()),
        }
    }

    async fn reopen(&self) -> Result<Snapshot, Error> {
        let snapshot = match self.client.snapshot_at(Moment::Version(self.version)).await {
            Err(NotRetained(_)) => self.client.lasting_snapshot().await?,
            outcome => outcome?,
        };
        *self.snapshot.lock() = snapshot.clone();
        Ok(snapshot)
    }
}
