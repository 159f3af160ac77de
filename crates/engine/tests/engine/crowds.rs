//! Many clients at once on shared families, beside compaction, checkpoints and the scrub.
//!
//! `EEVA_SEED` sets the first seed, and `EEVA_SEEDS` how many are run. Odd seeds have a power cut, and
//! every third a small disk.

use std::{
    collections::BTreeMap,
    pin::pin,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use eeva_disk::SimDisk;
use eeva_engine::{Commit, Error, PageNo, Result, SnapshotId, Store, TableId};
use futures::FutureExt;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{model::Model, support::*};

/// Each page's stamp.
type Pages = Vec<u64>;
/// One client's tables, by name.
type Own = BTreeMap<String, Pages>;

static STAMPS: AtomicU64 = AtomicU64::new(1);

fn read_all(store: &Store, at: Option<SnapshotId>, table: TableId) -> Result<Pages> {
    let reader = at.map_or_else(|| Ok(store.latest()), |id| store.at(id))?;
    stamps(&reader, table, 0..reader.table(table)?.page_count)
}

fn read_own(store: &Store, at: Option<SnapshotId>, prefix: &str) -> Result<Own> {
    let reader = at.map_or_else(|| Ok(store.latest()), |id| store.at(id))?;
    let tables = reader.tables(TableId(0), usize::MAX)?.into_iter();
    let own = tables.filter(|table| table.name.starts_with(prefix));
    own.map(|table| Ok((table.name, read_all(store, at, table.id)?))).collect()
}

struct Client<'a> {
    store: &'a Store,
    rng: SmallRng,
    prefix: String,
    span: u64,
    acknowledged: Own,
    /// The tables if the call under way succeeds.
    attempted: Own,
    open: Vec<(SnapshotId, Own)>,
    named: Vec<(String, Own)>,
}

impl Client<'_> {
    fn new_name(&self) -> String {
        format!("{}{}", self.prefix, STAMPS.fetch_add(1, Relaxed))
    }

    fn pick(&mut self) -> Result<(String, TableId)> {
        let index = self.rng.random_range(0..self.attempted.len());
        let name = self.attempted.keys().nth(index).unwrap().clone();
        Ok((name.clone(), self.store.latest().table_named(&name)?.id))
    }

    fn step(&mut self) -> Result<()> {
        let store = self.store;
        match self.rng.random_range(0..100) {
            choice if self.attempted.is_empty() || choice == 0 => {
                let name = self.new_name();
                self.attempted.insert(name.clone(), Vec::new());
                block_on(store.create_table(&name))?;
            }
            choice if self.attempted.len() > 4 || choice < 8 => {
                let (name, id) = self.pick()?;
                self.attempted.remove(&name);
                block_on(store.drop_table(id))?;
            }
            ..55 => self.commit()?,
            55..75 => self.fork()?,
            75..87 => {
                self.open.push((store.open_snapshot()?.id, self.attempted.clone()));
                if self.open.len() > 2 {
                    let (id, own) = self.open.swap_remove(self.rng.random_range(0..3));
                    assert!(read_own(store, Some(id), &self.prefix)? == own, "an open snapshot");
                    store.close_snapshot(id);
                }
            }
            87..95 if self.named.len() < 2 && self.rng.random() => {
                let name = self.new_name();
                block_on(store.create_snapshot(&name))?;
                self.named.push((name, self.attempted.clone()));
            }
            87..95 if !self.named.is_empty() => {
                let (name, own) = self.named.remove(self.rng.random_range(0..self.named.len()));
                let id = store.named_snapshot(&name)?.id;
                assert!(read_own(store, Some(id), &self.prefix)? == own, "a named snapshot");
                block_on(store.drop_snapshot(&name))?;
            }
            _ => assert!(read_own(store, None, &self.prefix)? == self.attempted, "the latest"),
        }
        self.acknowledged = self.attempted.clone();
        Ok(())
    }

    /// Truncates and writes, in up to two tables at once.
    fn commit(&mut self) -> Result<()> {
        let chosen = BTreeMap::from([self.pick()?, self.pick()?]);
        let mut commit = Commit::default();
        for (name, id) in chosen {
            let (pages, rng) = (self.attempted.get_mut(&name).unwrap(), &mut self.rng);
            if rng.random_ratio(1, 6) {
                pages.resize(rng.random_range(0..self.span) as usize, 0);
                commit.resize(id, pages.len() as u64);
            }
            let count = if rng.random_ratio(1, 8) { self.span / 2 } else { rng.random_range(1..6) };
            for _ in 0..count {
                let (number, stamp) =
                    (rng.random_range(0..self.span), STAMPS.fetch_add(1, Relaxed));
                pages.resize(pages.len().max(number as usize + 1), 0);
                pages[number as usize] = stamp;
                commit.write(id, PageNo(number), page(stamp));
            }
        }
        block_on(self.store.commit(commit)).map(drop)
    }

    /// Forks any client's tables, from an open snapshot or a named one in it.
    fn fork(&mut self) -> Result<()> {
        let store = self.store;
        if self.open.is_empty() {
            return Ok(());
        }
        let index = self.rng.random_range(0..self.open.len());
        let mut from = self.open[index].0;
        let named = store.named_snapshots(Some(from))?;
        if !named.is_empty() && self.rng.random_ratio(1, 3) {
            from = named[self.rng.random_range(0..named.len())].id;
        }
        let (tables, mut forks) = (store.at(from)?.tables(TableId(0), usize::MAX)?, Vec::new());
        for _ in 0..tables.len().min(self.rng.random_range(1..3)) {
            let (id, name) = (tables[self.rng.random_range(0..tables.len())].id, self.new_name());
            self.attempted.insert(name.clone(), read_all(store, Some(from), id)?);
            forks.push((id, name));
        }
        if !forks.is_empty() {
            let forks = Vec::from_iter(forks.iter().map(|(id, name)| (*id, name.as_str())));
            block_on(store.fork(&forks, Some(from)))?;
        }
        if self.rng.random() {
            store.close_snapshot(self.open.swap_remove(index).0);
        }
        Ok(())
    }
}

