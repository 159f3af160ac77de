//! How much history the remote keeps, and noticing that it has lost its end.

use std::sync::atomic::Ordering::SeqCst;

use super::{replicas::HOUR, *};
use crate::{format::Bounds, log::time::time_of};

const DAY_MILLIS: u64 = 24 * 3_600_000;

#[test]
fn a_log_that_has_lost_its_end_is_refused_after_a_stop_and_after_a_crash() {
    for is_clean in [true, false] {
        block_on(async {
            let mut setup = Setup::new().without_folding();
            setup.tuning.bounds_interval = if is_clean { HOUR } else { MOMENT / 10 };
            let Writer { store, connection, .. } = setup.start().await;
            let kept = write(&store, [0], 0).await.unwrap();
            let before = setup.names("log/");
            write(&store, [1], 0).await.unwrap();
            let last = write(&store, [2], 0).await.unwrap();
            if is_clean {
                store.close().unwrap();
            }
            let link = process::visitor(&setup.bucket);
            crate::log::fence::Owner::open(&link).await.unwrap();
            while Bounds::read(&link).await.unwrap().last_version < last.0 {
                assert!(!is_clean);
                tokio::time::sleep(MOMENT / 10).await;
            }
            connection.set(Line::Dead);
            setup.bucket.with_objects(|objects| {
                objects.retain(|name, _| !name.starts_with("log/") || before.contains(name));
            });

            assert!(!process::check(&setup.bucket).await.is_sound());
            assert!(process::restore(&setup.bucket, Point::Latest).await.is_err());
            let (mut heir, epochs) = (setup.elsewhere(), setup.names("writers/"));
            assert!(heir.refusal().await.contains(&format!("--accept-loss-after {kept}")));
            assert_eq!(setup.names("writers/"), epochs);
            heir.store.accept_loss_after = Some(kept);
            assert!(write(&heir.start().await.store, [1], 1).await.unwrap() > last);
            assert!(process::check(&setup.bucket).await.is_sound());
        });
    }
}

#[test]
fn only_an_explicit_setting_shortens_the_history() {
    block_on(async {
        let (clock, mut setup) = (Clock::default(), Setup::new());
        setup.tuning = process::tuning(&clock);
        setup.options.retain = Some(30 * 24 * HOUR);
        let store = setup.start().await.store;
        let first = write(&store, 0..20, 0).await.unwrap();
        write(&store, 0..20, 1).await.unwrap();
        store.compact(drop).await.unwrap();
        store.close().unwrap();

        // The second start has a clock that is wrong, as the bucket's shows.
        for (retain, days, true_days, is_kept) in
            [(None, 3, 3, true), (None, 400, 3, true), (Some(HOUR), 3, 3, false)]
        {
            clock.store(days * DAY_MILLIS, SeqCst);
            setup.bucket.set_time(time_of(true_days * DAY_MILLIS));
            setup.options.retain = retain;
            let store = setup.elsewhere().start().await.store;
            store.compact(drop).await.unwrap();
            store.close().unwrap();
            let restored = process::restore(&setup.bucket, Point::Version(first)).await;
            assert_eq!(restored.is_ok(), is_kept, "{retain:?} on day {days}");
        }
    });
}

#[test]
fn history_that_was_written_under_a_slow_clock_is_kept() {
    block_on(async {
        let (clock, mut setup) = (Clock::default(), Setup::new());
        setup.tuning = process::tuning(&clock);
        setup.options.retain = Some(HOUR);
        setup.bucket.set_time(time_of(400 * DAY_MILLIS));
        let store = setup.start().await.store;
        let first = write(&store, 0..20, 0).await.unwrap();
        write(&store, 0..20, 1).await.unwrap();
        store.compact(drop).await.unwrap();
        store.close().unwrap();

        clock.store(400 * DAY_MILLIS, SeqCst);
        let store = setup.elsewhere().start().await.store;
        store.compact(drop).await.unwrap();
        store.close().unwrap();
        assert!(process::restore(&setup.bucket, Point::Version(first)).await.is_ok());
    });
}

#[test]
fn a_time_is_refused_where_the_writers_clock_and_the_remotes_pick_different_commits() {
    for is_folded in [false, true] {
        block_on(async {
            let (clock, mut setup) = (Clock::default(), Setup::new());
            setup.tuning = process::tuning(&clock);
            setup.options.retain = Some(30 * 24 * HOUR);
            // The writer is two days behind.
            setup.bucket.set_time(time_of(2 * DAY_MILLIS));
            let store = setup.start().await.store;
            clock.store(DAY_MILLIS, SeqCst);
            setup.bucket.set_time(time_of(3 * DAY_MILLIS));
            let before = write(&store, [0], 0).await.unwrap();
            let mut last = before;
            for round in 1..3 {
                clock.store((1 + round) * DAY_MILLIS, SeqCst);
                setup.bucket.set_time(time_of((3 + round) * DAY_MILLIS));
                last = write(&store, [0], round).await.unwrap();
            }
            if is_folded {
                store.compact(drop).await.unwrap();
            }
            let at = |millis| process::restore(&setup.bucket, Point::Time(time_of(millis)));
            let refusal = at(3 * DAY_MILLIS + 1).await.err().unwrap().to_string();
            assert!(refusal.contains(&format!("version {last} by the writer's")), "{refusal}");
            assert!(at(6 * DAY_MILLIS).await.is_ok());
        });
    }
}

#[test]
fn forks_do_not_put_off_pruning() {
    block_on(async {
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
        (0..500)
            .for_each(|number| _ = commit.write(scratch, PageNo(number), page(stamp(number, 8))));
        store.commit(commit).await.unwrap();
        store.drop_table(scratch).await.unwrap();
        let stored =
            || setup.bucket.with_objects(|it| it.values().map(|bytes| bytes.len()).sum::<usize>());
        eventually("the dropped pages went", || stored() < 2 * 160 * PAGE_SIZE).await;
    });
}
