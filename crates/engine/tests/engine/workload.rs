//! Random operations, each checked against the model.

use std::{sync::Arc, time::Duration};

use eeva_disk::OsDisk;
use eeva_engine::{
    Access, Commit, Durability, Error, ForkOptions, IoMode, Options, PageNo, PolicyKind,
    SnapshotId, Store, Table, TableId, Version,
};
use rand::{
    Rng, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, IteratorRandom},
};

use crate::{
    model::{Model, TableModel, Tables},
    observer::Observer,
    support::{PAGE_SIZE, block_on, page, small_options, stamp_of},
};

/// Why a run of operations ended early.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Store(#[from] Error),
    #[error("{0}")]
    Wrong(String),
}

fn expect(holds: bool, what: impl FnOnce() -> String) -> Result<(), Halt> {
    if holds { Ok(()) } else { Err(Halt::Wrong(what())) }
}

#[derive(Clone, Default)]
struct Outcome {
    model: Model,
    /// The latest commit that had a key. The key is its version.
    keyed: Option<Version>,
}

pub struct Workload {
    pub rng: SmallRng,
    /// What a crash may leave: the last state known to be durable, then each later one.
    outcomes: Vec<Outcome>,
    version: Version,
    highest_table: TableId,
    snapshots: Vec<(SnapshotId, Model)>,
    /// Open snapshots before this one are older than a compaction.
    first_unmoved: SnapshotId,
    /// A fork from such a snapshot may have kept a page in both its old slot and its new one.
    may_have_duplicates: bool,
    observer: Observer,
    pub tally: OperationTally,
}

/// The operations that succeeded.
#[derive(Debug, Default)]
pub struct OperationTally {
    pub forks: u64,
    pub forks_from_open_snapshots: u64,
    pub replacements: u64,
    pub named_snapshots: u64,
    pub compactions: u64,
    pub moved_pages: u64,
    pub exact_slot_counts: u64,
}

