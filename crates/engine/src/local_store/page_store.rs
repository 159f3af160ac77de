//! The data file as a [`PageStore`]. A slot is an index into the file.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use futures::future::BoxFuture;

use super::{Compactor, DeltaEncoder, SharedMap, SpaceAllocator};
use crate::{
    Compaction, Op, PageId, Result, Stats,
    background::Background,
    file::{DataFile, Location, PageLoad, Reservation, SlotWriter},
    map::Entry,
    storage::{Delta, DirectWriter, PageStore},
};

pub(crate) struct LocalPageStore {
    pub(crate) data: Arc<DataFile>,
    pub(crate) allocator: SpaceAllocator,
    pub(crate) delta_encoder: DeltaEncoder,
    pub(crate) compactor: Arc<Compactor>,
    pub(crate) map: Arc<SharedMap>,
}

impl PageStore for LocalPageStore {
    fn reserve(
        &self,
        pages: usize,
        is_bulk: bool,
        weight: u64,
    ) -> BoxFuture<'_, Result<Reservation>> {
        Box::pin(self.allocator.reserve(pages, is_bulk, weight))
    }

    fn is_exhausted(&self) -> bool {
        self.allocator.space.is_exhausted()
    }

    /// Reserving has already chosen the slots.
    fn assign_slots(&self, _: &mut Reservation, _: usize) {}

    fn encode_delta(&self, page: PageId, data: &[u8]) -> Option<Delta> {
        self.delta_encoder.encode(page, data)
    }

    fn direct_writer(&self) -> Box<dyn DirectWriter> {
        Box::new(FileWriter {
            data: self.data.clone(),
            background: self.allocator.sequencer.background.clone(),
            written: Reservation::default(),
        })
    }

    fn locate(&self, entry: Entry, _: Op) -> Option<Location> {
        Some(Location::of(entry))
    }

    fn start_loads(&self, loads: Vec<PageLoad>) {
        self.data.start_loads(loads);
    }

    fn file(&self) -> &DataFile {
        &self.data
    }

    fn compact<'a>(
        &'a self,
        progress: &'a mut (dyn FnMut(Compaction) + Send),
    ) -> BoxFuture<'a, Result<Compaction>> {
        Box::pin(self.compactor.run(progress))
    }

    fn add_stats(&self, stats: &mut Stats) {
        let (slots, free) = self.allocator.space.usage();
        stats.data_file_bytes = self.data.bytes_with(slots);
        stats.used_slots = slots - free;
        stats.map_slots = self.map.slots.load(Relaxed);
    }
}

/// Writes a large commit's pages straight to their slots.
struct FileWriter {
    data: Arc<DataFile>,
    background: Arc<Background>,
    written: Reservation,
}

impl DirectWriter for FileWriter {
    fn write(&mut self, pages: Vec<Bytes>, reservation: Reservation) -> BoxFuture<'_, Result<()>> {
        let data = self.data.clone();
        // The job owns the reservation, so a cancelled caller cannot free slots that are being written.
        let job = move || {
            let mut writer = SlotWriter::new(data, pages.len());
            for (page, slot) in pages.iter().zip(&reservation.slots) {
                writer.next(*slot)?.copy_from_slice(page);
            }
            writer.flush()?;
            Ok(reservation)
        };
        Box::pin(async {
            self.written.append(self.background.run(job).await?);
            Ok(())
        })
    }

    fn finish(self: Box<Self>) -> BoxFuture<'static, Result<(Reservation, Vec<Bytes>)>> {
        let Self { data, background, written } = *self;
        Box::pin(async move {
            background.run(move || data.sync()).await?;
            Ok((written, Vec::new()))
        })
    }
}
