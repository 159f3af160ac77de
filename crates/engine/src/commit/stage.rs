//! Staging: getting all that a commit needs before it takes its version.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Semaphore;

use super::{
    Commit, Sequencer,
    digest::Digester,
    submit::{Sequenced, Staged},
};
use crate::{
    Error, PageId, PageNo, Result, Version,
    error::invalid,
    file::Reservation,
    format::{checksum, page_checksum_of},
    map::{PAGE_WEIGHT, State},
    shared::Shared,
    storage::{DirectWriter, HistoryStore, PageStore, SpaceNeed},
};

/// A larger commit bypasses the pool and the log.
const MAX_LOGGED_BYTES: usize = 16 << 20;

/// A bulk load has at least this many pages in a commit or a part.
const MIN_BULK_PAGES: usize = 32;

/// Bounds the time to find out whether a commit frees space. A larger one would not fit the reserve.
const MAX_COUNTED_REMOVALS: usize = 4096;

/// Makes commits of pages and changes to the catalog.
pub(crate) struct Committer {
    pub(super) sequencer: Arc<Sequencer>,
    pub(super) page_store: Arc<dyn PageStore>,
    pub(super) history: Arc<dyn HistoryStore>,
    /// One permit for each frame that commits may hold before they are sequenced.
    pub(crate) frames: Arc<Semaphore>,
    /// The most frames that commits hold between them. The rest can always be written back and
    /// reused, so waiting for a frame cannot deadlock.
    max_frames: usize,
}

impl Committer {
    pub(crate) fn new(
        sequencer: Arc<Sequencer>,
        page_store: Arc<dyn PageStore>,
        history: Arc<dyn HistoryStore>,
    ) -> Self {
        let eeva_pool::Config { frames, page_size, .. } = sequencer.shared.pool_config;
        let max_frames = (frames / 4).min(MAX_LOGGED_BYTES / page_size);
        Self {
            sequencer,
            page_store,
            history,
            frames: Arc::new(Semaphore::new(max_frames)),
            max_frames,
        }
    }
}

struct Write {
    page: PageId,
    data: Bytes,
    checksum: u32,
}

/// How a commit's pages become durable.
#[derive(Clone, Copy)]
enum Route {
    /// In the commit's record. Write-back stores them later, from the pool.
    Logged,
    /// Through a [`DirectWriter`], before the commit is sequenced.
    Direct,
}

/// A commit that is given in parts, so that it need not fit in memory. Each part goes straight to
/// storage. Dropping this before [`finish`](Self::finish) commits nothing.
pub struct CommitInParts {
    committer: Arc<Committer>,
    staged: Staged,
    direct_writer: Option<Box<dyn DirectWriter>>,
    digester: Digester,
    /// The key of an earlier part, which the last must have too.
    early_key: Bytes,
    /// Set while a part is being added, so that it stays set if adding fails or is cancelled.
    is_poisoned: bool,
    /// The pages did not fit the disk. The commit still succeeds if its key shows it to be a repeat.
    is_out_of_space: bool,
    /// How many nodes and entries the parts so far may add to the page map, beyond their own pages.
    weight: u64,
    /// Removing pages from a shared table copies map nodes, so it needs space even without writes.
    clears_shared_table: bool,
}

impl CommitInParts {
    pub(crate) fn new(committer: Arc<Committer>) -> Self {
        Self {
            committer,
            staged: Staged::default(),
            direct_writer: None,
            digester: Digester::default(),
            early_key: Bytes::new(),
            is_poisoned: false,
            is_out_of_space: false,
            weight: 0,
            clears_shared_table: false,
        }
    }

    /// Adds all of `part` but its durability and its key. After an error the commit cannot finish.
    pub async fn add(&mut self, part: Commit) -> Result<()> {
        if !part.key.bytes.is_empty() {
            self.early_key = Bytes::copy_from_slice(&part.key.bytes);
        }
        let writes = self.add_metadata(part)?;
        self.stage_pages(writes, Route::Direct).await
    }

    /// Adds the last part, which also gives the durability and the key, and commits.
    pub async fn finish(self, last: Commit) -> Result<Version> {
        let sequencer = self.committer.sequencer.clone();
        let outcome = self.commit(last).await;
        sequencer.delay_refusal(outcome).await
    }

