//! The calls for forks and named snapshots.

use std::time::SystemTime;

use eeva_engine::{Error, ForkOptions, NamedSnapshot, TableId};
use eeva_proto::{self as proto, *};
use tonic::{Result, Status};

use super::{Call, convert, status};
use crate::limits::MAX_REPLY_BYTES;

/// The most that a table takes in a reply, without its name.
const TABLE_REPLY_BYTES: usize = 72;
const MAX_USAGES_PER_REPLY: usize = 200_000;

impl Call {
    pub(super) async fn fork(&self, request: ForkRequest) -> Result<ForkResponse> {
        let forks =
            Vec::from_iter(request.forks.iter().map(|fork| (TableId(fork.table), &*fork.name)));
        // A client that could not read the reply would not learn that the fork was made.
        let reply_bytes: usize = forks.iter().map(|(_, name)| TABLE_REPLY_BYTES + name.len()).sum();
        if reply_bytes > MAX_REPLY_BYTES {
            return Err(Status::invalid_argument(format!(
                "{} forks with these names do not fit one reply; make them in several calls from one snapshot",
                forks.len()
            )));
        }
        let mut options = ForkOptions::default();
        options.snapshot = convert::snapshot(request.snapshot);
        options.at = convert::moment(request.at)?;
        options.replace = request.replace;
        let forked =
            self.change_catalog(request.idempotency_key, request.resend_after, |catalog| {
                catalog.fork(&forks, options)
            });
        let tables = forked.await?.into_iter().map(convert::table).collect();

        Ok(ForkResponse { tables })
    }

    pub(super) async fn get_usage(&self, request: GetUsageRequest) -> Result<GetUsageResponse> {
        self.admit_read(0, 0).await?;
        let usage = self.store().usage().await.map_err(status)?;
        let mut tables = usage
            .tables
            .range(TableId(request.after_id)..)
            .filter(|(id, _)| id.0 > request.after_id)
            .map(|(id, pages)| (id.0, *pages));
        let snapshots = usage.snapshots.iter().map(|(version, pages)| (version.0, *pages));
        Ok(GetUsageResponse {
            table_pages: tables.by_ref().take(MAX_USAGES_PER_REPLY).collect(),
            snapshot_pages: snapshots.collect(),
            has_more: tables.next().is_some(),
        })
    }

    pub(super) async fn create_named_snapshot(
        &self,
        request: CreateNamedSnapshotRequest,
    ) -> Result<CreateNamedSnapshotResponse> {
        let CreateNamedSnapshotRequest { name, idempotency_key, resend_after } = request;
        let snapshot = self
            .change_catalog(idempotency_key, resend_after, |catalog| catalog.create_snapshot(&name))
            .await?;

        Ok(CreateNamedSnapshotResponse { snapshot: Some(named(snapshot)) })
    }

    pub(super) async fn list_named_snapshots(
        &self,
        request: ListNamedSnapshotsRequest,
    ) -> Result<ListNamedSnapshotsResponse> {
        self.admit_read(request.within, request.least_version).await?;
        let found = match (request.name, convert::snapshot(request.within)) {
            (None, within) => self.store().named_snapshots(within),
            (Some(name), None) => self.store().named_snapshot(&name).map(|found| vec![found]),
            (Some(name), within) => self.store().named_snapshots(within).and_then(|all| {
                let found = all.into_iter().find(|snapshot| snapshot.name == name);
                Ok(vec![found.ok_or_else(|| Error::NoSuchSnapshotName(format!("{name:.255}")))?])
            }),
        };
        let snapshots = found.map_err(status)?.into_iter().map(named).collect();
        Ok(ListNamedSnapshotsResponse { snapshots })
    }

    pub(super) async fn drop_named_snapshot(
        &self,
        request: DropNamedSnapshotRequest,
    ) -> Result<DropNamedSnapshotResponse> {
        let DropNamedSnapshotRequest { name, idempotency_key, resend_after } = request;
        self.change_catalog(idempotency_key, resend_after, |catalog| catalog.drop_snapshot(&name))
            .await?;

        Ok(DropNamedSnapshotResponse {})
    }
}

fn named(snapshot: NamedSnapshot) -> proto::NamedSnapshot {
    let NamedSnapshot { id, name, version, created, tables, .. } = snapshot;
    let created_unix_seconds =
        created.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs());
    proto::NamedSnapshot { snapshot: id.0, name, version: version.0, created_unix_seconds, tables }
}
