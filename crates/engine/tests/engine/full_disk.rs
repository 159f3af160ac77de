//! Whatever a full disk lets forks do, the store must go on making checkpoints, and start again.

use eeva_disk::SimDisk;
use eeva_engine::{Commit, Error, PageNo, Result, SnapshotId, Store, TableId};

use crate::support::*;

const LEAVES: u64 = 32;

fn fork(
    store: &Store,
    table: TableId,
    count: usize,
    from: Option<SnapshotId>,
) -> Result<Vec<TableId>> {
    let names = Vec::from_iter((0..count).map(|index| format!("fork {index}")));
    let forks = Vec::from_iter(names.iter().map(|name| (table, name.as_str())));
    Ok(block_on(store.fork(&forks, from))?.iter().map(|fork| fork.id).collect())
}

/// Fills the disk, does as much of `job` as is accepted, and then makes many checkpoints.
fn survives<T>(
    disk: &SimDisk,
    store: &Store,
    table: TableId,
    most: usize,
    job: impl Fn(usize) -> Result<T>,
) {
    block_on(store.checkpoint()).unwrap();
    disk.set_faults(|faults| faults.capacity_bytes = Some(0));
    let accepted = (1..=most).rev().find(|count| !matches!(job(*count), Err(Error::DiskFull)));
    assert!(accepted.is_some_and(|count| count < most), "{accepted:?}");
    for round in 0..300 {
        block_on(store.rename_table(table, &format!("round {round}"))).unwrap();
        block_on(store.checkpoint()).unwrap();
    }
    block_on(reopen(&disk.after_kill()).drop_table(table)).unwrap();
}

#[test]
fn a_commit_that_frees_as_much_as_it_writes_is_accepted() {
    let (disk, store, table) = fresh(|options| options.log_bytes = 8 << 20);
    write(&store, table, 0..600, 1).unwrap();
    block_on(store.checkpoint()).unwrap();
    disk.set_faults(|faults| faults.capacity_bytes = Some(0));
    let refused = (600..).find(|page| write(&store, table, [*page], 1).is_err()).unwrap();
    let commit = |discarded| {
        let mut commit = writing(table, refused..refused + 60, 2);
        commit.discard(table, discarded).discard(table, 1 << 20..1 << 21);
        block_on(store.commit(commit))
    };
    assert!(matches!(commit(0..59), Err(Error::DiskFull)));
    commit(0..60).unwrap();
}

#[test]
fn forks_from_an_open_snapshot() {
    let (disk, store, table) = filled(0..64 * LEAVES, 1);
    let snapshot = store.open_snapshot().unwrap().id;
    write(&store, table, (0..LEAVES).map(|leaf| leaf * 64), 2).unwrap();
    survives(&disk, &store, table, 64, |count| fork(&store, table, count, Some(snapshot)));
}

#[test]
fn one_commit_to_many_forks() {
    let (disk, store, table) = filled(0..64 * LEAVES, 1);
    let forks = fork(&store, table, 20, None).unwrap();
    let filler = create(&store, "filler");
    write(&store, filler, 0..300, 1).unwrap();
    block_on(store.drop_table(filler)).unwrap();
    survives(&disk, &store, table, 20, |count| {
        let mut commit = Commit::default();
        for fork in &forks[..count] {
            for leaf in 0..LEAVES {
                commit.write(*fork, PageNo(leaf * 64), page(2));
            }
        }
        block_on(store.commit(commit))
    });
}

#[test]
fn truncating_many_forks() {
    let (disk, store, table) = filled(0..64 * LEAVES, 1);
    let forks = fork(&store, table, 1000, None).unwrap();
    survives(&disk, &store, table, 1000, |count| {
        let mut commit = Commit::default();
        for fork in forks[..count].iter() {
            commit.resize(*fork, 64 * LEAVES - 1);
        }
        block_on(store.commit(commit))
    });
}
