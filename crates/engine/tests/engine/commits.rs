//! Commits, keys and the reuse of space.

use eeva_engine::{
    Commit, Durability, Error, MAX_PAGES_PER_TABLE, PageNo, Restore, RestoredPages, Store, TableId,
    Version,
};
use futures::{FutureExt, future::try_join_all};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{model::Model, support::*};

fn keyed(table: TableId, key: u8, resend_after: Option<Version>) -> Commit {
    let mut commit = writing(table, [0], key.into());
    commit.idempotency_key(vec![key]);
    resend_after.map(|version| commit.resend_after(version));
    commit
}

#[test]
fn a_refused_commit_changes_nothing() {
    let (_disk, store, table) = fresh(|options| options.max_commit_bytes = 4 * PAGE_SIZE as u64);
    write(&store, table, 0..2, 1).unwrap();
    let before = Model::of(&store, None).unwrap();
    let refusal = |spoil: &dyn Fn(&mut Commit) -> &mut Commit| {
        let mut commit = writing(table, 0..2, 2);
        spoil(commit.resize(table, 1));
        let error = block_on(store.commit(commit)).unwrap_err();
        assert_eq!(Model::of(&store, None).unwrap(), before, "{error}");
        error
    };
    let error = refusal(&|commit| commit.write(table, PageNo(0), vec![0; 10]));
    assert!(matches!(error, Error::Invalid(_)));
    let error = refusal(&|commit| commit.write(table, PageNo(MAX_PAGES_PER_TABLE), page(1)));
    assert!(matches!(error, Error::Invalid(_)));
    assert!(matches!(refusal(&|commit| commit.resize(table, u64::MAX)), Error::Invalid(_)));
    assert!(matches!(refusal(&|commit| commit.idempotency_key(vec![1; 33])), Error::Invalid(_)));
    let error =
        refusal(&|commit| (0..3).fold(commit, |commit, n| commit.write(table, PageNo(n), page(1))));
    assert!(matches!(error, Error::Invalid(_)));
    let error = refusal(&|commit| commit.write(TableId(9), PageNo(0), page(1)));
    assert!(matches!(error, Error::NoSuchTable(_)));
    let error = refusal(&|commit| commit.require_size(table, 7).require_size(TableId(9), 0));
    assert!(matches!(error, Error::NoSuchTable(_)));
    assert!(matches!(refusal(&|commit| commit.require_size(table, 1)), Error::Conflict(_)));
    let error = refusal(&|commit| commit.require_table(table, Version(1)));
    assert!(matches!(error, Error::Conflict(_)));
    assert_eq!(store.stats().conflicts, 2);
}

#[test]
fn keys_are_remembered_for_the_window_across_checkpoints_and_crashes() {
    let (disk, store, table) = fresh(|_| {});
    let versions: Vec<_> =
        (1..=40).map(|key| block_on(store.commit(keyed(table, key, None))).unwrap()).collect();
    let disk = disk.after_power_loss();
    drop(reopen(&disk));
    let store = reopen(&disk);

    // The window of 32 holds keys 9 to 40.
    assert_eq!(block_on(store.commit(keyed(table, 9, Some(Version(0))))).unwrap(), versions[8]);
    assert_eq!(stamps(&store.latest(), table, [0]).unwrap(), [40]);
    let forgotten = block_on(store.commit(keyed(table, 8, Some(versions[6]))));
    assert!(matches!(forgotten, Err(Error::OutcomeForgotten)));
    assert!(block_on(store.commit(keyed(table, 99, Some(versions[7])))).unwrap() > versions[39]);
}

#[test]
fn repeating_a_buffered_commit_as_synced_makes_it_durable() {
    let (disk, store, table) = fresh(|_| {});
    let mut buffered = keyed(table, 5, None);
    buffered.durability(Durability::Buffered);
    let version = block_on(store.commit(buffered)).unwrap();
    assert_eq!(block_on(store.commit(keyed(table, 5, None))).unwrap(), version);
    let store = reopen(&disk.after_power_loss());
    assert_eq!(stamps(&store.latest(), table, [0]).unwrap(), [5]);
}

#[test]
fn a_sync_makes_buffered_commits_durable() {
    let (disk, store, table) = fresh(|_| {});
    disk.before_write(|_| std::thread::sleep(std::time::Duration::from_millis(20)));
    block_on(store.commit(writing(table, [0], 5).durability(Durability::Buffered).clone()))
        .unwrap();
    block_on(store.sync()).unwrap();
    let store = reopen(&disk.after_power_loss());
    assert_eq!(stamps(&store.latest(), table, [0]).unwrap(), [5]);
}

#[test]
fn commits_that_wait_together_share_a_sync() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path(), Default::default()).unwrap();
    block_on(try_join_all((0..2000).map(|_| store.commit(Commit::default())))).unwrap();
    let stats = store.stats();
    assert_eq!(stats.commits, 2000);
    assert!(stats.log_syncs < stats.commits, "{stats:?}");
}

