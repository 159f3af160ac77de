//! The calls on tables and on open snapshots.

use eeva_engine::{SnapshotId, TableId};
use eeva_proto::*;
use eeva_remote::Purpose;
use tonic::Result;

use super::{Call, convert, status};

const MAX_TABLES_PER_REPLY: usize = 1000;

impl Call {
    pub(super) async fn create_table(
        &self,
        request: CreateTableRequest,
    ) -> Result<CreateTableResponse> {
        self.admit_change().await?;
        let table = if request.if_not_exists {
            self.store().ensure_table(&request.name).await
        } else {
            self.store().create_table(&request.name).await
        };
        Ok(CreateTableResponse { table: Some(convert::table(table.map_err(status)?)) })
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
        self.admit_change().await?;
        let table = self.store().rename_table(TableId(request.table), &request.name).await;
        Ok(RenameTableResponse { table: Some(convert::table(table.map_err(status)?)) })
    }

    pub(super) async fn drop_table(&self, request: DropTableRequest) -> Result<DropTableResponse> {
        self.admit_change().await?;
        self.store().drop_table(TableId(request.table)).await.map_err(status)?;
        Ok(DropTableResponse {})
    }

    pub(super) async fn open_snapshot(
        &self,
        request: OpenSnapshotRequest,
    ) -> Result<OpenSnapshotResponse> {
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
