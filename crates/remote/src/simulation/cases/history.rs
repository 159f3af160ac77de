//! Retention, restores by time, and detecting a log that has lost its end.

use std::sync::atomic::Ordering::SeqCst;

use eeva_engine::{ForkOptions, Moment};

use super::*;
use crate::{clock::time_of, format::Bounds};

const DAY_MILLIS: u64 = 24 * 3_600_000;

fn retaining(period: Duration) -> (Setup, Clock) {
    let clock = Clock::default();
    let mut setup = Setup { tuning: process::tuning(&clock), ..Setup::new() };
    setup.options.retain = Some(period);
    (setup, clock)
}

/// Writes some pages twice and stops. Returns the version of the first write.
async fn overwrite(setup: &Setup) -> Version {
    let store = setup.start().await.store;
    let first = write(&store, 0..20, 0).await.unwrap();
    write(&store, 0..20, 1).await.unwrap();
    store.compact(drop).await.unwrap();
    store.close().unwrap();
    first
}

async fn survives_pruning(setup: &Setup, version: Version) -> bool {
    let store = setup.elsewhere().start().await.store;
    store.compact(drop).await.unwrap();
    store.close().unwrap();
    process::restore(&setup.bucket, Point::Version(version)).await.is_ok()
}

#[tokio::test]
async fn a_log_that_has_lost_its_end_is_refused_after_a_stop_and_after_a_crash() {
    for is_clean in [true, false] {
        let mut setup = Setup::new().without_compaction();
        setup.tuning.bounds_interval = if is_clean { HOUR } else { MOMENT / 10 };
        let Server { store, connection, .. } = setup.start().await;
        let kept = write(&store, [0], 0).await.unwrap();
        let before = setup.names("log/");
        write(&store, [1], 0).await.unwrap();
        let last = write(&store, [2], 0).await.unwrap();
        if is_clean {
            store.close().unwrap();
        }
        let client = process::read_only_client(&setup.bucket);
        crate::log::Owner::open(&client).await.unwrap();
        while Bounds::read(&client).await.unwrap().last_version < last.0 {
            assert!(!is_clean);
            tokio::time::sleep(MOMENT / 10).await;
        }
        connection.set(Link::Dead);
        setup.bucket.objects().retain(|name, _| !name.starts_with("log/") || before.contains(name));

        assert!(!process::check(&setup.bucket).await.is_sound());
        assert!(process::restore(&setup.bucket, Point::Latest).await.is_err());
        let mut successor = setup.elsewhere();
        let epochs = setup.names("writers/");
        assert!(successor.refusal().await.contains(&format!("--accept-loss-after {kept}")));
        assert_eq!(setup.names("writers/"), epochs);
        successor.store.accept_loss_after = Some(kept);
        assert!(write(&successor.start().await.store, [1], 1).await.unwrap() > last);
        assert!(process::check(&setup.bucket).await.is_sound());
    }
}

#[tokio::test]
async fn only_an_explicit_setting_shortens_the_history() {
    let (mut setup, clock) = retaining(30 * 24 * HOUR);
    let first = overwrite(&setup).await;

    // The second start has a clock that is wrong, as the bucket's shows.
    for (retain, days, true_days, is_kept) in
        [(None, 3, 3, true), (None, 400, 3, true), (Some(HOUR), 3, 3, false)]
    {
        clock.store(days * DAY_MILLIS, SeqCst);
        setup.bucket.set_time(time_of(true_days * DAY_MILLIS));
        setup.options.retain = retain;
        assert_eq!(survives_pruning(&setup, first).await, is_kept, "{retain:?} on day {days}");
    }
}

#[tokio::test]
async fn history_that_was_written_under_a_slow_clock_is_kept() {
    let (setup, clock) = retaining(HOUR);
    setup.bucket.set_time(time_of(400 * DAY_MILLIS));
    let first = overwrite(&setup).await;
    clock.store(400 * DAY_MILLIS, SeqCst);
    assert!(survives_pruning(&setup, first).await);
}

