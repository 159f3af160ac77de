//! The crate's error type.

use std::io;

/// The result of a job.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a job failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Error {
    #[error(transparent)]
    Client(#[from] eeva_client::Error),
    /// A setting makes no sense.
    #[error("{0}")]
    Invalid(String),
    #[error("the server holds no complete TPC-C database; make one with `eeva tpcc load`")]
    NotLoaded,
    #[error("table {0} already exists; --replace drops the TPC-C tables first")]
    AlreadyLoaded(String),
    /// A page or a row isn't what it must be.
    #[error("{0}")]
    Damaged(String),
    #[error("interrupted")]
    Interrupted,
    /// Work on this machine failed: a file, a port, or a server that `compare` started.
    #[error("cannot {action}")]
    Local { action: String, source: io::Error },
}

impl Error {
    pub(crate) fn local(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Local { action: action.into(), source }
    }
}

pub(crate) fn require(holds: bool, rule: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(rule.to_owned())) }
}
