//! Uploading the pages of a large commit before the commit has a version.

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::Slot;
use futures::channel::oneshot;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{DiskCache, StagedUpload, UploadQueue};
use crate::{
    Op, Result,
    file::Reservation,
    storage::{AsyncResult, DirectWriter},
};

/// An upload in flight counts as at least this size, which bounds their number.
const MIN_CHARGE_BYTES: usize = 1 << 20;

/// What all upload sessions share.
pub(crate) struct Uploader {
    cache: Arc<DiskCache>,
    pub(super) upload_queue: Arc<UploadQueue>,
    /// Large, since each upload is an object to list and an index to fetch.
    upload_bytes: usize,
    /// Memory for uploads that are not full. Nobody waits for it, since a client may be slow to fill one.
    buffering: Arc<Semaphore>,
    /// Memory for uploads in flight.
    sending: Arc<Semaphore>,
}

impl Uploader {
    pub(crate) fn new(cache: Arc<DiskCache>, upload_queue: Arc<UploadQueue>) -> Self {
        let upload_bytes = upload_queue.shared.options.object_bytes();
        let buffering = Semaphore::new(2 * upload_bytes).into();
        let sending = Semaphore::new(2 * upload_bytes).into();
        Self { cache, upload_queue, upload_bytes, buffering, sending }
    }

    pub(super) fn stop(&self) {
        self.sending.close();
    }
}

/// The uploads of one commit.
pub(super) struct UploadSession {
    uploader: Arc<Uploader>,
    buffered: Vec<Bytes>,
    /// A permit for each buffered page that got one.
    memory: Vec<OwnedSemaphorePermit>,
    /// The slots of the pages that were sent.
    sent: Reservation,
    replies: Vec<oneshot::Receiver<Result<Bytes>>>,
}

impl UploadSession {
    pub(super) fn new(uploader: Arc<Uploader>) -> Self {
        let sent = Reservation::default();
        Self { uploader, buffered: Vec::new(), memory: Vec::new(), sent, replies: Vec::new() }
    }

    async fn send_buffered(&mut self) -> Result<()> {
        if self.buffered.is_empty() {
            return Ok(());
        }
        let Uploader { cache, upload_queue, sending, .. } = &*self.uploader;
        let bytes = self.buffered.iter().map(Bytes::len).sum::<usize>().max(MIN_CHARGE_BYTES);
        let memory = sending.clone().acquire_many_owned(bytes as u32).await;
        let _memory = memory.map_err(|_| upload_queue.shared.monitor.stop_error())?;
        let pages = std::mem::take(&mut self.buffered);
        let slots = upload_queue.new_slots(pages.len());
        let copies: Vec<_> = slots.clone().map(Slot).zip(pages.iter().cloned()).collect();
        let (reply, receiver) = oneshot::channel();
        let first_slot = Slot(slots.start);
        upload_queue.remote.upload(StagedUpload { first_slot, pages, reply, _memory });
        self.sent.slots.extend(slots.map(Slot));
        self.replies.push(receiver);

        let cache = cache.clone();
        let memory = std::mem::take(&mut self.memory);
        let job = move || {
            cache.insert_copies(&copies, Op::Scan);
            drop(memory);
        };
        upload_queue.shared.background.run(job).await
    }
}

impl DirectWriter for UploadSession {
    fn write(&mut self, pages: Vec<Bytes>, _: Reservation) -> AsyncResult<'_, ()> {
        Box::pin(async {
            for page in pages {
                let size = page.len();
                self.buffered.push(page);
                let buffering = self.uploader.buffering.clone();
                self.memory.extend(buffering.try_acquire_many_owned(size as u32));
                if self.buffered.len() * size >= self.uploader.upload_bytes {
                    self.send_buffered().await?;
                }
            }
            // The caller may now wait for its client, so no page may stay without a permit.
            if self.memory.len() < self.buffered.len() {
                self.send_buffered().await?;
            }
            Ok(())
        })
    }

    fn finish(mut self: Box<Self>) -> AsyncResult<'static, (Reservation, Vec<Bytes>)> {
        Box::pin(async move {
            self.send_buffered().await?;
            let monitor = &self.uploader.upload_queue.shared.monitor;
            let mut upload_refs = Vec::with_capacity(self.replies.len());
            for reply in self.replies {
                upload_refs.push(reply.await.map_err(|_| monitor.stop_error())??);
            }
            Ok((self.sent, upload_refs))
        })
    }
}
