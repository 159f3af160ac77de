//! `Watch`: streams the changes to chosen tables.
//!
//! Nothing is queued for a watcher. Each message is computed from the latest state once the last
//! has been sent. So the server keeps only the set of changed tables, however slow the client is.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use eeva_engine::{Health, Reader, TableId, Version};
use eeva_proto::{WatchRequest, WatchResponse};
use prost::Message;
use tokio::time::sleep;
use tonic::Result;

use super::{
    Call,
    changes::{ChangeCollector, check_table_count, if_found},
    status,
};
use crate::grpc::{
    Incoming, ResponseSink,
    framing::{Reply, reply_bytes},
};

/// A busy table would otherwise keep its watchers spinning.
const PAUSE: Duration = Duration::from_millis(1);
/// The interval between checks of the read lease while the remote is down.
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

impl Call {
    pub(super) async fn watch(&self, incoming: Incoming, sink: &ResponseSink) -> Result<()> {
        let WatchRequest { tables, since, run_id, least_version } = incoming.single().await?;
        check_table_count(tables.len())?;
        self.admit_read(0, least_version).await?;
        let tables = tables.into_iter().map(TableId).collect();
        let since = (run_id == self.service.run_id).then_some(Version(since));
        self.auth.while_valid(self.send_changes(tables, since, sink)).await?
    }

    /// `since` is the last version that the client knows, or `None` if that is from another run.
    async fn send_changes(
        &self,
        tables: Vec<TableId>,
        mut since: Option<Version>,
        sink: &ResponseSink,
    ) -> Result<()> {
        let mut subscription = self.store().subscribe(tables);
        let mut due = BTreeSet::new();
        // Dropped tables, which are reported only once.
        let mut dropped_tables = BTreeSet::new();
        let mut is_first = true;
        loop {
            let update = {
                let (reader, changed) = subscription.take();
                due.extend(changed.into_iter().filter(|table| !dropped_tables.contains(table)));
                self.changes_since(&reader, &due, since)?
            };
            if is_first || !update.tables.is_empty() {
                let bytes = reply_bytes(0, 0) + update.encoded_len();
                let Some(permit) = self.account.try_reserve_reply(bytes) else {
                    // The message is uncharged memory, and would be stale after the wait.
                    drop(update);
                    drop(self.account.reserve_reply(bytes).await);
                    continue;
                };
                Reply::of(&update, permit).send(sink);
            }
            due.clear();
            since = Some(Version(update.version));
            is_first = false;
            let dropped = update.tables.into_iter().filter(|changes| changes.table.is_none());
            dropped_tables.extend(dropped.map(|changes| TableId(changes.id)));
            sleep(PAUSE).await;
            tokio::select! {
                changed = subscription.changed() => changed.map_err(status)?,
                Err(error) = self.until_read_lease_lost() => return Err(error),
            }
            self.account.until_caught_up().await;
            self.admit_read(0, 0).await?;
        }
    }

    /// Fails once the read lease can't be had. Silence tells a client that nothing has changed,
    /// which a writer that can't reach its remote does not know.
    async fn until_read_lease_lost(&self) -> Result<Infallible> {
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

    fn changes_since(
        &self,
        reader: &Reader<'_>,
        due: &BTreeSet<TableId>,
        since: Option<Version>,
    ) -> Result<WatchResponse> {
        let mut collector = ChangeCollector::new(reader);
        let mut tables = Vec::new();
        for &id in due {
            let table = if_found(reader.table(id))?;
            let is_newer = table.as_ref().map(|table| table.version) > since;
            let changes = collector.describe(id, table, since)?;
            if is_newer || changes.everything {
                tables.push(changes);
            }
        }
        Ok(WatchResponse { version: reader.version().0, run_id: self.service.run_id, tables })
    }
}
