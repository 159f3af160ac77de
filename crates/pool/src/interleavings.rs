//! Runs the real pool and its workers under shuttle's scheduler, which fails a test on a deadlock
//! or a lost wake-up as well as on an assertion.

use std::{collections::HashMap, sync::Arc};

use eeva_policy::{Op, PageId, PageNo, PolicyKind, Request, Settings, TableId};
use eeva_sync::Rank;
use futures::FutureExt;
use shuttle::scheduler::{PctScheduler, RandomScheduler};

use crate::{
    Backing, Config, ImageId, LoadError, Pool, Slot, Stopped, Version, Workers,
    sync::{Mutex, block_on, thread},
};

const FRAMES: usize = 3;
const SCHEDULES: usize = 250;

/// The first byte of each slot that was written. Every page is filled with its version.
#[derive(Clone)]
struct Slots(Arc<Mutex<HashMap<Slot, u8>>>);

impl Backing for Slots {
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        for (slot, page) in pages {
            self.0.lock().insert(*slot, page[0]);
        }
        Ok(())
    }

    fn worker_panicked(&self) {}
}

#[derive(Clone)]
struct Fixture {
    pool: Arc<Pool>,
    slots: Slots,
}

fn image(version: u8) -> ImageId {
    ImageId { slot: Slot(version.into()), version: Version(version.into()) }
}

fn request(page: u8, op: Op) -> Request {
    Request::new(PageId { table: TableId(1), number: PageNo(page.into()) }, op, 8)
}

impl Fixture {
    /// Pages 1 to 4 are on disk, each at the version of its number.
    fn start(policy: PolicyKind, partitions: usize) -> (Self, Workers) {
        let on_disk = (1..=4).map(|version| (image(version).slot, version)).collect();
        let slots = Slots(Arc::new(Mutex::new(Rank::Innermost, on_disk)));
        let config = Config { page_size: 64, frames: FRAMES, partitions };
        let build = |frames| policy.build(frames, &Settings::default());
        let (pool, workers) = Pool::start(config, build, Box::new(slots.clone())).unwrap();
        (Self { pool, slots }, workers)
    }

    /// Unless `waits`, the read is cancelled at its first await. The disk finishes the load regardless.
    fn try_read(
        &self,
        page: u8,
        version: u8,
        waits: bool,
        fail: bool,
    ) -> Option<Result<u8, LoadError>> {
        let request = request(page, Op::Get);
        let mut disk = None;
        let read = async {
            let pin = match self.pool.pin(image(version)) {
                Some(pin) => pin,
                None => {
                    let free = self.pool.frame_for_read(request.page).await.unwrap();
                    let (pin, load) = self.pool.pin_or_load(image(version), request, free);
                    let slots = self.slots.clone();
                    disk = load.map(|mut load| {
                        thread::spawn(move || {
                            let byte = slots.0.lock()[&load.id().slot];
                            load.buffer().fill(byte);
                            load.finish(if fail { Err(LoadError::Damaged) } else { Ok(()) });
                        })
                    });
                    pin
                }
            };
            let first = pin.loaded().await?[0];
            pin.record_read(request);
            assert!(pin.bytes().unwrap().iter().all(|byte| *byte == first), "changed while pinned");
            Ok(first)
        };
        let result = if waits { Some(block_on(read)) } else { read.now_or_never() };
        if let Some(disk) = disk {
            disk.join().unwrap();
        }
        result
    }

    fn read(&self, page: u8, version: u8) {
        assert_eq!(self.try_read(page, version, true, false).unwrap().unwrap(), version);
    }

    /// Reads pages in their first version.
    fn read_all(&self, pages: &[u8]) {
        for &page in pages {
            self.read(page, page);
        }
    }

    fn write(&self, page: u8, previous: u8, version: u8) {
        let request = request(page, Op::Write);
        let mut free = block_on(self.pool.frame_for_write(request.page)).unwrap();
        free.fill(&[version; 64]);
        self.pool.install(image(version), Some(image(previous)), request, free);
    }

