//! The scrub, a thread that slowly reads the whole store over and over to find damage before a client or
//! a start does. It repairs the stored map from the copy in memory, and reports damaged pages.
//!
//! The position and findings are saved, so a restart neither hides damage nor restarts a pass.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use eeva_disk::Disk;
use futures::executor::block_on;

use super::LocalStorage;
use crate::{
    Health, Result,
    file::{find_damage, hint_file},
    format::{SCRUB_FILE, ScrubState},
    map::{ImageCursor, ImageRef, State},
    read::ReadContext,
    shared::Shared,
};

/// The first pass waits this long, unless the interval is shorter.
const FIRST_DELAY: Duration = Duration::from_secs(10);
const STEP_BYTES: usize = 256 << 10;
/// Enough to amortise finding a large family's tables.
const IMAGES_PER_VIEW: usize = 8192;
/// How often the scrub verifies the pages of failed reads, and forgets damaged pages that were replaced.
const TICK: Duration = Duration::from_secs(1);
const SAVE_INTERVAL: Duration = Duration::from_secs(10);
/// Further damaged pages are found again once some of the known ones are gone.
const MAX_DAMAGED_PAGES: usize = 65_536;
const MAX_LOGGED_PAGES: usize = 100;

pub(crate) struct Scrubber {
    shared: Shared,
    storage: Arc<LocalStorage>,
    context: Arc<ReadContext>,
    disk: Arc<dyn Disk>,
    cursor: ImageCursor,
    damaged: HashSet<ImageRef>,
    /// Images that were damaged before the restart. They count as damaged until they are read again.
    unverified: Vec<ImageRef>,
    saved: ScrubState,
    last_save: Instant,
    last_recheck: Instant,
    is_map_damaged: bool,
}

impl Scrubber {
    pub(crate) fn new(
        storage: Arc<LocalStorage>,
        context: Arc<ReadContext>,
        disk: Arc<dyn Disk>,
    ) -> Self {
        Self {
            shared: storage.shared.clone(),
            is_map_damaged: storage.shared.findings.map_faults.load(Relaxed) > 0,
            storage,
            context,
            disk,
            cursor: ImageCursor::default(),
            damaged: HashSet::new(),
            unverified: Vec::new(),
            saved: ScrubState::default(),
            last_save: Instant::now(),
            last_recheck: Instant::now(),
        }
    }

    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(mut self) -> Result<()> {
        if self.shared.options.scrub_rate == 0 {
            return self.repair_map();
        }
        self.load();
        let outcome = self.scrub();
        if self.shared.monitor.get() == Health::Closed {
            self.save();
        }
        outcome
    }

    fn load(&mut self) {
        let Ok(bytes) = hint_file::read(&*self.disk, SCRUB_FILE) else { return };
        self.saved = ScrubState::decode(&bytes, &self.shared.store_id).unwrap_or_default();
        self.cursor = self.saved.cursor;
        let state = self.shared.views.latest();
        let in_use = self.saved.damaged.iter().filter(|image| state.references(**image));
        self.unverified = in_use.copied().take(MAX_DAMAGED_PAGES).collect();
        self.damaged.extend(&self.unverified);
    }

    fn save(&mut self) {
        self.last_save = Instant::now();
        let mut damaged = Vec::from_iter(self.damaged.iter().copied());
        damaged.sort_unstable_by_key(|image| image.entry.slot());
        let state = ScrubState { cursor: self.cursor, damaged };
        if state == self.saved {
            return;
        }
        match hint_file::write(&*self.disk, SCRUB_FILE, &state.encode(&self.shared.store_id)) {
            Ok(()) => self.saved = state,
            Err(error) => tracing::debug!("cannot save {SCRUB_FILE}: {error}"),
        }
    }

    fn scrub(&mut self) -> Result<()> {
        let interval = self.shared.options.scrub_interval;
        self.repair_map()?;
        self.sleep(FIRST_DELAY.min(interval))?;
        loop {
            let started = Instant::now();
            self.scrub_map()?;
            self.scrub_pages()?;
            self.shared.findings.passes.fetch_add(1, Relaxed);
            self.sleep(interval.saturating_sub(started.elapsed()))?;
        }
    }

