//! Operator errors, failed starts and shared outages. None may lose an acknowledged commit, touch
//! another store, or fence a healthy writer.

use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::time::sleep;

use super::{replicas::SILENCE, *};
use crate::{
    Purpose,
    format::names,
    simulation::{
        block_on,
        bucket::{Contents, Outage},
        for_each_seed, setting,
    },
};

/// Commits until that fails, with enough pages to cause compactions.
async fn keep_writing(store: Store) {
    for round in 0.. {
        if write(&store, 0..1 + round % 7, round).await.is_err() {
            return;
        }
    }
}

#[test]
fn a_forgotten_writer_stops_and_does_not_harm_what_has_replaced_its_store() {
    for_each_seed(setting("EEVA_CLUSTERS", 24) * 2, async |seed| {
        let mut rng = SmallRng::seed_from_u64(seed);
        let setup = Setup::new();
        let other = Setup::new();
        let theirs = other.start().await.store;
        write_rounds(&theirs, 0..5, 1000..1000 + rng.random_range(1..20)).await;
        let expected = Model::of(&theirs, None).await.unwrap();
        theirs.close().unwrap();

        let old = setup.start().await;
        let older_copy = setup.bucket.contents();
        write_rounds(&old.store, 0..5, 0..rng.random_range(3..20)).await;
        old.remote.confirm_writer().await.unwrap();
        // A busy writer has requests in flight, which land after the swap.
        let is_busy = seed % 2 == 0;
        let writing = is_busy.then(|| tokio::spawn(keep_writing(old.store.clone())));
        if is_busy {
            old.connection.set_after(rng.random_range(0..200), Link::Paused);
            old.connection.cut_off().await;
        }
        let is_reused = seed % 3 == 0;
        let replacement = match seed % 3 {
            0 => other.bucket.contents(),
            1 => older_copy,
            _ => Contents::new(),
        };
        *setup.bucket.objects() = replacement.clone();
        sleep(2 * setup.tuning.lease).await;
        let before = old.store.version();
        old.connection.set(Link::Up);

        assert!(write(&old.store, [9], 0).await.is_err(), "it acknowledged a commit");
        assert!(old.remote.admit(Purpose::Read).await.is_err());
        if let Some(writing) = writing {
            writing.await.unwrap();
        }
        // The commit that was in flight may have been acknowledged, and one more have failed.
        assert!(old.store.version().0 <= before.0 + 2);
        if is_reused {
            let found = setup.bucket.contents();
            assert!(replacement.iter().all(|(name, bytes)| found.get(name) == Some(bytes)));
            let successor = setup.elsewhere().start().await.store;
            assert_eq!(Model::of(&successor, None).await.unwrap(), expected);
            assert!(process::check(&setup.bucket).await.is_sound());
        }
    });
}

#[tokio::test]
async fn a_rollback_between_two_checks_is_found_by_the_second() {
    for lost in [2, 20] {
        let mut setup = Setup::new().without_compaction();
        setup.tuning =
            Tuning { lease: HOUR, hedge_after: MOMENT / 10, retry_timeout: HOUR, ..setup.tuning };
        let Server { store, remote, .. } = setup.start().await;
        remote.confirm_writer().await.unwrap();
        let copy = setup.bucket.contents();
        write_rounds(&store, 0..1, 0..lost).await;
        *setup.bucket.objects() = copy;
        let _ = write(&store, [1], 0).await;
        assert!(remote.confirm_writer().await.unwrap_err().to_string().contains("older copy"));
    }
}

#[tokio::test]
async fn an_idle_writer_writes_nothing_into_another_store() {
    let mut setup = Setup::new().without_compaction();
    let other = Setup::new();
    setup.tuning.bounds_interval = HOUR;
    other.start().await.store.close().unwrap();
    let old = setup.start().await;
    old.store.compact(drop).await.unwrap();
    *setup.bucket.objects() = other.bucket.contents();
    sleep(2 * setup.tuning.lease).await;
    assert!(write(&old.store, 0..300, 0).await.is_err());
    assert!(old.store.close().unwrap_err().to_string().contains("another store"));
    assert!(setup.bucket.contents() == other.bucket.contents());
}

