//! Sending the pages of a large commit home in parcels, before the commit has a version.

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::Slot;
use futures::channel::oneshot;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::DiskCache;
use crate::{
    Op, Result,
    background::Background,
    health::Monitor,
    log::Outbox,
    seam::{RemoteStorage, StagedUpload},
};

/// A parcel on its way counts as at least this, which bounds their number.
const MIN_CHARGE_BYTES: usize = 1 << 20;

/// What all shipments share.
pub(crate) struct Shipper {
    cache: Arc<DiskCache>,
    outbox: Arc<Outbox>,
    home: Arc<dyn RemoteStorage>,
    background: Arc<Background>,
    monitor: Arc<Monitor>,
    /// Large, since each is an object to list and an index to fetch.
    parcel_bytes: usize,
    /// For parcels that are not full. Nobody waits for it, since a client may be slow to fill one.
    gathering: Arc<Semaphore>,
    sending: Arc<Semaphore>,
}

impl Shipper {
    pub(crate) fn new(
        cache: Arc<DiskCache>,
        outbox: Arc<Outbox>,
        home: Arc<dyn RemoteStorage>,
        background: Arc<Background>,
        monitor: Arc<Monitor>,
        parcel_bytes: usize,
    ) -> Self {
        let gathering = Semaphore::new(2 * parcel_bytes).into();
        let sending = Semaphore::new(2 * parcel_bytes).into();
        Self { cache, outbox, home, background, monitor, parcel_bytes, gathering, sending }
    }

    pub(super) fn stop(&self) {
        self.sending.close();
    }
}

/// The pages of one commit.
#[derive(Default)]
pub(crate) struct Shipment {
    gathered: Vec<Bytes>,
    memory: Vec<OwnedSemaphorePermit>,
    /// Of the pages that have left.
    slots: Vec<Slot>,
    receipts: Vec<oneshot::Receiver<Result<Bytes>>>,
}

impl Shipment {
    pub(crate) async fn add(&mut self, shipper: &Shipper, page: Bytes) -> Result<()> {
        let memory = shipper.gathering.clone().try_acquire_many_owned(page.len() as u32);
        let is_full = (self.gathered.len() + 1) * page.len() >= shipper.parcel_bytes;
        self.gathered.push(page);
        self.memory.extend(memory);
        if is_full { self.send(shipper).await } else { Ok(()) }
    }

    /// Call before waiting for the client. Sends what there is no memory to keep.
    pub(crate) async fn pause(&mut self, shipper: &Shipper) -> Result<()> {
        if self.memory.len() < self.gathered.len() { self.send(shipper).await } else { Ok(()) }
    }

    /// Waits until the home has all the pages, and returns their slots and the receipts.
    pub(crate) async fn finish(mut self, shipper: &Shipper) -> Result<(Vec<Slot>, Vec<Bytes>)> {
        self.send(shipper).await?;
        let mut receipts = Vec::with_capacity(self.receipts.len());
        for receipt in self.receipts {
            receipts.push(receipt.await.map_err(|_| shipper.monitor.stop_error())??);
        }
        Ok((self.slots, receipts))
    }

    async fn send(&mut self, shipper: &Shipper) -> Result<()> {
        if self.gathered.is_empty() {
            return Ok(());
        }
        let bytes = self.gathered.iter().map(Bytes::len).sum::<usize>().max(MIN_CHARGE_BYTES);
        let memory = shipper.sending.clone().acquire_many_owned(bytes as u32).await;
        let _memory = memory.map_err(|_| shipper.monitor.stop_error())?;
        let pages = std::mem::take(&mut self.gathered);
        let slots = shipper.outbox.new_slots(pages.len());
        let copies: Vec<_> = slots.clone().map(Slot).zip(pages.iter().cloned()).collect();
        let (reply, receipt) = oneshot::channel();
        shipper.home.send(StagedUpload { first_slot: Slot(slots.start), pages, reply, _memory });
        self.slots.extend(slots.map(Slot));
        self.receipts.push(receipt);
        let (cache, memory) = (shipper.cache.clone(), std::mem::take(&mut self.memory));
        let keep = move || {
            cache.keep_copies(&copies, Op::Scan);
            drop(memory);
            Ok(())
        };
        shipper.background.run(keep).await
    }
}
