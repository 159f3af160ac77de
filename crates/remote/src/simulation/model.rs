//! What a store should hold, and the commits that lead from one such state to the next.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use eeva_engine::{
    Access, Commit, Durability, Error, ForkOptions, Moment, PageNo, PageRef, Result, ScanOptions,
    Snapshot, SnapshotId, StartedRead, Store, TableId, Version,
};
use rand::{Rng, rngs::SmallRng, seq::IteratorRandom};

pub(super) const PAGE_SIZE: usize = 4096;

/// Stamp 0 is a page that was never written. Every fifth page does not compress.
pub(super) fn page(stamp: u64) -> Vec<u8> {
    let mut page = stamp.to_le_bytes().repeat(PAGE_SIZE / 8);
    if stamp % 5 == 1 {
        <SmallRng as rand::SeedableRng>::seed_from_u64(stamp).fill(&mut page[8..]);
    }
    page
}

pub(super) fn stamp_of(data: &[u8]) -> u64 {
    let stamp = u64::from_le_bytes(data[..8].try_into().unwrap());
    assert!(data == page(stamp), "a page is torn");
    stamp
}

/// Each page's version and stamp.
pub(super) type Pages = Vec<(Version, u64)>;
pub(super) type Tables = BTreeMap<String, Pages>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Model {
    pub(super) tables: Tables,
    pub(super) named: BTreeMap<String, Tables>,
}

/// One commit.
#[derive(Clone, Debug)]
pub(super) enum Step {
    Create(String),
    Drop(String),
    /// From the latest state, or from an open snapshot in which the table had these pages. Replaces the
    /// table of this name, if there is one.
    Fork {
        source: String,
        name: String,
        from: Option<(SnapshotId, Pages)>,
    },
    Name(String),
    Unname(String),
    /// The stamps rise from `stamp`, which is also the key.
    Write {
        table: String,
        resize: Option<u64>,
        discard: Range<u64>,
        pages: Vec<u64>,
        stamp: u64,
        in_parts: bool,
        is_synced: bool,
    },
}

impl Step {
    /// `stamp` and the next 63 are new.
    pub(super) fn random(
        rng: &mut SmallRng,
        model: &Model,
        open: Option<&(SnapshotId, Model)>,
        stamp: u64,
    ) -> Self {
        let name = format!("n{stamp}");
        let tables = model.tables.len();
        let Some(table) = model.tables.keys().choose(rng).cloned() else {
            return Self::Create(name);
        };
        let old = open.and_then(|(id, model)| Some((*id, model.tables.iter().choose(rng)?)));
        match (rng.random_range(0..40), old, model.named.keys().choose(rng)) {
            (0, ..) if tables < 4 => Self::Create(name),
            (1..3, ..) if tables > 1 => Self::Drop(table),
            (3, ..) if tables < 4 => Self::Fork { source: table, name, from: None },
            (4..7, Some((id, (source, pages))), _) if tables < 5 => {
                Self::Fork { source: source.clone(), name, from: Some((id, pages.clone())) }
            }
            (37, ..) => {
                let source = model.tables.keys().choose(rng).unwrap().clone();
                Self::Fork { source, name: table, from: None }
            }
            (38..40, Some((id, (source, pages))), _) => {
                Self::Fork { source: source.clone(), name: table, from: Some((id, pages.clone())) }
            }
            (7, ..) if model.named.len() < 2 => Self::Name(name),
            (8, _, Some(named)) => Self::Unname(named.clone()),
            (kind, ..) => {
                let count =
                    if kind < 14 { rng.random_range(8..40) } else { rng.random_range(1..4) };
                Self::Write {
                    table,
                    resize: rng.random_bool(0.1).then(|| rng.random_range(0..40)),
                    discard: if rng.random_bool(0.2) {
                        rng.random_range(0..40)..rng.random_range(0..40)
                    } else {
                        0..0
                    },
                    pages: (0..count).map(|_| rng.random_range(0..40)).collect(),
                    stamp,
                    in_parts: rng.random_bool(0.1),
                    is_synced: rng.random_bool(0.6),
                }
            }
        }
    }

