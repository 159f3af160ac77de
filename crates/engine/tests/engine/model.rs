//! What a store should hold, kept in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use eeva_engine::{PageRef, Result, ScanOptions, SnapshotId, Store, Table, TableId, Version};

use crate::support::{block_on, stamp_of};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    pub tables: Tables,
    pub named: BTreeMap<String, (Version, Tables)>,
}

pub type Tables = BTreeMap<TableId, TableModel>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableModel {
    pub name: String,
    pub page_count: u64,
    pub length: Option<u64>,
    pub version: Version,
    /// Each written page's version and stamp.
    pub pages: BTreeMap<u64, (Version, u64)>,
}

impl TableModel {
    pub fn resize(&mut self, page_count: u64, version: Version) {
        self.pages.split_off(&page_count);
        self.length = None;
        (self.page_count, self.version) = (page_count, version);
    }

    pub fn write(&mut self, page: u64, stamp: u64, version: Version) {
        self.pages.insert(page, (version, stamp));
        if page >= self.page_count {
            self.length = None;
        }
        (self.page_count, self.version) = (self.page_count.max(page + 1), version);
    }

    pub fn discard(&mut self, pages: Range<u64>, version: Version) {
        self.pages.retain(|page, _| !pages.contains(page));
        self.version = version;
    }

    /// Takes the contents of `source`.
    pub fn replace(&mut self, source: &Self, version: Version) {
        let pages =
            source.pages.iter().map(|(page, (_, stamp))| (*page, (version, *stamp))).collect();
        *self = Self { name: self.name.clone(), version, pages, ..source.clone() };
    }

    pub fn page(&self, page: u64) -> (Version, u64) {
        self.pages.get(&page).copied().unwrap_or_default()
    }
}

impl Model {
    /// Reads all that a store holds.
    pub fn of(store: &Store, snapshot: Option<SnapshotId>) -> Result<Self> {
        let mut named = BTreeMap::new();
        for found in store.named_snapshots(snapshot)? {
            named.insert(found.name, (found.version, Self::tables_of(store, Some(found.id))?));
        }
        Ok(Self { tables: Self::tables_of(store, snapshot)?, named })
    }

    pub fn tables_of(store: &Store, snapshot: Option<SnapshotId>) -> Result<Tables> {
        let reader = snapshot.map_or_else(|| Ok(store.latest()), |id| store.at(id))?;
        let mut tables = BTreeMap::new();
        for table in reader.tables(TableId(0), usize::MAX)? {
            assert_eq!(reader.table_named(&table.name)?, table);
            let mut options = ScanOptions::default();
            (options.snapshot, options.newer_than) = (snapshot, Some(Version(0)));
            let (mut scan, mut pages) = (store.scan(table.id, options)?, BTreeMap::new());
            let mut keep = |page: PageRef<'_>| {
                pages.insert(page.number.0, (page.version, stamp_of(page.data)));
            };
            while block_on(scan.next(7, &mut keep))?.is_some() {}
            let Table { id, name, page_count, length, version, .. } = table;
            tables.insert(id, TableModel { name, page_count, length, version, pages });
        }
        Ok(tables)
    }

    fn all_pages(&self) -> impl Iterator<Item = (&u64, &(Version, u64))> {
        let named = self.named.values().flat_map(|(_, tables)| tables.values());
        named.chain(self.tables.values()).flat_map(|table| &table.pages)
    }

    /// A page that several tables have counts once.
    pub fn written_pages(&self) -> u64 {
        BTreeSet::from_iter(self.all_pages().map(|(page, (_, stamp))| (page, stamp))).len() as u64
    }

    pub fn pages_if_none_were_shared(&self) -> u64 {
        self.all_pages().count() as u64
    }
}