#[test]
fn a_commit_whose_record_exceeds_the_whole_log_goes_through() {
    let (disk, store, table) = fresh(|options| options.log_bytes = 64 << 10);
    write(&store, table, 0..2500, 3).unwrap();
    let store = reopen(&disk.after_power_loss());
    assert_eq!(stamps(&store.latest(), table, 0..2500).unwrap(), [3; 2500]);
}

#[test]
fn abandoned_commits_leave_nothing_behind() {
    let (_disk, store, table) = fresh(|_| {});
    let mut parts = store.commit_in_parts();
    block_on(parts.add(writing(table, 0..100, 1))).unwrap();
    drop(parts);
    let mut parts = store.commit_in_parts();
    let short = Commit::default().write(table, PageNo(0), vec![1]).clone();
    assert!(block_on(parts.add(short)).is_err());
    assert!(block_on(parts.finish(writing(table, [1], 1))).is_err());
    let abandoned = store.commit_in_parts().add(writing(table, 0..5000, 1)).now_or_never();
    assert!(abandoned.is_none_or(|outcome| outcome.is_ok()));

    assert_eq!(store.latest().table(table).unwrap().page_count, 0);
    eventually("only the map has slots", || store.stats().used_slots == store.stats().map_slots);
}

#[test]
fn the_files_stay_bounded_under_overwrites_and_drops() {
    let (_disk, store, mut table) = fresh(|_| {});
    let mut rng = SmallRng::seed_from_u64(1);
    for round in 0..4 {
        write(&store, table, 0..500, 1).unwrap();
        for stamp in 1..1000 {
            write(&store, table, [rng.random_range(0..500)], stamp).unwrap();
        }
        block_on(store.drop_table(table)).unwrap();
        table = block_on(store.create_table(&format!("round {round}"))).unwrap().id;
    }
    let stats = store.stats();
    let live_bytes = 500 * PAGE_SIZE as u64;
    assert!(stats.log_bytes <= 256 << 10, "{stats:?}");
    assert!(stats.data_file_bytes < live_bytes * 3 / 2, "{stats:?}");
}

#[test]
fn the_number_of_tables_is_limited() {
    let (_disk, store, table) = fresh(|options| options.max_tables = 1);
    assert!(matches!(block_on(store.create_table("second")), Err(Error::Exhausted(_))));
    assert_eq!(block_on(store.ensure_table("table")).unwrap().id, table);
    block_on(store.drop_table(table)).unwrap();
    assert_eq!(create(&store, "second"), TableId(table.0 + 1));
}

#[test]
fn a_restored_store_has_the_given_ids_and_versions() {
    let directory = tempfile::tempdir().unwrap();
    drop(Restore::begin(directory.path(), PAGE_SIZE, Version(5)).unwrap());
    let unfinished = Store::open(directory.path(), small_options()).err().unwrap();
    assert!(unfinished.to_string().contains("did not finish"));
    let mut restore = Restore::begin(directory.path(), PAGE_SIZE, Version(90)).unwrap();
    restore.add_table(TableId(7), "seven", 1000, Version(80)).unwrap();
    let stored = restore.store_page(&page(3)).unwrap();
    let mut pages = RestoredPages::default();
    pages.set(PageNo(3), Version(81), stored).unwrap();
    assert!(restore.set_pages(TableId(7), TableId(7), &pages).is_err(), "newer than its table");
    pages.set(PageNo(3), Version(70), stored).unwrap();
    restore.set_pages(TableId(7), TableId(7), &pages).unwrap();
    restore.finish().unwrap();
    let over_a_store = Restore::begin(directory.path(), PAGE_SIZE, Version(1));
    assert!(matches!(over_a_store, Err(Error::Refused(_))));

    let store = Store::open(directory.path(), small_options()).unwrap();
    let table = &Model::of(&store, None).unwrap().tables[&TableId(7)];
    assert_eq!((table.page_count, table.version), (1000, Version(80)));
    assert_eq!(table.page(3), (Version(70), 3));
    let next = block_on(store.create_table("next")).unwrap();
    assert_eq!((next.id, next.version), (TableId(8), Version(91)));
}

#[test]
fn an_attempt_that_arrives_after_its_resend_gets_the_same_answer() {
    let (_disk, store, table) = fresh(|options| options.idempotency_keys = 2);
    let commit = |commit| block_on(store.commit(commit));
    let seen = commit(keyed(table, 0, None)).unwrap();
    let applied = commit(keyed(table, 1, Some(seen))).unwrap();
    let seen = (2..9).map(|key| commit(keyed(table, key, None)).unwrap()).max();
    assert_eq!(commit(keyed(table, 1, None)).unwrap(), applied);

    let sized =
        |resend_after, pages| keyed(table, 9, resend_after).require_size(table, pages).clone();
    assert!(matches!(commit(sized(seen, 2)), Err(Error::Conflict(_))));
    write(&store, table, [1], 1).unwrap();
    assert!(matches!(commit(sized(None, 2)), Err(Error::Conflict(_))));
    assert_eq!(stamps(&store.latest(), table, [0]).unwrap(), [8]);

    // With other conditions it is another commit.
    write(&store, table, [2], 1).unwrap();
    commit(sized(None, 3)).unwrap();
}
