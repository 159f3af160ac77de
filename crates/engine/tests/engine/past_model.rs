//! Random operations on a store with restore points, through power cuts, full disks and pruning. Every
//! past state that the store offers must be the one that the model had then.
//!
//! `EEVA_PAST_SEEDS` sets how many stores are tried.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use eeva_disk::SimDisk;
use eeva_engine::{
    Commit, Durability, Error, ForkOptions, Moment, Options, PageNo, PageRef, Result, ScanOptions,
    SnapshotId, Store, TableId, Version, time_of,
};
use rand::{
    Rng, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, IteratorRandom},
};

use crate::{model::Model, support::*};

/// The stamp of each written page. Versions are left out, since pruning commits take some too.
type Pages = BTreeMap<u64, u64>;
/// Each table's page count and pages, by name.
type Contents = BTreeMap<String, (u64, Pages)>;

fn contents(store: &Store, snapshot: Option<SnapshotId>) -> Result<Contents> {
    let tables = Model::tables_of(store, snapshot)?.into_values().map(|table| {
        let pages = table.pages.iter().map(|(page, (_, stamp))| (*page, *stamp)).collect();
        (table.name, (table.page_count, pages))
    });
    Ok(tables.collect())
}

#[derive(Debug, Default)]
struct Tally {
    past_reads: u64,
    past_forks: u64,
    forks_of_dropped_tables: u64,
    forks_of_pruned_points: u64,
    increments: u64,
}

struct Run {
    rng: SmallRng,
    clock: Arc<AtomicU64>,
    /// The contents from each version on.
    history: BTreeMap<Version, Contents>,
    /// The last version that is known to be durable, and the contents after a commit that failed.
    durable: Version,
    unsure: Option<Contents>,
    /// A past snapshot that stays open while its restore point may be pruned.
    open: Option<(SnapshotId, Version)>,
}

impl Run {
    fn options(&mut self) -> Options {
        let clock = self.clock.clone();
        let mut options = small_options();
        options.clock = Arc::new(move || time_of(clock.load(SeqCst)));
        // A start makes the ages jump to the clock, which expires and thins restore points.
        options.retain = Some(Duration::from_secs(*[20, 3600].choose(&mut self.rng).unwrap()));
        options.retain_bytes = Some(*[300 << 10, 1 << 30].choose(&mut self.rng).unwrap());
        options
    }

    fn at(&self, version: Version) -> &Contents {
        self.history.range(..=version).next_back().unwrap().1
    }

    fn latest(&self) -> &Contents {
        self.at(Version(u64::MAX))
    }

    /// Checks a store that was just opened, and forgets the commits that the crash has lost.
    fn resume(&mut self, store: &Store) {
        let found = contents(store, None).unwrap();
        let changed_at = store.history().unwrap().events.last().map(|event| event.version);
        let tables = store.latest().tables(TableId(0), usize::MAX).unwrap();
        let version =
            tables.iter().map(|table| table.version).chain(changed_at).max().unwrap_or_default();
        assert!(version >= self.durable, "version {} is lost", self.durable);
        self.history.split_off(&Version(version.0 + 1));
        if let Some(unsure) = self.unsure.take() {
            self.history.entry(version).or_insert(unsure);
        }
        assert_eq!(found, *self.latest());
        self.durable = version;
        self.open = None;
    }

    fn record(
        &mut self,
        next: Contents,
        durability: Durability,
        outcome: Result<Version>,
    ) -> Result<()> {
        match outcome {
            Ok(version) => {
                self.history.insert(version, next);
                if durability == Durability::Synced {
                    self.durable = version;
                }
                Ok(())
            }
            Err(Error::DiskFull) => Ok(()),
            Err(error) => {
                self.unsure = Some(next);
                Err(error)
            }
        }
    }

