//! Commits that fork tables, under new names or over existing tables.
//!
//! A record can name only what recovery will have: the latest tables and the named snapshots. So a fork
//! from an open snapshot is logged as a fork of a family member, its *origin*, plus the entries in which
//! the two differ. Those images are in their slots or in the WAL, since a checkpoint writes every image
//! that a view keeps. With a remote, the view keeps them from being pruned.

use std::{collections::HashSet, sync::Arc, time::SystemTime};

use super::{
    Catalog, MAX_UNSYNCED_TABLES,
    catalog::{QUEUE_BYTES_PER_TABLE, check_count, check_free, last_of_new_ids, new_event},
    catalog_commit::CatalogCommit,
    digest::{CatalogCall, source_digest},
};
use crate::{
    Error, EventKind, Moment, Result, SnapshotId, Table, TableId, Version,
    error::invalid,
    format::change::PUT_BYTES,
    map::{Change, Origin, PageMap, Span, State, TableState, ViewRef, check_name},
    storage::MAX_QUEUED_BYTES,
};

/// Keeps the record about as large as that of the largest commit.
const MAX_INHERITED_PAGES: usize = 1 << 24;

/// What a fork copies, and whether it may replace tables. The default copies the latest state.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ForkOptions {
    /// An open or a named snapshot.
    pub snapshot: Option<SnapshotId>,
    /// A past moment, which counts if there is no `snapshot` or that has ended.
    pub at: Option<Moment>,
    /// A table that has a copy's name gets the source's contents, and keeps its id.
    pub replace: bool,
}

enum Source {
    /// The latest tables, or a named snapshot's.
    Stored(Option<Version>),
    Open(ViewRef),
}

struct ForkRequest {
    forks: Vec<(TableId, Arc<str>)>,
    source: Source,
    replaces: bool,
    max_tables: usize,
}

impl Catalog<'_> {
    /// Every source is taken as it was before the call, so two tables can replace each other.
    pub async fn fork(self, forks: &[(TableId, &str)], options: ForkOptions) -> Result<Vec<Table>> {
        check_names(forks)?;
        let call = if options.replace { CatalogCall::Replace } else { CatalogCall::Fork };
        let keyed = self
            .key
            .identify(|| source_digest(call.digest(forks), options.at, options.snapshot))?;
        let prepared = self.prepare_fork(forks, options).await;
        // The source stays open until the commit is durable.
        let _request = prepared.as_ref().ok().map(|(request, ..)| request.clone());
        let prepared = prepared.map(|(request, queue_bytes, last_id)| {
            (queue_bytes, move |state: &State, time| request.changes(state, time, last_id))
        });
        self.commit_prepared(keyed, prepared).await?.tables(forks.iter().map(|(_, name)| *name))
    }

    /// Also returns the record's share of the commit log's queue, and the last id that is reserved.
    async fn prepare_fork(
        &self,
        forks: &[(TableId, &str)],
        options: ForkOptions,
    ) -> Result<(Arc<ForkRequest>, usize, Option<TableId>)> {
        let shared = &self.committer.sequencer.shared;
        let request = Arc::new(ForkRequest {
            forks: forks.iter().map(|&(table, name)| (table, name.into())).collect(),
            source: self.open_source(options).await?,
            replaces: options.replace,
            max_tables: shared.options.max_tables,
        });
        // A dry run finds how much the record and the map need, and refuses before any id is used.
        let state = State::clone(&shared.views.latest());
        let time = shared.options.now();
        let trial = request.clone();
        let (inherited, weight) =
            shared.background.run(move || trial.dry_run(state, time)).await??;
        self.reserve_map_space(weight).await?;
        let is_few = forks.len() <= MAX_UNSYNCED_TABLES as usize;
        let last_id = if is_few { None } else { Some(self.reserve_ids(forks.len()).await?) };
        Ok((request, forks.len() * QUEUE_BYTES_PER_TABLE + inherited * PUT_BYTES as usize, last_id))
    }

    async fn open_source(&self, ForkOptions { snapshot, at, .. }: ForkOptions) -> Result<Source> {
        let opened = match snapshot {
            None if at.is_none() => return Ok(Source::Stored(None)),
            None => Err(Error::NoSuchSnapshot),
            Some(id) if id.named().is_some() => return Ok(Source::Stored(id.named())),
            Some(id) => self.committer.sequencer.shared.snapshots.view_of(id),
        };
        match (opened, at) {
            (Err(_), Some(moment)) => {
                // A replica could become the writer of a remote that has pruned the moment meanwhile.
                self.committer.sequencer.require_writer()?;
                Ok(Source::Open(self.committer.history.open(moment).await?.tables))
            }
            (opened, _) => opened.map(Source::Open),
        }
    }

    /// Durably reserves more ids than recovery would skip, before any client sees one. Returns the last.
    async fn reserve_ids(&self, count: usize) -> Result<TableId> {
        let choose = move |state: &State, _| {
            Ok(vec![Change::ReserveIds { through: last_of_new_ids(state, count)? }])
        };
        // The whole queue, so that no table gets a later id until this commit is durable.
        let commit = CatalogCommit { queue_bytes: MAX_QUEUED_BYTES, ..CatalogCommit::default() };
        Ok(TableId(self.committer.sequencer.commit_catalog(commit, choose).await?.state.last_table))
    }
}

fn check_names(forks: &[(TableId, &str)]) -> Result<()> {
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
    Ok(())
}

