//! Errors, sorted by what the caller can do about them.

use std::time::Duration;

use eeva_proto as proto;
use tonic::Code;

use crate::{Conflict, ConflictError};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A call that fails has changed nothing, unless the error is
/// [`OutcomeUnknown`](Error::OutcomeUnknown).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address, the token or a TLS file can't be used.
    #[error("{0}")]
    Config(String),
    /// The TLS handshake failed.
    #[error("{0}")]
    Tls(String),
    /// The request is malformed, or past one of the server's limits.
    #[error("{0}")]
    InvalidArgument(String),
    /// There is no such table, or no snapshot of that name.
    #[error("{0}")]
    NotFound(String),
    /// The name is taken, or another commit has used the idempotency key.
    #[error("{0}")]
    AlreadyExists(String),
    /// A page lies at or past the end of its table.
    #[error("{0}")]
    OutOfRange(String),
    /// The store doesn't have the moment asked for. The message says what it retains.
    #[error("{0}")]
    NotRetained(String),
    /// A condition of the commit did not hold, or a table was replaced after the transaction began.
    #[error("{0}")]
    Conflict(ConflictError),
    /// The snapshot has expired or was dropped, or the server has restarted since it was opened.
    #[error("{0}")]
    SnapshotExpired(String),
    /// The server's disk, or one of its budgets, is full.
    #[error("{0}")]
    ResourceExhausted(String),
    /// A stored page failed its checksum.
    #[error("{0}")]
    DataLoss(String),
    /// The token is missing or wrong.
    #[error("{0}")]
    Unauthenticated(String),
    /// The token is read-only, or the one server that the client was given is a replica.
    #[error("{0}")]
    PermissionDenied(String),
    /// The server doesn't know this call.
    #[error("{0}")]
    Unimplemented(String),
    /// The server can't be reached, or is starting or stopping.
    #[error("{0}")]
    Unavailable(String),
    /// The server didn't answer within this time.
    #[error("the server did not answer within {0:?}")]
    DeadlineExceeded(Duration),
    /// A change was sent, and may or may not have been applied. It is atomic either way.
    #[error("the change may or may not have been applied: {0}")]
    OutcomeUnknown(Box<Error>),
    /// After a reconnect the address serves another store, where this client's table ids and
    /// versions mean nothing. Drop whatever was cached, and connect anew.
    #[error("the server now holds a different store than when this client connected")]
    StoreChanged,
    /// The server failed, or broke the protocol.
    #[error("{0}")]
    Internal(String),
}

impl Error {
    /// Whether running the transaction again, from a new snapshot, may succeed.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Conflict(_) | Self::SnapshotExpired(_))
    }

    /// Whether the store lacks space, as opposed to a server that is short of memory for the moment.
    pub fn is_out_of_space(&self) -> bool {
        matches!(self, Self::ResourceExhausted(message) if !message.contains(proto::MEMORY_BUDGET))
    }

    /// The conditions that failed, if this is a conflict.
    pub fn conflict(&self) -> Option<&Conflict> {
        match self {
            Self::Conflict(error) => Some(&error.conflict),
            _ => None,
        }
    }

    pub(crate) fn from_status(
        code: Code,
        message: String,
        conflict: Option<proto::Conflict>,
    ) -> Self {
        let message = if message.is_empty() { code.description().to_owned() } else { message };
        match code {
            Code::InvalidArgument => Self::InvalidArgument(message),
            Code::NotFound => Self::NotFound(message),
            Code::AlreadyExists => Self::AlreadyExists(message),
            Code::OutOfRange => Self::OutOfRange(message),
            Code::Aborted => {
                Self::Conflict(ConflictError::from_wire(message, conflict.unwrap_or_default()))
            }
            Code::FailedPrecondition => Self::SnapshotExpired(message),
            Code::ResourceExhausted => Self::ResourceExhausted(message),
            Code::DataLoss => Self::DataLoss(message),
            Code::Unauthenticated => Self::Unauthenticated(message),
            Code::PermissionDenied => Self::PermissionDenied(message),
            Code::Unimplemented => Self::Unimplemented(message),
            Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded => {
                Self::Unavailable(message)
            }
            Code::Ok | Code::Unknown | Code::Internal => Self::Internal(message),
        }
    }

    pub(crate) fn connection_lost(cause: impl std::fmt::Display) -> Self {
        Self::Unavailable(format!("the connection to the server was lost: {cause}"))
    }

    pub(crate) fn bad_reply(problem: impl std::fmt::Display) -> Self {
        Self::Internal(format!("the server's reply is malformed: {problem}"))
    }

    pub(crate) fn wrong_reply() -> Self {
        Self::bad_reply("it answers another kind of call")
    }

    /// For a call that names a moment and no page, so that only the moment can be out of range.
    pub(crate) fn of_moment(self) -> Self {
        match self {
            Self::OutOfRange(message) => Self::NotRetained(message),
            other => other,
        }
    }

    /// Turns the last attempt's error into that of the whole change, given whether any attempt
    /// `may_be_applied`.
    pub(crate) fn of_change(self, may_be_applied: bool) -> Self {
        match self {
            // The server checks the idempotency key first, so these prove no attempt was applied.
            Self::Conflict(_) | Self::NotFound(_) | Self::AlreadyExists(_) => self,
            Self::OutcomeUnknown(_) => self,
            _ => self.in_doubt_if(may_be_applied),
        }
    }

    pub(crate) fn in_doubt_if(self, may_be_applied: bool) -> Self {
        if may_be_applied { Self::OutcomeUnknown(Box::new(self)) } else { self }
    }
}
