//! What a start, a fork, a checkpoint, a truncation and a drop cost in a very large store, on a sparse
//! file whose reads take 1 ms longer.
//!
//! `EEVA_PAGE_BITS` sets its size: 27, the default, is 1 TiB, and needs 14 GiB of real space.

mod sparse;

use std::{
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use eeva_disk::{OsDisk, SlowDisk};
use eeva_engine::{Commit, Durability, IoMode, Options, PageNo, ScanOptions, Store, TableId};
use futures::executor::block_on;
use sparse::PAGE_SIZE;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const LARGE: TableId = TableId(1);

fn memory(field: &str) -> f64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    1024.0 * line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap()
}

fn open(directory: &Path, pages: u64, what: &str) -> Store {
    thread::sleep(Duration::from_secs(2));
    fs::write("/proc/self/clear_refs", "5").unwrap();
    let disk =
        SlowDisk::new(OsDisk::open(directory, IoMode::Auto).unwrap(), Duration::from_millis(1));
    let mut options = Options::default();
    // The first use of each 2 MiB of the pool costs a commit milliseconds, which would hide the rest.
    options.pool_bytes = 2 << 20;
    let started = Instant::now();
    let store = Store::open_disk(Arc::new(disk.unwrap()), options).unwrap();
    let (took, peak) = (started.elapsed(), memory("VmHWM") / pages as f64);
    println!("{what}: {took:.1?}, peaking at {peak:.1} bytes a page");
    store
}

fn write(store: &Store, table: TableId, page: u64, durability: Durability) {
    let mut commit = Commit::default();
    commit.write(table, PageNo(page), Bytes::from_static(&[1; PAGE_SIZE])).durability(durability);
    block_on(store.commit(commit)).unwrap();
}

fn median(what: &str, mut job: impl FnMut(u64)) {
    let time = |round| {
        let started = Instant::now();
        job(round);
        started.elapsed()
    };
    let mut times = Vec::from_iter((0..21).map(time));
    times.sort_unstable();
    println!("{what}: {:.2?} (at most {:.2?})", times[10], times[20]);
}

/// Runs `job` beside a client that makes a buffered commit each 200 µs.
fn beside_commits(store: &Store, table: TableId, what: &str, job: impl FnOnce()) {
    let (is_done, started) = (AtomicBool::new(false), Instant::now());
    let commit = |_| {
        thread::sleep(Duration::from_micros(200));
        let started = Instant::now();
        write(store, table, 0, Durability::Buffered);
        started.elapsed()
    };
    let mut waits = thread::scope(|scope| {
        let client = scope.spawn(|| {
            Vec::from_iter(
                (0..).take_while(|count| *count == 0 || !is_done.load(Relaxed)).map(commit),
            )
        });
        job();
        is_done.store(true, Relaxed);
        client.join().unwrap()
    });
    waits.sort_unstable();
    let (took, count) = (started.elapsed(), waits.len());
    let (high, longest) = (waits[count * 999 / 1000], waits[count - 1]);
    println!(
        "{what}: {took:.2?}; of {count} commits beside it, p99.9 took {high:.2?} and the longest {longest:.2?}"
    );
}

fn main() {
    let pages = 1 << std::env::var("EEVA_PAGE_BITS").map_or(27, |bits| bits.parse().unwrap());
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    sparse::create(directory.path(), pages);

    let store = open(directory.path(), pages, "start, with the most changes after the base");
    let (small, map_slots) =
        (block_on(store.create_table("small")).unwrap().id, store.stats().map_slots);
    beside_commits(&store, small, "writing the map anew", || {
        while store.stats().map_slots >= map_slots * 9 / 10 {
            thread::sleep(Duration::from_millis(10));
        }
    });
    thread::sleep(Duration::from_secs(2));
    println!("steady: {:.1} bytes a page", memory("VmRSS") / pages as f64);

    median("a synced commit", |round| write(&store, LARGE, round * 9973, Durability::Synced));
    median("the same, and a checkpoint", |round| {
        write(&store, LARGE, round * 9973, Durability::Synced);
        block_on(store.checkpoint()).unwrap();
    });
    median("a scan that finds nothing newer", |_| {
        let mut options = ScanOptions::default();
        options.newer_than = Some(store.stats().version);
        assert_eq!(block_on(store.scan(LARGE, options).unwrap().next(1, |_| {})).unwrap(), None);
    });
    median("a fork", |round| {
        _ = block_on(store.fork(&[(LARGE, &round.to_string())], None)).unwrap()
    });
    median("a named snapshot", |round| {
        _ = block_on(store.create_snapshot(&round.to_string())).unwrap()
    });
    median("usage", |_| _ = block_on(store.usage()).unwrap());
    drop(store);

    let store = open(directory.path(), pages, "start, with 21 forks and 21 named snapshots");
    median("dropping a named snapshot and a fork", |round| {
        block_on(store.drop_snapshot(&round.to_string())).unwrap();
        block_on(store.drop_table(store.latest().table_named(&round.to_string()).unwrap().id))
            .unwrap();
    });
    beside_commits(&store, small, "nothing", || thread::sleep(Duration::from_secs(5)));
    let cuts = (1..=9).map(|cut| ("cutting 500,000 pages", pages - cut * 500_000));
    for (what, left) in cuts.chain([("cutting to a half", pages / 2)]) {
        beside_commits(&store, small, what, || {
            block_on(store.commit(Commit::default().resize(LARGE, left).clone())).unwrap();
            block_on(store.checkpoint()).unwrap();
        });
    }
    beside_commits(&store, small, "dropping the rest", || {
        block_on(store.drop_table(LARGE)).unwrap()
    });
}