impl ForkRequest {
    /// Returns the number of inherited pages, and the growth that the changes cause.
    fn dry_run(&self, mut state: State, time: SystemTime) -> Result<(usize, u64)> {
        state.version.0 += 1;
        let before = state.growth;
        let mut inherited = 0;
        for change in self.changes(&state, time, None)? {
            state.apply(&change)?;
            if let Change::Inherit { pages, .. } = change {
                inherited += pages.len();
            }
        }
        Ok((inherited, state.growth - before))
    }

    /// New tables get the ids that end with `last_id`, or else the next free ones.
    fn changes(
        &self,
        state: &State,
        time: SystemTime,
        last_id: Option<TableId>,
    ) -> Result<Vec<Change>> {
        let is_new =
            |(_, name): &&(TableId, Arc<str>)| !self.replaces || state.tables.id_of(name).is_none();
        let (new, replacing): (Vec<_>, Vec<_>) = self.forks.iter().partition(is_new);
        check_count(state, new.len(), self.max_tables)?;
        let TableId(last_id) = last_id.map_or_else(|| last_of_new_ids(state, new.len()), Ok)?;
        let mut plan = ForkPlan {
            state,
            time,
            source: &self.source,
            changes: Vec::new(),
            replaced: HashSet::new(),
            allowance: MAX_INHERITED_PAGES,
        };
        // New tables come first, while every origin is still as it was.
        for (ids_left, (source, name)) in (0..new.len() as u32).rev().zip(new) {
            check_free(state, name)?;
            plan.add(*source, TableId(last_id - ids_left), name)?;
        }
        for (source, name) in replacing {
            let table = state.tables.describe(name)?.id;
            plan.add(*source, table, name)?;
            plan.replaced.insert(table);
        }
        Ok(plan.changes)
    }
}

/// The changes of a fork, while they are being found.
struct ForkPlan<'a> {
    /// Before any of the changes.
    state: &'a State,
    time: SystemTime,
    source: &'a Source,
    changes: Vec<Change>,
    /// The tables that the changes so far replace, which therefore can't be origins.
    replaced: HashSet<TableId>,
    /// How many more pages may be inherited.
    allowance: usize,
}

impl<'a> ForkPlan<'a> {
    /// Makes `table`, which may exist, a copy of `source`.
    fn add(&mut self, source: TableId, table: TableId, name: &Arc<str>) -> Result<()> {
        let (wanted, origin) = self.find(source)?;
        let version = self.state.version;
        let existing = self.state.tables.get(table).ok();
        let parent =
            if source == table { existing.and_then(|table| table.parent) } else { Some(source) };
        let family = wanted.family;
        let replaced_at = if existing.is_some() { version } else { wanted.replaced_at };
        self.changes.push(Change::Fork {
            table,
            version,
            name: name.clone(),
            family,
            origin,
            parent,
            replaced_at,
        });

        let copied = origin.map(|origin| self.state.table_at(origin)).transpose()?;
        let TableState { page_count, length, .. } = *wanted;
        if copied.is_none_or(|copied| (copied.page_count, copied.length) != (page_count, length)) {
            self.changes.push(Change::Resize { table, version, page_count, length });
        }
        self.inherit(table, wanted, copied.map(|copied| &**copied))?;

        let kind = if existing.is_some() { EventKind::Replaced } else { EventKind::Forked };
        let mut event = new_event(kind, self.state, self.time, table, name);
        event.source = Some(wanted.name.to_string());
        event.source_version = match self.source {
            Source::Stored(snapshot) => *snapshot,
            Source::Open(view) => Some(view.version()),
        };
        self.changes.push(Change::Event(event.into()));
        Ok(())
    }

    /// Gives `table`, a copy of `copied`, the pages in which `wanted` differs.
    fn inherit(
        &mut self,
        table: TableId,
        wanted: &TableState,
        copied: Option<&TableState>,
    ) -> Result<()> {
        let pages = copied.map_or_else(PageMap::default, |copied| copied.pages.clone());
        let mut inherited = wanted.pages.diff(&pages, 0..wanted.page_count, self.allowance + 1);
        self.allowance = self.allowance.checked_sub(inherited.len()).ok_or_else(|| {
            Error::Exhausted(format!(
                "more than {MAX_INHERITED_PAGES} pages have changed since the snapshot; fork fewer tables at \
                 once, or from a named snapshot, which has no such limit"
            ))
        })?;
        if copied.is_some_and(|copied| {
            (copied.id, copied.replaced_at) == (wanted.id, wanted.replaced_at)
        }) {
            // Within one table, a page with the same version has only been moved by a compaction.
            inherited.retain(|(page, entry)| pages.get(*page).version() != entry.version());
        }
        let leaves = inherited.chunk_by(|a, b| Span::of_leaf(a.0.0) == Span::of_leaf(b.0.0));
        self.changes.extend(leaves.map(|pages| Change::Inherit { table, pages: pages.into() }));
        Ok(())
    }

    /// The table to fork, and its origin.
    fn find(&self, table: TableId) -> Result<(&'a TableState, Option<Origin>)> {
        let state = self.state;
        let (wanted, snapshot) = match self.source {
            Source::Stored(snapshot) => {
                (state.table_at(Origin { snapshot: *snapshot, table })?, *snapshot)
            }
            Source::Open(view) => (view.get(table)?, view.named_version()),
        };
        // The table itself comes first if it still exists, since its `forked_at` must be updated.
        let itself = [snapshot, None].map(|snapshot| Origin { snapshot, table });
        let members = state.family_members(wanted.family, Version(0)).map(|(origin, _)| origin);
        let origin = itself.into_iter().chain(members).find(|origin| {
            let is_replaced = origin.snapshot.is_none() && self.replaced.contains(&origin.table);
            !is_replaced && state.table_at(*origin).is_ok_and(|found| found.family == wanted.family)
        });
        Ok((wanted, origin))
    }
}
