//! The engine's error type.

use std::{io, sync::Arc};

use crate::{Conflict, PageId, PageNo, TableId, Version};

/// The result of a store operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. A commit that fails wrote nothing, unless the error is
/// [`Stopped`](Self::Stopped) or [`OutcomeForgotten`](Self::OutcomeForgotten).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Error {
    /// A malformed request or option, or one past a fixed limit.
    #[error("{0}")]
    Invalid(String),
    #[error("there is no table with id {0}")]
    NoSuchTable(TableId),
    #[error("there is no table named {0:?}")]
    NoSuchName(String),
    #[error("a table named {0:?} already exists")]
    NameTaken(String),
    #[error("page {page} is past the end of table {table}, which has {page_count} pages")]
    OutOfRange { table: TableId, page: PageNo, page_count: u64 },
    #[error("a commit condition did not hold: {0}")]
    Conflict(Conflict),
    /// The message says what is retained.
    #[error("the store can't go back to that moment: {0}")]
    NotRetained(String),
    #[error("the snapshot is unknown, closed or expired, or was dropped; open another")]
    NoSuchSnapshot,
    #[error("there is no snapshot named {0:?}")]
    NoSuchSnapshotName(String),
    #[error("a snapshot named {0:?} already exists")]
    SnapshotNameTaken(String),
    #[error(
        "the idempotency key may have been forgotten, so the first attempt's outcome is unknown"
    )]
    OutcomeForgotten,
    #[error(
        "the commit of version {0} used this idempotency key for other changes; give each commit its own key"
    )]
    KeyReused(Version),
    #[error("the disk is full; free some space, drop a table, or close or drop old snapshots")]
    DiskFull,
    /// A limit on the number of tables or snapshots was reached.
    #[error("{0}")]
    Exhausted(String),
    #[error("page {} of table {} failed its checksum; write it again or restore a backup", .0.number, .0.table)]
    DamagedPage(PageId),
    #[error("the store is damaged: {0}; restore it from a backup")]
    DamagedStore(String),
    /// The directory is in use, holds something else, or does not match the options.
    #[error("{0}")]
    Refused(String),
    #[error("could not {action}: {cause}")]
    Io { action: &'static str, cause: Arc<io::Error> },
    /// The store's remote could not be reached in time. The call may be made again.
    #[error("the remote is out of reach: {0}")]
    Unavailable(String),
    #[error(
        "the writer pruned this version while a replica was reading it; read again, or raise the writer's --retain"
    )]
    Pruned,
    #[error("this store is a replica, which only its writer's commits change")]
    Replica,
    /// The store was closed or has failed. Opening it again recovers every acknowledged commit.
    #[error("the store has stopped: {0}")]
    Stopped(String),
}

pub(crate) trait IoContext<T> {
    /// `action` completes "could not ...".
    fn or_could_not(self, action: &'static str) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn or_could_not(self, action: &'static str) -> Result<T> {
        self.map_err(|cause| Error::Io { action, cause: Arc::new(cause) })
    }
}

pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

pub(crate) fn invalid<T>(what: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(what.into()))
}

pub(crate) fn refused<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Refused(why.into()))
}

pub(crate) fn damaged<T>(what: impl Into<String>) -> Result<T> {
    Err(Error::DamagedStore(what.into()))
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::DamagedStore("a record is cut short".into())
    }
}