    fn step(&mut self, store: &Store, tally: &mut Tally) -> Result<()> {
        self.clock.fetch_add(*[0, 10, 700, 3000].choose(&mut self.rng).unwrap(), SeqCst);
        let mut next = self.latest().clone();
        let name = format!("t{}", self.rng.random_range(0..4));
        if !next.contains_key(&name) && self.rng.random_bool(0.3) {
            next.insert(name.clone(), Default::default());
            let created = block_on(store.create_table(&name));
            return self.record(next, Durability::Synced, created.map(|table| table.version));
        }
        match (self.rng.random_range(0..100), next.contains_key(&name)) {
            (0..55, true) => self.commit(store, &name),
            (55..60, true) => {
                next.remove(&name);
                let dropped = block_on(store.drop_table(store.latest().table_named(&name)?.id));
                let event =
                    dropped.and_then(|()| store.history()).map(|mut history| history.events.pop());
                self.record(next, Durability::Synced, event.map(|event| event.unwrap().version))
            }
            (60..70, true) => self.check_increment(store, &name, tally),
            (70..82, _) => self.open_past(store, tally),
            (82..85, _) => match block_on(store.create_snapshot("named")) {
                Err(Error::SnapshotNameTaken(_)) => block_on(store.drop_snapshot("named")),
                Err(Error::DiskFull) => Ok(()),
                outcome => outcome.map(drop),
            },
            (85, _) if self.open.is_none() => match block_on(store.compact(drop)) {
                Err(Error::DiskFull) => Ok(()),
                outcome => outcome.map(drop),
            },
            _ => self.fork_past(store, name, tally),
        }
    }

    fn commit(&mut self, store: &Store, name: &str) -> Result<()> {
        let table = store.latest().table_named(name)?.id;
        let mut next = self.latest().clone();
        let (page_count, pages) = next.get_mut(name).unwrap();
        let mut commit = Commit::default();
        if self.rng.random_bool(0.1) {
            *page_count = self.rng.random_range(0..3) * 40;
            pages.split_off(page_count);
            commit.resize(table, *page_count);
        }
        if self.rng.random_bool(0.2) {
            let range = self.rng.random_range(0..80)..self.rng.random_range(0..80);
            pages.retain(|page, _| !range.contains(page));
            commit.discard(table, range);
        }
        for _ in 0..self.rng.random_range(1..8) {
            let number = self.rng.random_range(50..80);
            let stamp = self.rng.random_range(1..u64::MAX);
            pages.insert(number, stamp);
            *page_count = (number + 1).max(*page_count);
            commit.write(table, PageNo(number), page(stamp));
        }
        let durability = *[Durability::Synced, Durability::Buffered].choose(&mut self.rng).unwrap();
        commit.durability(durability);
        self.record(next, durability, block_on(store.commit(commit)))
    }

    /// Opens a restore point by its version or its time, and compares it with the model.
    fn open_past(&mut self, store: &Store, tally: &mut Tally) -> Result<()> {
        let Some(&point) = store.history()?.restore_points.choose(&mut self.rng) else {
            return Ok(());
        };
        let moment = if self.rng.random() {
            Moment::Version(point.version)
        } else {
            Moment::Time(point.time)
        };
        let snapshot = match block_on(store.open_snapshot_at(moment)) {
            Err(Error::NotRetained(_)) if !store.history()?.restore_points.contains(&point) => {
                return Ok(());
            }
            opened => opened?,
        };
        assert!(snapshot.time <= Some(point.time), "{snapshot:?} for {point:?}");
        match contents(store, Some(snapshot.id)) {
            Err(Error::NoSuchSnapshot) => return Ok(()),
            found => assert_eq!(found?, *self.at(snapshot.version), "at {moment:?}"),
        }
        tally.past_reads += 1;
        if let Some((earlier, _)) = self.open.replace((snapshot.id, snapshot.version)) {
            store.close_snapshot(earlier);
        }
        Ok(())
    }

