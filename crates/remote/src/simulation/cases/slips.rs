//! An operator's slips, failed starts and shared outages. None may lose an acknowledged commit, touch
//! another store, or depose a healthy writer.

use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::time::sleep;

use super::{
    replicas::{HOUR, SILENCE},
    *,
};
use crate::{
    Purpose,
    simulation::{
        bucket::{Contents, Outage},
        for_each_seed,
        network::Network,
        setting,
    },
};

impl Setup {
    fn contents(&self) -> Contents {
        self.bucket.with_objects(|objects| objects.clone())
    }

    fn replace_contents(&self, contents: Contents) {
        self.bucket.with_objects(|objects| *objects = contents);
    }
}

/// Commits until that fails, with pages enough for folds and merges.
async fn keep_writing(store: Store) {
    for round in 0.. {
        if write(&store, 0..1 + round % 7, round).await.is_err() {
            return;
        }
    }
}

#[test]
fn a_forgotten_writer_stops_and_does_not_harm_what_has_taken_its_stores_place() {
    for_each_seed(setting("EEVA_CLUSTERS", 24) * 2, |seed| {
        block_on(async {
            let mut rng = SmallRng::seed_from_u64(seed);
            let (setup, other) = (Setup::new(), Setup::new());
            let theirs = other.start().await.store;
            for round in 0..rng.random_range(1..20) {
                write(&theirs, 0..5, 1000 + round).await.unwrap();
            }
            let expected = Model::of(&theirs, None).await.unwrap();
            theirs.close().unwrap();

            let old = setup.start().await;
            let older_copy = setup.contents();
            for round in 0..rng.random_range(3..20) {
                write(&old.store, 0..5, round).await.unwrap();
            }
            old.remote.confirm_writer().await.unwrap();
            // A busy one has requests in flight, which land after the swap.
            let is_busy = seed % 2 == 0;
            let writing = is_busy.then(|| tokio::spawn(keep_writing(old.store.clone())));
            if is_busy {
                old.connection.set_after(rng.random_range(0..200), Line::Paused);
                old.connection.cut_off().await;
            }
            let is_reused = seed % 3 == 0;
            let replacement = match seed % 3 {
                0 => other.contents(),
                1 => older_copy,
                _ => Contents::new(),
            };
            setup.replace_contents(replacement.clone());
            sleep(2 * setup.tuning.lease).await;
            let before = old.store.version();
            old.connection.set(Line::Up);

            assert!(write(&old.store, [9], 0).await.is_err(), "it acknowledged a commit");
            assert!(old.remote.admit(Purpose::Read).await.is_err());
            if let Some(writing) = writing {
                writing.await.unwrap();
            }
            // The commit that was in flight may have been acknowledged, and one more have failed.
            assert!(old.store.version().0 <= before.0 + 2);
            if is_reused {
                let found = setup.contents();
                assert!(replacement.iter().all(|(name, bytes)| found.get(name) == Some(bytes)));
                let heir = setup.elsewhere().start().await.store;
                assert_eq!(Model::of(&heir, None).await.unwrap(), expected);
                assert!(process::check(&setup.bucket).await.is_sound());
            }
        })
    });
}

#[test]
fn a_rollback_between_two_checks_is_found_by_the_second() {
    for lost in [2, 20] {
        block_on(async {
            let mut setup = Setup::new().without_folding();
            setup.tuning =
                Tuning { lease: HOUR, resend_after: MOMENT / 10, patience: HOUR, ..setup.tuning };
            let Writer { store, remote, .. } = setup.start().await;
            remote.confirm_writer().await.unwrap();
            let copy = setup.contents();
            for round in 0..lost {
                write(&store, [0], round).await.unwrap();
            }
            setup.replace_contents(copy);
            let _ = write(&store, [1], 0).await;
            assert!(remote.confirm_writer().await.unwrap_err().to_string().contains("older copy"));
        });
    }
}