/// Compacts again and again, and abandons some of those half way.
fn compact(store: &Store, mut rng: SmallRng, is_done: &AtomicBool) {
    while !is_done.load(Relaxed) {
        if rng.random() {
            let _ = block_on(store.compact(|_| {}));
        } else {
            let mut compaction = pin!(store.compact(|_| {}));
            for _ in 0..rng.random_range(1..40) {
                if compaction.as_mut().now_or_never().is_some() {
                    break;
                }
                thread::sleep(Duration::from_micros(200));
            }
        }
        thread::sleep(Duration::from_millis(rng.random_range(0..10)));
    }
}

fn run(seed: u64) {
    let (disk, mut rng) = (SimDisk::new(seed), SmallRng::seed_from_u64(seed));
    let mut options = small_options();
    options.log_bytes = [64 << 10, 256 << 10, 4 << 20][rng.random_range(0..3)];
    options.pool_bytes = [64, 512, 8192][rng.random_range(0..3)] * PAGE_SIZE as u64;
    (options.scrub_rate, options.scrub_interval) = (64 << 20, Duration::from_millis(20));
    options.snapshot_timeout = Duration::from_secs(20);
    // The widest span makes removals and closing views work in batches.
    let (span, steps) =
        if seed % 25 == 24 { (9000, 40) } else { ([8, 70, 300][rng.random_range(0..3)], 200) };
    let (store, is_done) = (open(&disk, options.clone()).unwrap(), AtomicBool::new(false));
    if seed % 3 == 2 {
        let capacity = (2 << 20) + span * rng.random_range(1..8) * PAGE_SIZE as u64;
        disk.set_faults(|faults| faults.capacity_bytes = Some(capacity));
    }
    if seed % 2 == 1 {
        disk.cut_after(rng.random_range(200..4000));
    }
    let work = |index: u64| {
        let mut client = Client {
            store: &store,
            rng: SmallRng::seed_from_u64(seed << 8 | index),
            prefix: format!("{index}-"),
            span,
            acknowledged: Default::default(),
            attempted: Default::default(),
            open: Default::default(),
            named: Default::default(),
        };
        let outcome = (0..steps).try_for_each(|_| match client.step() {
            Err(Error::DiskFull) => {
                client.attempted = client.acknowledged.clone();
                Ok(())
            }
            outcome => outcome,
        });
        assert!(outcome.is_ok() || disk.is_cut(), "seed {seed}: {outcome:?}");
        assert!(!matches!(outcome, Err(Error::DamagedPage(_))), "seed {seed}: {outcome:?}");
        for (id, _) in &client.open {
            store.close_snapshot(*id);
        }
        (client.prefix, client.acknowledged, client.attempted, client.named)
    };
    let clients = thread::scope(|scope| {
        scope.spawn(|| compact(&store, rng, &is_done));
        let clients = [0, 1, 2, 3].map(|index| scope.spawn(move || work(index)));
        let clients = clients.map(|client| client.join());
        is_done.store(true, Relaxed);
        clients.map(|client| client.unwrap())
    });

    if seed.is_multiple_of(4) {
        return empty_and_count(&store, seed);
    }
    let after = disk.after_power_loss();
    let report = checked(&after);
    assert!(report.damaged_pages.is_empty(), "seed {seed}: {report:?}");
    let is_superblock = |problem: &String| problem.starts_with("superblock");
    assert!(report.problems.iter().all(is_superblock), "{seed}: {report:?}");
    let reopened = open(&after, options).unwrap();
    for (prefix, acknowledged, attempted, named) in clients {
        let found = read_own(&reopened, None, &prefix).unwrap();
        assert!(found == acknowledged || found == attempted, "seed {seed}");
        for (name, own) in named {
            let id = reopened.named_snapshot(&name).unwrap().id;
            assert!(read_own(&reopened, Some(id), &prefix).unwrap() == own, "seed {seed}");
        }
    }
    eventually("no slot is leaked", || page_slots(&reopened) == report.pages);
    empty_and_count(&reopened, seed);
}

fn empty_and_count(store: &Store, seed: u64) {
    let (stats, model) = (store.stats(), Model::of(store, None).unwrap());
    assert_eq!((stats.damaged_pages, stats.map_faults), (0, 0), "seed {seed}");
    for name in model.named.keys() {
        block_on(store.drop_snapshot(name)).unwrap();
    }
    for id in model.tables.keys() {
        block_on(store.drop_table(*id)).unwrap();
    }
    eventually("every slot is free", || page_slots(store) == 0);
}

#[test]
fn many_clients_on_shared_families_lose_and_leak_nothing() {
    for seed in seeds(setting("EEVA_SEEDS", 8)) {
        println!("seed {seed}");
        run(seed);
    }
}
