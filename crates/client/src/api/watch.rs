//! Notifications of commits.

use std::{sync::Arc, time::Duration};

use eeva_proto::{WatchRequest, WatchResponse};
use tokio::time::timeout;

use crate::{
    Client, Result, TableChanges, TableId, Version,
    connection::{Connection, RetryState, Retryable},
    transport::{Attempt, Failure, ReplyStream},
};

/// After this long without a message, a watch probes its server.
const PROBE_AFTER: Duration = Duration::from_secs(2);

/// One or more commits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// The watch has reported every commit up to this version.
    pub version: Version,
    /// The watched tables that have changed since the last notice. Never empty.
    pub tables: Vec<TableChanges>,
}

/// The commits to some tables, in order. After a lost connection the watch resumes where it was.
/// Dropping the watch stops the server's work.
#[must_use = "a watch starts with the first call of `next`"]
pub struct Watch {
    client: Client,
    /// Asks for the commits that have yet to be delivered.
    request: WatchRequest,
    stream: Option<(Arc<Connection>, ReplyStream)>,
}

impl Client {
    /// Reports the commits to up to 1024 tables after `since`, which was seen in that
    /// [run](crate::Info::run_id) of a server. In any other run, the first notice has `everything`
    /// set.
    pub fn watch(&self, tables: &[TableId], run_id: u64, since: Version) -> Watch {
        let request = WatchRequest {
            tables: tables.iter().map(|table| table.0).collect(),
            since: since.0,
            run_id,
            least_version: 0,
        };
        Watch { client: self.clone(), request, stream: None }
    }
}

impl Watch {
    /// Waits for a change, for as long as the server answers. No notice is lost if the future is
    /// dropped, and `next` can be called again after an error.
    pub async fn next(&mut self) -> Result<Notice> {
        let client = self.client.clone();
        loop {
            // Each sign of life from the server starts a new deadline.
            if let Some(notice) = client.retry_state().run(self).await? {
                return Ok(notice);
            }
        }
    }

    /// `None` if the server is alive and has nothing to report.
    async fn receive(&mut self, retry: &mut RetryState<'_>) -> Attempt<Option<Notice>> {
        let (connection, replies) = match &mut self.stream {
            Some(stream) => stream,
            None => {
                let connection = retry.connection().await?;
                self.request.least_version = self.client.least_version();
                let replies = connection.session.start_stream("Watch", &self.request)?;
                self.stream.insert((connection, replies))
            }
        };
        let limit = retry.limit();
        let probe_after = PROBE_AFTER.min(limit.timeout / 2);
        let Ok(reply) = timeout(probe_after, replies.next()).await else {
            // A stream that stayed on a draining connection would keep its proxy from stopping.
            if !connection.session.is_open() {
                return Err(Failure::lost("it was drained"));
            }
            return connection.session.probe(limit).await.map(|()| None);
        };
        let reply = reply?.ok_or_else(|| Failure::lost("the watch was ended"))?;
        self.accept(reply).map_err(Failure::permanent)
    }

    fn accept(&mut self, reply: WatchResponse) -> Result<Option<Notice>> {
        let tables = reply.tables.into_iter().map(TableChanges::from_wire);
        let notice =
            Notice { version: Version(reply.version), tables: tables.collect::<Result<_>>()? };
        self.request.since = reply.version;
        self.request.run_id = reply.run_id;
        for dropped in notice.tables.iter().filter(|changes| changes.table.is_none()) {
            self.request.tables.retain(|table| *table != dropped.id.0);
        }
        // So that a later read shows these commits, on any replica.
        self.client.manager.high_water.raise(notice.version);
        Ok(Some(notice).filter(|notice| !notice.tables.is_empty()))
    }
}

impl Retryable for Watch {
    type Output = Option<Notice>;

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Self::Output> {
        let outcome = self.receive(retry).await;
        if outcome.is_err() {
            self.stream = None;
        }
        outcome
    }
}

impl std::fmt::Debug for Watch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watch").field("request", &self.request).finish_non_exhaustive()
    }
}
