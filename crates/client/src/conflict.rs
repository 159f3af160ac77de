//! The error of an aborted commit.

use eeva_proto::{self as proto, failed_condition::Kind};
use eeva_types::{ConditionKind, Conflict, FailedCondition, PageNo, TableId};

/// Why a commit was aborted. It displays as the server's message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct ConflictError {
    /// The server's explanation, for people.
    pub message: String,
    /// The conditions that failed. Empty after a commit in parts, if a proxy drops trailers.
    pub conflict: Conflict,
}

impl ConflictError {
    pub(crate) fn from_wire(message: String, wire: proto::Conflict) -> Self {
        let mut conflict = Conflict::default();
        conflict.failed = wire.failed.iter().filter_map(condition_from_wire).collect();
        conflict.count = wire.count;
        Self { message, conflict }
    }
}

/// `None` for a kind that this client doesn't know.
fn condition_from_wire(wire: &proto::FailedCondition) -> Option<FailedCondition> {
    let kind = match wire.kind() {
        Kind::Unspecified => return None,
        Kind::PageVersion => ConditionKind::PageVersion(PageNo(wire.page?)),
        Kind::TableVersion => ConditionKind::TableVersion,
        Kind::PageCount => ConditionKind::PageCount,
        Kind::Replaced => ConditionKind::Replaced,
    };
    Some(FailedCondition::new(kind, TableId(wire.table), wire.expected, wire.actual))
}