#[test]
fn an_idle_writer_writes_nothing_into_another_store() {
    block_on(async {
        let (mut setup, other) = (Setup::new().without_folding(), Setup::new());
        setup.tuning.bounds_interval = HOUR;
        other.start().await.store.close().unwrap();
        let old = setup.start().await;
        old.store.compact(drop).await.unwrap();
        setup.replace_contents(other.contents());
        sleep(2 * setup.tuning.lease).await;
        assert!(write(&old.store, 0..300, 0).await.is_err());
        assert!(old.store.close().unwrap_err().to_string().contains("another store"));
        assert!(setup.contents() == other.contents());
    });
}

#[test]
fn an_epoch_that_another_stores_server_took_late_deposes_nobody_and_is_passed_over() {
    block_on(async {
        let (setup, other) = (Setup::new(), Setup::new());
        let (writer, _) = (setup.start().await, other.start().await);
        let stray = other.contents()[&crate::format::names::writer(1)].clone();
        for epoch in [2, 7] {
            let name = crate::format::names::writer(epoch);
            setup.bucket.with_objects(|objects| objects.insert(name, stray.clone()));
        }
        writer.remote.confirm_writer().await.unwrap();
        assert_eq!(setup.elsewhere().start().await.remote.role().epoch, 3);
        assert!(matches!(writer.remote.confirm_writer().await, Err(crate::Error::Deposed)));
    });
}