#[tokio::test]
async fn an_epoch_that_another_stores_server_took_late_fences_nobody_and_is_skipped() {
    let setup = Setup::new();
    let other = Setup::new();
    let writer = setup.start().await;
    other.start().await;
    let foreign = other.bucket.contents()[&names::writer(1)].clone();
    for epoch in [2, 7] {
        setup.bucket.objects().insert(names::writer(epoch), foreign.clone());
    }
    writer.remote.confirm_writer().await.unwrap();
    assert_eq!(setup.elsewhere().start().await.remote.role().epoch, 3);
    assert!(matches!(writer.remote.confirm_writer().await, Err(crate::Error::Fenced)));
}

#[test]
fn a_start_that_fails_at_any_step_before_it_could_serve_leaves_the_writer_alone() {
    block_on(async {
        let setup = Setup::new();
        let writer = setup.start().await;
        write(&writer.store, 0..20, 0).await.unwrap();
        writer.store.compact(drop).await.unwrap();
        let epochs = setup.names("writers/");
        let require_unharmed = async |what: &str| {
            assert_eq!(setup.names("writers/"), epochs, "{what}");
            writer.remote.confirm_writer().await.unwrap();
        };

        for folder in ["log/", "packs/", "maps/", "bounds/", "probes/", "writers/p"] {
            let connection = setup.bucket.connect(0.0);
            connection.deny(folder);
            assert!(setup.elsewhere().try_start_on(connection).await.is_err(), "{folder}");
            require_unharmed(folder).await;
        }
        let mut oversized = setup.elsewhere();
        oversized.store.pool_bytes = 1 << 46;
        assert!(oversized.try_start().await.is_err());
        require_unharmed("a pool that is too large").await;

        // Each loop ends with the first start that gets as far as its epoch.
        for is_disk in [true, false] {
            for steps in 0.. {
                let second = setup.elsewhere();
                let connection = setup.bucket.connect(0.0);
                if is_disk {
                    second.disk.cut_after(steps);
                } else {
                    connection.set_after(steps, Link::Dead);
                }
                connection.pause_at_epoch();
                let mut starting = std::pin::pin!(second.try_start_on(connection.clone()));
                tokio::select! {
                    outcome = &mut starting => assert!(outcome.is_err()),
                    () = connection.until_paused() => {
                        connection.set(Link::Dead);
                        assert!(starting.await.is_err() && steps > 3, "{steps}");
                        break;
                    }
                }
                require_unharmed("a failed step").await;
            }
        }
        write(&writer.store, [0], 1).await.unwrap();
    });
}

#[test]
fn no_outage_that_a_standby_shares_fences_the_writer() {
    for_each_seed(setting("EEVA_CLUSTERS", 24) / 2, async |seed| {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut setup = Setup::new().with_lag(HOUR);
        setup.options.take_over_after = Some(SILENCE);
        // The time to recover follows from this, and must outlast the stalls of a busy machine.
        setup.tuning.hedge_after = SILENCE / 2;
        let (writer, standby) = setup.pair().await;
        setup.network.set_broken(rng.random_bool(0.3));
        let errors = [Outage::Gateway, Outage::Unmounted];
        match seed % 6 {
            0 => setup.bucket.set_outage(Some(Outage::Silence)),
            1 => setup.bucket.set_outage(errors.choose(&mut rng).copied()),
            2 => setup.bucket.throttle(Some(""), true),
            3 => setup.bucket.throttle(Some("log/"), true),
            4 => setup.bucket.throttle(Some("packs/"), true),
            _ => setup.bucket.throttle(Some("writers/"), false),
        }
        write(&writer.store, 0..6, 1).await.unwrap();
        let sending = writer.store.checkpoint();
        let outage = async {
            sleep(SILENCE.mul_f64(rng.random_range(1.0..2.5))).await;
            setup.bucket.set_outage(None);
            setup.bucket.throttle(None, false);
        };
        let (sent, ()) = tokio::join!(sending, outage);
        standby.store.until_version(sent.unwrap()).await.unwrap();
        sleep(SILENCE).await;
        assert!(has(&standby.store, 5, 1).await);
        assert_eq!(setup.names("writers/").len(), 2, "the healthy writer was fenced");
    });
}

