//! Getting all that a commit needs before it takes its version.

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::Vacant;
use tokio::sync::OwnedSemaphorePermit;

use super::{Commit, Durability};
use crate::{
    Error, Health, PageId, Result, Version,
    core::Core,
    data_file::SlotWriter,
    format::{
        change::{PUT_BYTES, RESIZE_BYTES},
        page_checksum,
    },
    keys::Key,
    log::{Durable, Room},
    snapshots::Tenure,
    space::Lease,
};

/// A larger commit goes around the pool and the log, straight to its slots.
const MAX_LOGGED_BYTES: usize = 16 << 20;
/// Sequencing more entries than this takes too long for an executor's thread.
const MAX_ENTRIES_INLINE: u64 = 4096;

/// The most frames that commits hold between them. The rest can always be written back and reused,
/// so waiting for a frame cannot deadlock.
pub(crate) fn max_frames(shape: &eeva_pool::Config) -> usize {
    (shape.frames / 4).min(MAX_LOGGED_BYTES / shape.page_size)
}

/// A commit with its slots reserved.
pub(super) struct Staged {
    /// Without its writes.
    pub(super) terms: Commit,
    /// The pages written, with their checksums, in the order of the lease's slots.
    pub(super) pages: Vec<(PageId, u32)>,
    pub(super) lease: Lease,
    /// A filled frame and the bytes to log for each page, or nothing if they are in their slots.
    pub(super) frames: Vec<(Vacant, Bytes)>,
    _frame_permits: Option<OwnedSemaphorePermit>,
}

/// A commit that is given in parts, so that it need not fit in memory. Each part goes straight to
/// disk. Dropping this before [`finish`](Self::finish) writes nothing.
pub struct CommitInParts {
    core: Arc<Core>,
    staged: Staged,
    /// Set while a part is being added, so that it stays set if that fails or is cancelled.
    incomplete: bool,
    /// Why the pages could not be kept. It matters only if the key turns out to be new.
    out_of_space: bool,
}

impl CommitInParts {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        let (terms, lease) = (Commit::default(), core.space.empty_lease());
        let staged =
            Staged { terms, pages: Vec::new(), lease, frames: Vec::new(), _frame_permits: None };
        Self { core, staged, incomplete: false, out_of_space: false }
    }

    /// Adds the writes, conditions and resizes of `part`. After an error the commit cannot finish.
    pub async fn add(&mut self, part: Commit) -> Result<()> {
        let writes = self.absorb(part)?;
        self.stage(writes, false).await
    }

    /// Adds the last part, which also gives the durability and the key, and commits.
    pub async fn finish(mut self, mut last: Commit) -> Result<Version> {
        let key = last.parse_key()?;
        self.staged.terms.resend_after = last.resend_after.take();
        let durability = last.durability;
        let writes = self.absorb(last)?;
        let logged = self.staged.pages.is_empty() && writes.len() <= max_frames(&self.core.shape);
        self.stage(writes, logged).await?;

        let Self { core, staged, out_of_space, .. } = self;
        let (version, durable) = if out_of_space {
            core.repeat_or(key, staged.terms.resend_after, Error::DiskFull).await?
        } else {
            if !logged {
                // The record will name these slots, so they must be durable first.
                core.in_background(|core| core.data.sync()).await?;
            }
            core.submit(staged, key).await?
        };
        core.limit_snapshots(Tenure::WithinBudget).await;
        if durability == Durability::Synced {
            core.until_durable(durable).await?;
        }
        Ok(version)
    }

    /// Validates a part and keeps all of it but the writes.
    fn absorb(&mut self, part: Commit) -> Result<Vec<(PageId, Bytes)>> {
        if std::mem::replace(&mut self.incomplete, true) {
            return Err(Error::Invalid("an earlier part of this commit failed".into()));
        }
        self.core.monitor.check()?;
        let (page_size, limit) = (self.core.shape.page_size, self.core.options.max_commit_bytes);
        part.validate(page_size)?;
        let Staged { terms, pages, .. } = &mut self.staged;
        terms.conditions.extend(part.conditions);
        terms.resizes.extend(part.resizes);
        let max_pages = (limit / page_size as u64) as usize;
        if pages.len() + part.writes.len() > max_pages {
            return Err(Error::Invalid(format!("a commit writes at most {limit} bytes")));
        }
        let max_terms = max_pages.max(1 << 20);
        if terms.conditions.len() + terms.resizes.len() > max_terms {
            return Err(Error::Invalid(format!(
                "a commit has at most {max_terms} conditions and resizes"
            )));
        }
        Ok(part.writes)
    }

    async fn stage(&mut self, writes: Vec<(PageId, Bytes)>, logged: bool) -> Result<()> {
        if !writes.is_empty() && !self.out_of_space {
            match self.core.lease(writes.len()).await {
                Ok(lease) if logged => self.fill_frames(writes, lease).await?,
                Ok(lease) => self.write_around(writes, lease).await?,
                Err(Error::DiskFull) => {
                    self.out_of_space = true;
                    self.staged.lease = self.core.space.empty_lease();
                }
                Err(error) => return Err(error),
            }
        }
        self.incomplete = false;
        Ok(())
    }

    async fn fill_frames(&mut self, writes: Vec<(PageId, Bytes)>, lease: Lease) -> Result<()> {
        let Self { core, staged, .. } = self;
        let permits = core.commit_frames.clone().acquire_many_owned(writes.len() as u32).await;
        staged._frame_permits = Some(permits.map_err(|_| core.monitor.stop_error())?);
        staged.lease = lease;
        for (page, data) in writes {
            let frame = core.pool.frame_for_write(page).await;
            let mut frame = frame.map_err(|_| core.monitor.stop_error())?;
            frame.fill(&data);
            staged.pages.push((page, page_checksum(&data)));
            staged.frames.push((frame, data));
        }
        Ok(())
    }

    async fn write_around(&mut self, writes: Vec<(PageId, Bytes)>, lease: Lease) -> Result<()> {
        // The job owns the lease, so a cancelled caller cannot free slots that are being written.
        let job = move |core: &Core| {
            let mut writer = SlotWriter::new(core.data.clone(), writes.len());
            let mut pages = Vec::with_capacity(writes.len());
            for ((page, data), slot) in writes.iter().zip(&lease.slots) {
                writer.next(*slot)?.copy_from_slice(data);
                pages.push((*page, page_checksum(data)));
            }
            writer.flush().map(|()| (pages, lease))
        };
        let (pages, mut lease) = self.core.in_background(job).await?;
        self.staged.pages.extend(pages);
        self.staged.lease.slots.append(&mut lease.slots);
        Ok(())
    }
}

