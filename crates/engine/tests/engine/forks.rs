//! Forks and named snapshots.

use eeva_engine::{
    Error, Op, PageNo, Restore, RestoredPages, ScanOptions, SnapshotId, Store, TableId, Version,
    check,
};
use futures::FutureExt;

use crate::{model::Model, support::*};

fn fork(store: &Store, table: TableId, name: &str, from: Option<SnapshotId>) -> TableId {
    block_on(store.fork(&[(table, name)], from)).unwrap()[0].id
}

#[test]
fn space_returns_when_the_last_reference_to_a_page_goes() {
    let (_disk, store, table) = fresh(|options| options.log_bytes = 64 << 20);
    write(&store, table, 0..300, 1).unwrap();
    let copy = fork(&store, table, "copy", None);
    let version = block_on(store.create_snapshot("both")).unwrap().version;
    assert_eq!(page_slots(&store), 300);

    write(&store, table, 0..10, 2).unwrap();
    write(&store, copy, 5..25, 3).unwrap();
    let usage = block_on(store.usage()).unwrap();
    assert_eq!((usage.tables[&table], usage.tables[&copy], usage.snapshots[&version]), (10, 20, 5));
    block_on(store.drop_snapshot("both")).unwrap();
    assert_eq!(page_slots(&store), 325);
    truncate(&store, copy, 100);
    assert_eq!(page_slots(&store), 325);
    block_on(store.drop_table(table)).unwrap();
    assert_eq!(page_slots(&store), 100);
    assert_eq!(stamps(&store.latest(), copy, [0, 5, 99]).unwrap(), [1, 3, 1]);
    block_on(store.drop_table(copy)).unwrap();
    assert_eq!(page_slots(&store), 0);
}

#[test]
fn a_family_shares_frames_and_the_stored_map() {
    let (disk, store, table) = filled(0..3000, 1);
    block_on(store.compact(|_| {})).unwrap();
    let alone = store.stats().map_slots;
    let forks = Vec::from_iter((0..20).map(|index| fork(&store, table, &index.to_string(), None)));
    store.close().unwrap();

    let store = reopen(&disk);
    for fork in forks.iter() {
        stamps(&store.latest(), *fork, [7]).unwrap();
    }
    write(&store, forks[0], [7], 2).unwrap();
    assert_eq!(stamps(&store.latest(), table, [7]).unwrap(), [1]);
    assert_eq!((store.stats().misses(Op::Get), store.stats().hits(Op::Get)), (1, 20));
    // The map is written from memory, so this shows that the start has kept the sharing.
    block_on(store.compact(|_| {})).unwrap();
    assert!(store.stats().map_slots <= alone + 2, "{alone}: {:?}", store.stats());
}

#[test]
fn a_fork_takes_up_pages_that_only_a_snapshot_and_the_pool_had() {
    for drops_source in [false, true] {
        let (disk, store, table) = filled(0..8, 1);
        let snapshot = store.open_snapshot().unwrap().id;
        write(&store, table, 4..12, 2).unwrap();
        if drops_source {
            block_on(store.drop_table(table)).unwrap();
        }
        block_on(store.checkpoint()).unwrap();
        let forks = block_on(store.fork(&[(table, "a"), (table, "b")], Some(snapshot))).unwrap();
        store.close_snapshot(snapshot);

        let store = reopen(&disk.after_power_loss());
        assert_eq!(page_slots(&store), if drops_source { 8 } else { 16 });
        for fork in forks {
            assert_eq!((fork.page_count, fork.family), (8, table));
            assert_eq!(stamps(&store.latest(), fork.id, 0..8).unwrap(), [1; 8]);
        }
    }
}

#[test]
fn a_refused_fork_or_snapshot_changes_nothing() {
    let (_disk, store, table) =
        fresh(|options| (options.max_tables, options.max_named_snapshots) = (3, 1));
    let named = block_on(store.create_snapshot("only")).unwrap();
    let before = (Model::of(&store, None).unwrap(), store.stats().version);
    let refusal = |forks: &[(TableId, &str)], from| block_on(store.fork(forks, from)).unwrap_err();
    assert!(matches!(refusal(&[], None), Error::Invalid(_)));
    assert!(matches!(refusal(&[(table, "a"), (table, "a")], None), Error::Invalid(_)));
    assert!(matches!(refusal(&[(table, "a"), (table, "")], None), Error::Invalid(_)));
    assert!(matches!(refusal(&[(table, "a"), (table, "table")], None), Error::NameTaken(_)));
    assert!(matches!(refusal(&[(table, "a"), (TableId(2), "b")], None), Error::NoSuchTable(_)));
    let error = refusal(&[(table, "a"), (table, "b"), (table, "c")], None);
    assert!(matches!(error, Error::Exhausted(_)));
    for unknown in [5, named.id.0 + 1] {
        let error = refusal(&[(table, "a")], Some(SnapshotId(unknown)));
        assert!(matches!(error, Error::NoSuchSnapshot));
    }
    assert!(matches!(block_on(store.create_snapshot("only")), Err(Error::SnapshotNameTaken(_))));
    assert!(matches!(block_on(store.create_snapshot("more")), Err(Error::Exhausted(_))));
    assert!(matches!(block_on(store.drop_snapshot("more")), Err(Error::NoSuchSnapshotName(_))));
    assert_eq!((Model::of(&store, None).unwrap(), store.stats().version), before);
}