    async fn commit(mut self, mut last: Commit) -> Result<Version> {
        let key = std::mem::take(&mut last.key);
        if !self.early_key.is_empty() && self.early_key != key.bytes {
            return invalid("the idempotency key belongs in the last part");
        }
        let durability = last.durability;
        self.staged.metadata.durability = durability;
        let writes = self.add_metadata(last)?;
        let keyed = key.identify(|| self.digester.finish())?;
        let fits_log = self.staged.pages.is_empty() && writes.len() <= self.committer.max_frames;
        self.stage_pages(writes, if fits_log { Route::Logged } else { Route::Direct }).await?;

        let Self { committer, mut staged, direct_writer, is_out_of_space, .. } = self;
        let Committer { sequencer, page_store, .. } = &*committer;
        // The record will name these slots, so their pages must be durable first.
        if let Some(writer) = direct_writer {
            (staged.reservation, staged.payload.upload_refs) = writer.finish().await?;
        }
        let Sequenced { version, durable, retired } = if is_out_of_space {
            sequencer.repeat_or(keyed, Error::DiskFull).await?
        } else {
            sequencer.submit(staged, keyed, page_store).await?
        };
        sequencer.acknowledge(version, durability, durable, retired).await?;

        Ok(version)
    }

    /// Validates a part and keeps all but its writes, which it returns.
    fn add_metadata(&mut self, part: Commit) -> Result<Vec<Write>> {
        if std::mem::replace(&mut self.is_poisoned, true) {
            return invalid("an earlier part of this commit failed");
        }
        let sequencer = &self.committer.sequencer;
        sequencer.shared.monitor.check()?;
        sequencer.require_writer()?;
        let page_size = sequencer.shared.pool_config.page_size;
        part.validate(page_size)?;
        let state = sequencer.shared.views.latest();
        self.add_weight(&part, &state);
        self.note_writes_past_lengths(&part, &state);
        drop(state);
        let Self { digester, staged: Staged { metadata, pages, .. }, .. } = self;
        for condition in part.conditions {
            digester.add_condition(condition);
            metadata.conditions.push(condition);
        }
        for mut resize in part.resizes {
            resize.length.take_if(|length| length.is_multiple_of(page_size as u64));
            digester.add_resize(resize);
            metadata.resizes.push(resize);
        }
        for (table, pages) in part.discards {
            digester.add_discard(table, &pages);
            metadata.discards.push((table, pages));
        }
        metadata.began_at = metadata.began_at.into_iter().chain(part.began_at).min();

        let limit = self.committer.sequencer.shared.options.max_commit_bytes;
        let max_pages = (limit / page_size as u64) as usize;
        if pages.len() + part.writes.len() > max_pages {
            return invalid(format!("a commit writes at most {limit} bytes"));
        }
        let max_items = max_pages.max(1 << 20);
        if metadata.items() > max_items {
            return invalid(format!(
                "a commit has at most {max_items} conditions, resizes and discards"
            ));
        }
        let writes = part.writes.into_iter().map(|(page, data)| {
            let hash = checksum(&data);
            digester.add_write(page, hash);
            Write { page, data, checksum: page_checksum_of(hash) }
        });
        Ok(writes.collect())
    }

    /// Counts the shared map nodes that `part` would copy.
    fn add_weight(&mut self, part: &Commit, state: &State) {
        let ends = part.removals().flat_map(|(table, pages)| {
            let page_count = state.tables.get(table).map_or(0, |table| table.page_count);
            let within = [pages.start, pages.end]
                .into_iter()
                .filter(move |end| (1..page_count).contains(end));
            within.map(move |end| PageId { table, number: PageNo(end) })
        });
        let of_removals = state.unsharing_weight(ends);

        let of_writes = state.unsharing_weight(part.writes.iter().map(|(page, _)| *page));
        self.clears_shared_table |= of_removals > 0;
        self.weight += of_removals + of_writes;
    }

