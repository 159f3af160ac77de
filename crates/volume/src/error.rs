//! Errors of a whole volume. A single file system call fails with an [`Errno`].

use std::{io, sync::Arc};

use rustix::io::Errno;

/// The result of a file system call.
pub type FileResult<T> = Result<T, Errno>;

/// Why a volume can't be opened, mounted or closed, or why it fails every call.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The table holds something else.
    #[error("the table of that name is not a volume")]
    NotAVolume,
    /// The header has a format version that this release doesn't know.
    #[error("the volume has format {0}, which needs a later release of eeva")]
    UnknownFormat(u32),
    /// The records contradict each other, or can't be decoded.
    #[error("the volume is damaged: {0}")]
    Damaged(String),
    /// Another mount holds the lease.
    #[error("the volume is mounted elsewhere")]
    Mounted,
    /// Another mount has written its id to the header.
    #[error("another mount has taken the volume over")]
    TakenOver,
    /// A fork has replaced the table's contents.
    #[error("the volume was replaced")]
    Replaced,
    /// The table is gone.
    #[error("the volume was dropped")]
    Dropped,
    /// As after a failover with `--remote-lag`, or a start on an old copy of the store.
    #[error("the server has lost commits that it had acknowledged")]
    LostCommits,
    /// The kernel has dropped changes that it could not write back.
    #[error("changes to a mapped file are lost, since they could not be written back")]
    LostWrite,
    /// The state that a read-only volume shows can't be opened again.
    #[error("the mount's snapshot has ended, and the server no longer has that state")]
    SnapshotEnded,
    /// The server's limit on a commit is too low.
    #[error("a volume needs a server whose --max-commit-size is at least {0} MiB")]
    CommitLimit(u64),
    /// The volume was closed before its last changes could be committed.
    #[error("the changes since the last successful fsync may be lost: {0}")]
    Unsaved(String),
    /// The directory or FUSE can't be used.
    #[error("{0}")]
    Unmountable(String),
    /// A system call failed.
    #[error(transparent)]
    Io(Arc<io::Error>),
    /// A call to the server failed.
    #[error(transparent)]
    Client(#[from] eeva_client::Error),
}

impl Error {
    pub(crate) fn is_out_of_space(&self) -> bool {
        matches!(self, Self::Client(error) if error.is_out_of_space())
    }

    /// Whether the same call may succeed later. Credentials are reread for each connection, and a
    /// replica may be promoted, so even a refusal counts.
    pub(crate) fn is_transient(&self) -> bool {
        use eeva_client::Error::{InvalidArgument, StoreChanged};
        matches!(self, Self::Client(error) if !matches!(error, InvalidArgument(_) | StoreChanged))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Damaged("a record ends early".into())
    }
}

pub(crate) fn damaged<T>(problem: impl Into<String>) -> Result<T, Error> {
    Err(Error::Damaged(problem.into()))
}
