//! What forks and named snapshots cost reads, commits and drops, what watchers cost commits, and what
//! gaps in the data file cost a scan. Each figure is a ratio to a plain store, measured in turns.

use std::time::{Duration, Instant};

use eeva_engine::{
    Access, Commit, Durability, Options, PageNo, PageRef, ScanOptions, Store, TableId,
};
use futures::executor::block_on;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::TempDir;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PAGES: u64 = 16_384;
const ROUNDS: usize = 21;
const PAGE_BYTES: usize = 8192;

struct Subject {
    store: Store,
    table: TableId,
    rng: SmallRng,
    _directory: TempDir,
}

impl Subject {
    fn new(pool_bytes: u64) -> Self {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut options = Options::default();
        (options.pool_bytes, options.scrub_rate) = (pool_bytes, 0);
        let store = Store::open(directory.path(), options).unwrap();
        let rng = SmallRng::seed_from_u64(1);
        let mut subject = Self { store, table: TableId(0), rng, _directory: directory };
        subject.load("first");
        subject
    }

    fn load(&mut self, name: &str) {
        self.table = block_on(self.store.create_table(name)).unwrap().id;
        for first in (0..PAGES).step_by(256) {
            let mut commit = Commit::default();
            for page in first..first + 256 {
                _ = commit.write(self.table, PageNo(page), vec![0xff; PAGE_BYTES]);
            }
            block_on(self.store.commit(commit)).unwrap();
        }
        block_on(self.store.checkpoint()).unwrap();
    }

    /// Makes forks that have each changed a few pages, and goes on with the last.
    fn with_forks(count: usize, is_chain: bool) -> Self {
        let mut subject = Self::new(512 << 20);
        let first = subject.table;
        for index in 0..count {
            subject.fork(if is_chain { subject.table } else { first }, &index.to_string());
            subject.commits(10, Durability::Buffered);
        }
        subject
    }

    /// Makes forks that have each changed a page, and a named snapshot after every tenth.
    fn with_forks_and_snapshots(count: usize) -> Self {
        let mut subject = Self::new(512 << 20);
        let first = subject.table;
        for index in 0..count {
            subject.fork(first, &index.to_string());
            subject.commits(1, Durability::Buffered);
            if index % 10 == 0 {
                block_on(subject.store.create_snapshot(&index.to_string())).unwrap();
            }
        }
        subject.table = first;
        subject
    }

    /// Forks the table, changes the fork and drops it.
    fn short_lived_forks(&mut self) {
        let source = self.table;
        for _ in 0..50 {
            self.fork(source, "short-lived");
            self.commits(1, Durability::Buffered);
            block_on(self.store.drop_table(self.table)).unwrap();
        }
        self.table = source;
    }

    fn fork(&mut self, source: TableId, name: &str) {
        self.table = block_on(self.store.fork(&[(source, name)], None)).unwrap()[0].id;
    }

    fn reads(&mut self) {
        let mut copy = [0; 8192];
        for _ in 0..50_000 {
            let (page, reader) = ([PageNo(self.rng.random_range(0..PAGES))], self.store.latest());
            let keep = |page: PageRef<'_>| copy.copy_from_slice(page.data);
            block_on(reader.read_with(self.table, &page, Access::Get, keep)).unwrap();
            std::hint::black_box(&copy);
        }
    }

    fn commits(&mut self, count: usize, durability: Durability) {
        for _ in 0..count {
            let mut commit = Commit::default();
            let page = vec![self.rng.random_range(1..=u8::MAX); PAGE_BYTES];
            commit
                .write(self.table, PageNo(self.rng.random_range(0..PAGES)), page)
                .durability(durability);
            block_on(self.store.commit(commit)).unwrap();
        }
    }

    fn buffered_commits(&mut self) {
        self.commits(1500, Durability::Buffered);
    }

    fn synced_commits(&mut self) {
        self.commits(300, Durability::Synced);
    }

    /// Has the next commits replace pages that are shared, if the store has forks.
    fn fork_again(&mut self) {
        block_on(self.store.checkpoint()).unwrap();
        let (old, stats) = (self.table, self.store.stats());
        if stats.tables > 1 {
            self.fork(old, &format!("at {}", stats.version));
        }
    }

    fn scan(&mut self) {
        let mut scan = self.store.scan(self.table, ScanOptions::default()).unwrap();
        while block_on(scan.next(32, |_| {})).unwrap().is_some() {}
    }
}

/// Prints how fast the second of `subjects` does `job`, beside the first.
fn compare(
    what: &str,
    mut subjects: [&mut Subject; 2],
    prepare: fn(&mut Subject),
    job: fn(&mut Subject),
) {
    let round = |round: usize| {
        let mut times = [Duration::ZERO; 2];
        for index in [round % 2, 1 - round % 2] {
            prepare(subjects[index]);
            let started = Instant::now();
            job(subjects[index]);
            times[index] = started.elapsed();
        }
        times[0].div_duration_f64(times[1])
    };
    let mut ratios = Vec::from_iter((0..ROUNDS).map(round));
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quarter| ratios[ROUNDS * quarter / 4]);
    println!("{what}: {median:.2} (quartiles {low:.2} and {high:.2})");
}

fn main() {
    for (name, count, is_chain) in [("1,000 forks", 1000, false), ("a chain of 100", 100, true)] {
        let (plain, forked) =
            (&mut Subject::new(512 << 20), &mut Subject::with_forks(count, is_chain));
        compare(&format!("{name}, reads"), [plain, forked], |_| {}, Subject::reads);
        let what = format!("{name}, buffered commits");
        compare(&what, [plain, forked], Subject::fork_again, Subject::buffered_commits);
        let what = format!("{name}, synced commits");
        compare(&what, [plain, forked], Subject::fork_again, Subject::synced_commits);
    }

    let [few, many] = &mut [1000, 10_000].map(Subject::with_forks_and_snapshots);
    let what = "ten times the forks and snapshots, drops";
    compare(what, [few, many], |_| {}, Subject::short_lived_forks);

    let [alone, watched] = &mut [(); 2].map(|()| Subject::new(512 << 20));
    let store = watched.store.clone();
    let idle = (0..1000).map(|index| block_on(store.create_table(&index.to_string())).unwrap().id);
    let idle = Vec::from_iter(idle);
    let _watchers = Vec::from_iter((0..1000).map(|_| store.subscribe(idle.clone())));
    let what = "1,000 watchers of 1,000 other tables, buffered commits";
    compare(what, [alone, watched], |_| {}, Subject::buffered_commits);

    let (fresh, worn) = (&mut Subject::new(32 << 20), &mut Subject::new(32 << 20));
    worn.commits(150_000, Durability::Buffered);
    worn.load("second");
    let what = "scanning a table loaded after random overwrites";
    compare(what, [fresh, worn], |_| {}, Subject::scan);
}
