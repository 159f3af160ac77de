//! The WAL's two threads: the writer syncs batches, and the grower prepares segments ahead of the writer.

use std::{ops::Range, sync::atomic::Ordering::Relaxed, time::Instant};

use bytes::Bytes;
use eeva_disk::{AlignedBuf, Persist};
use eeva_sync::MutexGuard;

use super::queue::{Queue, Wal, WrittenBatch};
use crate::{
    Result,
    background::assert_may_block,
    error::{IoContext, is_out_of_space},
    format::batch::{self, HEADER_BYTES, MAX_BATCH_BYTES},
};

impl Queue {
    /// Moves up to `limit` bytes from the front of the queue to `taken`.
    fn take_chunks(&mut self, mut limit: usize, taken: &mut Vec<Bytes>) {
        while limit > 0
            && let Some(mut chunk) = self.chunks.pop_front()
        {
            if chunk.len() > limit {
                self.chunks.push_front(chunk.split_off(limit));
            }
            limit -= chunk.len();
            taken.push(chunk);
        }
    }
}

impl Wal {
    /// Group commit: each batch takes all that was appended while the last one was being synced.
    pub(crate) fn write_batches(&self) -> Result<()> {
        let mut buffer = AlignedBuf::zeroed(MAX_BATCH_BYTES);
        let mut chunks = Vec::new();
        let mut acknowledged = Vec::new();
        let mut space = 0..0;
        let mut position = 0;
        loop {
            let mut queue = self.queue.lock();
            if !self.wait_for_work(&mut queue, &mut space) {
                return Ok(());
            }
            let capacity = ((space.end - space.start) as usize).min(MAX_BATCH_BYTES);
            queue.take_chunks(capacity - HEADER_BYTES, &mut chunks);
            drop(queue);

            let mut len = 0;
            for chunk in chunks.drain(..) {
                buffer[HEADER_BYTES + len..][..chunk.len()].copy_from_slice(&chunk);
                len += chunk.len();
            }
            let batch = batch::finish(&mut buffer, self.salt, position, len);
            self.sync_batch(space.start, batch)?;
            position += len as u64;
            let written = WrittenBatch { offset: space.start, end: position };
            space.start += batch.len() as u64;

            let mut queue = self.queue.lock();
            (queue.synced, queue.last_batch) = (position, Some(written));
            if space.is_empty() {
                queue.segments.finish(space.end, position);
            }
            let durable = queue.records.partition_point(|record| record.end <= position);
            acknowledged.extend(queue.records.drain(..durable));
            if let Some(last) = acknowledged.last() {
                (queue.synced_version, queue.savings.synced) = (last.version, last.savings);
                // Under the lock, or a barrier could pass before these commits are visible.
                self.shared.views.mark_durable(last.version);
            }
            let wants_checkpoint = queue.wants_checkpoint();
            drop(queue);
            for record in acknowledged.drain(..) {
                let _ = record.durable.send(());
            }
            self.progress.notify_all();
            if wants_checkpoint {
                self.shared.scheduler.wake();
            }
        }
    }

    /// Waits for bytes to write and space to write them to. Returns false once the WAL has stopped.
    fn wait_for_work(&self, queue: &mut MutexGuard<'_, Queue>, space: &mut Range<u64>) -> bool {
        loop {
            if queue.is_stopped {
                return false;
            }
            if std::mem::take(&mut queue.is_moving) {
                if !space.is_empty() {
                    let position = queue.synced;
                    queue.segments.finish(std::mem::take(space).end, position);
                }
                self.progress.notify_all();
            }
            if space.is_empty() {
                match queue.segments.take() {
                    Some(segment) => *space = segment,
                    None => self.shared.scheduler.wake(),
                }
                self.wake_grower.notify_one();
            }
            if !space.is_empty() && !queue.chunks.is_empty() && !queue.is_at_limit() {
                return true;
            }
            self.wake_writer.wait(queue);
        }
    }

    fn sync_batch(&self, offset: u64, batch: &[u8]) -> Result<()> {
        assert_may_block();
        let _syncing = self.syncing.lock();
        let started = Instant::now();
        self.shared.monitor.check()?;
        let written = self.file.write(offset, batch, Persist::Now).or_could_not("sync the log");
        written.map_err(|error| self.shared.monitor.fail(error))?;
        self.syncs.fetch_add(1, Relaxed);
        self.written_bytes.fetch_add(batch.len() as u64, Relaxed);
        self.shared.notify(|observer| observer.log_synced(started.elapsed()));
        Ok(())
    }

    /// Writes each new segment in advance, so that syncing a batch changes no file metadata.
    pub(crate) fn grow_ahead(&self) -> Result<()> {
        let mut queue = self.queue.lock();
        while !queue.is_stopped {
            if queue.segments.wanted_growth().is_none() {
                self.wake_grower.wait(&mut queue);
                continue;
            }
            MutexGuard::unlocked(&mut queue, || self.grow())?;
            self.wake_writer.notify_one();
        }
        Ok(())
    }

    fn grow(&self) -> Result<()> {
        let _resizing = self.resizing.lock();
        let Some(segment) = self.queue.lock().segments.wanted_growth() else { return Ok(()) };
        if self.prepare(segment)? {
            self.queue.lock().segments.grown();
        } else {
            self.queue.lock().segments.cannot_grow = true;
        }
        Ok(())
    }

    /// Returns false if the disk is full.
    fn prepare(&self, segment: Range<u64>) -> Result<bool> {
        let len = segment.end - segment.start;
        let allocated = self.file.allocate(segment.start, len);
        match allocated.and_then(|()| self.file.write_zeros(segment.start, len)) {
            Err(error) if is_out_of_space(&error) => return Ok(false),
            result => result.or_could_not("grow the log")?,
        }
        let _syncing = self.syncing.lock();
        let synced = self.file.sync().or_could_not("sync the log");
        synced.map(|()| true).map_err(|error| self.shared.monitor.fail(error))
    }
}
