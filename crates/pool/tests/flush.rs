//! Flushes from two threads, as a checkpoint's and a compaction's are.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use eeva_policy::{Op, PageId, PolicyKind, Request, Settings};
use eeva_pool::{Backing, Config, ImageId, Pool, Slot, Stopped, Version};

struct Slow(Arc<AtomicUsize>);

impl Backing for Slow {
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        self.0.fetch_add(pages.len(), SeqCst);
        thread::sleep(Duration::from_millis(100));
        Ok(())
    }

    fn worker_panicked(&self) {}
}

/// A second write could land after the first flusher's sync, where a power cut would tear it.
#[test]
fn two_flushes_write_an_image_once() {
    let (writes, config) = (Arc::default(), Config { page_size: 4096, frames: 64, partitions: 1 });
    let policy = |frames| PolicyKind::default().build(frames, &Settings::default());
    let (pool, _workers) =
        Pool::start(config, policy, Box::new(Slow(Arc::clone(&writes)))).unwrap();
    let (page, image) = (PageId::default(), ImageId { slot: Slot(0), version: Version(1) });
    let frame = pool.try_frame_for_read(page).unwrap();
    pool.install(image, None, Request::new(page, Op::Write, 1), frame);
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| assert!(pool.flush([image]).is_ok() && !pool.is_dirty(image)));
        }
    });
    assert_eq!(writes.load(SeqCst), 1);
}