    fn scrub_map(&mut self) -> Result<()> {
        let mut faults =
            (0..2).filter(|copy| !self.storage.data.is_superblock_intact(*copy)).count() as u64;
        let step = (self.step_pages() / 2).max(1);
        for first in (0..).step_by(step) {
            let map = self.storage.map.lock();
            let blocks = first..map.block_count().min(first + step);
            let bad = map.verify(&self.storage.data, blocks.clone());
            drop(map);
            faults += bad.len() as u64;
            // The rewrite replaces whatever else is damaged too.
            if blocks.is_empty() || faults > 0 {
                break;
            }
            self.throttle(2 * blocks.len())?;
        }
        if faults > 0 {
            tracing::warn!("the scrub found damage in the stored page map; writing it anew");
            self.shared.findings.map_faults.fetch_add(faults, Relaxed);
        }
        self.is_map_damaged = faults > 0;
        self.repair_map()
    }

    fn repair_map(&mut self) -> Result<()> {
        if self.is_map_damaged {
            self.report();
            self.is_map_damaged = !block_on(self.shared.scheduler.rewrite_map())?;
        }
        self.report();
        Ok(())
    }

    fn scrub_pages(&mut self) -> Result<()> {
        loop {
            let (images, next) =
                self.shared.views.open_latest().images(self.cursor, IMAGES_PER_VIEW);
            for images in images.chunks(self.step_pages()) {
                self.verify(images)?;
                self.shared.findings.pages.fetch_add(images.len() as u64, Relaxed);
                self.cursor = ImageCursor { family: images[0].family, page: images[0].page.0 };
                self.throttle(images.len())?;
            }
            self.cursor = next.unwrap_or_default();
            if next.is_none() {
                return Ok(());
            }
        }
    }

    fn step_pages(&self) -> usize {
        STEP_BYTES / self.shared.pool_config.page_size
    }

    /// No view is held while the scrub sleeps, so an image may be gone and its slot reused. An image
    /// that looks damaged is therefore read again under a view that has it.
    fn verify(&mut self, images: &[ImageRef]) -> Result<()> {
        let is_in_slot =
            |image: &ImageRef| !image.entry.image().is_some_and(|id| self.shared.pool.is_dirty(id));
        let mut suspects =
            find_damage(&self.storage.data, images.iter().copied().filter(is_in_slot).collect())?;
        let view = self.shared.views.open_latest();
        suspects.retain(|image| view.references(*image) && is_in_slot(image));
        let damaged = find_damage(&self.storage.data, suspects)?;
        self.shared.monitor.check()?;
        for image in images {
            if damaged.contains(image) {
                self.note_damage(*image, &view);
            } else {
                self.damaged.remove(image);
            }
        }
        self.report();
        Ok(())
    }

    fn note_damage(&mut self, image: ImageRef, state: &State) {
        let is_new = self.damaged.len() < MAX_DAMAGED_PAGES && self.damaged.insert(image);
        if is_new
            && self.damaged.len() <= MAX_LOGGED_PAGES
            && let Some((origin, table)) = state.tables_with(image).next()
        {
            let snapshot = origin.snapshot.and_then(|version| state.named.get(&version));
            let snapshot = snapshot.map(|named| &*named.name);
            tracing::error!(table = &*table.name, page = %image.page, snapshot, "the scrub found a damaged page; write it again wherever it is used and drop the named snapshots that have it, or restore a backup");
        }
    }

    fn report(&self) {
        self.shared.findings.damaged_pages.store(self.damaged.len() as u64, Relaxed);
        self.shared.findings.set_damaged(self.is_map_damaged || !self.damaged.is_empty());
    }

    fn throttle(&mut self, pages: usize) -> Result<()> {
        let bytes = (pages * self.shared.pool_config.page_size) as f64;
        self.sleep(Duration::from_secs_f64(bytes / self.shared.options.scrub_rate as f64))
    }

    fn sleep(&mut self, time: Duration) -> Result<()> {
        let began = Instant::now();
        loop {
            self.shared.monitor.check()?;
            if self.last_recheck.elapsed() >= TICK {
                self.recheck()?;
            }
            if self.last_save.elapsed() >= SAVE_INTERVAL {
                self.save();
            }
            let Some(left) = time.checked_sub(began.elapsed()) else { return Ok(()) };
            thread::park_timeout(left.min(TICK));
        }
    }

    fn recheck(&mut self) -> Result<()> {
        self.last_recheck = Instant::now();
        if !self.damaged.is_empty() {
            let state = self.shared.views.latest();
            self.damaged.retain(|image| state.references(*image));
            self.report();
        }
        let kept = self.unverified.len().saturating_sub(self.step_pages());
        let mut suspects = self.context.failed_reads.take_suspects();
        suspects.extend(self.unverified.drain(kept..));
        if suspects.is_empty() { Ok(()) } else { self.verify(&Vec::from_iter(suspects)) }
    }
}
