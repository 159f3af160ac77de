//! Giving space back: images move from the end of the data file into its gaps, and both files are cut.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use eeva_pool::Slot;
use foldhash::HashMap;

use super::SpaceAllocator;
use crate::{
    Compaction, Result,
    commit::Sequencer,
    file::{DataFile, Reservation, SlotWriter, Space, format::change::MOVE_BYTES, read_images},
    map::{Cursor, ImageRef, View},
    wal::{MarkWriter, Wal},
};

/// Later rounds take what commits put at the end during the first, and what a smaller map frees.
const MAX_ROUNDS: usize = 3;
/// Images looked at under one view.
const SURVEYED_IMAGES: usize = 8192;
/// Moved in one commit, which others wait for.
const MOVED_IMAGES: usize = 256;
/// Cut off a file at once. The file system stops all I/O on the file meanwhile.
const TRUNCATE_BYTES: u64 = 16 << 20;
/// How long it waits for transactions that may still read images at their old places. It is less
/// where snapshots time out sooner, since transactions must then be shorter.
const MAX_VIEW_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Compactor {
    /// One compaction runs at a time.
    pub(crate) running: async_lock::Mutex<()>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) allocator: SpaceAllocator,
    pub(crate) data: Arc<DataFile>,
    pub(crate) space: Arc<Space>,
    pub(crate) wal: Arc<Wal>,
    pub(crate) mark_writer: Arc<MarkWriter>,
}

/// Ends the preference for the front of the file, also when the compaction is abandoned.
struct FrontPreferred<'a>(&'a Space);

impl Drop for FrontPreferred<'_> {
    fn drop(&mut self) {
        self.0.prefer_nothing();
    }
}

impl Compactor {
    pub(crate) async fn run(
        self: &Arc<Self>,
        mut progress: impl FnMut(Compaction),
    ) -> Result<Compaction> {
        let _running = self.running.lock().await;
        let bytes = self.file_bytes();
        let mut done =
            Compaction { bytes_before: bytes, bytes_after: bytes, ..Compaction::default() };
        for round in 0..MAX_ROUNDS {
            self.sequencer.scheduler.checkpoint().await?;
            self.blocking(|this| this.wal.move_to_front()).await?;
            let _front = FrontPreferred(&self.space);
            let (boundary, behind) = self.space.prefer_front(self.sequencer.views.latest().growth);
            (done.total_pages, done.damaged_pages) = (done.moved_pages + behind, 0);
            progress(done);
            if behind > 0 {
                self.move_all_from(boundary, &mut done, &mut progress).await?;
                self.blocking(Self::wait_for_old_views).await?;
            }
            if behind > 0 || round == 0 {
                self.sequencer.scheduler.rewrite_map().await?;
            }
            self.sequencer.scheduler.checkpoint().await?;
            self.shorten(|this| {
                this.space.shorten(TRUNCATE_BYTES, this.sequencer.views.latest().growth)
            })
            .await?;
            self.shorten(|this| this.mark_writer.shorten_wal(TRUNCATE_BYTES)).await?;
            done.bytes_after = self.file_bytes();
            if behind == 0 && round > 0 {
                break;
            }
        }
        let held_pages =
            if self.sequencer.snapshots.len() > 0 { self.sequencer.views.kept() as u64 } else { 0 };
        Ok(Compaction { total_pages: done.moved_pages, held_pages, ..done })
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        self.sequencer.background.run(move || job(&this)).await
    }

    /// Repeats `cut` while it finds something, and leaves the file to traffic half of the time.
    async fn shorten(self: &Arc<Self>, cut: fn(&Self) -> Result<bool>) -> Result<()> {
        let step = move |this: &Self| {
            let started = Instant::now();
            cut(this).inspect(|_| thread::sleep(started.elapsed()))
        };
        // Bounded, since writers may make a file grow again as fast.
        for _ in 0..self.file_bytes() / TRUNCATE_BYTES + 2 {
            if !self.blocking(step).await? {
                break;
            }
        }
        Ok(())
    }

