//! `Watch`.
//!
//! Nothing is queued for a watcher. Each message is worked out from the latest state once the last one
//! has left, so the server keeps only a version, however far behind its client is.

use std::{convert::Infallible, time::Duration};

use eeva_engine::{Health, TableId, Version};
use eeva_proto::{WatchRequest, WatchResponse};
use prost::Message;
use tokio::time::sleep;
use tonic::Status;

use super::{
    Call,
    changes::{Survey, check_table_count, if_found},
    convert::status,
};
use crate::grpc::{
    Outbox,
    by_hand::{Reply, Requests, reply_bytes},
};

/// A watcher is woken by commits to any table, so a busy store would otherwise keep it spinning.
const PAUSE: Duration = Duration::from_millis(1);
/// Between checks of the lease while the remote is down.
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

struct Watcher {
    /// Those that the client has not been told are gone.
    tables: Vec<TableId>,
    /// What it has been told of. `None` if its version means nothing in this run.
    since: Option<Version>,
}

impl Call {
    pub(super) async fn watch(&self, requests: Requests, outbox: &Outbox) -> Result<(), Status> {
        let WatchRequest { tables, since, run_id, least_version } = requests.only().await?;
        check_table_count(tables.len())?;
        self.admit_read(0, least_version).await?;
        let watcher = Watcher {
            tables: tables.into_iter().map(TableId).collect(),
            since: (run_id == self.service.run_id).then_some(Version(since)),
        };
        self.pass.while_valid(self.keep_informed(watcher, outbox)).await?
    }

    async fn keep_informed(&self, mut watcher: Watcher, outbox: &Outbox) -> Result<(), Status> {
        let mut is_first = true;
        loop {
            let news = self.news(&watcher)?;
            if is_first || !news.tables.is_empty() {
                let bytes = reply_bytes(0, 0) + news.encoded_len();
                let Some(grant) = self.account.try_reply(bytes) else {
                    // It would be uncounted memory, and out of date by the time that there is room.
                    drop(news);
                    drop(self.account.reply(bytes).await);
                    continue;
                };
                Reply::of(&news, grant).send(outbox);
            }
            let gone = news.tables.into_iter().filter(|it| it.table.is_none()).map(|it| it.id);
            let gone: Vec<_> = gone.collect();
            watcher.tables.retain(|table| !gone.contains(&table.0));
            (watcher.since, is_first) = (Some(Version(news.version)), false);
            sleep(PAUSE).await;
            tokio::select! {
                reached = self.store().until_version(Version(news.version + 1)) => reached.map_err(status)?,
                Err(cut_off) = self.until_cut_off() => return Err(cut_off),
            }
            self.account.until_caught_up().await;
            self.admit_read(0, 0).await?;
        }
    }

    /// Silence tells a client that nothing has changed, which a writer without its remote can't know.
    async fn until_cut_off(&self) -> Result<Infallible, Status> {
        loop {
            let health = self.store().health();
            if health == Health::RemoteDown {
                self.admit_read(0, 0).await?;
                sleep(OUTAGE_PAUSE).await;
            } else {
                self.store().health_changed(&health).await;
            }
        }
    }

    fn news(&self, watcher: &Watcher) -> Result<WatchResponse, Status> {
        let reader = self.store().latest().fixed();
        let (mut survey, mut tables) = (Survey::new(&reader), Vec::new());
        for &id in &watcher.tables {
            let table = if_found(reader.table(id))?;
            let is_newer = table.as_ref().map(|table| table.version) > watcher.since;
            let changes = survey.describe(id, table, watcher.since)?;
            if is_newer || changes.everything {
                tables.push(changes);
            }
        }
        Ok(WatchResponse { version: reader.version().0, run_id: self.service.run_id, tables })
    }
}
