//! The worker threads, which fill the free lists, and write-back.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
};

use eeva_policy::{FrameId, Policy};

use crate::{
    Backing, Config, ImageId, Pin, Pool, Stopped,
    frame::{FrameAddress, PageState, Resident},
    frame_set::FreeListEntry,
    sync::{atomic::Ordering, block_on, thread},
};

/// Victims chosen per hold of the policy's lock.
const CHOICE_BATCH: usize = 32;
const WORKER_BATCH_BYTES: usize = 1 << 20;
/// Small, because no request waits for a flush, while WAL syncs and reads queue behind each batch.
const FLUSH_BATCH_BYTES: usize = 256 << 10;

/// The worker threads. Dropping this stops the pool and waits for them.
pub struct Workers {
    pool: Arc<Pool>,
    threads: Vec<thread::JoinHandle<()>>,
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.pool.stop();
        for thread in self.threads.drain(..) {
            // A panic has already been reported to the backing.
            let _ = thread.join();
        }
    }
}

impl Pool {
    /// Maps the frames and starts a worker for each partition. `policy` is given a frame count.
    pub fn start(
        config: Config,
        policy: impl Fn(usize) -> Box<dyn Policy>,
        backing: Box<dyn Backing>,
    ) -> io::Result<(Arc<Self>, Workers)> {
        let pool = Arc::new(Self::new(config, policy, backing)?);
        let mut workers = Workers { pool: pool.clone(), threads: Vec::new() };
        for index in 0..config.partitions {
            let pool = pool.clone();
            let builder = thread::Builder::new().name(format!("eeva-pool-{index}"));
            workers.threads.push(builder.spawn(move || pool.run_worker(index))?);
        }
        Ok((pool, workers))
    }

    fn run_worker(&self, index: usize) {
        match panic::catch_unwind(AssertUnwindSafe(|| self.serve(index))) {
            Ok(()) => self.stop(),
            Err(panic) => {
                self.backing.worker_panicked();
                self.stop();
                panic::resume_unwind(panic);
            }
        }
    }

    /// Returns when the pool has stopped or a write has failed.
    fn serve(&self, index: usize) {
        let partition = &self.partitions[index];
        loop {
            let wake_up = partition.wake_up.listen();
            let has_work = partition.has_work.swap(false, Ordering::SeqCst);
            if self.stopped.load(Ordering::SeqCst) {
                return;
            }
            if !has_work {
                block_on(wake_up);
                continue;
            }
            drop(wake_up);
            drop(partition.update_evictor());
            if self.refill(index).is_err() {
                return;
            }
        }
    }

    /// Fills the free list from the low watermark to the high one.
    fn refill(&self, index: usize) -> Result<(), Stopped> {
        let partition = &self.partitions[index];
        let mut choosing = partition.frames.is_low();
        if choosing && partition.ignores_accesses && self.dirty_frames() > self.frames / 4 * 3 {
            self.clean_ahead(index)?;
        }
        while choosing {
            choosing = partition.evictor.lock().choose(&partition.frames, CHOICE_BATCH) > 0;
            if choosing {
                self.notify_frame_waiters();
            } else if partition.ignores_accesses && partition.frames.is_low() {
                choosing = self.clean_ahead(index)?;
            }
        }
        let victims = std::mem::take(&mut partition.evictor.lock().dirty_victims);
        self.clean_and_list(index, &victims)
    }

    fn clean_and_list(&self, index: usize, victims: &[FreeListEntry]) -> Result<(), Stopped> {
        let partition = &self.partitions[index];
        for batch in victims.chunks(self.batch_pages(WORKER_BATCH_BYTES)) {
            let writing = partition.writing.lock();
            let pins = batch.iter().filter_map(|&FreeListEntry { frame, id }| {
                self.pin_dirty(index, frame, |resident| resident.state == PageState::Listed(id))
            });
            self.write_back(pins.collect())?;
            drop(writing);
            for &entry in batch {
                if partition.frames.free_list.push(entry).is_err() {
                    partition.evictor.lock().dirty_victims.push(entry);
                }
            }
            self.notify_frame_waiters();
        }
        Ok(())
    }

    /// For a policy that skips dirty frames: writes the next batch of them after the clock
    /// cursor. Returns whether there were any.
    fn clean_ahead(&self, index: usize) -> Result<bool, Stopped> {
        let partition = &self.partitions[index];
        let _writing = partition.writing.lock();
        let lap = (0..partition.frames.len()).map(|_| partition.advance_clock());
        let pins = lap.filter_map(|frame| self.pin_dirty(index, frame, |_| true));
        let pins: Vec<_> = pins.take(self.batch_pages(WORKER_BATCH_BYTES)).collect();
        let found = !pins.is_empty();
        self.write_back(pins).map(|()| found)
    }

    fn pin_dirty(
        &self,
        index: usize,
        frame: FrameId,
        wanted: impl Fn(&Resident) -> bool,
    ) -> Option<Pin<'_>> {
        let locked = self.partitions[index].frames.lock(frame);
        let resident =
            locked.resident.as_ref().filter(|page| wanted(page) && page.image.is_dirty())?;
        Some(Pin::new(self, FrameAddress::new(index, frame), &resident.image))
    }

    /// Writes the dirty images among `ids`, and blocks until all are in their slots. An image that is
    /// discarded meanwhile may still be written, so its slot must not be reused until this returns.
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
        for partition in &self.partitions {
            drop(partition.writing.lock());
        }
    }

    fn write_back(&self, mut pins: Vec<Pin<'_>>) -> Result<(), Stopped> {
        pins.sort_unstable_by_key(|pin| pin.image.id);
        let bytes = |pin| Pin::bytes(pin).expect("a dirty image has its bytes");
        let pages: Vec<_> = pins.iter().map(|pin| (pin.image.id.slot, bytes(pin))).collect();
        if !pages.is_empty() {
            self.backing.write(&pages)?;
        }
        for pin in &pins {
            pin.record_write_back();
        }
        Ok(())
    }

    /// Small enough to leave most frames unpinned.
    fn batch_pages(&self, bytes: usize) -> usize {
        (bytes / self.page_size).min(self.frames / 8).max(1)
    }
}
