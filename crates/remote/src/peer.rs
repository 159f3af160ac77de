//! How a replica asks its writer what is new.
//!
//! The answers are only hints. A replica takes every commit from the remote, and the remote alone says
//! who the writer is, so an answer that is late, lost or false can't make a replica show wrong data.

use std::{fmt, time::Duration};

use futures::future::BoxFuture;

/// Carries questions to writers, which answer them with [`Remote::answer`](crate::Remote::answer).
pub trait PeerClient: fmt::Debug + Send + Sync {
    /// Fails with the reason in words. The caller sets the time limit.
    fn ask<'a>(
        &'a self,
        address: &'a str,
        question: LogQuery,
    ) -> BoxFuture<'a, Result<LogStatus, String>>;
}

/// What a replica wants to know.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct LogQuery {
    /// The writer has left this in the remote. It shows that the two have one store, and that the
    /// replica may read it.
    pub secret: String,
    /// The answer is to wait for a log object after this one.
    pub after: u64,
    /// For no longer than this.
    pub wait: Duration,
    /// The replica has taken a later epoch. The answer is to wait for the writer's last batch instead.
    pub is_succeeding: bool,
    /// A reader waits for a commit, so the writer should not gather any more before it sends them.
    pub is_hurried: bool,
}

/// How far a writer has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LogStatus {
    /// Of its last batch in the log.
    pub number: u64,
    /// The last commit in the log.
    pub version: u64,
    /// Its latest commit, which may not be in the log yet.
    pub latest_version: u64,
    /// For how long it has not known that it is the only writer. Zero while it does.
    pub unconfirmed_for: Duration,
    /// It will make no further commit.
    pub is_closed: bool,
    /// Its remote fails or is slow, so it can't commit.
    pub is_cut_off: bool,
}

/// How to reach a writer.
#[derive(Clone, Default)]
pub(crate) struct Contact {
    /// Empty if it has not said.
    pub(crate) address: String,
    pub(crate) secret: String,
}

impl Contact {
    pub(crate) fn new(address: Option<&str>) -> Self {
        let secret = format!("{:032x}", rand::random::<u128>());
        Self { address: address.unwrap_or_default().into(), secret }
    }

    pub(crate) fn question(&self, after: u64, wait: Duration) -> LogQuery {
        LogQuery { secret: self.secret.clone(), after, wait, ..LogQuery::default() }
    }
}
