//! How a replica asks its writer what is new.
//!
//! The answers are only hints. A replica takes every commit from the remote, and the remote alone says
//! who the writer is, so an answer that is late, lost or false can't make a replica show wrong data.

use std::{fmt, time::Duration};

use futures::future::BoxFuture;

/// Sends queries to writers, which answer them with [`Remote::answer`](crate::Remote::answer).
pub trait PeerClient: fmt::Debug + Send + Sync {
    /// An error is a message for the log. The caller sets the timeout.
    fn ask<'a>(
        &'a self,
        address: &'a str,
        query: LogQuery,
    ) -> BoxFuture<'a, Result<LogStatus, String>>;
}

/// A replica's long poll for new log objects.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct LogQuery {
    /// From the writer's epoch object. Proves that the replica can read the same store.
    pub secret: String,
    /// Wait for a log object after this number.
    pub after: u64,
    /// The longest wait.
    pub wait: Duration,
    /// The replica has taken a later epoch. Wait for the writer's closing batch instead.
    pub is_succeeding: bool,
    /// A reader is waiting for a commit, so the writer should upload its backlog at once.
    pub is_hurried: bool,
}

/// A writer's progress.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LogStatus {
    /// The number of the writer's last batch in the remote log.
    pub number: u64,
    /// The last commit in the remote log.
    pub version: u64,
    /// The writer's latest commit, which may not be uploaded yet.
    pub latest_version: u64,
    /// How long ago the writer's read lease expired. Zero while it is held.
    pub unconfirmed_for: Duration,
    /// The writer will make no further commit.
    pub is_closed: bool,
    /// The writer can't commit, because its requests to the remote fail or are slow.
    pub is_cut_off: bool,
}

/// How to reach a writer.
#[derive(Clone, Default)]
pub(crate) struct Contact {
    /// Empty if the writer advertises none.
    pub(crate) address: String,
    pub(crate) secret: String,
}

impl Contact {
    pub(crate) fn new(address: Option<&str>) -> Self {
        let secret = format!("{:032x}", rand::random::<u128>());
        Self { address: address.unwrap_or_default().into(), secret }
    }

    pub(crate) fn query(&self, after: u64, wait: Duration) -> LogQuery {
        LogQuery { secret: self.secret.clone(), after, wait, ..LogQuery::default() }
    }
}
