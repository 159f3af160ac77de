//! Reading a range of pages in order, with read-ahead.

use std::{ops::Range, sync::Arc, time::Instant};

use super::{
    PageRef, ReadContext, Reader,
    scan_throttle::ScanThrottle,
    table_reader::{Entries, TableReader},
};
use crate::{
    Access, Error, PageNo, Result, SnapshotId, TableId, Version,
    error::invalid,
    map::{Entry, PageMap, Retention, Snapshots, State, TableState},
    storage::FetchedPages,
};

const MAX_READ_AHEAD_BYTES: usize = 4 << 20;
/// Read-ahead takes at most this share of the pool, or pages would be evicted before their use.
const READ_AHEAD_SHARE: usize = 32;
/// Beside other traffic: the shortest and the longest step, and how many steps are read ahead.
const STEP_BYTES: [usize; 2] = [32 << 10, 256 << 10];
const READ_AHEAD_STEPS: usize = 4;

/// The most unwritten pages that a scan with `newer_than` returns. A table may have 2^48.
const MAX_EMPTIED_PAGES: u64 = 1 << 20;

/// Which pages a scan returns. The default is all of them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ScanOptions {
    /// At most the table's page count.
    pub first_page: PageNo,
    /// `None`, or past the end: up to the end of the table.
    pub page_count: Option<u64>,
    /// Without a snapshot, the scan shows the state at its start.
    pub snapshot: Option<SnapshotId>,
    /// Skips pages that have not changed since this version. Unwritten pages that may have been
    /// truncated, discarded or replaced since are returned, with version 0.
    pub newer_than: Option<Version>,
    /// Leaves the data empty, and touches neither the pool nor the disk.
    pub versions_only: bool,
    /// Skips pages that are shared with this table, in this snapshot, or are unwritten in both. Skipped
    /// pages cost nothing. Can't be combined with `newer_than`.
    pub unlike: Option<(TableId, Option<SnapshotId>)>,
}

/// A scan in progress, which shows one state. Between calls it pins nothing.
pub struct Scan {
    context: Arc<ReadContext>,
    table: TableId,
    options: ScanOptions,
    /// Stands in for the snapshots that the options leave out.
    own_snapshot: Option<ScanSnapshot>,
    /// With `newer_than`: the unwritten pages in this range may have been written at that version.
    emptied: Range<u64>,
    remaining: Range<u64>,
    read_ahead_until: u64,
    fetched_ahead_until: u64,
    throttle: ScanThrottle,
    /// The last result of `fair_step`.
    step_pages: Option<usize>,
}

impl Scan {
    pub(crate) fn new(
        context: &Arc<ReadContext>,
        table: TableId,
        options: ScanOptions,
    ) -> Result<Self> {
        context.shared.monitor.check()?;
        if options.unlike.is_some() && options.newer_than.is_some() {
            return invalid("a scan takes unlike or newer_than, and not both");
        }
        if let Some(version) = options.newer_than {
            check_is_known(&context.shared.views.visible(), version)?;
        }
        let sources = [(table, options.snapshot)].into_iter().chain(options.unlike);
        let unfixed = sources.filter(|(_, snapshot)| snapshot.is_none()).map(|(table, _)| table);
        let own_snapshot = ScanSnapshot::open(context, unfixed.collect())?;
        let snapshot = options.snapshot.or(own_snapshot.as_ref().map(|own| own.id));
        let state = Reader::new(context, snapshot)?.peek(|tables| tables.get(table).cloned())?;
        let page = options.first_page;
        let page_count = state.page_count;
        if page.0 > page_count {
            return Err(Error::OutOfRange { table, page, page_count });
        }
        let end = page.0.saturating_add(options.page_count.unwrap_or(u64::MAX)).min(page_count);
        Ok(Self {
            context: context.clone(),
            table,
            emptied: emptied(&state, options.newer_than, page.0..end)?,
            options,
            own_snapshot,
            remaining: page.0..end,
            read_ahead_until: 0,
            fetched_ahead_until: 0,
            throttle: ScanThrottle::new(context.shared.pool.point_accesses(), Instant::now()),
            step_pages: None,
        })
    }

    /// The most pages to ask [`next`](Self::next) for, so as not to delay gets and commits. `None` while
    /// there is no such traffic. Call it before every step, and read-ahead shrinks to match.
    pub fn fair_step(&mut self) -> Option<usize> {
        let step = self.throttle.step(self.context.shared.pool.point_accesses(), Instant::now());
        let [least, most] =
            STEP_BYTES.map(|bytes| bytes.div_ceil(self.context.shared.pool_config.page_size));
        self.step_pages = match step {
            Some(step) if !self.options.versions_only => Some(step.clamp(least, most)),
            _ => None,
        };
        self.step_pages
    }

