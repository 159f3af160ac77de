//! The calls on the store as a whole: information, statistics, advice, compaction and checkpoints.

use eeva_engine::{Error, Health, MAX_PAGES_PER_TABLE, Op};
use eeva_proto::*;
use tonic::{Result, Status};

use super::{Call, status};
use crate::limits::MAX_REQUEST_BYTES;

impl Call {
    pub(super) async fn get_info(&self, _: GetInfoRequest) -> Result<GetInfoResponse> {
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

    pub(super) async fn get_stats(&self, _: GetStatsRequest) -> Result<GetStatsResponse> {
        let stats = self.store().stats();
        Ok(GetStatsResponse {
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
            available_bytes: stats.available_bytes,
        })
    }

    pub(super) async fn advise(&self, _: AdviseRequest) -> Result<AdviseResponse> {
        Ok(self.service.advice_from(self.store().fresh_forecast().await))
    }

    pub(super) async fn compact(&self, request: CompactRequest) -> Result<CompactResponse> {
        self.require_write()?;
        let polled = self.service.compactions.poll(request.job, self.store()).await;
        let (job, progress) =
            polled.ok_or_else(|| Status::unavailable("the server is stopping"))?;
        Ok(CompactResponse {
            job,
            finished: progress.outcome.transpose().map_err(status)?.is_some(),
            moved_pages: progress.done.moved_pages,
            total_pages: progress.done.total_pages,
            bytes_before: progress.done.bytes_before,
            bytes_after: progress.done.bytes_after,
            held_pages: progress.done.held_pages,
            damaged_pages: progress.done.damaged_pages,
        })
    }

    pub(super) async fn checkpoint(&self, _: CheckpointRequest) -> Result<CheckpointResponse> {
        self.admit_change().await?;
        Ok(CheckpointResponse { version: self.store().checkpoint().await.map_err(status)?.0 })
    }
}
