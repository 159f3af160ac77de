//! The crate's error type.

use crate::format::FORMAT_VERSION;

/// Why a remote could not be used.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The location is invalid, lacks a feature, or does not match the directory or the request.
    #[error("{0}")]
    Refused(String),
    /// Objects are missing or fail their checksums.
    #[error("the remote is damaged: {0}")]
    Damaged(String),
    /// The folder or the service failed.
    #[error("{0}")]
    Storage(String),
    /// Another writer has fenced this one.
    #[error("another server has taken over as the remote's writer")]
    Fenced,
    /// The location holds another store than the one that was opened.
    #[error("it now holds another store than the one that this server opened")]
    Replaced,
    /// A later release has written to the remote, in this format version.
    #[error(
        "it has format version {0}, and this release reads up to {FORMAT_VERSION}; use a newer eeva"
    )]
    TooNew(u32),
    /// The remote has lost commits that a replica has shown.
    #[error(
        "it lacks version {0}, which this replica has shown, so it is an old copy or has lost objects; \
         put those back, or start on an empty directory to go on without them"
    )]
    Diverged(u64),
    /// The engine failed, or refused the directory or the options.
    #[error(transparent)]
    Store(#[from] eeva_engine::Error),
}

impl Error {
    pub(crate) fn stopping() -> Self {
        Self::Storage("the server is stopping".into())
    }
}

impl From<eeva_objects::Error> for Error {
    fn from(error: eeva_objects::Error) -> Self {
        match error {
            eeva_objects::Error::Refused(reason) => Self::Refused(reason),
            other => Self::Storage(other.to_string()),
        }
    }
}

pub(crate) fn refused<T>(reason: impl Into<String>) -> crate::Result<T> {
    Err(Error::Refused(reason.into()))
}