    /// Starts the read-ahead with which [`next`](Self::next) would begin, for a caller that serves other
    /// requests in between. Errors are left for `next` to report.
    pub fn read_ahead(&mut self) {
        if self.options.versions_only
            || self.remaining.is_empty()
            || self.context.shared.monitor.check().is_err()
        {
            return;
        }
        if let Ok(view) = self.reader(self.options.snapshot).map(|reader| reader.open_view())
            && let Ok(reader) = TableReader::new(&self.context, &view, self.table, Access::Scan)
            && let Ok(other) = self.other_map()
        {
            self.read_ahead_until = self.start_reads(&reader, other.as_ref());
        }
    }

    /// Lends up to `max_pages` more pages to `sink` and returns how many were hits, or `None` at
    /// the end. As with [`Reader::read_with`], poll the future promptly or drop it.
    pub async fn next(
        &mut self,
        max_pages: usize,
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<Option<usize>> {
        if self.remaining.is_empty() {
            return Ok(None);
        }
        self.context.shared.monitor.check()?;
        if let Some(snapshot) = &mut self.own_snapshot {
            snapshot.renew()?;
        }
        let view = self.reader(self.options.snapshot)?.open_view();
        let reader = TableReader::new(&self.context, &view, self.table, Access::Scan)?;
        let other = self.other_map()?;
        let entries =
            self.select(reader.table, other.as_ref(), self.remaining.clone(), max_pages.max(1));
        let Some(&(PageNo(last), _)) = entries.last() else { return Ok(None) };

        let hits = if self.options.versions_only {
            for &(number, entry) in &entries {
                let image = entry.slot().0;
                sink(PageRef {
                    image,
                    ..PageRef::new(number, entry, reader.table.replaced_at, &[])
                });
            }
            0
        } else {
            self.fetched_ahead_until = self.fetch_ahead(&reader, other.as_ref());
            self.read_ahead_until = self.start_reads(&reader, other.as_ref());
            // After an error, the next call resumes at the page that failed.
            let remaining = &mut self.remaining;
            let deliver = |page: PageRef<'_>| {
                remaining.start = page.number.0 + 1;
                sink(page);
            };
            reader.read(&entries, FetchedPages::default(), deliver).await?
        };
        self.throttle.count(entries.len());
        self.remaining.start = last + 1;
        Ok(Some(hits))
    }

    fn reader(&self, snapshot: Option<SnapshotId>) -> Result<Reader<'_>> {
        Reader::new(&self.context, snapshot.or(self.own_snapshot.as_ref().map(|own| own.id)))
    }

    /// The page map of the table that `unlike` names.
    fn other_map(&self) -> Result<Option<PageMap>> {
        let map_of = |(table, snapshot)| {
            self.reader(snapshot)?.peek(|tables| Ok(tables.get(table)?.pages.clone()))
        };
        self.options.unlike.map(map_of).transpose()
    }

    /// Extends the read-ahead, and returns how far it reaches.
    fn start_reads(&self, reader: &TableReader<'_, '_>, unlike: Option<&PageMap>) -> u64 {
        let eeva_pool::Config { page_size, frames, .. } = self.context.shared.pool_config;
        let from = self.read_ahead_until.max(self.remaining.start);
        let most = (MAX_READ_AHEAD_BYTES / page_size).min(frames / READ_AHEAD_SHARE);
        let ahead = self.step_pages.map_or(most, |step| most.min(step * READ_AHEAD_STEPS));
        let free = (ahead as u64).saturating_sub(from - self.remaining.start) as usize;
        let at_once = self.step_pages.unwrap_or(ahead);
        // Waiting until this many pages fit keeps the disk reads long.
        if free < at_once.min(ahead / 2) {
            return from;
        }
        let wanted = self.select(reader.table, unlike, from..self.remaining.end, free.min(at_once));
        let end = wanted.last().map_or(from, |(page, _)| page.0 + 1);
        reader.read_ahead(&wanted).map_or(end, |page| page.0)
    }

    /// Starts fetching the pages ahead from the remote into the disk cache. Returns how far that reaches.
    fn fetch_ahead(&self, reader: &TableReader<'_, '_>, unlike: Option<&PageMap>) -> u64 {
        let from = self.fetched_ahead_until.max(self.remaining.start);
        let window = self.context.page_store.fetch_ahead_window();
        if window == 0 || from > self.remaining.start + window as u64 {
            return from;
        }
        let wanted = self.select(reader.table, unlike, from..self.remaining.end, window);
        self.context.page_store.fetch_ahead(&reader.keys_to_fetch(&wanted));
        wanted.last().map_or(self.remaining.end, |(page, _)| page.0 + 1)
    }

    fn select(
        &self,
        table: &TableState,
        unlike: Option<&PageMap>,
        pages: Range<u64>,
        limit: usize,
    ) -> Entries {
        let pages = pages.start..pages.end.min(table.page_count);
        if let Some(other) = unlike {
            return table.pages.diff(other, pages, limit).into();
        }
        match self.options.newer_than {
            Some(version) => {
                let version = if version < table.replaced_at { Version(0) } else { version };
                let mut entries: Entries =
                    table.pages.newer_than(version, pages.clone()).take(limit).collect();
                let end =
                    entries.get(limit.saturating_sub(1)).map_or(pages.end, |(page, _)| page.0);
                let emptied = table
                    .pages
                    .unwritten(pages.start.max(self.emptied.start)..end.min(self.emptied.end));
                entries.extend(emptied.take(limit).map(|page| (page, Entry::default())));
                entries.sort_unstable_by_key(|(page, _)| *page);
                entries.truncate(limit);
                entries
            }
            None => {
                let numbers = pages.take(limit).map(PageNo);
                numbers.map(|page| (page, table.pages.get(page))).collect()
            }
        }
    }
}