impl Core {
    /// Reserves slots, so that a commit can be written back whatever happens to the disk's space.
    pub(super) async fn lease(self: &Arc<Self>, count: usize) -> Result<Lease> {
        let mut checkpointed = false;
        loop {
            let tables = self.views.peek().table_count() + 1;
            if let Some(lease) = self.space.try_lease(count, tables) {
                return Ok(lease);
            }
            // Read first: a checkpoint may take the released slots while the file fails to grow.
            let may_free = self.views.released() > 0 || self.maintenance.is_checkpointing();
            match self.in_background(move |core| core.space.make_room(count, tables)).await {
                Err(Error::DiskFull) if self.snapshots.are_over_budget(Tenure::Lasting) => {
                    self.limit_snapshots(Tenure::Lasting).await;
                }
                Err(Error::DiskFull) if may_free && !checkpointed => {
                    self.checkpoint().await?;
                    checkpointed = true;
                }
                Err(Error::DiskFull) => {
                    self.monitor.set(Health::DiskFull);
                    return Err(Error::DiskFull);
                }
                result => result?,
            }
        }
    }

    /// Expires snapshots that keep too much, away from the sequencer and the executor.
    pub(super) async fn limit_snapshots(self: &Arc<Self>, tenure: Tenure) {
        if !self.snapshots.are_over_budget(tenure) {
            return;
        }
        let job = move |core: &Core| {
            core.snapshots.enforce_budget(tenure);
            core.maintenance.nudge();
            Ok(())
        };
        // This fails only if the store has stopped, which says nothing about the caller's commit.
        let _ = self.in_background(job).await;
    }

    pub(super) async fn log_room(&self, bytes: usize) -> Result<Room> {
        self.log.room_for(bytes).await.ok_or_else(|| self.monitor.stop_error())
    }

    pub(super) async fn until_durable(&self, durable: Durable) -> Result<()> {
        durable.await.map_err(|_| self.monitor.stop_error())
    }

    pub(crate) async fn sync(&self) -> Result<()> {
        let room = self.log_room(0).await?;
        // A commit is visible a moment before it is appended, both under this lock.
        drop(self.sequencer.lock().await);
        self.until_durable(self.log.append([], room)).await
    }

    async fn submit(
        self: &Arc<Self>,
        staged: Staged,
        key: Option<Key>,
    ) -> Result<(Version, Durable)> {
        let Staged { terms, pages, frames, .. } = &staged;
        let change_bytes =
            pages.len() as u64 * PUT_BYTES + terms.resizes.len() as u64 * RESIZE_BYTES;
        let room =
            self.log_room(change_bytes as usize + frames.len() * self.shape.page_size).await?;
        if self.entries_touched(&staged) > MAX_ENTRIES_INLINE {
            let job = move |core: &Core| {
                core.sequence(&mut core.sequencer.lock_blocking(), staged, key, room)
            };
            return self.in_background(job).await;
        }
        self.sequence(&mut *self.sequencer.lock().await, staged, key, room)
    }

    fn entries_touched(&self, Staged { terms, pages, .. }: &Staged) -> u64 {
        let state = self.views.peek();
        let cut = terms.resizes.iter().take(MAX_ENTRIES_INLINE as usize).map(|&(table, count)| {
            let table = state.table(table);
            table.map_or(0, |table| {
                table.page_count.saturating_sub(count).min(table.pages.written())
            })
        });
        (pages.len() + terms.conditions.len() + terms.resizes.len()) as u64 + cut.sum::<u64>()
    }

    /// A repeated key succeeds even where a new commit would fail with `error`.
    async fn repeat_or(
        &self,
        key: Option<Key>,
        resend_after: Option<Version>,
        error: Error,
    ) -> Result<(Version, Durable)> {
        let Some(key) = key else { return Err(error) };
        let room = self.log_room(0).await?;
        let original = self.sequencer.lock().await.keys.look_up(key, resend_after)?;
        original.map(|version| (version, self.log.append([], room))).ok_or(error)
    }
}
