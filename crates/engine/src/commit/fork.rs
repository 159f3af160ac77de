//! Commits that fork tables.
//!
//! A record can name only what recovery will have: the latest tables and the named snapshots. So a fork
//! from an open snapshot is logged as a fork of a family member, plus the entries in which the two
//! differ. Those images are in their slots or in the WAL, since a checkpoint writes every image that a
//! view keeps.

use std::{collections::HashSet, sync::Arc};

use super::{
    Committer, MAX_UNSYNCED_TABLES, Sequencer, SequencerState,
    catalog::{QUEUE_BYTES_PER_TABLE, check_count, check_free, last_of_new_ids},
};
use crate::{
    Error, PageId, Result, SnapshotId, Table, TableId, Version,
    error::invalid,
    format::change::PUT_BYTES,
    map::{Change, Origin, PageMap, State, TableState, ViewRef, check_name},
    shared::Shared,
    storage::{AppendPermit, DurableSignal, MAX_QUEUED_BYTES},
};

/// As many as the largest commit can write.
const MAX_INHERITED_PAGES: usize = 1 << 23;

enum Source {
    /// The latest tables, or a named snapshot's.
    Stored(Option<Version>),
    Open(ViewRef),
}

struct ForkRequest {
    forks: Vec<(TableId, Arc<str>)>,
    source: Source,
    max_tables: usize,
}

impl Committer {
    pub(crate) async fn fork(
        &self,
        forks: &[(TableId, &str)],
        from: Option<SnapshotId>,
    ) -> Result<Vec<Table>> {
        let request = Arc::new(self.validate(forks, from)?);
        let Sequencer { log, shared: Shared { views, background, .. }, .. } = &*self.sequencer;
        let is_few = forks.len() <= MAX_UNSYNCED_TABLES as usize;
        let is_quick = is_few && matches!(request.source, Source::Stored(_));

        // A dry run finds how much the record and the map need, and refuses before any id is used.
        let state = State::clone(&views.latest());
        let trial = request.clone();
        let dry_run = move || trial.dry_run(state);
        let (changes, weight) = if is_quick { dry_run() } else { background.run(dry_run).await? }?;
        self.reserve_map_space(weight).await?;
        let last_id = if is_few { None } else { Some(self.reserve_ids(forks.len()).await?) };
        let permit =
            log.reserve(forks.len() * QUEUE_BYTES_PER_TABLE + changes * PUT_BYTES as usize).await?;

        let sequencer = self.sequencer.clone();
        let (tables, durable) = if is_quick {
            request.apply(&sequencer, &mut *sequencer.lock().await, last_id, permit)?
        } else {
            let job =
                move || request.apply(&sequencer, &mut sequencer.lock_blocking(), last_id, permit);
            background.run(job).await??
        };
        self.sequencer.wait_durable(durable).await?;
        Ok(tables)
    }

    fn validate(&self, forks: &[(TableId, &str)], from: Option<SnapshotId>) -> Result<ForkRequest> {
        if forks.is_empty() {
            return invalid("a fork needs at least one table");
        }
        let mut names = HashSet::new();
        for (_, name) in forks {
            check_name("table", name)?;
            if !names.insert(name) {
                return invalid(format!("two forks are to be named {name:?}"));
            }
        }
        let Shared { snapshots, options, .. } = &self.sequencer.shared;
        let source = match from {
            Some(id) if id.named().is_none() => Source::Open(snapshots.view_of(id)?),
            _ => Source::Stored(from.and_then(SnapshotId::named)),
        };
        let forks = forks.iter().map(|&(table, name)| (table, name.into())).collect();
        Ok(ForkRequest { forks, source, max_tables: options.max_tables })
    }

    /// Durably reserves more ids than recovery would skip, before any client sees one. Returns the last.
    async fn reserve_ids(&self, count: usize) -> Result<TableId> {
        let choose = |state: &State| {
            Ok(Some(Change::ReserveIds { through: last_of_new_ids(state, count)? }))
        };
        // The whole queue, so that no table gets a later id until this commit is durable.
        self.commit_change(MAX_QUEUED_BYTES, choose, |state| Ok(TableId(state.last_table))).await
    }
}

