//! Real files that are truncated, overwritten or taken away, after a crash or while the store is open.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
};

use eeva_engine::{Health, Restore, Result, Store, TableId, Version, check};
use tempfile::TempDir;

use crate::support::*;

const TABLE: TableId = TableId(1);
const MARKS: [u64; 2] = [32 << 10, 96 << 10];

fn open_in(directory: &Path, accept_loss_after: Option<u64>) -> Result<Store> {
    let mut options = small_options();
    (options.log_bytes, options.accept_loss_after) = (8 << 20, accept_loss_after.map(Version));
    Store::open(directory, options)
}

fn file(directory: &Path, name: &str) -> File {
    File::options().read(true).write(true).open(directory.join(name)).unwrap()
}

/// Version 1 creates the table, and versions 2 to 11 each write one of pages 0 to 9.
fn running() -> (TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let store = open_in(directory.path(), None).unwrap();
    block_on(store.create_table("table")).unwrap();
    write_each(&store, TABLE, 0..10, |number| 100 + number);
    (directory, store)
}

fn copy_of(directory: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for name in [DATA, WAL].iter() {
        fs::copy(directory.join(name), copy.path().join(name)).unwrap();
    }
    copy
}

fn wait_for_mark(directory: &Path, version: u64) {
    let is_marked = |offset: &u64| {
        let mut marked = [0; 8];
        file(directory, DATA).read_exact_at(&mut marked, offset + 8).unwrap();
        u64::from_le_bytes(marked) == version
    };
    eventually("the mark is written", || MARKS.iter().any(is_marked));
}

/// The directory as a kill leaves it, once the last commit is marked. Version 12 has created a second
/// table.
fn crashed() -> TempDir {
    let (directory, store) = running();
    block_on(store.create_table("second")).unwrap();
    wait_for_mark(directory.path(), 12);
    copy_of(directory.path())
}

/// After the label and version 1, each commit's batch takes two blocks.
fn batch_of(version: u64) -> u64 {
    (version - 1) * 8192
}

type Damage = fn(&Path);

#[test]
fn every_loss_from_the_log_is_named_and_can_be_accepted() {
    fn zero(directory: &Path, offset: u64, len: usize) {
        file(directory, WAL).write_all_at(&vec![0; len], offset).unwrap();
    }
    let damages: [(Damage, &str, u64); 7] = [
        (|dir| file(dir, WAL).set_len(batch_of(6) + 100).unwrap(), "is cut short, from", 5),
        (|dir| file(dir, WAL).set_len(0).unwrap(), "is cut short", 0),
        (|dir| fs::remove_file(dir.join(WAL)).unwrap(), "is missing", 0),
        (|dir| zero(dir, batch_of(6), 1 << 20), "has lost its end", 5),
        (|dir| zero(dir, batch_of(12) + 32, 8), "has lost its end", 11),
        (|dir| zero(dir, batch_of(6), 4096), "are unreadable", 5),
        (|dir| zero(dir, 0, 4096), "is overwritten", 12),
    ];
    let original = crashed();
    for (damage, cause, last) in damages {
        let directory = copy_of(original.path());
        let directory = directory.path();
        damage(directory);
        let count =
            if last < 12 { format!(", at least {} of them", 12 - last) } else { " (".into() };
        let loss = format!("after version {last} are lost{count}");
        let problem = check(directory, |_, _| {}).unwrap().problems.concat();
        let refusals =
            [None, Some(last + 1)].map(|accepted| open_in(directory, accepted).err().unwrap());
        for message in refusals.iter().map(ToString::to_string).chain([problem]) {
            assert!(message.contains(cause) && message.contains(&loss), "{message}");
        }

        let store = open_in(directory, Some(last)).unwrap();
        let pages = store.latest().table(TABLE).map_or(0, |table| table.page_count);
        assert_eq!(pages, last.saturating_sub(1).min(10), "{cause}");
        let found = stamps(&store.latest(), TABLE, 0..pages).unwrap_or_default();
        assert_eq!(found, Vec::from_iter(100..100 + pages));
        let new = block_on(store.create_table("new")).unwrap();
        assert!(new.version > Version(12) && new.id > TableId(2));
        store.close().unwrap();
        assert!(check(directory, |_, _| {}).unwrap().is_sound());
    }
}

#[test]
fn a_torn_mark_is_no_loss() {
    let original = crashed();
    for offset in MARKS {
        let directory = copy_of(original.path());
        file(directory.path(), DATA).write_all_at(&[0xff; 8], offset + 8).unwrap();
        let reopened = open_in(directory.path(), None).unwrap();
        assert_eq!(reopened.latest().table(TABLE).unwrap().page_count, 10);
    }
}

