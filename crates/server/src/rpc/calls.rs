//! The calls that carry no pages.

use eeva_engine::{Error, Health, MAX_PAGES_PER_TABLE, Op, Reader, SnapshotId, TableId};
use eeva_proto::{
    CheckpointResponse, CloseSnapshotRequest, CloseSnapshotResponse, CreateTableRequest,
    CreateTableResponse, DropTableRequest, DropTableResponse, GetInfoResponse, GetStatsResponse,
    GetTableRequest, GetTableResponse, ListTablesRequest, ListTablesResponse, OpenSnapshotRequest,
    OpenSnapshotResponse, RenameTableRequest, RenameTableResponse,
};
use eeva_remote::Purpose;
use tonic::Status;

use super::{
    Call,
    convert::{self, status},
};
use crate::grpc::MAX_REQUEST_BYTES;

const MAX_TABLES_PER_REPLY: usize = 1000;

impl Call {
    pub(super) fn reader(&self, snapshot: u64) -> Result<Reader<'_>, Status> {
        match convert::snapshot(snapshot) {
            None => Ok(self.store().latest()),
            Some(snapshot) => self.store().at(snapshot).map_err(status),
        }
    }

    pub(super) fn get_info(&self) -> Result<GetInfoResponse, Status> {
        let store = self.store();
        let health = store.health();
        // Clients look for the writer with this call.
        if let Health::Failed(cause) = health {
            return Err(status(Error::Stopped(cause)));
        }
        Ok(GetInfoResponse {
            page_size: store.page_size() as u32,
            max_message_bytes: MAX_REQUEST_BYTES as u32,
            max_pages_per_read: self.max_pages_per_read() as u32,
            max_commit_bytes: store.options().max_commit_bytes,
            max_pages_per_table: MAX_PAGES_PER_TABLE,
            server_version: env!("CARGO_PKG_VERSION").into(),
            policy: store.options().policy.name().into(),
            io_backend: store.io_backend().into(),
            store_id: store.id().to_vec().into(),
            run_id: self.service.run_id,
            replica: self.service.as_replica(),
            epoch: self.service.role().map_or(0, |role| role.epoch),
            version: store.version().0,
            is_remote_down: health == Health::RemoteDown,
        })
    }

    pub(super) fn get_stats(&self) -> GetStatsResponse {
        let stats = self.store().stats();
        GetStatsResponse {
            get_hits: stats.hits(Op::Get),
            get_misses: stats.misses(Op::Get),
            scan_hits: stats.hits(Op::Scan),
            scan_misses: stats.misses(Op::Scan),
            write_hits: stats.hits(Op::Write),
            write_misses: stats.misses(Op::Write),
            evictions: stats.total(|partition| partition.evictions),
            commits: stats.commits,
            conflicts: stats.conflicts,
            frames: stats.total(|partition| partition.frames),
            dirty_frames: stats.dirty_frames,
            data_file_bytes: stats.data_file_bytes,
            log_bytes: stats.log_bytes,
            used_bytes: stats.used_slots * self.store().page_size() as u64,
            disk_free_bytes: stats.disk_free_bytes,
            damaged_pages: stats.damaged_pages,
        }
    }

    pub(super) async fn create_table(
        &self,
        request: CreateTableRequest,
    ) -> Result<CreateTableResponse, Status> {
        self.admit_change().await?;
        let table = if request.if_not_exists {
            self.store().ensure_table(&request.name).await
        } else {
            self.store().create_table(&request.name).await
        };
        Ok(CreateTableResponse { table: Some(convert::table(table.map_err(status)?)) })
    }

    pub(super) async fn get_table(
        &self,
        request: GetTableRequest,
    ) -> Result<GetTableResponse, Status> {
        self.admit_read(request.snapshot, request.least_version).await?;
        let table = self.reader(request.snapshot)?.table_named(&request.name).map_err(status)?;
        Ok(GetTableResponse { table: Some(convert::table(table)) })
    }

    pub(super) async fn list_tables(
        &self,
        request: ListTablesRequest,
    ) -> Result<ListTablesResponse, Status> {
        self.admit_read(request.snapshot, request.least_version).await?;
        let reader = self.reader(request.snapshot)?;
        let tables =
            reader.tables(TableId(request.after_id), MAX_TABLES_PER_REPLY).map_err(status)?;
        Ok(ListTablesResponse { tables: tables.into_iter().map(convert::table).collect() })
    }

    pub(super) async fn rename_table(
        &self,
        request: RenameTableRequest,
    ) -> Result<RenameTableResponse, Status> {
        self.admit_change().await?;
        let table = self.store().rename_table(TableId(request.table), &request.name).await;
        Ok(RenameTableResponse { table: Some(convert::table(table.map_err(status)?)) })
    }

    pub(super) async fn drop_table(
        &self,
        request: DropTableRequest,
    ) -> Result<DropTableResponse, Status> {
        self.admit_change().await?;
        self.store().drop_table(TableId(request.table)).await.map_err(status)?;
        Ok(DropTableResponse {})
    }

    pub(super) async fn open_snapshot(
        &self,
        request: OpenSnapshotRequest,
    ) -> Result<OpenSnapshotResponse, Status> {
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

    pub(super) fn close_snapshot(&self, request: CloseSnapshotRequest) -> CloseSnapshotResponse {
        self.store().close_snapshot(SnapshotId(request.snapshot));
        CloseSnapshotResponse {}
    }

    pub(super) async fn checkpoint(&self) -> Result<CheckpointResponse, Status> {
        self.admit_change().await?;
        Ok(CheckpointResponse { version: self.store().checkpoint().await.map_err(status)?.0 })
    }
}
