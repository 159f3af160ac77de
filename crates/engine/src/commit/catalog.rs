//! Creating, renaming and dropping tables, and creating and dropping named snapshots.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use eeva_types::unix_millis;

use super::{
    Committer,
    catalog_commit::{CatalogCommit, Committed},
    digest::CatalogCall,
    keys::{IdempotencyKey, KeyedCommit},
};
use crate::{
    Error, EventKind, NamedSnapshot, Result, Stamp, Table, TableEvent, TableId, Version,
    format::change::NAMING_BYTES,
    map::{Change, EVENT_WEIGHT, State, TABLE_WEIGHT, check_name},
    storage::{MAX_QUEUED_BYTES, SpaceNeed},
};

/// A commit that frees this much waits for a checkpoint, so that the next write reuses the space.
const PROMPT_REUSE_BYTES: usize = 1 << 20;
/// Each creation takes this share of the commit log's queue, which bounds the table ids that a crash can
/// lose. Recovery skips that many: with a lag, or in a store of format 2, clients may have seen them.
pub(crate) const MAX_UNSYNCED_TABLES: u32 = 64;
pub(super) const QUEUE_BYTES_PER_TABLE: usize = MAX_QUEUED_BYTES / MAX_UNSYNCED_TABLES as usize;

/// Makes one durable change to a store's tables or named snapshots. See
/// [`Store::catalog`](crate::Store::catalog), and the store's methods of the same names.
///
/// A repeat under a remembered key changes nothing. It describes what the original made as that is now,
/// or only by id, name and version if it is gone.
pub struct Catalog<'a> {
    pub(super) committer: &'a Committer,
    pub(super) key: IdempotencyKey,
}

impl<'a> Catalog<'a> {
    pub(crate) fn new(committer: &'a Committer) -> Self {
        Self { committer, key: IdempotencyKey::default() }
    }

    /// As for [`Commit::idempotency_key`](crate::Commit::idempotency_key) and
    /// [`Commit::resend_after`](crate::Commit::resend_after).
    #[must_use]
    pub fn idempotency_key(self, key: impl Into<Bytes>, resend_after: Option<Version>) -> Self {
        Self { key: IdempotencyKey { bytes: key.into(), resend_after }, ..self }
    }

    /// With `if_not_exists`, returns the table that has the name, if there is one.
    pub async fn create_table(self, name: &str, if_not_exists: bool) -> Result<Table> {
        check_name("table", name)?;
        let keyed = self.key.identify(|| CatalogCall::CreateTable.digest(&[(TableId(0), name)]))?;
        let is_new = self.committer.sequencer.shared.views.latest().tables.id_of(name).is_none();
        let new_name = Arc::<str>::from(name);
        let max_tables = self.committer.sequencer.shared.options.max_tables;
        let choose = move |state: &State, time| {
            if if_not_exists && state.tables.id_of(&new_name).is_some() {
                return Ok(Vec::new());
            }
            check_free(state, &new_name)?;
            check_count(state, 1, max_tables)?;
            let table = last_of_new_ids(state, 1)?;
            let event = new_event(EventKind::Created, state, time, table, &new_name);
            Ok(vec![
                Change::Name { table, version: state.version, name: new_name },
                Change::Event(event.into()),
            ])
        };
        let committed = self.commit(keyed, is_new, QUEUE_BYTES_PER_TABLE, choose).await?;
        Ok(committed.tables([name])?.remove(0))
    }

    /// The name must be free.
    pub async fn rename_table(self, table: TableId, name: &str) -> Result<Table> {
        check_name("table", name)?;
        let keyed = self.key.identify(|| CatalogCall::RenameTable.digest(&[(table, name)]))?;
        let new_name = Arc::<str>::from(name);
        let choose = move |state: &State, time| {
            let mut event = new_event(EventKind::Renamed, state, time, table, &new_name);
            event.source = Some(state.tables.get(table)?.name.to_string());
            check_free(state, &new_name)?;
            Ok(vec![
                Change::Name { table, version: state.version, name: new_name },
                Change::Event(event.into()),
            ])
        };
        let needs_space = self.committer.page_store.is_exhausted();
        let committed = self.commit(keyed, needs_space, NAMING_BYTES as usize, choose).await?;
        Ok(committed.tables([name])?.remove(0))
    }

    /// Works on a full disk.
    pub async fn drop_table(self, table: TableId) -> Result<()> {
        let keyed = self.key.identify(|| CatalogCall::DropTable.digest(&[(table, "")]))?;
        let choose = move |state: &State, time| {
            let name = &state.tables.get(table)?.name;
            let event = new_event(EventKind::Dropped, state, time, table, name);
            Ok(vec![Change::Drop { table }, Change::Event(event.into())])
        };
        self.commit(keyed, false, NAMING_BYTES as usize, choose).await.map(drop)
    }

