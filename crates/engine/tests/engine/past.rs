//! Restore points, replacements, discards, lengths, conflicts, and the catalog's idempotency keys.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use eeva_disk::SimDisk;
use eeva_engine::{
    Access, Commit, ConditionKind, Error, EventKind, FailedCondition, ForkOptions, Moment, Options,
    PageNo, Result, Store, Table, TableId, Version, time_of,
};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);
const START_MILLIS: u64 = 1_800_000_000_000;

/// Milliseconds after `START_MILLIS`.
#[derive(Clone, Default)]
struct Clock(Arc<AtomicU64>);

impl Clock {
    fn set(&self, millis: u64) {
        self.0.store(millis, SeqCst);
    }

    fn drive(&self, options: &mut Options) {
        let millis = self.0.clone();
        options.clock = Arc::new(move || time_of(START_MILLIS + millis.load(SeqCst)));
    }
}

fn retaining(adjust: impl FnOnce(&mut Options)) -> (SimDisk, Store, TableId, Clock) {
    let clock = Clock::default();
    let (disk, store, table) = fresh(|options| {
        options.retain = Some(HOUR);
        clock.drive(options);
        adjust(options);
    });
    (disk, store, table, clock)
}

fn at_millis(millis: u64) -> Moment {
    Moment::Time(time_of(START_MILLIS + millis))
}

fn first_stamp_at(store: &Store, moment: Moment) -> Result<u64> {
    let snapshot = block_on(store.open_snapshot_at(moment))?;
    let stamp = stamps(&store.at(snapshot.id)?, TableId(1), [0])?[0];
    store.close_snapshot(snapshot.id);
    Ok(stamp)
}

#[track_caller]
fn refusal(store: &Store, moment: Moment) -> String {
    match first_stamp_at(store, moment) {
        Err(Error::NotRetained(why)) => why,
        other => panic!("{other:?}"),
    }
}

fn replace(store: &Store, forks: &[(TableId, &str)], at: Option<Moment>) -> Vec<Table> {
    let mut options = ForkOptions::default();
    options.at = at;
    options.replace = true;
    block_on(store.catalog().fork(forks, options)).unwrap()
}