/// Refuses a version that is not in the store's history, since the changes after it are unknown.
fn check_is_known(state: &State, version: Version) -> Result<()> {
    let problem = if version > state.version {
        format!("the store is only at version {}", state.version)
    } else if state.skipped.contains(version) {
        "a crash has lost that commit".into()
    } else {
        return Ok(());
    };
    invalid(format!("newer_than is {version}, but {problem}; start again from version 0"))
}

/// The part of `pages` that may have been written at `since`, and cleared afterwards.
fn emptied(table: &TableState, since: Option<Version>, pages: Range<u64>) -> Result<Range<u64>> {
    // No page was written at version 0.
    let since = since.filter(|version| *version > Version(0));
    let Some(cleared) = since.and_then(|version| table.cleared.after(version)) else {
        return Ok(0..0);
    };
    let [start, end] = [cleared.start, cleared.end].map(|page| page.clamp(pages.start, pages.end));
    if end.saturating_sub(start).min(table.page_count - table.pages.written()) > MAX_EMPTIED_PAGES {
        return Err(Error::Exhausted(format!(
            "table {} may have lost pages from page {} on since that version, and has too many unwritten \
             pages to list; start again from version 0",
            table.id, cleared.start
        )));
    }
    Ok(start..end)
}

/// The snapshot of a scan that was given none. It expires like any open snapshot, so that a client that
/// stops reading can't fill the disk.
struct ScanSnapshot {
    snapshots: Arc<Snapshots>,
    id: SnapshotId,
    version: Version,
    tables: Vec<TableId>,
}

impl ScanSnapshot {
    /// `None` if there are no tables to read from it.
    fn open(context: &ReadContext, tables: Vec<TableId>) -> Result<Option<Self>> {
        if tables.is_empty() {
            return Ok(None);
        }
        let snapshots = context.shared.snapshots.clone();
        let opened = snapshots.open(Retention::UntilDiskFull)?;
        Ok(Some(Self { snapshots, id: opened.id, version: opened.version, tables }))
    }

    /// Replaces an expired snapshot, if its tables have not changed since.
    fn renew(&mut self) -> Result<()> {
        if self.snapshots.view_of(self.id).is_ok() {
            return Ok(());
        }
        self.snapshots.close(self.id);
        self.id = self.snapshots.open(Retention::UntilDiskFull)?.id;
        let now = self.snapshots.view_of(self.id)?;
        let is_unchanged = |&id| now.get(id).is_ok_and(|table| table.version <= self.version);
        if self.tables.iter().all(is_unchanged) {
            return Ok(());
        }
        self.snapshots.close(self.id);
        Err(Error::NoSuchSnapshot)
    }
}

impl Drop for ScanSnapshot {
    fn drop(&mut self) {
        self.snapshots.close(self.id);
    }
}
