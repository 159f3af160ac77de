//! The calls on tables and on open snapshots.

use bytes::Bytes;
use eeva_engine::{Catalog, SnapshotId, TableId, Version};
use eeva_proto::*;
use eeva_remote::Purpose;
use tonic::Result;

use super::{Call, convert, status};

const MAX_TABLES_PER_REPLY: usize = 1000;

impl Call {
    /// Admits a change to the tables or the named snapshots, makes it under its key, and answers it.
    pub(super) async fn change_catalog<'a, T, Change: Future<Output = eeva_engine::Result<T>>>(
        &'a self,
        idempotency_key: Bytes,
        resend_after: Option<u64>,
        change: impl FnOnce(Catalog<'a>) -> Change,
    ) -> Result<T> {
        self.admit_change().await?;
        let catalog =
            self.store().catalog().idempotency_key(idempotency_key, resend_after.map(Version));
        self.answer(change(catalog).await, resend_after.is_some()).await
    }

    pub(super) async fn create_table(
        &self,
        request: CreateTableRequest,
    ) -> Result<CreateTableResponse> {
        let CreateTableRequest { name, if_not_exists, idempotency_key, resend_after } = request;
        let created = self.change_catalog(idempotency_key, resend_after, |catalog| {
            catalog.create_table(&name, if_not_exists)
        });
        Ok(CreateTableResponse { table: Some(convert::table(created.await?)) })
    }

    pub(super) async fn get_table(&self, request: GetTableRequest) -> Result<GetTableResponse> {
        self.admit_read(request.snapshot, request.least_version).await?;
        let table = self.reader(request.snapshot)?.table_named(&request.name).map_err(status)?;
        Ok(GetTableResponse { table: Some(convert::table(table)) })
    }

    pub(super) async fn list_tables(
        &self,
        request: ListTablesRequest,
    ) -> Result<ListTablesResponse> {
        self.admit_read(request.snapshot, request.least_version).await?;
        let reader = self.reader(request.snapshot)?;
        let tables =
            reader.tables(TableId(request.after_id), MAX_TABLES_PER_REPLY).map_err(status)?;
        Ok(ListTablesResponse { tables: tables.into_iter().map(convert::table).collect() })
    }

    pub(super) async fn rename_table(
        &self,
        request: RenameTableRequest,
    ) -> Result<RenameTableResponse> {
        let RenameTableRequest { table, name, idempotency_key, resend_after } = request;
        let renamed = self.change_catalog(idempotency_key, resend_after, |catalog| {
            catalog.rename_table(TableId(table), &name)
        });
        Ok(RenameTableResponse { table: Some(convert::table(renamed.await?)) })
    }

    pub(super) async fn drop_table(&self, request: DropTableRequest) -> Result<DropTableResponse> {
        let DropTableRequest { table, idempotency_key, resend_after } = request;
        self.change_catalog(idempotency_key, resend_after, |catalog| {
            catalog.drop_table(TableId(table))
        })
        .await?;
        Ok(DropTableResponse {})
    }

    pub(super) async fn open_snapshot(
        &self,
        request: OpenSnapshotRequest,
    ) -> Result<OpenSnapshotResponse> {
        if let Some(moment) = convert::moment(request.at)? {
            return Box::pin(self.open_past(moment, request.least_version)).await;
        }
        if request.lasting {
            self.admit(Purpose::Copy).await?;
        }
        self.admit_read(0, request.least_version).await?;
        let store = self.store();
        let snapshot =
            if request.lasting { store.open_lasting_snapshot() } else { store.open_snapshot() };
        let snapshot = snapshot.map_err(status)?;
        if request.durable {
            store.sync().await.map_err(status)?;
        }
        Ok(convert::opened(snapshot))
    }

    pub(super) async fn close_snapshot(
        &self,
        request: CloseSnapshotRequest,
    ) -> Result<CloseSnapshotResponse> {
        self.store().close_snapshot(SnapshotId(request.snapshot));
        Ok(CloseSnapshotResponse {})
    }
}