    fn together(&self, tasks: &[fn(&Fixture)]) {
        let spawn = |&task: &fn(&Fixture)| {
            let fixture = self.clone();
            thread::spawn(move || task(&fixture))
        };
        let threads: Vec<_> = tasks.iter().map(spawn).collect();
        for thread in threads {
            thread.join().unwrap();
        }
    }

    /// Writers never sweep, so this hangs if the policy has lost track of a frame.
    fn assert_no_frame_is_lost(&self) {
        let take = |_| block_on(self.pool.frame_for_write(request(9, Op::Write).page)).unwrap();
        let all: Vec<_> = (0..FRAMES).map(take).collect();
        assert!(self.pool.page_table_is_empty());
        assert_eq!((all.len(), self.pool.dirty_frames()), (FRAMES, 0));
    }
}

fn explore(scenario: fn(&Fixture)) {
    for (policy, partitions) in [(PolicyKind::default(), 2), ("opengauss".parse().unwrap(), 1)] {
        let run = move || {
            let (fixture, _workers) = Fixture::start(policy, partitions);
            scenario(&fixture);
            fixture.assert_no_frame_is_lost();
        };
        let mut config = shuttle::Config::new();
        config.silence_warnings = true;
        config.stack_size = 1 << 17;
        shuttle::Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config.clone()).run(run);
        shuttle::Runner::new(PctScheduler::new_from_seed(1, 4, SCHEDULES), config).run(run);
    }
}

#[test]
fn readers_share_loads_and_evict_each_other() {
    explore(|fixture| {
        fixture.together(&[
            |fixture| fixture.read_all(&[1, 2, 3]),
            |fixture| fixture.read_all(&[1, 4, 2]),
            |fixture| fixture.read_all(&[3, 4, 1]),
        ]);
    });
}

#[test]
fn old_and_new_versions_survive_write_back_and_eviction() {
    explore(|fixture| {
        fixture.together(&[
            |fixture| {
                fixture.write(1, 1, 11);
                fixture.write(1, 11, 12);
                fixture.write(2, 2, 13);
                fixture.pool.flush([image(11)]).unwrap();
                assert_eq!(fixture.slots.0.lock()[&Slot(11)], 11);
            },
            |fixture| fixture.read_all(&[1, 3, 1, 4]),
        ]);
        for (page, version) in [(1, 11), (1, 12), (2, 13)] {
            fixture.read(page, version);
        }
    });
}

#[test]
fn a_discarded_image_is_not_written_after_its_slot_is_reused() {
    explore(|fixture| {
        fixture.together(&[
            |fixture| {
                fixture.write(1, 1, 11);
                fixture.write(2, 2, 12);
                fixture.pool.discard(image(11));
                fixture.pool.wait_for_write_back();
                fixture.slots.0.lock().insert(Slot(11), 99);
            },
            |fixture| fixture.read_all(&[3, 4, 3]),
        ]);
        fixture.assert_no_frame_is_lost();
        assert_eq!(fixture.slots.0.lock()[&Slot(11)], 99);
    });
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "Policy is wanted while Frame is held")]
fn the_lock_order_is_checked_under_the_scheduler() {
    explore(|fixture| {
        fixture.read(1, 1);
        let _frame = fixture.pool.find(image(1));
        fixture.pool.forget_table(TableId(1));
    });
}

#[test]
fn cancelled_and_failed_reads_harm_nobody_else() {
    explore(|fixture| {
        fixture.together(&[
            |fixture| {
                for page in [1, 2, 4] {
                    drop(fixture.try_read(page, page, false, false));
                }
            },
            |fixture| assert!(fixture.try_read(3, 3, true, true).unwrap().is_err()),
            |fixture| fixture.read_all(&[1, 4, 2]),
        ]);
        fixture.read(3, 3);
    });
}
