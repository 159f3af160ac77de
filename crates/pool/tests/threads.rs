//! The pool on real threads, with a backing store that holds writes up.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::Duration,
};

use eeva_policy::{Op, PageId, PageNo, PolicyKind, Request, Settings};
use eeva_pool::{Backing, Config, ImageId, Pool, Slot, Stopped, Version, Workers};

/// Calls a function with the number of pages in each write.
struct OnWrite<F>(F);

impl<F: Fn(usize) -> Result<(), Stopped> + Send + Sync> Backing for OnWrite<F> {
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        self.0(pages.len())
    }

    fn worker_panicked(&self) {}
}

fn start(policy: PolicyKind, backing: impl Backing + 'static) -> (Arc<Pool>, Workers) {
    let config = Config { page_size: 4096, frames: 64, partitions: 1 };
    let policy = |frames| policy.build(frames, &Settings::default());
    Pool::start(config, policy, Box::new(backing)).unwrap()
}

fn access(number: u64, op: Op) -> (ImageId, Request) {
    let page = PageId { number: PageNo(number), ..PageId::default() };
    (ImageId { slot: Slot(number), version: Version(1) }, Request::new(page, op, 100))
}

fn read(pool: &Arc<Pool>, number: u64) {
    let (image, request) = access(number, Op::Get);
    let pin = pool.pin(image).unwrap_or_else(|| {
        let frame = pool.try_frame_for_read(request.page).unwrap();
        let (pin, load) = pool.pin_or_load(image, request, frame);
        load.unwrap().finish(Ok(()));
        pin
    });
    pin.record_read(request);
}

#[test]
fn a_read_takes_the_policys_choice_of_the_clean_frames_while_its_first_choices_are_being_written() {
    static GATE: Mutex<()> = Mutex::new(());
    let (began, writes) = mpsc::channel();
    let gated = OnWrite(move |_| {
        let _ = began.send(());
        GATE.lock().map(drop).or(Err(Stopped))
    });
    let (pool, _workers) = start("lru".parse().unwrap(), gated);
    let _closed = GATE.lock().unwrap();

    // Page 0 is under the cursor and the hottest. The 30 after it are dirty and the coldest.
    read(&pool, 0);
    for (image, request) in (1..=30).map(|number| access(number, Op::Write)) {
        pool.install(image, None, request, pool.try_frame_for_read(request.page).unwrap());
    }
    for number in (31..60).chain([0]).chain(60..64) {
        read(&pool, number);
    }
    writes.recv().unwrap();
    for number in 64..70 {
        read(&pool, number);
    }
    assert!(pool.pin(access(0, Op::Get).0).is_some());
    assert!(pool.pin(access(31, Op::Get).0).is_none());
}

/// A checkpoint and a compaction may flush together. A second write of an image could land after the
/// first flusher's sync, where a power cut would tear it.
#[test]
fn two_flushes_write_an_image_once() {
    static WRITES: AtomicUsize = AtomicUsize::new(0);
    let slow = OnWrite(|pages| {
        WRITES.fetch_add(pages, SeqCst);
        thread::sleep(Duration::from_millis(100));
        Ok(())
    });
    let (pool, _workers) = start(PolicyKind::default(), slow);
    let (image, request) = access(0, Op::Write);
    pool.install(image, None, request, pool.try_frame_for_read(request.page).unwrap());
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| assert!(pool.flush([image]).is_ok() && !pool.is_dirty(image)));
        }
    });
    assert_eq!(WRITES.load(SeqCst), 1);
}
