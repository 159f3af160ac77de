//! The crate's error type.

/// Why a job failed. No failure harms a backup that was to be kept, or an existing store.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The location is invalid, or holds something other than what the job needs.
    #[error("{0}")]
    Refused(String),
    /// An object is missing or fails its checksum.
    #[error("the backup is damaged: {0}")]
    Damaged(String),
    /// The folder or the object store failed.
    #[error("{0}")]
    Storage(String),
    /// The server failed.
    #[error(transparent)]
    Client(#[from] eeva_client::Error),
    /// The new store could not be written.
    #[error(transparent)]
    Store(#[from] eeva_engine::Error),
}

impl From<eeva_objects::Error> for Error {
    fn from(error: eeva_objects::Error) -> Self {
        match error {
            eeva_objects::Error::Refused(reason) => Self::Refused(reason),
            eeva_objects::Error::Unreadable(reason) => Self::Damaged(reason),
            other => Self::Storage(other.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Storage(error.to_string())
    }
}