#[tokio::test]
async fn only_what_commits_and_reads_meet_shows_in_the_health() {
    let mut setup = Setup::new();
    setup.tuning.slow_after = 5 * MOMENT;
    let Server { store, remote, .. } = setup.start().await;
    setup.bucket.throttle(Some("maps/"), true);
    write_rounds(&store, 0..1, 0..10).await;
    let failures = || remote.stats().traffic[RequestKind::Put as usize].1.failures;
    eventually("compaction met it", || failures() > 0).await;
    assert!(timeout(7 * MOMENT, store.health_changed(&Health::Serving)).await.is_err());
    let writing = tokio::spawn(keep_writing(store.clone()));
    eventually("commits were held for it", || store.health() == Health::RemoteDown).await;
    setup.bucket.throttle(None, false);
    eventually("health came back", || store.health() == Health::Serving).await;
    writing.abort();
}

#[tokio::test]
async fn in_an_outage_only_a_writer_that_is_told_to_answers_reads() {
    for stale_reads in [false, true] {
        let mut setup = Setup::new();
        setup.options.stale_reads = stale_reads;
        setup.tuning.retry_timeout = 3 * MOMENT;
        let Server { store: _store, remote, connection } = setup.start().await;
        connection.set(Link::Down);
        sleep(2 * setup.tuning.lease).await;
        assert_eq!(remote.admit(Purpose::Read).await.is_ok(), stale_reads);
        assert!(remote.admit(Purpose::Copy).await.is_err() && remote.promote().await.is_err());
        connection.set(Link::Up);
    }
}

#[tokio::test]
async fn a_lagging_writer_that_is_cut_off_admits_commits_only_for_its_lag() {
    for (lag, is_admitted) in [(HOUR, true), (MOMENT / 10, false)] {
        let setup = Setup::new().with_lag(lag);
        let Server { store: _store, remote, connection } = setup.start().await;
        connection.set(Link::Down);
        sleep(2 * setup.tuning.lease).await;
        assert!(timeout(3 * MOMENT, remote.admit(Purpose::Change)).await.is_err());
        let admission = timeout(3 * MOMENT, remote.admit(Purpose::Commit)).await;
        assert_eq!(admission.is_ok(), is_admitted);
        connection.set(Link::Up);
    }
}

#[tokio::test]
async fn a_standby_on_a_copy_of_the_remote_goes_by_the_copy() {
    let setup = Setup::new().without_compaction();
    let original = setup.at("a", false).join().await;
    let mut copy = Setup { bucket: Bucket::new(1, None), ..setup.at("b", true) };
    *copy.bucket.objects() = setup.bucket.contents();
    copy.options.take_over_after = Some(SILENCE);
    copy.tuning = Setup::new().tuning;
    let standby = copy.join().await;
    write(&original.store, [0], 0).await.unwrap();
    standby.remote.until_writer().await;
    write(&standby.store, [1], 0).await.unwrap();
    write(&original.store, [2], 0).await.unwrap();
}

#[tokio::test]
async fn a_replica_that_hears_a_replaced_writer_has_a_lag_and_makes_no_copy_of_the_past() {
    let mut setup = Setup::new().with_lag(HOUR);
    let (old, replica) = setup.pair().await;
    let unsent = write(&old.store, [0], 0).await.unwrap();
    while replica.remote.admit(Purpose::Copy).await.is_err() {}
    assert!(replica.store.version() >= unsent);

    old.connection.set(Link::Paused);
    replica.connection.set(Link::Paused);
    setup.options.lag = None;
    let new = setup.elsewhere().start().await;
    let version = write(&new.store, [0], 1).await.unwrap();
    sleep(MOMENT).await;
    assert!(replica.remote.role().lag >= MOMENT);
    assert!(replica.remote.admit(Purpose::Copy).await.is_err());
    replica.connection.set(Link::Up);
    while replica.remote.admit(Purpose::Copy).await.is_err() {}
    assert!(replica.store.version() >= version);
}