impl ForkRequest {
    /// Returns the number of changes, and the growth that they cause.
    fn dry_run(&self, mut state: State) -> Result<(usize, u64)> {
        state.version.0 += 1;
        let changes = self.changes(&state, last_of_new_ids(&state, self.forks.len())?)?;
        let before = state.growth;
        changes.iter().try_for_each(|change| state.apply(change).map(drop))?;
        Ok((changes.len(), state.growth - before))
    }

    fn apply(
        &self,
        sequencer: &Sequencer,
        locked: &mut SequencerState,
        last_id: Option<TableId>,
        permit: AppendPermit,
    ) -> Result<(Vec<Table>, DurableSignal)> {
        let state = sequencer.next_state(locked)?;
        let last_id = last_id.map_or_else(|| last_of_new_ids(&state, self.forks.len()), Ok)?;
        let changes = self.changes(&state, last_id)?;
        let durable = sequencer.apply_synced(locked, state, &changes, permit)?.durable();
        let state = sequencer.shared.views.latest();
        let tables = self.ids(last_id).map(|id| Ok(state.tables.get(id)?.describe()));
        Ok((tables.collect::<Result<_>>()?, durable))
    }

    fn ids(&self, TableId(last): TableId) -> impl Iterator<Item = TableId> + use<> {
        (last - (self.forks.len() as u32 - 1)..=last).map(TableId)
    }

    fn changes(&self, state: &State, last_id: TableId) -> Result<Vec<Change>> {
        check_count(state, self.forks.len(), self.max_tables)?;
        let mut changes = Vec::new();
        let mut allowance = MAX_INHERITED_PAGES;
        let version = state.version;
        for (table, (source, name)) in self.ids(last_id).zip(&self.forks) {
            check_free(state, name)?;
            let (wanted, origin) = self.find(state, *source)?;
            let family = wanted.family;
            changes.push(Change::Fork { table, version, name: name.clone(), family, origin });
            if matches!(self.source, Source::Stored(_)) {
                continue;
            }
            let copied = origin.map(|origin| state.table_at(origin)).transpose()?;
            let copied = copied.map_or_else(PageMap::default, |table| table.pages.clone());
            let mut inherited = wanted.pages.diff(&copied, 0..wanted.page_count, allowance + 1);
            allowance = allowance.checked_sub(inherited.len()).ok_or_else(|| {
                Error::Exhausted(format!(
                    "more than {MAX_INHERITED_PAGES} pages have changed since the snapshot was opened; \
                     fork from a named snapshot, which has no such limit"
                ))
            })?;
            if origin.is_some_and(|origin| origin.table == *source) {
                // Within one table, a page with the same version has only been moved by a compaction.
                inherited.retain(|(page, entry)| copied.get(*page).version() != entry.version());
            }
            changes.push(Change::Resize { table, version, page_count: wanted.page_count });
            let inherit =
                |(number, entry)| Change::Inherit { page: PageId { table, number }, entry };
            changes.extend(inherited.into_iter().map(inherit));
        }
        Ok(changes)
    }

    /// The table to fork, and the family member in `state` to copy for it.
    fn find<'a>(
        &'a self,
        state: &'a State,
        table: TableId,
    ) -> Result<(&'a TableState, Option<Origin>)> {
        match &self.source {
            Source::Stored(snapshot) => {
                let origin = Origin { snapshot: *snapshot, table };
                Ok((state.table_at(origin)?, Some(origin)))
            }
            Source::Open(view) => {
                let wanted = view.get(table)?;
                // The table itself comes first if it still exists, since its `forked_at` must be updated.
                let itself =
                    [view.named_version(), None].map(|snapshot| Origin { snapshot, table });
                let itself = itself.into_iter().find(|origin| state.table_at(*origin).is_ok());
                let mut members = state.family_members(wanted.family, Version(0));
                Ok((wanted, itself.or_else(|| members.next().map(|(origin, _)| origin))))
            }
        }
    }
}
