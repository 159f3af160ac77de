//! Why an operation on a file failed. SQLite's log gets the message, and the caller a code.

use std::io;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("another connection is writing")]
    Busy,
    #[error("another connection has committed since this transaction began")]
    BusySnapshot,
    #[error("another connection has committed since this statement began")]
    RestartStatement,
    #[error(
        "nothing was committed, since the table was replaced, or the lease lapsed and another wrote: {0}"
    )]
    Fenced(eeva_client::Error),
    #[error("a transaction may change at most {0} bytes, the server's limit on a commit")]
    TooLarge(u64),
    #[error("the transaction's snapshot has ended and the database has changed; start again")]
    SnapshotLost,
    #[error("the transaction has failed; end its statements and start again")]
    Poisoned,
    #[error("the table was dropped or renamed; open the database again")]
    TableGone,
    #[error(
        "the store now has another history, in which that version differs; open the database again"
    )]
    HistoryChanged,
    #[error(
        "say where it is: file:NAME?vfs=eeva for a table, or file:PATH?vfs=unix for a local file"
    )]
    AmbiguousName,
    /// Why the open failed. SQLite is told only at the first statement.
    #[error("{0}")]
    OpenFailed(String),
    #[error(
        "nothing was committed, since the changes could not commit as one; give each server and \
         each local file a transaction of its own"
    )]
    NotAtomic,
    #[error(
        "a table can't be written while the transaction has a write lock on a local file in WAL \
         mode; use a plain BEGIN, and write the file in a transaction of its own"
    )]
    BesideWalFile,
    #[error("this connection was opened before a fork; open a new one in the child")]
    Forked,
    #[error("cannot use a local temporary file: {0}")]
    TempFile(#[from] io::Error),
    #[error(transparent)]
    Server(#[from] eeva_client::Error),
    #[error("{0}")]
    Refused(String),
    #[error("the extension has failed; open the database again")]
    Panicked,
}

impl Error {
    pub fn refused(reason: impl Into<String>) -> Self {
        Self::Refused(reason.into())
    }

    pub fn is_out_of_space(&self) -> bool {
        match self {
            Self::TooLarge(_) | Self::Server(eeva_client::Error::ResourceExhausted(_)) => true,
            Self::TempFile(error) => {
                matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
            }
            _ => false,
        }
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Server(eeva_client::Error::PermissionDenied(_)))
    }
}

impl<T> From<std::sync::PoisonError<T>> for Error {
    fn from(_: std::sync::PoisonError<T>) -> Self {
        Self::Panicked
    }
}