#[test]
fn a_start_that_fails_at_any_step_before_it_could_serve_leaves_the_writer_alone() {
    block_on(async {
        let setup = Setup::new();
        let writer = setup.start().await;
        write(&writer.store, 0..20, 0).await.unwrap();
        writer.store.compact(drop).await.unwrap();
        let start = async |second: Setup, connection: Arc<Connection>| {
            let Setup { disk, store, options, tuning, .. } = second;
            process::start(disk, connection, store, options, tuning).await
        };
        let epochs = setup.names("writers/");
        let require_unharmed = async |what: &str| {
            assert_eq!(setup.names("writers/"), epochs, "{what}");
            writer.remote.confirm_writer().await.unwrap();
        };

        for folder in ["log/", "packs/", "maps/", "bounds/", "probes/", "writers/p"] {
            let connection = setup.bucket.connect(0.0);
            connection.deny(folder);
            assert!(start(setup.elsewhere(), connection).await.is_err(), "{folder}");
            require_unharmed(folder).await;
        }
        let mut greedy = setup.elsewhere();
        greedy.store.pool_bytes = 1 << 46;
        assert!(greedy.try_start().await.is_err());
        require_unharmed("a pool that is too large").await;

        // Each loop ends with the first start that gets as far as its epoch.
        for is_disk in [true, false] {
            for steps in 0.. {
                let (second, connection) = (setup.elsewhere(), setup.bucket.connect(0.0));
                match is_disk {
                    true => second.disk.cut_after(steps),
                    false => connection.set_after(steps, Line::Dead),
                }
                connection.pause_at_epoch();
                let mut starting = std::pin::pin!(start(second, connection.clone()));
                tokio::select! {
                    outcome = &mut starting => assert!(outcome.is_err()),
                    () = connection.until_paused() => {
                        connection.set(Line::Dead);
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
fn no_outage_that_a_standby_shares_deposes_the_writer() {
    for_each_seed(setting("EEVA_CLUSTERS", 24) / 2, |seed| {
        block_on(async {
            let mut rng = SmallRng::seed_from_u64(seed);
            let mut setup = Setup::new();
            (setup.options.take_over_after, setup.options.lag) = (Some(SILENCE), Some(HOUR));
            // The time to recover follows from this, and must outlast the stalls of a busy machine.
            setup.tuning.resend_after = SILENCE / 2;
            let (network, writer, standby) = setup.pair().await;
            network.set_broken(rng.random_bool(0.3));
            match seed % 6 {
                0 => setup.bucket.set_outage(Some(Outage::Silence)),
                1 => setup
                    .bucket
                    .set_outage([Outage::Gateway, Outage::Unmounted].choose(&mut rng).copied()),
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
            assert_eq!(setup.names("writers/").len(), 2, "the healthy writer was deposed");
        })
    });
}

#[test]
fn only_what_commits_and_reads_meet_shows_in_the_health() {
    block_on(async {
        let mut setup = Setup::new();
        setup.tuning.slow_after = 5 * MOMENT;
        let Writer { store, remote, .. } = setup.start().await;
        setup.bucket.throttle(Some("maps/"), true);
        for round in 0..10 {
            write(&store, [0], round).await.unwrap();
        }
        let failures = || remote.stats().traffic[RequestKind::Put as usize].1.failures;
        eventually("the fold met it", || failures() > 0).await;
        assert!(timeout(7 * MOMENT, store.health_changed(&Health::Serving)).await.is_err());
        let writing = tokio::spawn(keep_writing(store.clone()));
        eventually("commits were held for it", || store.health() == Health::RemoteDown).await;
        setup.bucket.throttle(None, false);
        eventually("health came back", || store.health() == Health::Serving).await;
        writing.abort();
    });
}

#[test]
fn in_an_outage_only_a_writer_that_is_told_to_answers_reads() {
    for stale_reads in [false, true] {
        block_on(async {
            let mut setup = Setup::new();
            (setup.options.stale_reads, setup.tuning.patience) = (stale_reads, 3 * MOMENT);
            let Writer { store: _store, remote, connection } = setup.start().await;
            connection.set(Line::Down);
            sleep(2 * setup.tuning.lease).await;
            assert_eq!(remote.admit(Purpose::Read).await.is_ok(), stale_reads);
            assert!(remote.admit(Purpose::Copy).await.is_err() && remote.promote().await.is_err());
            connection.set(Line::Up);
        });
    }
}

#[test]
fn a_lagging_writer_that_is_cut_off_admits_commits_only_for_its_lag() {
    for (lag, is_admitted) in [(HOUR, true), (MOMENT / 10, false)] {
        block_on(async {
            let mut setup = Setup::new();
            setup.options.lag = Some(lag);
            let Writer { store: _store, remote, connection } = setup.start().await;
            connection.set(Line::Down);
            sleep(2 * setup.tuning.lease).await;
            assert!(timeout(3 * MOMENT, remote.admit(Purpose::Change)).await.is_err());
            assert_eq!(
                timeout(3 * MOMENT, remote.admit(Purpose::Commit)).await.is_ok(),
                is_admitted
            );
            connection.set(Line::Up);
        });
    }
}

#[test]
fn a_standby_on_a_copy_of_the_remote_goes_by_the_copy() {
    block_on(async {
        let (setup, network) = (Setup::new().without_folding(), Arc::<Network>::default());
        let original = setup.at(&network, "a", false).join(&network).await;
        let mut drill = Setup { bucket: Bucket::new(1, None), ..setup.at(&network, "b", true) };
        drill.replace_contents(setup.contents());
        (drill.options.take_over_after, drill.tuning) = (Some(SILENCE), Setup::new().tuning);
        let standby = drill.join(&network).await;
        write(&original.store, [0], 0).await.unwrap();
        standby.remote.until_writer().await;
        write(&standby.store, [1], 0).await.unwrap();
        write(&original.store, [2], 0).await.unwrap();
    });
}

#[test]
fn a_replica_that_hears_a_replaced_writer_has_a_lag_and_makes_no_copy_of_the_past() {
    block_on(async {
        let mut setup = Setup::new();
        setup.options.lag = Some(HOUR);
        let (_, old, replica) = setup.pair().await;
        let unsent = write(&old.store, [0], 0).await.unwrap();
        while replica.remote.admit(Purpose::Copy).await.is_err() {}
        assert!(replica.store.version() >= unsent);

        old.connection.set(Line::Paused);
        replica.connection.set(Line::Paused);
        setup.options.lag = None;
        let new = setup.elsewhere().start().await;
        let version = write(&new.store, [0], 1).await.unwrap();
        sleep(MOMENT).await;
        assert!(replica.remote.role().lag >= MOMENT);
        assert!(replica.remote.admit(Purpose::Copy).await.is_err());
        replica.connection.set(Line::Up);
        while replica.remote.admit(Purpose::Copy).await.is_err() {}
        assert!(replica.store.version() >= version);
    });
}
