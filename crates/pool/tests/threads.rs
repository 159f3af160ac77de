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

/// Signals that a write has begun, and then waits for the mutex.
struct Gated(mpsc::Sender<()>, Arc<Mutex<()>>);

impl Backing for Gated {
    fn write(&self, _: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        let _ = self.0.send(());
        self.1.lock().map(drop).or(Err(Stopped))
    }

    fn worker_panicked(&self) {}
}

fn start(policy: PolicyKind, backing: impl Backing + 'static) -> (Arc<Pool>, Workers) {
    let config = Config { page_size: 4096, frames: 64, partitions: 1 };
    Pool::start(config, |frames| policy.build(frames, &Settings::default()), Box::new(backing))
        .unwrap()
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
    let gate = Arc::default();
    let (began, writes) = mpsc::channel();
    let (pool, _workers) = start("lru".parse().unwrap(), Gated(began, Arc::clone(&gate)));
    let _closed = gate.lock().unwrap();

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

struct Slow(Arc<AtomicUsize>);

impl Backing for Slow {
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        self.0.fetch_add(pages.len(), SeqCst);
        thread::sleep(Duration::from_millis(100));
        Ok(())
    }

    fn worker_panicked(&self) {}
}

/// A checkpoint and a compaction may flush together. A second write of an image could land after the
/// first flusher's sync, where a power cut would tear it.
#[test]
fn two_flushes_write_an_image_once() {
    let writes = Arc::default();
    let (pool, _workers) = start(PolicyKind::default(), Slow(Arc::clone(&writes)));
    let (image, request) = access(0, Op::Write);
    pool.install(image, None, request, pool.try_frame_for_read(request.page).unwrap());
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| assert!(pool.flush([image]).is_ok() && !pool.is_dirty(image)));
        }
    });
    assert_eq!(writes.load(SeqCst), 1);
}
