//! Small stores, and pages that can be recognised.

use std::{ops::Range, sync::Arc};

use eeva_disk::SimDisk;
use eeva_engine::{
    Access, CheckReport, Commit, Options, PageNo, PageRef, Reader, Result, Scan, Stats, Store,
    TableId, Version,
};
pub use eeva_testkit::{eventually, seeds, setting};
pub use futures::executor::block_on;

pub const PAGE_SIZE: usize = 4096;
pub const DATA: &str = "eeva.data";
pub const WAL: &str = "eeva.log";

/// 64 frames and a 256 KiB WAL, so that a short test evicts and checkpoints.
pub fn small_options() -> Options {
    let mut options = Options::default();
    options.page_size = Some(PAGE_SIZE);
    options.pool_bytes = 64 * PAGE_SIZE as u64;
    options.log_bytes = 256 << 10;
    options.idempotency_keys = 32;
    options
}

pub fn open(disk: &SimDisk, options: Options) -> Result<Store> {
    Store::open_disk(Arc::new(disk.clone()), options)
}

#[track_caller]
pub fn open_with(disk: &SimDisk, adjust: impl FnOnce(&mut Options)) -> Store {
    let mut options = small_options();
    adjust(&mut options);
    open(disk, options).unwrap()
}

#[track_caller]
pub fn reopen(disk: &SimDisk) -> Store {
    open_with(disk, |_| {})
}

pub fn checked(disk: &SimDisk) -> CheckReport {
    eeva_engine::check_disk(disk, |_, _| {}).unwrap()
}

/// A new store with one empty table.
pub fn fresh(adjust: impl FnOnce(&mut Options)) -> (SimDisk, Store, TableId) {
    let disk = SimDisk::new(7);
    let store = open_with(&disk, adjust);
    let table = create(&store, "table");
    (disk, store, table)
}

/// A new store with one table, whose `pages` one commit has written.
pub fn filled(pages: Range<u64>, stamp: u64) -> (SimDisk, Store, TableId) {
    let (disk, store, table) = fresh(|_| {});
    write(&store, table, pages, stamp).unwrap();
    (disk, store, table)
}

pub fn create(store: &Store, name: &str) -> TableId {
    block_on(store.create_table(name)).unwrap().id
}

pub fn truncate(store: &Store, table: TableId, page_count: u64) {
    block_on(store.commit(Commit::default().resize(table, page_count).clone())).unwrap();
}

/// Every sector carries the stamp. Stamp 0 is a page that was never written.
///
/// Most large stamps change only a few bytes, on one of two backgrounds, so that commits of random
/// stamps log whole pages and both kinds of delta.
pub fn page(stamp: u64) -> Vec<u8> {
    let background = match stamp >> 62 {
        0 => return stamp.to_le_bytes().repeat(PAGE_SIZE / 8),
        1 => 0,
        _ => 0xa5,
    };
    let mut page = vec![background; PAGE_SIZE];
    for sector in page.chunks_mut(512) {
        for offset in [0, 8 + stamp as usize % 497] {
            sector[offset..][..8].copy_from_slice(&stamp.to_le_bytes());
        }
    }
    page
}

/// A stamp whose page differs little from the page of any other such stamp, and much from zeros.
pub fn similar(stamp: u64) -> u64 {
    stamp | 1 << 63
}

pub fn stamp_of(data: &[u8]) -> u64 {
    let stamp = u64::from_le_bytes(data[..8].try_into().unwrap());
    assert!(data == page(stamp), "a page is torn");
    stamp
}

pub fn writing(table: TableId, pages: impl IntoIterator<Item = u64>, stamp: u64) -> Commit {
    let mut commit = Commit::default();
    for number in pages {
        commit.write(table, PageNo(number), page(stamp));
    }
    commit
}

pub fn write(
    store: &Store,
    table: TableId,
    pages: impl IntoIterator<Item = u64>,
    stamp: u64,
) -> Result<Version> {
    block_on(store.commit(writing(table, pages, stamp)))
}

/// Writes each page in a commit of its own, with the stamp that `stamp` gives its number.
pub fn write_each(store: &Store, table: TableId, pages: Range<u64>, stamp: impl Fn(u64) -> u64) {
    for number in pages {
        write(store, table, [number], stamp(number)).unwrap();
    }
}

pub fn stamps(
    reader: &Reader<'_>,
    table: TableId,
    pages: impl IntoIterator<Item = u64>,
) -> Result<Vec<u64>> {
    let pages: Vec<_> = pages.into_iter().map(PageNo).collect();
    let pages = block_on(reader.read(table, &pages, Access::Get))?;
    Ok(pages.iter().map(|page| stamp_of(&page.data)).collect())
}

/// The number and the stamp of each page left in a scan, read `step` at a time.
pub fn scanned(mut scan: Scan, step: usize) -> Result<Vec<(u64, u64)>> {
    let mut pages = Vec::new();
    let mut keep = |page: PageRef<'_>| pages.push((page.number.0, stamp_of(page.data)));
    while block_on(scan.next(step, &mut keep))?.is_some() {}
    Ok(pages)
}

/// The slots that hold pages, once a checkpoint has freed what it can.
pub fn page_slots(store: &Store) -> u64 {
    // While the map is being rewritten, the two figures are not of one moment.
    let mut last = None;
    loop {
        block_on(store.checkpoint()).unwrap();
        let Stats { used_slots, map_slots, .. } = store.stats();
        if last.replace((used_slots, map_slots)) == Some((used_slots, map_slots)) {
            return used_slots - map_slots;
        }
    }
}