    pub(super) fn is_synced(&self) -> bool {
        !matches!(self, Self::Write { is_synced: false, .. })
    }

    /// Returns the version of a write, and the id of a new table.
    pub(super) async fn run(
        &self,
        store: &Store,
        resend_after: Option<Version>,
    ) -> Result<(Option<Version>, Option<TableId>)> {
        let id = |name| store.latest().table_named(name).map(|table| table.id);
        match self {
            Self::Create(name) => return Ok((None, Some(store.create_table(name).await?.id))),
            Self::Drop(name) => store.drop_table(id(name)?).await?,
            Self::Fork { source, name, from } => {
                let from = from.as_ref().map(|(snapshot, _)| *snapshot);
                let source = match from {
                    Some(snapshot) => store.at(snapshot)?.table_named(source)?.id,
                    None => id(source)?,
                };
                let mut options = ForkOptions::default();
                options.snapshot = from;
                options.replace = true;
                let fork = store.catalog().fork(&[(source, name)], options).await?.remove(0);
                return Ok((None, (fork.replaced_at == Version(0)).then_some(fork.id)));
            }
            Self::Name(name) => drop(store.create_snapshot(name).await?),
            Self::Unname(name) => store.drop_snapshot(name).await?,
            Self::Write { table, resize, discard, pages, stamp, in_parts, is_synced } => {
                let table = id(table)?;
                let mut whole = store.commit_in_parts();
                let mut part = Commit::default();
                if let Some(pages) = resize {
                    part.resize(table, *pages);
                }
                part.discard(table, discard.clone());
                for (number, stamp) in pages.iter().zip(*stamp..) {
                    part.write(table, PageNo(*number), page(stamp));
                    if *in_parts {
                        whole.add(std::mem::take(&mut part)).await?;
                    }
                }
                part.durability(if *is_synced { Durability::Synced } else { Durability::Buffered });
                part.idempotency_key(stamp.to_le_bytes().to_vec());
                if let Some(version) = resend_after {
                    part.resend_after(version);
                }
                return Ok((Some(whole.finish(part).await?), None));
            }
        }
        Ok((None, None))
    }
}

impl Model {
    pub(super) fn after(&self, step: &Step, version: Version) -> Self {
        let Self { mut tables, mut named } = self.clone();
        match step.clone() {
            Step::Create(name) => drop(tables.insert(name, Vec::new())),
            Step::Drop(name) => drop(tables.remove(&name)),
            Step::Fork { source, name, from } => {
                let mut pages = from.map_or_else(|| tables[&source].clone(), |(_, pages)| pages);
                if tables.contains_key(&name) {
                    for page in pages.iter_mut().filter(|(_, stamp)| *stamp > 0) {
                        page.0 = version;
                    }
                }
                tables.insert(name, pages);
            }
            Step::Name(name) => drop(named.insert(name, tables.clone())),
            Step::Unname(name) => drop(named.remove(&name)),
            Step::Write { table, resize, discard, pages, stamp, .. } => {
                let table = tables.get_mut(&table).unwrap();
                table
                    .resize(resize.map_or(table.len(), |pages| pages as usize), Default::default());
                for page in table.iter_mut().take(discard.end as usize).skip(discard.start as usize)
                {
                    *page = Default::default();
                }
                for (number, stamp) in pages.into_iter().zip(stamp..) {
                    table.resize(table.len().max(number as usize + 1), Default::default());
                    table[number as usize] = (version, stamp);
                }
            }
        }
        Self { tables, named }
    }

    /// What a snapshot of a past moment shows of this state.
    pub(super) fn as_past(&self) -> Self {
        Self { tables: self.tables.clone(), named: BTreeMap::new() }
    }

