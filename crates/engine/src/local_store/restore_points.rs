//! A local store's restore points as its [`HistoryStore`], and the thread that prunes them.
//!
//! Restore points take the space of the images that nothing else references, and of their part of the
//! stored map. They may take their budget, and at most half of the space that the disk has for them.
//! That part of the map is in memory too, and has a limit of its own.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use eeva_types::unix_millis;
use futures::executor::block_on;

use super::{
    LocalStorage,
    retention::{self, InUse},
};
use crate::{
    History, Moment, Result, Version,
    format::map_item::ENTRY_BYTES,
    map::{PastView, State},
    storage::{AsyncResult, HistoryStore},
};

const TICK: Duration = Duration::from_millis(100);
/// Measuring a large store takes longer than a tick, and gets at most this share of a core.
const PAUSE_PER_WORK: u32 = 50;
/// The stored map has two copies, and the headroom holds two more maps.
const MAP_COPIES: u64 = 6;
/// This share of the budget is left for the commits between two ticks.
const MARGIN_SHARE: u64 = 16;
/// About 1 GiB of memory. This comes on top of the largest live map, so that a dropped table fits.
const MAX_MAP_WEIGHT: u64 = 50 << 20;
const WARNING_INTERVAL: Duration = Duration::from_secs(3600);

pub(crate) struct RestorePoints {
    storage: Arc<LocalStorage>,
    /// The space that they took at the last tick.
    bytes: AtomicU64,
}

impl HistoryStore for RestorePoints {
    fn open(&self, moment: Moment) -> AsyncResult<'_, PastView> {
        Box::pin(async move {
            let LocalStorage { shared, sequencer, .. } = &*self.storage;
            let version = sequencer.keep_moment(moment).await?;
            sequencer.sync().await?;
            sequencer.wait_visible(version).await?;
            PastView::of_restore_point(&shared.views, version)
        })
    }

    /// The view keeps the images of a restore point that is dropped.
    fn check_retained(&self, _: Version) -> Result<()> {
        Ok(())
    }

    fn describe(&self, history: &mut History) {
        let state = self.storage.shared.views.visible();
        let Some(last_change) = state.last_change else { return };
        history.retain = state.retain.period;
        history.restore_points = state.restore_points().map(|(_, point)| point.stamp).collect();
        history.oldest = history.restore_points.first().copied().or(Some(last_change));
        history.retained_bytes = self.bytes.load(Relaxed);
        history.max_retained_bytes = self.limit(&state, history.retained_bytes);
    }
}

impl RestorePoints {
    pub(crate) fn new(storage: Arc<LocalStorage>) -> Self {
        Self { storage, bytes: 0.into() }
    }

    /// Runs until the store stops and the thread is unparked. `initial` is the state at the start.
    pub(crate) fn prune(&self, initial: State) -> Result<()> {
        let shared = &self.storage.shared;
        let mut check = BudgetCheck {
            images_at_start: initial.count_images(),
            max_weight: MAX_MAP_WEIGHT,
            measured: None,
            last_warning: None,
        };
        let start_version = initial.version;
        drop(initial);
        let started = Instant::now();
        let start_millis = unix_millis(shared.options.now());
        loop {
            // Ages grow no faster than the uptime, so setting the clock forward erases nothing.
            let by_uptime = start_millis + started.elapsed().as_millis() as u64;
            let is_starting = started.elapsed() < shared.options.snapshot_timeout;
            let reopening_through = if is_starting { start_version } else { Version(0) };
            self.drop_obsolete(
                by_uptime.min(unix_millis(shared.options.now())),
                reopening_through,
            )?;
            let measuring = self.keep_within_budget(&mut check)?;
            // `block_on` may have used up the stop's unpark.
            shared.monitor.check()?;
            thread::park_timeout(TICK.max(measuring * PAUSE_PER_WORK));
        }
    }