#[tokio::test]
async fn a_time_is_refused_where_the_writers_clock_and_the_remotes_pick_different_commits() {
    for is_compacted in [false, true] {
        let (setup, clock) = retaining(30 * 24 * HOUR);
        // The writer is two days behind.
        setup.bucket.set_time(time_of(2 * DAY_MILLIS));
        let store = setup.start().await.store;
        clock.store(DAY_MILLIS, SeqCst);
        setup.bucket.set_time(time_of(3 * DAY_MILLIS));
        let mut last = write(&store, [0], 0).await.unwrap();
        for round in 1..3 {
            clock.store((1 + round) * DAY_MILLIS, SeqCst);
            setup.bucket.set_time(time_of((3 + round) * DAY_MILLIS));
            last = write(&store, [0], round).await.unwrap();
        }
        if is_compacted {
            store.compact(drop).await.unwrap();
        }
        let at = |millis| process::restore(&setup.bucket, Point::Time(time_of(millis)));
        let refusal = at(3 * DAY_MILLIS + 1).await.err().unwrap().to_string();
        assert!(refusal.contains(&format!("version {last} by the writer's")), "{refusal}");
        assert!(at(6 * DAY_MILLIS).await.is_ok());
    }
}

#[tokio::test]
async fn forks_do_not_put_off_pruning() {
    let setup = Setup::new();
    let store = setup.start().await.store;
    write(&store, 0..60, 0).await.unwrap();
    let names = Vec::from_iter((0..100).map(|number| format!("fork {number}")));
    let forks = Vec::from_iter(names.iter().map(|name| (TABLE_ID, &**name)));
    let mut commit = Commit::default();
    for fork in store.fork(&forks, None).await.unwrap() {
        commit.write(fork.id, PageNo(0), page(stamp(fork.id.0.into(), 9)));
    }
    store.commit(commit).await.unwrap();
    store.compact(drop).await.unwrap();
    let scratch = store.create_table("scratch").await.unwrap().id;
    let mut commit = Commit::default();
    for number in 0..500 {
        commit.write(scratch, PageNo(number), page(stamp(number, 8)));
    }
    store.commit(commit).await.unwrap();
    store.drop_table(scratch).await.unwrap();
    eventually("the dropped pages went", || setup.stored_bytes() < 2 * 160 * PAGE_SIZE).await;
}

#[tokio::test]
async fn a_past_snapshot_holds_pruning_back_and_its_fork_outlives_the_history() {
    let (mut setup, _) = retaining(HOUR);
    let first = overwrite(&setup).await;
    let store = setup.start().await.store;
    let past = Moment::Version(first);
    let snapshot = store.open_snapshot_at(past).await.unwrap();
    let wanted = Model::of(&store, Some(snapshot.id)).await.unwrap().tables;
    store.drop_table(TABLE_ID).await.unwrap();
    let mut options = ForkOptions::default();
    options.at = Some(past);
    let fork = async |store: &Store| {
        store.catalog().idempotency_key("key", None).fork(&[(TABLE_ID, TABLE)], options).await
    };
    let packs = setup.names("packs/");
    let back = fork(&store).await.unwrap();
    assert_eq!(setup.names("packs/"), packs);
    store.close().unwrap();

    setup.options.retain = Some(Duration::ZERO);
    let store = setup.elsewhere().start().await.store;
    let held = store.commit(Commit::default()).await.unwrap();
    let snapshot = store.open_snapshot_at(Moment::Version(held)).await.unwrap();
    store.drop_table(back[0].id).await.unwrap();
    store.compact(drop).await.unwrap();
    assert_eq!(Model::of(&store, Some(snapshot.id)).await.unwrap().tables, wanted);
    store.close_snapshot(snapshot.id);
    store.compact(drop).await.unwrap();
    for version in [first, held] {
        let refusal = store.open_snapshot_at(Moment::Version(version)).await.unwrap_err();
        assert!(refusal.to_string().contains("its history begins with version"), "{refusal}");
    }
    assert_eq!(fork(&store).await.unwrap()[0].id, back[0].id, "the resend forked again");
}

#[tokio::test]
async fn the_time_of_an_event_finds_its_commit_though_the_clock_ticks_at_every_reading() {
    let (mut setup, clock) = retaining(HOUR);
    setup.tuning.clock = Arc::new(move || time_of(clock.fetch_add(1, SeqCst)));
    let store = setup.start().await.store;
    write(&store, [0], 0).await.unwrap();
    let forks = [(TABLE_ID, "a"), (TABLE_ID, "b")];
    store.catalog().fork(&forks, ForkOptions::default()).await.unwrap();
    let events = store.history().unwrap().events;
    assert_eq!(events.len(), 3);
    for event in events {
        let snapshot = store.open_snapshot_at(Moment::Time(event.time)).await.unwrap();
        assert_eq!(snapshot.version, event.version);
    }
}
