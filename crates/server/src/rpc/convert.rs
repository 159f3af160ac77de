//! Conversions between the .proto's types and the engine's.

use bytes::Bytes;
use eeva_engine::{
    Access, Commit, ConditionKind, Conflict, Durability, Error, FailedCondition, Moment, PageNo,
    PageRef, Snapshot, SnapshotId, Table, TableId, Version, time_of, unix_millis,
};
use eeva_proto::{self as proto, CONFLICT_TRAILER};
use prost::Message;
use tonic::{Code, Result, Status, metadata::MetadataValue};

pub(super) fn status(error: Error) -> Status {
    let code = match error {
        Error::Invalid(_) => Code::InvalidArgument,
        Error::NoSuchTable(_) | Error::NoSuchName(_) | Error::NoSuchSnapshotName(_) => {
            Code::NotFound
        }
        Error::NameTaken(_) | Error::SnapshotNameTaken(_) | Error::KeyReused(_) => {
            Code::AlreadyExists
        }
        Error::OutOfRange { .. } | Error::NotRetained(_) => Code::OutOfRange,
        Error::Conflict(_) => Code::Aborted,
        Error::NoSuchSnapshot | Error::OutcomeForgotten => Code::FailedPrecondition,
        Error::DiskFull | Error::Exhausted(_) => Code::ResourceExhausted,
        Error::DamagedPage(_) | Error::DamagedStore(_) => Code::DataLoss,
        Error::Replica => Code::PermissionDenied,
        Error::Stopped(_) | Error::Unavailable(_) | Error::Pruned => Code::Unavailable,
        _ => Code::Internal,
    };
    let mut status = Status::new(code, error.to_string());
    if let Error::Conflict(found) = &error {
        let encoded = MetadataValue::from_bytes(&conflict(found).encode_to_vec());
        status.metadata_mut().insert_bin(CONFLICT_TRAILER, encoded);
    }
    status
}

/// A status as a `Pipeline` sends it.
pub(super) fn failure(status: Status) -> proto::Failure {
    let conflict = proto::Conflict::from_trailers(status.metadata());
    proto::Failure { code: status.code().into(), message: status.message().into(), conflict }
}

fn conflict(Conflict { failed, count, .. }: &Conflict) -> proto::Conflict {
    use proto::failed_condition::Kind;
    let describe = |&FailedCondition { kind, table, expected, actual, .. }: &FailedCondition| {
        let (kind, page) = match kind {
            ConditionKind::PageVersion(page) => (Kind::PageVersion, Some(page.0)),
            ConditionKind::TableVersion => (Kind::TableVersion, None),
            ConditionKind::PageCount => (Kind::PageCount, None),
            ConditionKind::Replaced => (Kind::Replaced, None),
            _ => (Kind::Unspecified, None),
        };
        proto::FailedCondition { kind: kind.into(), table: table.0, page, expected, actual }
    };
    proto::Conflict { failed: failed.iter().map(describe).collect(), count: *count }
}

pub(super) fn moment(moment: Option<proto::Moment>) -> Result<Option<Moment>> {
    let Some(moment) = moment else { return Ok(None) };
    match moment.at {
        Some(proto::moment::At::Version(version)) => Ok(Some(Moment::Version(Version(version)))),
        Some(proto::moment::At::UnixMillis(millis)) => Ok(Some(Moment::Time(time_of(millis)))),
        None => Err(Status::invalid_argument("a moment needs a version or a time")),
    }
}

pub(super) fn snapshot(id: u64) -> Option<SnapshotId> {
    (id != 0).then_some(SnapshotId(id))
}

pub(super) fn opened(snapshot: Snapshot) -> proto::OpenSnapshotResponse {
    proto::OpenSnapshotResponse {
        snapshot: snapshot.id.0,
        version: snapshot.version.0,
        unix_millis: snapshot.time.map(unix_millis),
    }
}

pub(super) fn table(table: Table) -> proto::Table {
    proto::Table {
        id: table.id.0,
        name: table.name,
        page_count: table.page_count,
        version: table.version.0,
        family: table.family.0,
        parent: table.parent.unwrap_or_default().0,
        replaced_at: table.replaced_at.0,
        length: table.length,
    }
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
    for proto::Resize { table, page_count, length } in request.resizes {
        match length {
            Some(length) => commit.resize_to_length(TableId(table), page_count, length),
            None => commit.resize(TableId(table), page_count),
        };
    }
    for proto::Discard { table, first_page, page_count } in request.discards {
        commit.discard(TableId(table), first_page..first_page.saturating_add(page_count));
    }
    if let Some(version) = request.began_at {
        commit.began_at(Version(version));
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