    /// The stamps of all that is written.
    pub(super) fn stamps(&self) -> BTreeSet<u64> {
        let pages = self.named.values().chain([&self.tables]).flat_map(Tables::values).flatten();
        pages.map(|(_, stamp)| *stamp).filter(|stamp| *stamp > 0).collect()
    }

    /// Reads all that a store holds, and tries again while the remote is out of reach.
    pub(super) async fn of(store: &Store, snapshot: Option<SnapshotId>) -> Result<Self> {
        let read = async || {
            let mut named = BTreeMap::new();
            for found in store.named_snapshots(snapshot)? {
                named.insert(found.name, scan_tables(store, Some(found.id)).await?);
            }
            Ok(Self { tables: scan_tables(store, snapshot).await?, named })
        };
        loop {
            match read().await {
                Err(Error::Unavailable(_) | Error::Pruned) => {}
                outcome => return outcome,
            }
        }
    }
}

async fn scan_tables(store: &Store, snapshot: Option<SnapshotId>) -> Result<Tables> {
    let reader = snapshot.map_or_else(|| Ok(store.latest()), |id| store.at(id))?;
    let mut tables = Tables::new();
    for table in reader.tables(TableId(0), usize::MAX)? {
        let mut pages = Pages::new();
        let mut options = ScanOptions::default();
        options.snapshot = snapshot;
        let mut scan = store.scan(table.id, options)?;
        let mut keep = |page: PageRef<'_>| pages.push((page.version, stamp_of(page.data)));
        while scan.next(7, &mut keep).await?.is_some() {}
        tables.insert(table.name, pages);
    }
    Ok(tables)
}

/// Opens a past moment, and tries again while the remote is out of reach.
pub(super) async fn open_past(store: &Store, moment: Moment) -> Result<Snapshot> {
    loop {
        match store.open_snapshot_at(moment).await {
            Err(Error::Unavailable(_)) => tokio::task::yield_now().await,
            outcome => return outcome,
        }
    }
}

/// Reads one page as a pipeline does.
pub(super) async fn get(store: &Store, table: &str, number: usize) -> Result<(Version, u64)> {
    let pages = [PageNo(number as u64)];
    let mut found = None;
    let table = store.latest().table_named(table)?.id;
    let mut keep = |page: PageRef<'_>| found = Some((page.version, stamp_of(page.data)));
    loop {
        let outcome =
            match store.read_batch(|batch| batch.start(None, table, &pages, Access::Get))? {
                StartedRead::Hit(read) => Ok(read.finish(&mut keep)),
                StartedRead::Loading(read) => Ok(read.loaded().await?.finish(&mut keep)),
                StartedRead::Waiting(mut read) => match read.fetch().await {
                    Ok(()) => read.finish(&mut keep).await,
                    Err(error) => Err(error),
                },
            };
        match outcome {
            Err(Error::Unavailable(_) | Error::Pruned) => {}
            outcome => return outcome.map(|_| found.unwrap()),
        }
    }
}

/// The newest commit that anything shows: the catalog, a snapshot, a subscription, a scan or a read.
pub(super) async fn newest_shown(store: &Store) -> Result<Version> {
    let snapshot = store.open_snapshot()?;
    store.close_snapshot(snapshot.id);
    let mut shown = vec![store.version(), snapshot.version];
    shown.extend(store.named_snapshots(None)?.iter().map(|named| named.version));
    for table in store.latest().tables(TableId(0), usize::MAX)? {
        shown.extend([table.version, store.subscribe(vec![table.id]).take().0.version()]);
        let mut options = ScanOptions::default();
        options.versions_only = true;
        store.scan(table.id, options)?.next(usize::MAX, |page| shown.push(page.version)).await?;
        for page in (0..table.page_count).map(PageNo) {
            let note = |page: PageRef<'_>| shown.push(page.version);
            store.latest().read_resident(table.id, &[page], Access::Get, note)?;
        }
    }
    Ok(shown.into_iter().max().unwrap_or_default())
}