    fn file_bytes(&self) -> u64 {
        self.data.bytes_with(self.space.usage().0) + self.wal.file_bytes()
    }

    async fn move_all_from(
        self: &Arc<Self>,
        boundary: Slot,
        done: &mut Compaction,
        progress: &mut impl FnMut(Compaction),
    ) -> Result<()> {
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            let survey = move |this: &Self| {
                let view = Arc::new(this.sequencer.views.open_latest());
                let (mut images, next) = view.images(cursor, SURVEYED_IMAGES);
                images.retain(|image| image.entry.slot() >= boundary);
                Ok((view, images, next))
            };
            let (view, images);
            (view, images, next) = self.blocking(survey).await?;
            for images in images.chunks(MOVED_IMAGES) {
                // Open snapshots keep each image at its old place too, and must not expire of that.
                if !self.sequencer.snapshots.can_keep(images.len()) {
                    return Ok(());
                }
                let moved = self.move_images(images.to_vec(), view.clone()).await?;
                done.moved_pages += moved as u64;
                done.damaged_pages += (images.len() - moved) as u64;
                done.total_pages = done.total_pages.max(done.moved_pages);
                progress(*done);
            }
        }
        Ok(())
    }

    /// Returns how many could be read. A damaged page stays where it is.
    async fn move_images(
        self: &Arc<Self>,
        images: Vec<ImageRef>,
        view: Arc<View>,
    ) -> Result<usize> {
        let reservation = self.allocator.reserve(images.len(), false, 0).await?;
        // Each job owns the lease and the view, since it goes on if this is cancelled.
        let copy = move |this: &Self| this.copy(images, reservation).map(|copied| (copied, view));
        let ((images, reservation), view) = self.blocking(copy).await?;
        if images.is_empty() {
            return Ok(0);
        }
        let permit = self.sequencer.log.reserve(images.len() * MOVE_BYTES as usize).await?;
        let commit = move |this: &Self| {
            this.sequencer.move_images(&images, reservation, permit)?;
            drop(view);
            Ok(images.len())
        };
        let moved = self.blocking(commit).await?;
        // Only then do the old places count towards the snapshots' budget.
        self.sequencer.wait_latest_visible().await?;
        self.sequencer.views.sweep();
        Ok(moved)
    }

    /// Returns the images that it copied, with a lease of their new slots.
    fn copy(
        &self,
        mut images: Vec<ImageRef>,
        mut reservation: Reservation,
    ) -> Result<(Vec<ImageRef>, Reservation)> {
        let flushed =
            self.sequencer.pool.flush(images.iter().filter_map(|image| image.entry.image()));
        flushed.map_err(|_| self.sequencer.monitor.stop_error())?;
        let targets: HashMap<_, _> =
            images.iter().copied().zip(reservation.slots.clone()).collect();
        let (mut writer, mut damaged) =
            (SlotWriter::new(self.data.clone(), images.len()), Vec::new());
        read_images(&self.data, images.clone(), |image, page| {
            match page {
                Some(page) => writer.next(targets[&image])?.copy_from_slice(page),
                None => damaged.push(image),
            }
            Ok(())
        })?;
        writer.flush()?;
        // The record will name these slots, so they must be durable first.
        self.data.sync()?;
        images.retain(|image| !damaged.contains(image));
        reservation.slots = images.iter().map(|image| targets[image]).collect();
        self.space.free(damaged.iter().map(|image| targets[image]));
        Ok((images, reservation))
    }

    fn wait_for_old_views(&self) -> Result<()> {
        let (version, began) = (self.sequencer.views.latest().version, Instant::now());
        let timeout = MAX_VIEW_WAIT.min(self.sequencer.snapshots.timeout() / 100);
        while self.sequencer.views.oldest() < version && began.elapsed() < timeout {
            thread::sleep(Duration::from_millis(5));
        }
        self.sequencer.monitor.check()
    }
}
