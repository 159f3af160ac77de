//! The data file as a [`PageStore`]. A slot is an index into the file.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;

use super::{DeltaEncoder, LocalStorage};
use crate::{
    Compaction, Op, PageId, Result, Stats,
    file::{DataFile, Location, PageLoad, Reservation, SlotWriter},
    map::Entry,
    storage::{AsyncResult, Delta, DirectWriter, PageStore, Progress, SpaceNeed},
};

pub(crate) struct LocalPageStore {
    pub(crate) storage: Arc<LocalStorage>,
    pub(crate) delta_encoder: DeltaEncoder,
}

impl PageStore for LocalPageStore {
    fn reserve(&self, need: SpaceNeed) -> AsyncResult<'_, Reservation> {
        Box::pin(self.storage.reserve(need))
    }

    fn is_exhausted(&self) -> bool {
        self.storage.space.is_exhausted()
    }

    /// Reserving has already chosen the slots.
    fn assign_slots(&self, _: &mut Reservation, _: usize) {}

    fn encode_delta(&self, page: PageId, data: &[u8]) -> Option<Delta> {
        self.delta_encoder.encode(page, data)
    }

    fn direct_writer(&self) -> Box<dyn DirectWriter> {
        Box::new(FileWriter { storage: self.storage.clone(), written: Reservation::default() })
    }

    fn locate(&self, entry: Entry, _: Op) -> Option<Location> {
        Some(Location::of(entry))
    }

    fn start_loads(&self, loads: Vec<PageLoad>) {
        self.storage.data.start_loads(loads);
    }

    fn file(&self) -> &DataFile {
        &self.storage.data
    }

    fn compact<'a>(&'a self, progress: Progress<'a>) -> AsyncResult<'a, Compaction> {
        Box::pin(self.storage.compact(progress))
    }

    fn add_stats(&self, stats: &mut Stats) {
        let (slots, free) = self.storage.space.usage();
        stats.data_file_bytes = self.storage.data.bytes_with(slots);
        stats.used_slots = slots - free;
        stats.map_slots = self.storage.map_slots.load(Relaxed);
        stats.available_bytes = stats
            .disk_free_bytes
            .map(|on_disk| self.available_bytes(on_disk, free, stats.log_bytes));
    }
}

impl LocalPageStore {
    fn available_bytes(&self, disk_free_bytes: u64, free_slots: u64, log_bytes: u64) -> u64 {
        let LocalStorage { shared, space, .. } = &*self.storage;
        let page_size = shared.pool_config.page_size as u64;
        // Until it reaches its limit, the WAL may grow as fast as the data file.
        let for_log = shared.options.log_bytes.saturating_sub(log_bytes).min(disk_free_bytes / 2);
        let reserved = space.reserved_slots(shared.views.latest().growth) * page_size;
        (disk_free_bytes - for_log).saturating_add(free_slots * page_size).saturating_sub(reserved)
    }
}

/// Writes a large commit's pages straight to their slots.
struct FileWriter {
    storage: Arc<LocalStorage>,
    written: Reservation,
}

impl DirectWriter for FileWriter {
    fn write(&mut self, pages: Vec<Bytes>, reservation: Reservation) -> AsyncResult<'_, ()> {
        let data = self.storage.data.clone();
        // The job owns the reservation, so a cancelled caller cannot free slots that are being written.
        let job = move || -> Result<_> {
            let mut writer = SlotWriter::new(data, pages.len());
            for (page, slot) in pages.iter().zip(&reservation.slots) {
                writer.next(*slot)?.copy_from_slice(page);
            }
            writer.flush()?;
            Ok(reservation)
        };
        Box::pin(async {
            self.written.append(self.storage.shared.background.run(job).await??);
            Ok(())
        })
    }

    fn finish(self: Box<Self>) -> AsyncResult<'static, (Reservation, Vec<Bytes>)> {
        let data = self.storage.data.clone();
        Box::pin(async move {
            self.storage.shared.background.run(move || data.sync()).await??;
            Ok((self.written, Vec::new()))
        })
    }
}