#[test]
fn a_named_snapshot_outlasts_budgets_and_restarts_and_an_open_one_outlasts_it() {
    let (disk, store, table) = fresh(|options| options.snapshot_bytes = 0);
    write(&store, table, 0..40, 1).unwrap();
    let named = block_on(store.create_snapshot("loaded")).unwrap();
    write(&store, table, 0..40, 2).unwrap();
    store.close_snapshot(named.id);
    assert_eq!(stamps(&store.at(named.id).unwrap(), table, [0]).unwrap(), [1]);

    let store = reopen(&disk.after_power_loss());
    assert_eq!(store.named_snapshot("loaded").unwrap(), named);
    let open = store.open_snapshot().unwrap().id;
    let held = store.named_snapshots(Some(open)).unwrap()[0].id;
    block_on(store.drop_snapshot("loaded")).unwrap();
    assert!(matches!(store.at(named.id), Err(Error::NoSuchSnapshot)));
    assert_eq!(page_slots(&store), 80);
    assert_eq!(stamps(&store.at(held).unwrap(), table, 0..40).unwrap(), [1; 40]);
    store.close_snapshot(open);
    assert!(matches!(store.at(held), Err(Error::NoSuchSnapshot)));
    assert_eq!(page_slots(&store), 40);
}

#[test]
fn thousands_of_forks_in_one_call_survive_and_no_id_that_was_seen_returns() {
    let names = Vec::from_iter((0..3000).map(|index| format!("{index:0255}")));
    for waits in [true, false] {
        let (disk, store, table) = fresh(|options| options.log_bytes = 8 << 20);
        write(&store, table, [0], 1).unwrap();
        let forks = Vec::from_iter(names.iter().map(|name| (table, name.as_str())));
        let mut forking = Box::pin(store.fork(&forks, None));
        if waits {
            block_on(&mut forking).unwrap();
            store.close().unwrap();
        } else {
            let disk = disk.clone();
            disk.clone().before_write(move |data| {
                if data.windows(200).any(|window| window == [b'0'; 200]) {
                    disk.cut_after(0);
                }
            });
            eventually("the fork ends", || (&mut forking).now_or_never().is_some());
        }
        let disk = disk.after_power_loss();
        disk.before_write(|_| {});
        assert!(checked(&disk).is_sound());
        let store = reopen(&disk);
        assert_eq!((store.stats().tables, page_slots(&store)), (if waits { 3001 } else { 1 }, 1));
        assert!(create(&store, "next") > TableId(3001));
    }
}

#[test]
fn a_scan_lists_where_two_family_members_differ() {
    let (_disk, store, table) = filled(0..200, 1);
    let copy = fork(&store, table, "copy", None);
    write(&store, table, [3, 250, 900], 2).unwrap();
    write(&store, copy, [100, 300], 3).unwrap();
    let mut options = ScanOptions::default();
    options.unlike = Some((table, None));
    let found = scanned(store.scan(copy, options).unwrap(), 3).unwrap();
    assert_eq!(found, [(3, 1), (100, 3), (250, 0), (300, 3)]);
}

#[test]
fn a_restore_lets_only_a_family_share_a_page() {
    for (family, number, is_right) in [(1, 0, true), (2, 0, false), (1, 1, false)] {
        let directory = tempfile::tempdir().unwrap();
        let mut restore = Restore::begin(directory.path(), PAGE_SIZE, Version(9)).unwrap();
        let stored = restore.store_page(&page(5)).unwrap();
        for (id, family, number) in [(1, 1, 0), (2, family, number)] {
            let mut pages = RestoredPages::default();
            pages.set(PageNo(number), Version(3), stored).unwrap();
            restore.add_table(TableId(id), &id.to_string(), 2, Version(4)).unwrap();
            restore.set_pages(TableId(id), TableId(family), &pages).unwrap();
        }
        assert_eq!(restore.finish().is_ok(), is_right);
        if is_right {
            assert_eq!(check(directory.path(), |_, _| {}).unwrap().pages, 1);
            let store = Store::open(directory.path(), small_options()).unwrap();
            write(&store, TableId(1), [0], 6).unwrap();
            assert_eq!(page_slots(&store), 2);
        }
    }
}
