//! How the engine alone scales from one thread to two, for hits, misses and commits.
//!
//! Each runs on a runtime as in the server, with a ring for each thread. The argument, if any, is the
//! folder for the stores.

use std::{
    hint::black_box,
    sync::LazyLock,
    time::{Duration, Instant},
};

use bytes::Bytes;
use eeva_engine::{Access, Commit, Durability, Op, Options, PageNo, Store, TableId};
use futures::{executor::block_on, future::join_all};
use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};
use tokio::task::JoinSet;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PAGE_BYTES: usize = 8192;
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_secs(1);
/// The operations that each task has in flight together, and the tasks for each thread.
const BATCH: usize = 16;
const TASKS: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Work {
    Hits,
    Misses,
    /// Commits of pages that change whole, or in one word.
    WholeCommits,
    SmallCommits,
}

impl Work {
    fn pages(self) -> u64 {
        if let Self::Misses = self { 131_072 } else { 4096 }
    }

    fn page(self, rng: &mut SmallRng) -> Bytes {
        static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
            let mut noise = vec![0; 16 * PAGE_BYTES];
            SmallRng::seed_from_u64(0).fill_bytes(&mut noise);
            noise.into()
        });
        if let Self::SmallCommits = self {
            return [&rng.next_u64().to_le_bytes(), &NOISE[8..PAGE_BYTES]].concat().into();
        }
        let start = rng.random_range(0..NOISE.len() - PAGE_BYTES);
        NOISE.slice(start..start + PAGE_BYTES)
    }

    async fn run_batch(self, store: &Store, table: TableId, rng: &mut SmallRng) {
        let numbers = [(); BATCH].map(|()| PageNo(rng.random_range(0..self.pages())));
        if let Self::Hits | Self::Misses = self {
            let mut copy = [0; PAGE_BYTES];
            let reader = store.latest();
            let reading = reader.read_with(table, &numbers, Access::Get, |page| {
                black_box(&mut copy).copy_from_slice(page.data);
            });
            reading.await.unwrap();
            return;
        }
        let commits = numbers.map(|number| {
            let mut commit = Commit::default();
            commit.write(table, number, self.page(rng)).durability(Durability::Synced);
            store.commit(commit)
        });
        assert!(join_all(commits).await.iter().all(Result::is_ok));
    }

    fn done(self, store: &Store) -> u64 {
        match self {
            Self::Hits => store.stats().hits(Op::Get),
            Self::Misses => store.stats().misses(Op::Get),
            Self::WholeCommits | Self::SmallCommits => store.stats().commits,
        }
    }
}

fn fill(work: Work, store: &Store) -> TableId {
    let (table, mut rng) =
        (block_on(store.create_table("bench")).unwrap().id, SmallRng::seed_from_u64(1));
    for first in (0..work.pages()).step_by(1024) {
        let mut commit = Commit::default();
        for number in first..first + 1024 {
            commit.write(table, PageNo(number), work.page(&mut rng));
        }
        block_on(store.commit(commit)).unwrap();
    }
    block_on(store.checkpoint()).unwrap();
    table
}

fn per_second(work: Work, store: &Store, table: TableId, threads: usize) -> f64 {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(threads).enable_all().build().unwrap();
    for mut driver in store.read_drivers(threads) {
        runtime.spawn(async move { driver.run().await });
    }
    let (before, started, mut tasks) = (work.done(store), Instant::now(), JoinSet::new());
    for _ in 0..TASKS * threads {
        let (store, mut rng) = (store.clone(), SmallRng::seed_from_u64(rand::random()));
        let task = async move {
            while started.elapsed() < ROUND {
                work.run_batch(&store, table, &mut rng).await;
            }
        };
        tasks.spawn_on(task, runtime.handle());
    }
    runtime.block_on(tasks.join_all());
    (work.done(store) - before) as f64 / started.elapsed().as_secs_f64()
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}

fn main() {
    let folder = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let folder = folder.unwrap_or_else(|| env!("CARGO_TARGET_TMPDIR").into());
    println!("| Work | One thread, a second | Two | Two over one |\n|---|--:|--:|--:|");
    for work in [Work::Hits, Work::Misses, Work::WholeCommits, Work::SmallCommits] {
        let (directory, mut options) = (tempfile::tempdir_in(&folder).unwrap(), Options::default());
        options.pool_bytes = 64 << 20;
        let store = Store::open(directory.path(), options).unwrap();
        let table = fill(work, &store);
        let rounds =
            [(); ROUNDS].map(|()| [1, 2].map(|threads| per_second(work, &store, table, threads)));
        let [one, two] = [0, 1].map(|side| spread(rounds.iter().map(|round| round[side]))[1]);
        let [low, ratio, high] = spread(rounds.iter().map(|[one, two]| two / one));
        println!("| {work:?} | {one:.0} | {two:.0} | {ratio:.2} ({low:.2} to {high:.2}) |");
    }
}