    /// The name must be free.
    pub async fn create_snapshot(self, name: &str) -> Result<NamedSnapshot> {
        check_name("snapshot", name)?;
        let keyed =
            self.key.identify(|| CatalogCall::CreateSnapshot.digest(&[(TableId(0), name)]))?;
        let new_name = Arc::<str>::from(name);
        let limit = self.committer.sequencer.shared.options.max_named_snapshots;
        let choose = move |state: &State, time| {
            if state.snapshot_named(&new_name).is_ok() {
                return Err(Error::SnapshotNameTaken(new_name.to_string()));
            }
            if state.named_snapshots().count() >= limit {
                return Err(Error::Exhausted(format!(
                    "the limit on named snapshots is {limit}; drop some, or raise --max-named-snapshots"
                )));
            }
            let unix_seconds = unix_millis(time) / 1000;
            Ok(vec![Change::Snapshot { version: state.version, name: new_name, unix_seconds }])
        };
        let Committed { version, state, .. } =
            self.commit(keyed, true, NAMING_BYTES as usize, choose).await?;
        Ok(state
            .named
            .get(&version)
            .map_or_else(|| NamedSnapshot::dropped(name, version), |named| named.describe()))
    }

    /// Works on a full disk.
    pub async fn drop_snapshot(self, name: &str) -> Result<()> {
        let keyed =
            self.key.identify(|| CatalogCall::DropSnapshot.digest(&[(TableId(0), name)]))?;
        let name = name.to_owned();
        let choose = move |state: &State, _| {
            Ok(vec![Change::DropSnapshot { version: state.snapshot_named(&name)?.version }])
        };
        self.commit(keyed, false, 0, choose).await.map(drop)
    }

    /// With `needs_space`, fails unless the page map can take a table and its event.
    async fn commit(
        &self,
        keyed: Option<KeyedCommit>,
        needs_space: bool,
        queue_bytes: usize,
        choose: impl FnOnce(&State, SystemTime) -> Result<Vec<Change>> + Send + 'static,
    ) -> Result<Committed> {
        let reserved = if needs_space {
            self.reserve_map_space(TABLE_WEIGHT + EVENT_WEIGHT).await
        } else {
            Ok(())
        };
        self.commit_prepared(keyed, reserved.map(|()| (queue_bytes, choose))).await
    }

    /// `prepared` has the commit's share of the commit log's queue, and the function that finds its
    /// changes for the next state.
    pub(super) async fn commit_prepared(
        &self,
        keyed: Option<KeyedCommit>,
        prepared: Result<(
            usize,
            impl FnOnce(&State, SystemTime) -> Result<Vec<Change>> + Send + 'static,
        )>,
    ) -> Result<Committed> {
        let sequencer = &self.committer.sequencer;
        let outcome = match prepared {
            Ok((queue_bytes, choose)) => {
                let commit = CatalogCommit { keyed, queue_bytes, ..CatalogCommit::default() };
                sequencer.commit_catalog(commit, choose).await
            }
            Err(error) => sequencer.repeat_of_catalog(keyed, error).await,
        };
        let committed = sequencer.delay_refusal(outcome).await?;
        if committed.retired * sequencer.shared.pool_config.page_size >= PROMPT_REUSE_BYTES {
            // The commit is durable, so it has succeeded even if the checkpoint fails.
            let _ = sequencer.shared.scheduler.checkpoint().await;
        }
        Ok(committed)
    }

    /// Fails if the page map could not grow by `weight`.
    pub(super) async fn reserve_map_space(&self, weight: u64) -> Result<()> {
        self.committer
            .page_store
            .reserve(SpaceNeed { weight, ..SpaceNeed::default() })
            .await
            .map(drop)
    }
}

/// An event of the commit that makes `state`.
pub(super) fn new_event(
    kind: EventKind,
    state: &State,
    time: SystemTime,
    table: TableId,
    name: &str,
) -> TableEvent {
    TableEvent::new(kind, Stamp { version: state.version, time }, table, name.into())
}

pub(super) fn check_free(state: &State, name: &str) -> Result<()> {
    state.tables.id_of(name).map_or(Ok(()), |_| Err(Error::NameTaken(name.into())))
}

pub(super) fn check_count(state: &State, new_tables: usize, limit: usize) -> Result<()> {
    match limit.saturating_sub(state.tables.len()) {
        left if left >= new_tables => Ok(()),
        0 => Err(Error::Exhausted(format!("the store has its limit of {limit} tables; drop some"))),
        left => Err(Error::Exhausted(format!(
            "only {left} more tables fit the store's limit of {limit}; drop some"
        ))),
    }
}

pub(super) fn last_of_new_ids(state: &State, count: usize) -> Result<TableId> {
    let id = u32::try_from(count).ok().and_then(|count| state.last_table.checked_add(count));
    id.map(TableId).ok_or_else(|| Error::Exhausted("the store has used every table id".into()))
}
