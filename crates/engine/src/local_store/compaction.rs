//! Compaction: images move from the end of the data file into its gaps, and both files are truncated.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use eeva_pool::Slot;
use foldhash::HashMap;

use super::LocalStorage;
use crate::{
    Compaction, Result,
    file::{Reservation, SlotWriter, Space, read_images},
    format::change::MOVE_BYTES,
    map::{ImageCursor, ImageRef, View},
    shared::Shared,
    storage::{Progress, SpaceNeed},
};

/// Later rounds move what commits put at the end during the first, and truncate what a smaller map frees.
const MAX_ROUNDS: usize = 3;
const IMAGES_PER_VIEW: usize = 8192;
/// Moved in one commit, which other commits wait for.
const IMAGES_PER_COMMIT: usize = 256;
/// Truncated off a file at once. The file system stops all I/O on the file meanwhile.
const TRUNCATE_BYTES: u64 = 16 << 20;
/// The longest wait for transactions that may still read images in their old slots. The wait is shorter
/// where snapshots time out sooner, since transactions must then be shorter too.
const MAX_VIEW_WAIT: Duration = Duration::from_secs(2);

/// Ends the preference for the front of the file, also when the compaction is abandoned.
struct FrontPreferred<'a>(&'a Space);

impl Drop for FrontPreferred<'_> {
    fn drop(&mut self) {
        self.0.prefer_nothing();
    }
}

impl LocalStorage {
    pub(super) async fn compact(self: &Arc<Self>, progress: Progress<'_>) -> Result<Compaction> {
        let Shared { views, snapshots, scheduler, .. } = &self.shared;
        let _compacting = self.compacting.lock().await;
        let mut done = Compaction::default();
        done.bytes_before = self.file_bytes();
        done.bytes_after = done.bytes_before;
        for round in 0..MAX_ROUNDS {
            scheduler.checkpoint().await?;
            self.blocking(|this| this.wal.move_to_front()).await?;
            let _front = FrontPreferred(&self.space);
            let (boundary, behind) = self.space.prefer_front(views.latest().growth);
            done.total_pages = done.moved_pages + behind;
            done.damaged_pages = 0;
            progress(done);
            if behind > 0 {
                self.move_all_from(boundary, &mut done, progress).await?;
                self.blocking(Self::wait_for_old_views).await?;
            }
            if behind > 0 || round == 0 {
                scheduler.rewrite_map().await?;
            }
            scheduler.checkpoint().await?;
            self.shorten(Self::shorten_data_file).await?;
            self.shorten(|this| this.mark_writer.shorten_wal(TRUNCATE_BYTES)).await?;
            done.bytes_after = self.file_bytes();
            if behind == 0 && round > 0 {
                break;
            }
        }
        done.held_pages = if snapshots.len() > 0 { views.kept() as u64 } else { 0 };
        done.total_pages = done.moved_pages;
        Ok(done)
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        self.shared.background.run(move || job(&this)).await?
    }

    /// Repeats `truncate` while it frees space, and leaves the file to traffic half of the time.
    async fn shorten(self: &Arc<Self>, truncate: fn(&Self) -> Result<bool>) -> Result<()> {
        let step = move |this: &Self| {
            let started = Instant::now();
            let has_freed = truncate(this)?;
            thread::sleep(started.elapsed());
            Ok(has_freed)
        };
        // Bounded, since writers may make a file grow again as fast.
        for _ in 0..self.file_bytes() / TRUNCATE_BYTES + 2 {
            if !self.blocking(step).await? {
                break;
            }
        }
        Ok(())
    }

    fn shorten_data_file(&self) -> Result<bool> {
        self.space.shorten(TRUNCATE_BYTES, self.shared.views.latest().growth)
    }

    fn file_bytes(&self) -> u64 {
        self.data.bytes_with(self.space.usage().0) + self.wal.file_bytes()
    }

    async fn move_all_from(
        self: &Arc<Self>,
        boundary: Slot,
        done: &mut Compaction,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut next = Some(ImageCursor::default());
        while let Some(cursor) = next {
            let find = move |this: &Self| {
                let view = Arc::new(this.shared.views.open_latest());
                let (mut images, next) = view.images(cursor, IMAGES_PER_VIEW);
                images.retain(|image| image.entry.slot() >= boundary);
                Ok((view, images, next))
            };
            let (view, images);
            (view, images, next) = self.blocking(find).await?;
            for images in images.chunks(IMAGES_PER_COMMIT) {
                // Open snapshots keep the old slots too, and must not expire because of that.
                if !self.shared.snapshots.can_keep(images.len()) {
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

    /// Returns how many images could be read. A damaged page stays where it is.
    async fn move_images(
        self: &Arc<Self>,
        images: Vec<ImageRef>,
        view: Arc<View>,
    ) -> Result<usize> {
        let need = SpaceNeed { pages: images.len(), frees_space: true, ..SpaceNeed::default() };
        let reservation = self.reserve(need).await?;
        // Each job owns the reservation and the view, since the job goes on if this future is dropped.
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
        // The old slots count towards the snapshots' budget only once the moves are visible.
        self.sequencer.wait_latest_visible().await?;
        self.shared.views.release_retired();
        Ok(moved)
    }

    /// Returns the images that were copied, with the reservation of their new slots.
    fn copy(
        &self,
        mut images: Vec<ImageRef>,
        mut reservation: Reservation,
    ) -> Result<(Vec<ImageRef>, Reservation)> {
        let Shared { pool, monitor, .. } = &self.shared;
        let ids = images.iter().filter_map(|image| image.entry.image());
        pool.flush(ids).map_err(|_| monitor.stop_error())?;
        let targets: HashMap<_, _> =
            images.iter().copied().zip(reservation.slots.clone()).collect();
        let mut writer = SlotWriter::new(self.data.clone(), images.len());
        let damaged = read_images(&self.data, images.clone(), |image, page| {
            writer.next(targets[image])?.copy_from_slice(page);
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
        let version = self.shared.views.latest().version;
        let began = Instant::now();
        let timeout = MAX_VIEW_WAIT.min(self.shared.options.snapshot_timeout / 100);
        while self.shared.views.oldest() < version && began.elapsed() < timeout {
            thread::sleep(Duration::from_millis(5));
        }
        self.shared.monitor.check()
    }
}
