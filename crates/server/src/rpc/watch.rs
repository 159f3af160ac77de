//! `Watch`: streams the changes to chosen tables.
//!
//! Nothing is queued for a watcher. Each message is computed from the latest state once the
//! previous message has been sent. So the server keeps only the set of changed tables, however slow
//! the client is.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use eeva_engine::{Health, Reader, TableId, Version};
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

/// A busy table would otherwise keep its watchers spinning.
const PAUSE: Duration = Duration::from_millis(1);
/// The interval between checks of the read lease while the remote is down.
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

impl Call {
    pub(super) async fn watch(&self, requests: Requests, outbox: &Outbox) -> Result<(), Status> {
        let WatchRequest { tables, since, run_id, least_version } = requests.only().await?;
        check_table_count(tables.len())?;
        self.admit_read(0, least_version).await?;
        let tables = tables.into_iter().map(TableId).collect();
        let since = (run_id == self.service.run_id).then_some(Version(since));
        self.pass.while_valid(self.keep_informed(tables, since, outbox)).await?
    }

    /// `since` is the last version that the client knows, or `None` if that is from another run.
    async fn keep_informed(
        &self,
        tables: Vec<TableId>,
        mut since: Option<Version>,
        outbox: &Outbox,
    ) -> Result<(), Status> {
        let mut subscription = self.store().subscribe(tables);
        let mut due = BTreeSet::new();
        // Dropped tables, which are reported only once.
        let mut gone = BTreeSet::new();
        let mut is_first = true;
        loop {
            let news = {
                let (reader, changed) = subscription.take();
                due.extend(changed.into_iter().filter(|table| !gone.contains(table)));
                self.news(&reader, &due, since)?
            };
            if is_first || !news.tables.is_empty() {
                let bytes = reply_bytes(0, 0) + news.encoded_len();
                let Some(grant) = self.account.try_reply(bytes) else {
                    // Keeping the message would use uncharged memory, and it would be stale after
                    // the wait.
                    drop(news);
                    drop(self.account.reply(bytes).await);
                    continue;
                };
                Reply::of(&news, grant).send(outbox);
            }
            due.clear();
            since = Some(Version(news.version));
            is_first = false;
            let dropped = news.tables.into_iter().filter(|changes| changes.table.is_none());
            gone.extend(dropped.map(|changes| TableId(changes.id)));
            sleep(PAUSE).await;
            tokio::select! {
                changed = subscription.changed() => changed.map_err(status)?,
                Err(cut_off) = self.until_cut_off() => return Err(cut_off),
            }
            self.account.until_caught_up().await;
            self.admit_read(0, 0).await?;
        }
    }

    /// Fails once the read lease can't be had. Silence tells a client that nothing has changed,
    /// which a writer that can't reach its remote does not know.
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

    fn news(
        &self,
        reader: &Reader<'_>,
        due: &BTreeSet<TableId>,
        since: Option<Version>,
    ) -> Result<WatchResponse, Status> {
        let mut survey = Survey::new(reader);
        let mut tables = Vec::new();
        for &id in due {
            let table = if_found(reader.table(id))?;
            let is_newer = table.as_ref().map(|table| table.version) > since;
            let changes = survey.describe(id, table, since)?;
            if is_newer || changes.everything {
                tables.push(changes);
            }
        }
        Ok(WatchResponse { version: reader.version().0, run_id: self.service.run_id, tables })
    }
}