/// If the store fails before a new table's id is known, one from here on stands for it.
const UNKNOWN_IDS: u32 = u32::MAX - 9;
const MAX_TABLES: usize = 6;

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: SmallRng::seed_from_u64(seed),
            outcomes: vec![Outcome::default()],
            version: Version(0),
            highest_table: TableId(0),
            snapshots: Vec::new(),
            first_unmoved: SnapshotId(0),
            may_have_duplicates: false,
            observer: Observer::default(),
            tally: OperationTally::default(),
        }
    }

    /// For a store that is not new.
    pub fn start_from(&mut self, model: Model) {
        self.highest_table = model.tables.keys().copied().max().unwrap_or_default();
        self.outcomes = vec![Outcome { model, keyed: None }];
    }

    /// Every start of a store gets other settings.
    pub fn options(&mut self) -> Options {
        let mut options = small_options();
        options.pool_bytes = self.rng.random_range(8..48) * PAGE_SIZE as u64;
        options.partitions = Some(self.rng.random_range(1..=3));
        options.policy = *PolicyKind::all().choose(&mut self.rng).unwrap();
        options.log_bytes = self.rng.random_range(64..256) << 10;
        options.scrub_interval =
            Duration::from_millis(*[5, 3_600_000].choose(&mut self.rng).unwrap());
        (options.warm_restart, options.warm_interval) =
            (self.rng.random(), Duration::from_millis(3));
        options
    }

    fn latest(&self) -> &Outcome {
        self.outcomes.last().unwrap()
    }

    pub fn all_is_durable(&mut self) {
        self.outcomes.drain(..self.outcomes.len() - 1);
    }

    /// Checks a store that was just opened, and goes on from what it holds.
    pub fn resume(&mut self, store: &Store) -> Result<(), Halt> {
        let found = Model::of(store, None)?;
        let matching: Vec<_> = self
            .outcomes
            .iter()
            .filter(|outcome| outcome.model.tables.values().eq(found.tables.values()))
            .filter(|outcome| outcome.model.named == found.named)
            .cloned()
            .collect();
        expect(!matching.is_empty(), || {
            format!("found {found:?}\nbut at least {:?} was durable", self.outcomes[0].model)
        })?;
        let mut ids = found.tables.keys().zip(matching[0].model.tables.keys());
        let ids_are_kept = ids.all(|(found, known)| found == known || known.0 >= UNKNOWN_IDS);
        expect(ids_are_kept, || "a table's id changed".into())?;
        let version = store.stats().version;
        expect(version >= self.version, || {
            format!("version {} would be used again", self.version)
        })?;

        // Commits that change no page leave equal models, so only the first match is certain.
        let kept = matching[0].keyed;
        let lost =
            self.latest().keyed.filter(|version| Some(*version) > matching.last().unwrap().keyed);
        for (version, remembered) in
            kept.map(|keyed| (keyed, true)).into_iter().chain(lost.map(|keyed| (keyed, false)))
        {
            let mut repeat = Commit::default();
            repeat.idempotency_key(version.0.to_le_bytes().to_vec()).require_size(TableId(0), 0);
            let answer = block_on(store.commit(repeat));
            let is_known = matches!(answer, Err(Error::KeyReused(original)) if original == version);
            expect(is_known == remembered, || format!("key {version} gave {answer:?}"))?;
        }
        (self.outcomes, self.version) = (vec![Outcome { model: found, keyed: kept }], version);
        self.snapshots.clear();
        self.first_unmoved = SnapshotId(0);
        Ok(())
    }

    pub fn step(&mut self, store: &Store) -> Result<(), Halt> {
        let Some(table) =
            self.outcomes.last().unwrap().model.tables.keys().copied().choose(&mut self.rng)
        else {
            return self.create_table(store);
        };
        let observer = self.observer.clone();
        let has_room = self.latest().model.tables.len() < MAX_TABLES;
        match self.rng.random_range(0..128) {
            0..55 => self.commit(store, table),
            55..58 => self.conflict(store, table),
            58..72 => self.read(store, table),
            72..74 if has_room => self.create_table(store),
            72..77 => self.rename_table(store, table),
            77..87 if has_room => self.fork(store),
            77..92 => self.change(
                Durability::Synced,
                |next, _| drop(next.model.tables.remove(&table)),
                || observer.beside(store, store.drop_table(table)),
            ),
            92..98 => self.create_or_drop_snapshot(store),
            98..101 => Ok(block_on(store.checkpoint()).map(|_| self.all_is_durable())?),
            101..115 => self.open_or_check_snapshot(store),
            115..117 => self.compact(store),
            117..125 => self.replace(store),
            _ => self.check_no_slot_is_leaked(store),
        }
    }

    /// Runs one commit, whose effect on the model is `edit`.
    fn change(
        &mut self,
        durability: Durability,
        edit: impl FnOnce(&mut Outcome, Version),
        run: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Halt> {
        let (mut next, version) = (self.latest().clone(), Version(self.version.0 + 1));
        edit(&mut next, version);
        let result = run();
        if matches!(result, Err(Error::DiskFull)) {
            return Ok(());
        }
        self.outcomes.push(next);
        // What a reader has seen of a synced commit must last, acknowledged or not.
        if durability == Durability::Synced && self.observer.newest() >= version {
            self.all_is_durable();
        }
        result?;
        self.version = version;
        if durability == Durability::Synced {
            self.all_is_durable();
        }
        Ok(())
    }

    fn free_names(&mut self, count: usize) -> Vec<String> {
        let taken = &self.outcomes.last().unwrap().model.tables;
        let names = (0..MAX_TABLES + 3).map(|number| format!("t{number}"));
        let free = names.filter(|name| taken.values().all(|table| table.name != *name));
        free.choose_multiple(&mut self.rng, count)
    }

    fn create_table(&mut self, store: &Store) -> Result<(), Halt> {
        let name = self.free_names(1).remove(0);
        let result =
            self.observer.beside(store, store.create_table(&name)).map(|table| vec![table]);
        self.add_tables(store, vec![TableModel { name, ..TableModel::default() }], result)
    }

    fn add_tables(
        &mut self,
        store: &Store,
        tables: Vec<TableModel>,
        result: Result<Vec<Table>, Error>,
    ) -> Result<(), Halt> {
        let mut added = Tables::new();
        for (index, table) in tables.into_iter().enumerate() {
            let told = result.as_ref().map(|told| told[index].clone());
            let seen = told.or_else(|_| store.latest().table_named(&table.name));
            let id = seen.map_or(TableId(UNKNOWN_IDS + index as u32), |table| table.id);
            expect(id > self.highest_table, || format!("table id {id} was used before"))?;
            if id.0 < UNKNOWN_IDS {
                self.highest_table = id;
            }
            added.insert(id, table);
        }
        let add = |next: &mut Outcome, version| {
            next.model
                .tables
                .extend(added.into_iter().map(|(id, table)| (id, TableModel { version, ..table })));
        };
        self.change(Durability::Synced, add, || result.map(drop))
    }

    /// The latest state, an open snapshot, or a named snapshot in either.
    fn choose_source(&mut self, store: &Store) -> Result<(Option<SnapshotId>, Tables, bool), Halt> {
        let open = match self.snapshots.choose(&mut self.rng) {
            Some(open) if self.rng.random_bool(0.6) => Some(open.clone()),
            _ => None,
        };
        let (within, mut model) =
            open.map_or((None, self.latest().model.clone()), |(id, model)| (Some(id), model));
        let named = store.named_snapshots(within)?.into_iter().choose(&mut self.rng);
        self.may_have_duplicates |= within.is_some_and(|id| id < self.first_unmoved);
        Ok(match named {
            Some(named) if self.rng.random_bool(0.4) => {
                (Some(named.id), model.named.remove(&named.name).unwrap().1, within.is_some())
            }
            _ => (within, model.tables, within.is_some()),
        })
    }

    fn fork(&mut self, store: &Store) -> Result<(), Halt> {
        let ((from, tables, is_open), count) =
            (self.choose_source(store)?, self.rng.random_range(1..3));
        let (mut forks, names) = (Vec::new(), self.free_names(count));
        for name in &names {
            let Some(source) = tables.keys().choose(&mut self.rng) else { return Ok(()) };
            forks.push((*source, name.as_str()));
        }
        let result = self.observer.beside(store, store.fork(&forks, from));
        self.tally.forks += u64::from(result.is_ok());
        self.tally.forks_from_open_snapshots += u64::from(result.is_ok() && is_open);
        let copy = |&(source, name): &(TableId, &str)| TableModel {
            name: name.into(),
            ..tables[&source].clone()
        };
        self.add_tables(store, forks.iter().map(copy).collect(), result)
    }

    /// Replaces one or two tables, which may be each other's sources.
    fn replace(&mut self, store: &Store) -> Result<(), Halt> {
        let (from, sources, _) = self.choose_source(store)?;
        let count = self.rng.random_range(1..3);
        let targets =
            self.latest().model.tables.clone().into_iter().choose_multiple(&mut self.rng, count);
        let mut forks = Vec::new();
        for (_, target) in &targets {
            let Some(source) = sources.keys().choose(&mut self.rng) else { return Ok(()) };
            forks.push((*source, &*target.name));
        }
        let mut options = ForkOptions::default();
        options.snapshot = from;
        options.replace = true;
        let result = self.observer.beside(store, store.catalog().fork(&forks, options));
        self.tally.replacements += u64::from(result.is_ok());
        let replace = |next: &mut Outcome, version| {
            for ((id, _), (source, _)) in targets.iter().zip(&forks) {
                next.model.tables.get_mut(id).unwrap().replace(&sources[source], version);
            }
        };
        self.change(Durability::Synced, replace, || result.map(drop))
    }

    fn create_or_drop_snapshot(&mut self, store: &Store) -> Result<(), Halt> {
        let name = format!("s{}", self.rng.random_range(0..3));
        if self.latest().model.named.contains_key(&name) {
            let remove = |next: &mut Outcome, _| drop(next.model.named.remove(&name));
            let result = self.observer.beside(store, store.drop_snapshot(&name));
            return self.change(Durability::Synced, remove, || result);
        }
        let add = |Outcome { model, .. }: &mut Outcome, version| {
            model.named.insert(name.clone(), (version, model.tables.clone()));
        };
        let result = self.observer.beside(store, store.create_snapshot(&name));
        self.tally.named_snapshots += u64::from(result.is_ok());
        self.change(Durability::Synced, add, || result.map(drop))
    }

    fn compact(&mut self, store: &Store) -> Result<(), Halt> {
        // A compaction waits a while for open snapshots, so those are rare here.
        if self.rng.random_bool(0.998) {
            for (id, _) in self.snapshots.drain(..) {
                store.close_snapshot(id);
            }
        }
        self.first_unmoved =
            SnapshotId(self.snapshots.iter().map(|(id, _)| id.0 + 1).max().unwrap_or(0));
        let result = block_on(store.compact(|_| {}));
        self.version = store.stats().version;
        match result {
            Err(Error::DiskFull) => {}
            result => {
                self.tally.moved_pages += result?.moved_pages;
                self.tally.compactions += 1;
                self.all_is_durable();
            }
        }
        Ok(())
    }

    fn rename_table(&mut self, store: &Store, id: TableId) -> Result<(), Halt> {
        let name = self.free_names(1).remove(0);
        let rename = |next: &mut Outcome, version| {
            let table = next.model.tables.get_mut(&id).unwrap();
            (table.name, table.version) = (name.clone(), version);
        };
        let result = self.observer.beside(store, store.rename_table(id, &name));
        self.change(Durability::Synced, rename, || result.map(drop))
    }

    fn page_number(&mut self) -> u64 {
        match self.rng.random_range(0..20) {
            0 => (1 << 40) + self.rng.random_range(0..3),
            1..8 => self.rng.random_range(56..72),
            _ => self.rng.random_range(0..12),
        }
    }

    fn commit(&mut self, store: &Store, table: TableId) -> Result<(), Halt> {
        let (mut next, version) = (self.latest().clone(), Version(self.version.0 + 1));
        let (mut first, mut last, guarded) =
            (Commit::default(), Commit::default(), self.page_number());
        let before = &next.model.tables[&table];
        first.require_page(table, PageNo(guarded), before.page(guarded).0);
        first.require_table(table, before.version).require_size(table, before.page_count);
        let mut is_resized = false;
        while self.rng.random_bool(0.1) {
            is_resized = true;
            let page_count = self.page_number();
            let resized = next.model.tables.get_mut(&table).unwrap();
            resized.resize(page_count, version);
            if page_count % 2 == 1 {
                let length = page_count * PAGE_SIZE as u64 - 5;
                resized.length = Some(length);
                first.resize_to_length(table, page_count, length);
            } else {
                first.resize(table, page_count);
            }
        }
        while self.rng.random_bool(0.1) {
            let pages = self.page_number()..self.page_number();
            first.discard(table, pages.clone());
            next.model.tables.get_mut(&table).unwrap().discard(pages, version);
        }
        let in_parts = self.rng.random_bool(0.1);
        let count = *[0, 1, 1, 1, 2, 2, 3, 5, 14].choose(&mut self.rng).unwrap();
        // These get extents, and leave gaps for a compaction when they are truncated.
        let is_bulk = self.rng.random_bool(0.02);
        let count = if is_bulk { 70 } else { count };
        for index in 0..count {
            let number = if is_bulk { 100 + index } else { self.page_number() };
            let stamp = self.rng.random_range(1..u64::MAX);
            let targets = next.model.tables.iter_mut().filter(|(id, _)| !is_bulk || **id == table);
            let (id, target) = targets.choose(&mut self.rng).unwrap();
            let is_past_length = page(stamp)[PAGE_SIZE - 5..] != [0; 5];
            if is_past_length && number + 1 == target.page_count && !(is_resized && *id == table) {
                target.length = None;
            }
            target.write(number, stamp, version);
            let part = if in_parts && index >= count / 2 { &mut last } else { &mut first };
            part.write(*id, PageNo(number), page(stamp));
        }
        let durability =
            if self.rng.random_bool(0.4) { Durability::Synced } else { Durability::Buffered };
        let sealing = if in_parts { &mut last } else { &mut first };
        sealing.durability(durability).idempotency_key(version.0.to_le_bytes().to_vec());
        next.keyed = Some(version);
        let result = self.observer.beside(store, async {
            if !in_parts {
                return store.commit(first).await;
            }
            let mut parts = store.commit_in_parts();
            parts.add(first).await?;
            parts.finish(last).await
        });
        expect(result.as_ref().ok().is_none_or(|got| *got == version), || {
            format!("{result:?} should be {version}")
        })?;
        self.change(durability, |outcome, _| *outcome = next, || result.map(drop))
    }

    fn conflict(&mut self, store: &Store, table: TableId) -> Result<(), Halt> {
        let (mut commit, number) = (Commit::default(), self.page_number());
        let wrong = Version(self.latest().model.tables[&table].page(number).0.0 + 1);
        commit.require_page(table, PageNo(number), wrong);
        commit.resize(table, 0).write(table, PageNo(0), page(1));
        match block_on(store.commit(commit)) {
            Err(Error::Conflict(_) | Error::DiskFull) => Ok(()),
            other => Err(Halt::Wrong(format!("a false condition gave version {}", other?))),
        }
    }

    fn read(&mut self, store: &Store, id: TableId) -> Result<(), Halt> {
        let numbers: Vec<_> =
            (0..self.rng.random_range(1..20)).map(|_| self.page_number()).collect();
        let table = &self.latest().model.tables[&id];
        let numbers: Vec<_> =
            numbers.into_iter().filter(|number| *number < table.page_count).map(PageNo).collect();
        let pages = block_on(store.latest().read(id, &numbers, Access::Get))?;
        let found: Vec<_> = pages.iter().map(|page| (page.version, stamp_of(&page.data))).collect();
        let wanted: Vec<_> = numbers.iter().map(|number| table.page(number.0)).collect();
        expect(found == wanted, || format!("read {found:?} instead of {wanted:?}"))
    }

    fn open_or_check_snapshot(&mut self, store: &Store) -> Result<(), Halt> {
        if self.snapshots.len() < self.rng.random_range(1..5) {
            self.snapshots.push((store.open_snapshot()?.id, self.latest().model.clone()));
            return Ok(());
        }
        let (id, wanted) =
            self.snapshots.swap_remove(self.rng.random_range(0..self.snapshots.len()));
        let found = Model::of(store, Some(id))?;
        store.close_snapshot(id);
        expect(found == wanted, || format!("a snapshot shows {found:?} instead of {wanted:?}"))
    }

    fn check_no_slot_is_leaked(&mut self, store: &Store) -> Result<(), Halt> {
        for (id, _) in self.snapshots.drain(..) {
            store.close_snapshot(id);
        }
        block_on(store.checkpoint())?;
        self.all_is_durable();
        // A checkpoint that the store starts by itself holds more slots for a moment.
        let model = &self.latest().model;
        let live = model.written_pages();
        let most = if self.may_have_duplicates { model.pages_if_none_were_shared() } else { live };
        for _ in 0..20 {
            let stats = store.stats();
            let pages = stats.used_slots.saturating_sub(stats.map_slots);
            if (live..=most).contains(&pages) && stats.dirty_frames == 0 {
                self.tally.exact_slot_counts += u64::from(live == most);
                return Ok(());
            }
            // The scrub or the warmer may have been descheduled while it held a view.
            eeva_testkit::eventually("no view keeps old images", || {
                store.stats().old_versions == 0
            });
            block_on(store.checkpoint())?;
        }
        Err(Halt::Wrong(format!("{live} pages are live, but {:?}", store.stats())))
    }
}

#[test]
fn random_operations_with_restarts_match_the_model_on_real_disks() {
    for (seed, io) in (0..4).zip([IoMode::Auto, IoMode::Sync].into_iter().cycle()) {
        let (directory, mut workload) = (tempfile::tempdir().unwrap(), Workload::new(seed));
        for _ in 0..5 {
            let disk = Arc::new(OsDisk::open(directory.path(), io).unwrap());
            let store = Store::open_disk(disk, workload.options()).unwrap();
            let outcome = workload
                .resume(&store)
                .and_then(|()| (0..150).try_for_each(|_| workload.step(&store)));
            outcome.unwrap_or_else(|halt| panic!("seed {seed}: {halt}"));
            store.close().unwrap();
            workload.all_is_durable();
        }
        assert!(eeva_engine::check(directory.path(), |_, _| {}).unwrap().is_sound());
    }
}