fn failed(store: &Store, commit: &Commit) -> Vec<FailedCondition> {
    match block_on(store.commit(commit.clone())) {
        Err(Error::Conflict(conflict)) => conflict.failed,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_store_keeps_no_history_by_default() {
    let (_, store, table) = filled(0..10, 1);
    block_on(store.drop_table(table)).unwrap();
    assert!(refusal(&store, Moment::Version(Version(2))).contains("--retain"));
    assert_eq!((store.history().unwrap().oldest, page_slots(&store)), (None, 0));
}

#[test]
fn a_time_finds_the_last_commit_of_a_second_also_after_a_crash_without_the_flag() {
    let (disk, store, table, clock) = retaining(|_| {});
    let versions = [1100, 1900, 2500, 9000].map(|millis| {
        clock.set(millis);
        write(&store, table, [0], millis).unwrap()
    });
    let check = |store: &Store| {
        let found = [1900, 2499, 2500, 8999, 9000]
            .map(|millis| first_stamp_at(store, at_millis(millis)).unwrap());
        assert_eq!(found, [1900, 1900, 2500, 2500, 9000]);
        assert_eq!(first_stamp_at(store, Moment::Version(versions[2])).unwrap(), 2500);
        let between = refusal(store, Moment::Version(versions[0]));
        assert!(
            between.contains("version 1, at") && between.contains("version 3, at"),
            "{between}"
        );
        assert!(refusal(store, Moment::Time(time_of(5))).contains("begins with version 1"));
        assert!(refusal(store, at_millis(60_000)).contains("in the future"));
        assert!(refusal(store, Moment::Version(Version(u64::MAX))).contains("its last commit"));
        assert_eq!(store.named_snapshots(None).unwrap(), []);
    };
    check(&store);
    let disk = disk.after_power_loss();
    check(&open_with(&disk, |options| clock.drive(options)));
    check(&open_with(&disk, |options| clock.drive(options)));
}

#[test]
fn a_moment_that_was_the_latest_when_it_was_opened_can_be_reopened_after_a_crash() {
    let (disk, store, table, clock) = retaining(|_| {});
    let opened = write(&store, table, [0], 1).unwrap();
    assert_eq!(block_on(store.open_snapshot_at(at_millis(0))).unwrap().version, opened);
    let passed = write(&store, table, [0], 2).unwrap();
    write(&store, table, [0], 3).unwrap();

    clock.set(60_000);
    let store = open_with(&disk.after_power_loss(), |options| clock.drive(options));
    assert_eq!(first_stamp_at(&store, Moment::Version(opened)).unwrap(), 1);
    assert!(refusal(&store, Moment::Version(passed)).contains("not a restore point"));
}

#[test]
fn a_time_that_a_clock_has_made_ambiguous_is_refused() {
    let (_, store, table, clock) = retaining(|_| {});
    for millis in [1000, 90_000, 2000, 99_000] {
        clock.set(millis);
        write(&store, table, [0], millis).unwrap();
    }
    assert!(refusal(&store, at_millis(50_000)).contains("set back"));
}

#[test]
fn a_dropped_table_comes_back_with_none_of_its_pages_copied() {
    let (_, store, table, _) = retaining(|_| {});
    let written = write(&store, table, 0..100, 7).unwrap();
    block_on(store.drop_table(table)).unwrap();
    let back = replace(&store, &[(table, "table")], Some(Moment::Version(written))).remove(0);
    assert_eq!(stamps(&store.latest(), back.id, [0, 99]).unwrap(), [7, 7]);
    assert_eq!((back.parent, page_slots(&store)), (Some(table), 100));
    assert_eq!(block_on(store.usage()).unwrap().tables[&back.id], 100);
    let events = store.history().unwrap().events;
    let kinds = Vec::from_iter(events.iter().map(|event| (event.kind, event.source_version)));
    assert_eq!(
        kinds,
        [
            (EventKind::Created, None),
            (EventKind::Dropped, None),
            (EventKind::Forked, Some(written))
        ]
    );
}

#[test]
fn restore_points_stay_within_their_budget_and_expire() {
    const BUDGET: u64 = 300 * PAGE_SIZE as u64;
    let (disk, store, table, clock) = retaining(|options| options.retain_bytes = Some(BUDGET));
    for second in 1..30 {
        clock.set(1000 * second);
        write(&store, table, 0..50, second).unwrap();
    }
    eventually("the oldest restore points gave way", || {
        (page_slots(&store) - 50) * PAGE_SIZE as u64 <= BUDGET
    });
    assert_eq!(first_stamp_at(&store, at_millis(26_000)).unwrap(), 26);
    clock.set(900_000);
    write(&store, table, 0..50, 900).unwrap();
    store.close().unwrap();

    clock.set(500_000 + HOUR.as_millis() as u64);
    let store = open_with(&disk, |options| clock.drive(options));
    eventually("all but the last expired", || page_slots(&store) == 100);
    assert_eq!(first_stamp_at(&store, at_millis(500_000)).unwrap(), 29);
}

#[test]
fn restore_points_give_way_to_writes_on_a_full_disk() {
    let (disk, store, table, clock) = retaining(|_| {});
    disk.set_faults(|faults| faults.capacity_bytes = Some(2 << 20));
    for second in 1..100 {
        clock.set(1000 * second);
        write(&store, table, 0..50, second).unwrap();
    }
    assert!(store.history().unwrap().oldest.unwrap().version > Version(50));
}

#[test]
fn a_replacement_outdates_every_page_and_every_earlier_transaction() {
    let (_, store, table) = filled(0..3, 1);
    let sibling = block_on(store.fork(&[(table, "sibling")], None)).unwrap()[0].id;
    let mut both = writing(table, [0], 2);
    both.write(sibling, PageNo(0), page(3)).discard(sibling, 1..2);
    let before = block_on(store.commit(both)).unwrap();

    let replaced = replace(&store, &[(sibling, "table")], None).remove(0);
    let Version(now) = replaced.version;
    assert_eq!(
        (replaced.id, replaced.replaced_at, replaced.parent),
        (table, Version(now), Some(sibling))
    );
    let pages = block_on(store.latest().read(table, &[0, 1, 2].map(PageNo), Access::Get)).unwrap();
    let pages = Vec::from_iter(pages.iter().map(|page| (page.version.0, stamp_of(&page.data))));
    assert_eq!(pages, [(now, 3), (0, 0), (now, 1)]);
    assert_eq!(store.latest().changes(table, before, 100).unwrap(), None);

    let kind = ConditionKind::PageVersion(PageNo(0));
    let stale = failed(&store, Commit::default().require_page(table, PageNo(0), before));
    assert_eq!(stale, [FailedCondition::new(kind, table, before.0, now)]);
    let blind = failed(&store, writing(table, [9], 4).began_at(before));
    assert_eq!(blind, [FailedCondition::new(ConditionKind::Replaced, table, before.0, now)]);
    block_on(store.commit(writing(sibling, [9], 4).began_at(before).clone())).unwrap();
    block_on(store.commit(writing(table, [9], 4).began_at(Version(now)).clone())).unwrap();
}

#[test]
fn one_call_can_keep_a_copy_of_a_table_and_swap_it_with_another() {
    let (disk, store, table) = filled(0..100, 1);
    let other = create(&store, "other");
    write(&store, other, 0..70, 2).unwrap();
    let copy = replace(&store, &[(other, "table"), (table, "other"), (table, "copy")], None)[2].id;
    let check = |store: Store| {
        let last = [(table, 69), (other, 99), (copy, 99)]
            .map(|(id, page)| stamps(&store.latest(), id, [page]).unwrap()[0]);
        assert_eq!((last, page_slots(&store)), ([2, 1, 1], 170));
    };
    check(store.clone());
    check(reopen(&disk.after_power_loss()));
}

#[test]
fn a_conflict_lists_the_first_failures_and_counts_all() {
    let (_, store, table) = filled(0..100, 1);
    let mut commit = Commit::default();
    commit.require_size(table, 100).require_size(table, 5).require_table(table, Version(1));
    for page in 0..200 {
        commit.require_page(table, PageNo(page), Version(0));
    }
    let Err(Error::Conflict(conflict)) = block_on(store.commit(commit)) else { panic!() };
    assert_eq!((conflict.failed.len(), conflict.count), (32, 102));
    let first = Vec::from_iter(
        conflict.failed[..2].iter().map(|failed| (failed.kind, failed.expected, failed.actual)),
    );
    assert_eq!(first, [(ConditionKind::PageCount, 5, 100), (ConditionKind::TableVersion, 1, 2)]);
}

#[test]
fn a_discard_frees_its_pages_and_a_length_must_end_in_the_last_page() {
    let (_, store, table) = filled(0..200, 1);
    block_on(
        store.commit(
            Commit::default().discard(table, 10..190).discard(table, 199..u64::MAX).clone(),
        ),
    )
    .unwrap();
    assert_eq!(stamps(&store.latest(), table, [9, 10, 189, 190, 199]).unwrap(), [1, 0, 0, 1, 0]);
    assert_eq!(page_slots(&store), 19);

    let resize = |pages, length| {
        block_on(store.commit(Commit::default().resize_to_length(table, pages, length).clone()))?;
        store.latest().table(table).map(|table| table.length)
    };
    assert!(matches!(resize(2, 4096), Err(Error::Invalid(_))));
    assert!(matches!(resize(2, u64::MAX), Err(Error::Invalid(_))));
    assert_eq!([resize(2, 8192).unwrap(), resize(2, 4097).unwrap()], [None, Some(4097)]);
    let write_last_page = |used: usize| {
        let mut data = vec![0; PAGE_SIZE];
        data[..used].fill(1);
        block_on(store.commit(Commit::default().write(table, PageNo(1), data).clone())).unwrap();
        store.latest().table(table).unwrap().length
    };
    assert_eq!([write_last_page(1), write_last_page(2)], [Some(4097), None]);
}

#[test]
fn a_repeated_catalog_call_gets_the_first_answer_even_after_a_crash() {
    let (disk, store, table) = filled(0..3, 1);
    let snapshot = store.open_snapshot().unwrap().id;
    let calls = |store: &Store, resend_after| {
        let catalog = |key: &'static str| store.catalog().idempotency_key(key, resend_after);
        let mut options = ForkOptions::default();
        options.snapshot = Some(snapshot);
        let created = block_on(catalog("create").create_table("new", false))?.id;
        let forked = block_on(catalog("fork").fork(&[(table, "fork")], options))?[0].id;
        let renamed = block_on(catalog("rename").rename_table(forked, "new name"))?;
        block_on(catalog("drop").drop_table(created))?;
        let named = block_on(catalog("name").create_snapshot("named"))?.version;
        block_on(catalog("unname").drop_snapshot("named"))?;
        Ok::<_, Error>((created, forked, renamed, named))
    };
    let first = calls(&store, None).unwrap();
    let store = reopen(&disk.after_power_loss());
    create(&store, "new");
    let version = store.version();
    assert_eq!(calls(&store, Some(Version(0))).unwrap(), first);
    assert_eq!(store.version(), version);
    let reused =
        block_on(store.catalog().idempotency_key("create", None).create_table("other", false));
    assert!(matches!(reused, Err(Error::KeyReused(_))), "{reused:?}");
    let again = store.catalog().idempotency_key("fork", None);
    let of_latest = block_on(again.fork(&[(table, "fork")], ForkOptions::default()));
    assert!(matches!(of_latest, Err(Error::KeyReused(_))), "{of_latest:?}");
}

#[test]
fn retention_that_is_turned_on_with_a_full_disk_is_stored() {
    for pages_at_once in [1, 2, 7] {
        let (disk, store, table) = filled(0..3, 1);
        let spare = create(&store, "spare");
        disk.set_faults(|faults| faults.capacity_bytes = Some(1 << 20));
        let mut fill = (3..)
            .step_by(pages_at_once)
            .map(|first| write(&store, table, first..first + pages_at_once as u64, 1));
        assert!(matches!(fill.find(Result::is_err), Some(Err(Error::DiskFull))));
        store.close().unwrap();
        let store = open_with(&disk, |options| options.retain = Some(HOUR));
        block_on(store.drop_table(spare)).unwrap();
        store.close().unwrap();
        assert_eq!(reopen(&disk).history().unwrap().retain, HOUR);
    }
}