    /// A program that knows nothing of lengths may fill the rest of a table's last page. The length
    /// would then hide its data from an export.
    fn note_writes_past_lengths(&mut self, part: &Commit, state: &State) {
        for writes in part.writes.chunk_by(|a, b| a.0.table == b.0.table) {
            let Ok(table) = state.tables.get(writes[0].0.table) else { continue };
            let Some(length) = table.length else { continue };
            let is_past_length = |(page, data): &(PageId, Bytes)| {
                let rest = &data[(length % data.len() as u64) as usize..];
                page.number.0 + 1 == table.page_count && rest.iter().any(|byte| *byte != 0)
            };
            if writes.iter().any(is_past_length) {
                self.staged.outgrown_lengths.insert(table.id, length);
            }
        }
    }

    /// Reserves space for `writes`, and puts them in frames or in storage.
    async fn stage_pages(&mut self, writes: Vec<Write>, route: Route) -> Result<()> {
        let page_store = &self.committer.page_store;
        let needs_space =
            !writes.is_empty() || self.clears_shared_table || page_store.is_exhausted();
        if needs_space && !self.is_out_of_space {
            let need = SpaceNeed {
                pages: writes.len(),
                is_bulk: is_bulk(&writes),
                frees_space: self.removes_at_least(self.staged.pages.len() + writes.len()),
                weight: self.weight + PAGE_WEIGHT * self.staged.pages.len() as u64,
            };
            match (page_store.reserve(need).await, route) {
                (Ok(_), _) if writes.is_empty() => {}
                (Ok(reservation), Route::Logged) => self.fill_frames(writes, reservation).await?,
                (Ok(reservation), Route::Direct) => self.write_direct(writes, reservation).await?,
                (Err(Error::DiskFull), _) => {
                    self.is_out_of_space = true;
                    self.direct_writer = None;
                }
                (Err(error), _) => return Err(error),
            }
        }
        self.is_poisoned = false;
        Ok(())
    }

    /// Whether the resizes and the discards so far remove this many written pages.
    fn removes_at_least(&self, count: usize) -> bool {
        let removals = self.staged.metadata.removals().take(MAX_COUNTED_REMOVALS);
        let state = self.committer.sequencer.shared.views.latest();
        let removed = removals.flat_map(|(table, pages)| {
            let table = state.tables.get(table).ok();
            table
                .into_iter()
                .flat_map(move |table| table.pages.newer_than(Version(0), pages.clone()))
        });
        count <= MAX_COUNTED_REMOVALS && removed.take(count).count() == count
    }

    async fn fill_frames(&mut self, writes: Vec<Write>, reservation: Reservation) -> Result<()> {
        let Self { committer, staged, .. } = self;
        let Shared { pool, monitor, .. } = &committer.sequencer.shared;
        let permits = committer.frames.clone().acquire_many_owned(writes.len() as u32).await;
        staged.frame_permits = Some(permits.map_err(|_| monitor.stop_error())?);
        staged.reservation = reservation;
        for Write { page, data, checksum } in writes {
            let mut frame = pool.frame_for_write(page).await.map_err(|_| monitor.stop_error())?;
            frame.fill(&data);
            if let Some(delta) = committer.page_store.encode_delta(page, &data) {
                staged.payload.deltas.push(staged.pages.len(), page, delta);
            }
            staged.pages.push((page, checksum));
            staged.payload.frames.push(frame);
            staged.payload.pages.push(data);
        }
        Ok(())
    }

    async fn write_direct(&mut self, writes: Vec<Write>, reservation: Reservation) -> Result<()> {
        self.staged.pages.extend(writes.iter().map(|write| (write.page, write.checksum)));
        let pages = writes.into_iter().map(|write| write.data).collect();
        let writer =
            self.direct_writer.get_or_insert_with(|| self.committer.page_store.direct_writer());
        writer.write(pages, reservation).await
    }
}

/// Whether most pages follow the one before, so that a scan gains from adjacent slots.
fn is_bulk(writes: &[Write]) -> bool {
    let follows = |a: &PageId, b: &PageId| a.table == b.table && a.number.0 + 1 == b.number.0;
    writes.len() >= MIN_BULK_PAGES
        && 2 * writes.chunk_by(|a, b| follows(&a.page, &b.page)).count() <= writes.len()
}