#[test]
fn a_stopped_store_needs_no_log() {
    let damages: [Damage; 3] = [
        |dir| fs::remove_file(dir.join(WAL)).unwrap(),
        |dir| file(dir, WAL).set_len(0).unwrap(),
        |dir| file(dir, WAL).set_len(5000).unwrap(),
    ];
    for damage in damages {
        let (directory, store) = running();
        store.close().unwrap();
        damage(directory.path());
        assert!(check(directory.path(), |_, _| {}).unwrap().is_sound());
        let store = open_in(directory.path(), None).unwrap();
        assert_eq!(write(&store, TABLE, [10], 110).unwrap(), Version(12));
        let after_kill = open_in(copy_of(directory.path()).path(), None).unwrap();
        assert_eq!(stamps(&after_kill.latest(), TABLE, 0..11).unwrap(), Vec::from_iter(100..111));
    }
}

fn replace(directory: &Path, name: &str) {
    fs::copy(directory.join(name), directory.join("copy")).unwrap();
    fs::rename(directory.join("copy"), directory.join(name)).unwrap();
}

fn failure(store: &Store) -> String {
    eventually("the store stops", || {
        write(store, TABLE, [20], 1).is_err() && store.health() != Health::Serving
    });
    store.close().unwrap_err().to_string()
}

#[test]
fn a_store_stops_when_its_data_file_is_taken_away() {
    let damages: [Damage; 5] = [
        |dir| file(dir, DATA).set_len(128 << 10).unwrap(),
        |dir| fs::remove_dir_all(dir).unwrap(),
        |dir| fs::rename(dir.join(DATA), dir.join("moved")).unwrap(),
        |dir| replace(dir, DATA),
        |dir| file(dir, DATA).write_all_at(&[0; 128 << 10], 0).unwrap(),
    ];
    std::thread::scope(|scope| {
        for damage in damages {
            scope.spawn(move || {
                let (directory, store) = running();
                damage(directory.path());
                let message = failure(&store);
                assert!(message.contains("eeva.data was"), "{message}");
            });
        }
    });
}

#[test]
fn a_store_that_loses_its_log_saves_every_commit_and_stops() {
    let damages: [Damage; 3] = [
        |dir| fs::remove_file(dir.join(WAL)).unwrap(),
        |dir| replace(dir, WAL),
        |dir| file(dir, WAL).set_len(0).unwrap(),
    ];
    std::thread::scope(|scope| {
        for damage in damages {
            scope.spawn(move || {
                let (directory, store) = running();
                damage(directory.path());
                let _ = write(&store, TABLE, [9], 109);
                eventually("the store stops", || store.health() != Health::Serving);
                assert!(failure(&store).contains("eeva.log was"));
                let store = open_in(directory.path(), None).unwrap();
                let found = stamps(&store.latest(), TABLE, 0..10).unwrap();
                assert_eq!(found, Vec::from_iter(100..110));
            });
        }
    });
}

#[test]
fn a_truncation_is_noticed_though_the_next_write_would_restore_the_length() {
    let (directory, store) = running();
    file(directory.path(), DATA).set_len(128 << 10).unwrap();
    assert!(write(&store, TABLE, 0..1000, 1).is_err());
    assert!(failure(&store).contains("cut short"));
}

#[test]
fn a_log_that_is_overwritten_in_place_is_noticed() {
    let (directory, store) = running();
    wait_for_mark(directory.path(), 11);
    file(directory.path(), WAL).write_all_at(&vec![0; 1 << 20], 4096).unwrap();
    eventually("the store stops", || store.health() != Health::Serving);
    assert!(failure(&store).contains("eeva.log was"));
    let reopened = open_in(directory.path(), None).unwrap();
    assert_eq!(reopened.latest().table(TABLE).unwrap().page_count, 10);
}

#[test]
fn an_old_data_file_beside_a_newer_log_is_refused() {
    let (directory, store) = running();
    store.close().unwrap();
    let old = copy_of(directory.path());
    write(&open_in(directory.path(), None).unwrap(), TABLE, [10], 1).unwrap();
    fs::copy(old.path().join(DATA), directory.path().join(DATA)).unwrap();
    assert!(!check(directory.path(), |_, _| {}).unwrap().is_sound());
    assert!(
        open_in(directory.path(), None).err().unwrap().to_string().contains("is an older copy")
    );
    open_in(directory.path(), Some(11)).unwrap().close().unwrap();
    open_in(directory.path(), None).unwrap();
}

#[test]
fn a_discarded_restore_takes_no_space_and_is_no_store() {
    let directory = tempfile::tempdir().unwrap();
    drop(Restore::begin(directory.path(), PAGE_SIZE, Version(1)).unwrap());
    Restore::discard(directory.path()).unwrap();
    for entry in fs::read_dir(directory.path()).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().len(), 0);
    }
    assert!(open_in(directory.path(), None).err().unwrap().to_string().contains("did not finish"));
    Restore::begin(directory.path(), PAGE_SIZE, Version(1)).unwrap().finish().unwrap();
}

#[test]
fn a_volumes_own_folders_do_not_count_as_content() {
    let directory = tempfile::tempdir().unwrap();
    for name in [".snapshot", ".zfs", "lost+found"].iter() {
        fs::create_dir(directory.path().join(name)).unwrap();
    }
    open_in(directory.path(), None).unwrap().close().unwrap();
}
