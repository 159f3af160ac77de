//! Filling the free lists, and write-back.

use std::panic::{self, AssertUnwindSafe};

use eeva_policy::FrameId;

use crate::{
    ImageId, Pin, Pool, Stopped,
    frame::{Place, Role, Tenant},
    partition::{Listing, Partition},
    sync::{atomic::Ordering, block_on},
};

/// Victims chosen per hold of the policy's lock.
const CHOICE_BATCH: usize = 32;
const WORKER_BATCH_BYTES: usize = 1 << 20;
/// No request waits for a flush, and log syncs and reads queue behind each of its batches.
const FLUSH_BATCH_BYTES: usize = 256 << 10;

impl Pool {
    pub(crate) fn run_worker(&self, index: usize) {
        match panic::catch_unwind(AssertUnwindSafe(|| self.serve(index))) {
            Ok(Stopped) => self.stop(),
            Err(panic) => {
                self.backing.worker_panicked();
                self.stop();
                panic::resume_unwind(panic);
            }
        }
    }

    fn serve(&self, index: usize) -> Stopped {
        let partition = &self.partitions[index];
        loop {
            let wake_up = partition.wake_up.listen();
            let has_work = partition.has_work.swap(false, Ordering::SeqCst);
            if self.stopped.load(Ordering::SeqCst) {
                return Stopped;
            }
            if !has_work {
                block_on(wake_up);
                continue;
            }
            drop(wake_up);
            partition.chooser.lock().read_news(partition);
            if let Err(stopped) = self.refill(index) {
                return stopped;
            }
        }
    }

    /// Fills the free list from the low watermark to the high one.
    fn refill(&self, index: usize) -> Result<(), Stopped> {
        let partition = &self.partitions[index];
        let mut choosing = partition.is_low();
        if choosing && partition.blind && self.dirty_frames() > self.frames / 4 * 3 {
            self.clean_ahead(index)?;
        }
        while choosing {
            choosing = partition.chooser.lock().choose(partition, CHOICE_BATCH) > 0;
            if choosing {
                self.announce_frames();
            } else if partition.blind && partition.is_low() {
                choosing = self.clean_ahead(index)?;
            }
        }
        let victims = std::mem::take(&mut partition.chooser.lock().to_clean);
        self.clean_and_list(index, &victims)
    }

    fn clean_and_list(&self, index: usize, victims: &[Listing]) -> Result<(), Stopped> {
        let partition = &self.partitions[index];
        for batch in victims.chunks(self.batch_pages(WORKER_BATCH_BYTES)) {
            let writing = partition.writing.lock();
            let pins = batch.iter().filter_map(|&Listing { frame, ticket }| {
                self.pin_dirty(index, frame, |tenant| tenant.role == Role::Listed(ticket))
            });
            self.write_back(pins.collect())?;
            drop(writing);
            for &listing in batch {
                if partition.free_list.push(listing).is_err() {
                    partition.chooser.lock().to_clean.push(listing);
                }
            }
            self.announce_frames();
        }
        Ok(())
    }

    /// For a policy that passes dirty frames over: writes the next batch of them after the clock
    /// cursor. Returns whether there were any.
    fn clean_ahead(&self, index: usize) -> Result<bool, Stopped> {
        let Partition { frames, cursor, writing, .. } = &self.partitions[index];
        let _writing = writing.lock();
        let next = || FrameId((cursor.fetch_add(1, Ordering::Relaxed) % frames.len()) as u32);
        let pins = (0..frames.len()).filter_map(|_| self.pin_dirty(index, next(), |_| true));
        let pins: Vec<_> = pins.take(self.batch_pages(WORKER_BATCH_BYTES)).collect();
        let found = !pins.is_empty();
        self.write_back(pins).map(|()| found)
    }

    fn pin_dirty(
        &self,
        index: usize,
        frame: FrameId,
        wanted: impl Fn(&Tenant) -> bool,
    ) -> Option<Pin<'_>> {
        let locked = self.partitions[index].lock_frame(frame);
        let tenant = locked.tenant.as_ref().filter(|t| wanted(t) && t.image.is_dirty())?;
        Some(Pin::new(self, Place { partition: index as u32, frame }, &tenant.image))
    }

    /// Writes those of `ids` that are dirty, and blocks until all are in their slots. One that is
    /// discarded meanwhile may still be written, so the caller must not reuse its slot before then.
    pub fn flush(&self, ids: impl IntoIterator<Item = ImageId>) -> Result<(), Stopped> {
        let mut dirty =
            ids.into_iter().filter_map(|id| self.pin(id).filter(|pin| pin.image.is_dirty()));
        loop {
            let _flushing = self.flushing.lock();
            let batch: Vec<_> = dirty.by_ref().take(self.batch_pages(FLUSH_BATCH_BYTES)).collect();
            if batch.is_empty() {
                return Ok(());
            }
            self.write_back(batch)?;
        }
    }

    /// Blocks until no image that was clean or discarded before this call is being written.
    pub fn wait_for_write_back(&self) {
        self.partitions.iter().for_each(|partition| drop(partition.writing.lock()));
    }

    fn write_back(&self, mut pins: Vec<Pin<'_>>) -> Result<(), Stopped> {
        pins.sort_unstable_by_key(|pin| pin.image.id);
        let bytes = |pin| Pin::bytes(pin).expect("a dirty image has its bytes");
        let pages: Vec<_> = pins.iter().map(|pin| (pin.image.id.slot, bytes(pin))).collect();
        if !pages.is_empty() {
            self.backing.write(&pages)?;
        }
        pins.iter().for_each(Pin::record_write_back);
        Ok(())
    }

    /// Small enough to leave most frames unpinned.
    fn batch_pages(&self, bytes: usize) -> usize {
        (bytes / self.page_size).min(self.frames / 8).max(1)
    }
}
