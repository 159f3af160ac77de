//! Hearing of commits as they happen.

use std::{sync::Arc, time::Duration};

use eeva_proto::{self as proto, WatchRequest, WatchResponse};
use tokio::time::timeout;

use crate::{
    Client, Error, Result, Table, TableId, Version,
    link::Connected,
    patience::Patience,
    wire::{Attempt, Failure, Replies, TimeLimit},
};

/// After so long without news, a watch makes sure that its server is still there.
const QUIET: Duration = Duration::from_secs(2);

/// What has happened to a table. A page that this does not name is as it was.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableChanges {
    /// Which table it is.
    pub id: TableId,
    /// `None` if it has been dropped, or never was.
    pub table: Option<Table>,
    /// Any page may have changed, so start afresh. That follows a restart or a failover, and more changes
    /// than a message holds.
    pub everything: bool,
    /// A cut may have removed the pages from this one on, even if the table has grown again.
    pub cut_to: Option<u64>,
    /// The pages written, in order, each with its version now.
    pub written: Vec<(u64, Version)>,
}

impl TableChanges {
    pub(crate) fn from_wire(changes: proto::TableChanges) -> Result<Self> {
        Ok(Self {
            id: TableId(changes.id),
            table: changes.table.map(Some).map(Table::from_wire).transpose()?,
            everything: changes.everything,
            cut_to: changes.cut_to,
            written: changes.written.iter().map(|it| (it.number, Version(it.version))).collect(),
        })
    }
}

/// One or more commits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// The watch has now told of every commit up to this one.
    pub version: Version,
    /// Those of its tables that have changed since the last notice. Never empty.
    pub tables: Vec<TableChanges>,
}

/// The commits to some tables, in order. After a lost connection it goes on where it was. Dropping it
/// stops the server's work.
#[must_use = "a watch starts with the first call of `next`"]
pub struct Watch {
    client: Client,
    /// For what has yet to be delivered.
    request: WatchRequest,
    stream: Option<(Arc<Connected>, Replies)>,
}

impl Client {
    /// Tells of the commits to up to 1024 tables after `since`, which was seen in that
    /// [run](crate::Info::run_id) of a server. In any other, the first notice says to start afresh.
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
    /// Waits for a change, for as long as the server answers. No notice is lost if the future is dropped,
    /// and after an error it can be called again.
    pub async fn next(&mut self) -> Result<Notice> {
        let client = self.client.clone();
        let mut patience = Patience::new(&client);
        loop {
            let connected = match &self.stream {
                Some((connected, _)) => Arc::clone(connected),
                None => patience.connected().await?,
            };
            match self.receive(connected, patience.limit()).await {
                Ok(Some(notice)) => return Ok(notice),
                Ok(None) => patience = Patience::new(&client),
                Err(failure) => {
                    self.stream = None;
                    patience.endure(failure).await?;
                }
            }
        }
    }

    /// `None` if the server is there, and has nothing to tell.
    async fn receive(
        &mut self,
        connected: Arc<Connected>,
        limit: TimeLimit,
    ) -> Attempt<Option<Notice>> {
        let (connected, replies) = match &mut self.stream {
            Some(stream) => stream,
            None => {
                self.request.least_version = self.client.least_version();
                let replies = connected.session.start_stream("Watch", &self.request)?;
                self.stream.insert((connected, replies))
            }
        };
        let quiet = QUIET.min(limit.timeout / 2);
        let Ok(reply) = timeout(quiet, connected.session.next_unwatched(replies)).await else {
            // A stream that stayed on a draining connection would keep its proxy from stopping.
            if !connected.session.is_open() {
                return Err(Failure::lost("it was drained"));
            }
            return connected.session.prove(limit).await.map(|()| None);
        };
        let reply = reply?.ok_or_else(|| Failure::lost("the watch was ended"))?;
        self.accept(reply).map_err(Failure::settled)
    }

    fn accept(&mut self, reply: WatchResponse) -> Result<Option<Notice>, Error> {
        let tables = reply.tables.into_iter().map(TableChanges::from_wire);
        let notice =
            Notice { version: Version(reply.version), tables: tables.collect::<Result<_>>()? };
        (self.request.since, self.request.run_id) = (reply.version, reply.run_id);
        for gone in notice.tables.iter().filter(|changes| changes.table.is_none()) {
            self.request.tables.retain(|table| *table != gone.id.0);
        }
        // So that a read which follows shows it, on any replica.
        self.client.link.seen.raise(notice.version);
        Ok(Some(notice).filter(|notice| !notice.tables.is_empty()))
    }
}

impl std::fmt::Debug for Watch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watch").field("request", &self.request).finish_non_exhaustive()
    }
}
