//! Forks and named snapshots.

use std::time::{Duration, SystemTime};

use eeva_proto as proto;

use super::{history::moment_to_wire, idempotency::Idempotency, view::View};
use crate::{
    Client, Error, Moment, Result, Snapshot, Table, TableId, Usage, Version, connection::unary_rpc,
    types::table_from_wire,
};

/// Describes a snapshot that the store keeps until it is dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamedSnapshot {
    /// Unique among the store's named snapshots.
    pub name: String,
    /// The commit that created the snapshot.
    pub version: Version,
    /// When the snapshot was created, to the second.
    pub created: SystemTime,
    /// How many tables the snapshot has.
    pub tables: u64,
}

impl NamedSnapshot {
    fn from_wire(named: proto::NamedSnapshot) -> Self {
        let created =
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(named.created_unix_seconds));
        Self {
            name: named.name,
            version: Version(named.version),
            created: created.unwrap_or(SystemTime::UNIX_EPOCH),
            tables: named.tables,
        }
    }
}

impl Client {
    /// Copies tables under new names, durably and all or none, and returns the copies in order. A fork
    /// shares its pages with its source until either changes them, so its size does not matter.
    pub async fn fork(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>> {
        View::latest(self).fork(forks, proto::ForkRequest::default()).await
    }

    /// Like [`fork`](Self::fork), but a table that has a copy's name gets the source's contents and
    /// keeps its id. Transactions that began earlier can't commit to that table.
    pub async fn fork_replacing(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>> {
        let request = proto::ForkRequest { replace: true, ..Default::default() };
        View::latest(self).fork(forks, request).await
    }

    /// Creates a named snapshot of every table, durably. The snapshot lasts until it is dropped.
    pub async fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        let rpc = |id: Idempotency| {
            let request = proto::CreateNamedSnapshotRequest {
                name: name.into(),
                idempotency_key: id.key,
                resend_after: id.resend_after,
            };
            unary_rpc!(create_named_snapshot, request)
        };
        let reply = self.change_catalog(rpc).await?;
        reply.snapshot.map(NamedSnapshot::from_wire).ok_or_else(missing_snapshot)
    }

    /// Removes a named snapshot, durably.
    pub async fn drop_snapshot(&self, name: &str) -> Result<()> {
        let rpc = |id: Idempotency| {
            let request = proto::DropNamedSnapshotRequest {
                name: name.into(),
                idempotency_key: id.key,
                resend_after: id.resend_after,
            };
            unary_rpc!(drop_named_snapshot, request)
        };
        self.change_catalog(rpc).await.map(drop)
    }

    /// Lists the named snapshots, oldest first.
    pub async fn named_snapshots(&self) -> Result<Vec<NamedSnapshot>> {
        let listed = View::latest(self).list_named(None).await?;
        Ok(listed.into_iter().map(NamedSnapshot::from_wire).collect())
    }

    /// The snapshot of this name, to read or to fork from.
    pub async fn named_snapshot(&self, name: &str) -> Result<Snapshot> {
        let found = View::latest(self).list_named(Some(name)).await?.pop();
        let found = found.ok_or_else(missing_snapshot)?;
        Ok(Snapshot::named(self.clone(), &found, None))
    }

    /// Counts the unshared pages of each table and each named snapshot.
    pub async fn usage(&self) -> Result<Usage> {
        let mut usage = Usage::default();
        loop {
            let after_id = usage.tables.last_key_value().map_or(0, |(id, _)| id.0);
            let request = proto::GetUsageRequest { after_id };
            let reply = self.send(unary_rpc!(get_usage, request)).await?;
            let has_more = reply.has_more && reply.table_pages.keys().any(|id| *id > after_id);
            let tables = reply.table_pages.into_iter();
            usage.tables.extend(tables.map(|(id, pages)| (TableId(id), pages)));
            usage.snapshots =
                reply.snapshot_pages.into_iter().map(|(at, pages)| (Version(at), pages)).collect();
            if !has_more {
                return Ok(usage);
            }
        }
    }
}

impl Snapshot {
    /// Like [`Client::fork`], of the tables as this snapshot shows them. Unless the snapshot is
    /// named, forking takes time for each page that has changed since the snapshot was opened.
    pub async fn fork(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>> {
        self.view().fork(forks, self.fork_request()).await
    }

    /// Like [`Client::fork_replacing`], of the tables as this snapshot shows them. This is how a table
    /// is reset to a named snapshot or a [past moment](Client::snapshot_at).
    pub async fn fork_replacing(&self, forks: &[(TableId, &str)]) -> Result<Vec<Table>> {
        self.view().fork(forks, proto::ForkRequest { replace: true, ..self.fork_request() }).await
    }

    /// A past snapshot also names its moment, for a writer that doesn't have the snapshot: after a
    /// failover, or if it was opened on a replica.
    fn fork_request(&self) -> proto::ForkRequest {
        let at = self.is_past().then(|| moment_to_wire(Moment::Version(self.version())));
        proto::ForkRequest { at, ..Default::default() }
    }

    /// The named snapshots that existed when this snapshot was opened, oldest first. They can be
    /// read for as long as this snapshot can, even if they are dropped meanwhile.
    pub async fn named_snapshots(&self) -> Result<Vec<(NamedSnapshot, Snapshot)>> {
        let view = self.view();
        let open = |named: proto::NamedSnapshot| {
            let snapshot = Snapshot::named(view.client.clone(), &named, Some(self.clone()));
            (NamedSnapshot::from_wire(named), snapshot)
        };
        Ok(view.list_named(None).await?.into_iter().map(open).collect())
    }
}

impl View<'_> {
    async fn fork(
        self,
        forks: &[(TableId, &str)],
        mut request: proto::ForkRequest,
    ) -> Result<Vec<Table>> {
        request.snapshot = self.snapshot;
        for &(table, name) in forks {
            request.forks.push(proto::TableFork { table: table.0, name: name.into() });
        }
        let rpc = |id: Idempotency| {
            let request = proto::ForkRequest {
                idempotency_key: id.key,
                resend_after: id.resend_after,
                ..request.clone()
            };
            unary_rpc!(fork, request)
        };
        let reply = self.client.change_catalog(rpc).await.map_err(Error::of_moment)?;
        if reply.tables.len() != forks.len() {
            let error = Error::bad_reply("it names other tables than were forked");
            return Err(Error::OutcomeUnknown(Box::new(error)));
        }
        reply.tables.into_iter().map(Some).map(table_from_wire).collect()
    }

    async fn list_named(self, name: Option<&str>) -> Result<Vec<proto::NamedSnapshot>> {
        let request = proto::ListNamedSnapshotsRequest {
            name: name.map(Into::into),
            within: self.snapshot,
            least_version: self.least_version(),
        };
        Ok(self.client.send(unary_rpc!(list_named_snapshots, request)).await?.snapshots)
    }
}

fn missing_snapshot() -> Error {
    Error::bad_reply("it names no snapshot")
}
