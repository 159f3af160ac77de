//! Giving space back: images move from the end of the data file into its gaps, and both files are cut.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use eeva_pool::{Pool, Slot};
use foldhash::HashMap;

use crate::{
    Result,
    background::Background,
    commit::{Sequencer, Supplies},
    file::{DataFile, Lease, SlotWriter, Space, read_images},
    log::{Log, Marker},
    map::{Cursor, Placed, Snapshots, View, Views},
    schedule::Schedule,
};

/// Later rounds take what commits put at the end during the first, and what a smaller map frees.
const MAX_ROUNDS: usize = 3;
/// Images looked at under one view.
const SURVEYED_IMAGES: usize = 8192;
/// Moved in one commit, which others wait for.
const MOVED_IMAGES: usize = 256;
/// Cut off a file at once. The file system stops all I/O on the file meanwhile.
const CUT_BYTES: u64 = 16 << 20;
/// How long it waits for transactions that may still read images at their old places. It is less
/// where snapshots time out sooner, since transactions must then be shorter.
const MAX_VIEW_PATIENCE: Duration = Duration::from_secs(2);

/// How far a compaction has come, or what it did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Compaction {
    /// Pages moved so far.
    pub moved_pages: u64,
    /// About how many will have been moved at the end.
    pub total_pages: u64,
    /// The size of the data file and the log together, when it began.
    pub bytes_before: u64,
    /// Their size now.
    pub bytes_after: u64,
    /// Old page versions that open snapshots keep. Those can't be moved, so they may hold space back.
    pub held_pages: u64,
    /// Pages that could not be read, and so stay where they are.
    pub damaged_pages: u64,
}

pub(crate) struct Compactor {
    pub(crate) turn: async_lock::Mutex<()>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) supplies: Arc<Supplies>,
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) space: Arc<Space>,
    pub(crate) log: Arc<Log>,
    pub(crate) marker: Arc<Marker>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) background: Arc<Background>,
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
        let _turn = self.turn.lock().await;
        let bytes = self.file_bytes();
        let mut done =
            Compaction { bytes_before: bytes, bytes_after: bytes, ..Compaction::default() };
        for round in 0..MAX_ROUNDS {
            self.schedule.checkpoint().await?;
            self.blocking(|this| this.log.move_to_front()).await?;
            let _front = FrontPreferred(&self.space);
            let (boundary, behind) = self.space.prefer_front(self.views.latest().growth);
            (done.total_pages, done.damaged_pages) = (done.moved_pages + behind, 0);
            progress(done);
            if behind > 0 {
                self.move_all_from(boundary, &mut done, &mut progress).await?;
                self.blocking(Self::wait_for_old_views).await?;
            }
            if behind > 0 || round == 0 {
                self.schedule.rewrite_map().await?;
            }
            self.schedule.checkpoint().await?;
            self.shorten(|this| this.space.shorten(CUT_BYTES, this.views.latest().growth)).await?;
            self.shorten(|this| this.marker.shorten_log(CUT_BYTES)).await?;
            done.bytes_after = self.file_bytes();
            if behind == 0 && round > 0 {
                break;
            }
        }
        let held_pages = if self.snapshots.len() > 0 { self.views.kept() as u64 } else { 0 };
        Ok(Compaction { total_pages: done.moved_pages, held_pages, ..done })
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        self.background.run(move || job(&this)).await
    }

    /// Repeats `cut` while it finds something, and leaves the file to traffic half of the time.
    async fn shorten(self: &Arc<Self>, cut: fn(&Self) -> Result<bool>) -> Result<()> {
        let step = move |this: &Self| {
            let started = Instant::now();
            cut(this).inspect(|_| thread::sleep(started.elapsed()))
        };
        // Bounded, since writers may make a file grow again as fast.
        for _ in 0..self.file_bytes() / CUT_BYTES + 2 {
            if !self.blocking(step).await? {
                break;
            }
        }
        Ok(())
    }

    fn file_bytes(&self) -> u64 {
        self.data.bytes_with(self.space.usage().0) + self.log.file_bytes()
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
                let view = Arc::new(this.views.open_latest());
                let (mut images, next) = view.images(cursor, SURVEYED_IMAGES);
                images.retain(|image| image.entry.slot() >= boundary);
                Ok((view, images, next))
            };
            let (view, images);
            (view, images, next) = self.blocking(survey).await?;
            for images in images.chunks(MOVED_IMAGES) {
                // Open snapshots keep each image at its old place too, and must not expire of that.
                if !self.snapshots.can_keep(images.len()) {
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
    async fn move_images(self: &Arc<Self>, images: Vec<Placed>, view: Arc<View>) -> Result<usize> {
        let lease = self.supplies.lease(images.len(), 0).await?;
        // Each job owns the lease and the view, since it goes on if this is cancelled.
        let copy = move |this: &Self| this.copy(images, lease).map(|copied| (copied, view));
        let ((images, lease), view) = self.blocking(copy).await?;
        if images.is_empty() {
            return Ok(0);
        }
        let room = self.sequencer.room_for_moves(images.len()).await?;
        let commit = move |this: &Self| {
            this.sequencer.move_images(&images, lease, room)?;
            drop(view);
            Ok(images.len())
        };
        let moved = self.blocking(commit).await?;
        // Only then do the old places count towards the snapshots' budget.
        let latest = self.views.latest().version;
        self.sequencer.until_visible(latest).await?;
        self.views.sweep();
        Ok(moved)
    }

    /// Returns the images that it copied, with a lease of their new slots.
    fn copy(&self, mut images: Vec<Placed>, mut lease: Lease) -> Result<(Vec<Placed>, Lease)> {
        let flushed = self.pool.flush(images.iter().filter_map(|image| image.entry.image()));
        flushed.map_err(|_| self.sequencer.monitor.stop_error())?;
        let targets: HashMap<_, _> = images.iter().copied().zip(lease.slots.clone()).collect();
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
        lease.slots = images.iter().map(|image| targets[image]).collect();
        self.space.free(damaged.iter().map(|image| targets[image]));
        Ok((images, lease))
    }

    fn wait_for_old_views(&self) -> Result<()> {
        let (version, began) = (self.views.latest().version, Instant::now());
        let patience = MAX_VIEW_PATIENCE.min(self.snapshots.timeout() / 100);
        while self.views.oldest() < version && began.elapsed() < patience {
            thread::sleep(Duration::from_millis(5));
        }
        self.sequencer.monitor.check()
    }
}