    /// Forks a table of the open past snapshot, over the table of this name if there is one.
    fn fork_past(&mut self, store: &Store, name: String, tally: &mut Tally) -> Result<()> {
        let Some((snapshot, version)) = self.open else { return Ok(()) };
        let past = self.at(version).clone();
        let Some((source, copy)) = past.into_iter().choose(&mut self.rng) else { return Ok(()) };
        let source = store.at(snapshot)?.table_named(&source)?.id;
        let is_dropped = store.latest().table(source).is_err();
        let is_pruned = store.history()?.oldest.is_some_and(|oldest| oldest.version > version);
        let mut options = ForkOptions::default();
        options.snapshot = Some(snapshot);
        options.replace = true;
        let forked = block_on(store.catalog().fork(&[(source, &name)], options));
        if forked.is_ok() {
            tally.past_forks += 1;
            tally.forks_of_dropped_tables += u64::from(is_dropped);
            tally.forks_of_pruned_points += u64::from(is_pruned);
        }
        let mut next = self.latest().clone();
        next.insert(name, copy);
        self.record(next, Durability::Synced, forked.map(|tables| tables[0].version))
    }

    /// A copy of an earlier version must become the latest through `newer_than`, and a cache of it
    /// must be told of every page that differs.
    fn check_increment(&mut self, store: &Store, name: &str, tally: &mut Tally) -> Result<()> {
        let table = store.latest().table_named(name)?;
        let events = store.history()?.events;
        let born = events.iter().find(|event| event.table == table.id).unwrap().version;
        let (&since, earlier) = self.history.range(born..).choose(&mut self.rng).unwrap();
        let mut copy = earlier[name].1.clone();
        let now = &self.latest()[name].1;
        if let Some(changes) = store.latest().changes(table.id, since, usize::MAX)? {
            for page in 0..changes.cut_to.unwrap_or(80) {
                let is_listed = changes.written.iter().any(|(written, _)| written.0 == page);
                assert!(
                    is_listed || copy.get(&page) == now.get(&page),
                    "page {page} after {since}"
                );
            }
        }
        let mut options = ScanOptions::default();
        options.newer_than = Some(since);
        let mut scan = store.scan(table.id, options)?;
        let mut apply = |page: PageRef<'_>| drop(copy.insert(page.number.0, stamp_of(page.data)));
        while block_on(scan.next(9, &mut apply))?.is_some() {}
        copy.retain(|page, stamp| *stamp != 0 && *page < table.page_count);
        assert_eq!(copy, *now, "after {since}");
        tally.increments += 1;
        Ok(())
    }
}

fn run_seed(seed: u64, tally: &mut Tally) {
    let mut disk = SimDisk::new(seed);
    let mut run = Run {
        rng: SmallRng::seed_from_u64(seed),
        clock: Arc::new((1 << 40).into()),
        history: BTreeMap::from([(Version(0), Contents::new())]),
        durable: Version(0),
        unsure: None,
        open: None,
    };
    for _ in 0..6 {
        let store = open(&disk, run.options()).unwrap();
        run.resume(&store);
        let capacity = run.rng.random_bool(0.3).then(|| run.rng.random_range(0..2 << 20));
        disk.set_faults(|faults| faults.capacity_bytes = capacity);
        disk.cut_after(run.rng.random_range(0..3000));
        if let Err(error) = (0..150).try_for_each(|_| run.step(&store, tally)) {
            assert!(disk.is_cut(), "seed {seed}: {error}");
        }
        disk.cut_after(0);
        drop(store);
        disk = disk.after_power_loss();
        disk.set_faults(|faults| faults.capacity_bytes = None);
    }

    // Without its history, the store has exactly the slots of its pages.
    let store = open_with(&disk, |options| options.retain = Some(Duration::ZERO));
    run.resume(&store);
    eventually("the restore points have freed their slots", || {
        let live = Model::of(&store, None).unwrap().written_pages();
        page_slots(&store) == live
    });
    store.close().unwrap();
    assert!(checked(&disk).is_sound());
}

#[test]
fn past_states_match_the_model_through_crashes_and_pruning() {
    let mut tally = Tally::default();
    let seeds = seeds(setting("EEVA_PAST_SEEDS", 30));
    for seed in seeds.clone() {
        println!("EEVA_SEED={seed}");
        run_seed(seed, &mut tally);
    }
    let Tally {
        past_reads,
        past_forks,
        forks_of_dropped_tables,
        forks_of_pruned_points,
        increments,
    } = tally;
    let counts =
        [past_reads, past_forks, forks_of_dropped_tables, forks_of_pruned_points, increments];
    println!("{tally:?}");
    assert!(seeds.start > 0 || !counts.contains(&0));
}
