//! Conversions between the .proto's types and the engine's.

use bytes::Bytes;
use eeva_engine::{
    Access, Commit, Durability, Error, PageNo, PageRef, Snapshot, SnapshotId, Table, TableId,
    Version,
};
use eeva_proto as proto;
use tonic::{Code, Result, Status};

pub(super) fn status(error: Error) -> Status {
    let code = match error {
        Error::Invalid(_) => Code::InvalidArgument,
        Error::NoSuchTable(_) | Error::NoSuchName(_) | Error::NoSuchSnapshotName(_) => {
            Code::NotFound
        }
        Error::NameTaken(_) | Error::SnapshotNameTaken(_) | Error::KeyReused(_) => {
            Code::AlreadyExists
        }
        Error::OutOfRange { .. } => Code::OutOfRange,
        Error::Conflict(_) => Code::Aborted,
        Error::NoSuchSnapshot | Error::OutcomeForgotten => Code::FailedPrecondition,
        Error::DiskFull | Error::Exhausted(_) => Code::ResourceExhausted,
        Error::DamagedPage(_) | Error::DamagedStore(_) => Code::DataLoss,
        Error::Replica => Code::PermissionDenied,
        Error::Stopped(_) | Error::Unavailable(_) | Error::Pruned => Code::Unavailable,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}

pub(super) fn snapshot(id: u64) -> Option<SnapshotId> {
    (id != 0).then_some(SnapshotId(id))
}

pub(super) fn opened(snapshot: Snapshot) -> proto::OpenSnapshotResponse {
    proto::OpenSnapshotResponse { snapshot: snapshot.id.0, version: snapshot.version.0 }
}

pub(super) fn table(Table { id, name, page_count, version, family, .. }: Table) -> proto::Table {
    proto::Table { id: id.0, name, page_count, version: version.0, family: family.0 }
}

pub(super) fn page(page: PageRef<'_>) -> proto::Page {
    let data = Bytes::copy_from_slice(page.data);
    proto::Page { number: page.number.0, version: page.version.0, data, ..Default::default() }
}

pub(super) fn access(value: i32) -> Result<Access> {
    match proto::Access::try_from(value) {
        Ok(proto::Access::Unspecified | proto::Access::Get) => Ok(Access::Get),
        Ok(proto::Access::Scan) => Ok(Access::Scan),
        Err(_) => Err(Status::invalid_argument(format!("{value} is not an access type"))),
    }
}

fn durability(value: i32) -> Result<Durability> {
    match proto::Durability::try_from(value) {
        Ok(proto::Durability::Unspecified | proto::Durability::Synced) => Ok(Durability::Synced),
        Ok(proto::Durability::Buffered) => Ok(Durability::Buffered),
        Err(_) => Err(Status::invalid_argument(format!("{value} is not a durability"))),
    }
}

pub(super) fn commit(request: proto::CommitRequest) -> Result<Commit> {
    let mut commit = Commit::default();
    commit.durability(durability(request.durability)?).idempotency_key(request.idempotency_key);
    if let Some(version) = request.resend_after {
        commit.resend_after(Version(version));
    }
    for proto::Write { table, page, data } in request.writes {
        commit.write(TableId(table), PageNo(page), data);
    }
    for proto::Resize { table, page_count } in request.resizes {
        commit.resize(TableId(table), page_count);
    }
    for proto::Condition { table, page, version } in request.conditions {
        match page {
            Some(page) => commit.require_page(TableId(table), PageNo(page), Version(version)),
            None => commit.require_table(TableId(table), Version(version)),
        };
    }
    for proto::SizeCondition { table, page_count } in request.size_conditions {
        commit.require_size(TableId(table), page_count);
    }
    Ok(commit)
}