    fn drop_obsolete(&self, now_millis: u64, reopening_through: Version) -> Result<()> {
        let LocalStorage { shared, sequencer, .. } = &*self.storage;
        let state = State::clone(&shared.views.latest());
        let points = Vec::from_iter(state.restore_points());
        let in_use = InUse { open: shared.snapshots.past_versions(), reopening_through };
        for key in retention::obsolete(&points, state.retain.period, now_millis, &in_use) {
            block_on(sequencer.drop_restore_point(key))?;
        }
        Ok(())
    }

    /// Returns how long it took to measure the restore points.
    fn keep_within_budget(&self, check: &mut BudgetCheck) -> Result<Duration> {
        let began = Instant::now();
        let Some((state, growth)) = self.storage.sequencer.image_growth() else {
            return Ok(Duration::ZERO);
        };
        let bytes = self.bytes.load(Relaxed);
        let is_unchanged = check.measured.replace(state.version) == Some(state.version);
        if is_unchanged && bytes <= self.limit(&state, bytes) {
            return Ok(Duration::ZERO);
        }
        let sizes = Sizes::of(&state, check.images_at_start.saturating_add_signed(growth));
        let measuring = began.elapsed();

        check.max_weight = check.max_weight.max(sizes.live_images + MAX_MAP_WEIGHT);
        let has_dropped = self.enforce_budget(&state, sizes, check.max_weight)?;
        if has_dropped && check.last_warning.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            check.last_warning = Some(Instant::now());
            tracing::warn!(
                "dropped the oldest restore points before their time; raise --retain-size, or free some disk space"
            );
        }
        Ok(measuring)
    }

    /// The most that restore points may take, given that they take `bytes` now.
    fn limit(&self, state: &State, bytes: u64) -> u64 {
        let LocalStorage { shared, space, .. } = &*self.storage;
        let budget = state.retain.max_bytes;
        let Some(on_disk) = *shared.disk_free_bytes.lock() else { return budget };
        let free_slots = space.usage().1.saturating_sub(space.headroom(state.growth))
            + shared.views.released() as u64;
        budget.min((bytes + on_disk + free_slots * shared.pool_config.page_size as u64) / 2)
    }

    /// Drops the oldest restore points until the rest fit. Returns whether it dropped any.
    fn enforce_budget(&self, state: &State, sizes: Sizes, max_weight: u64) -> Result<bool> {
        let page_size = self.storage.shared.pool_config.page_size as u64;
        let map_bytes = |weight: u64| weight * ENTRY_BYTES * MAP_COPIES;
        let mut total_weight = sizes.weights.iter().sum();
        let mut bytes = sizes.images * page_size + map_bytes(total_weight);
        let limit = self.limit(state, bytes);
        let fits = |bytes, weight| bytes <= limit - limit / MARGIN_SHARE && weight <= max_weight;
        let is_over = !fits(bytes, total_weight);
        for ((key, _), weight) in state.restore_points().zip(sizes.weights) {
            if fits(bytes, total_weight) {
                break;
            }
            let images = block_on(self.storage.sequencer.drop_restore_point(key))?;
            bytes = bytes.saturating_sub(images as u64 * page_size + map_bytes(weight));
            total_weight -= weight;
        }
        self.bytes.store(bytes, Relaxed);
        Ok(is_over)
    }
}

/// What one check of the budget hands to the next.
struct BudgetCheck {
    images_at_start: u64,
    max_weight: u64,
    /// The version whose restore points were measured last.
    measured: Option<Version>,
    last_warning: Option<Instant>,
}

/// What the restore points of one state take.
struct Sizes {
    /// The images of the tables and the named snapshots.
    live_images: u64,
    /// The images that only restore points reference.
    images: u64,
    /// What each adds to the stored map, oldest first.
    weights: Vec<u64>,
}

impl Sizes {
    fn of(state: &State, all_images: u64) -> Self {
        let live_images = state.without_restore_points().count_images();
        let images = all_images.saturating_sub(live_images);
        Self { live_images, images, weights: state.restore_point_weights() }
    }
}
