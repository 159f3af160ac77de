//! What a writer's clients do during its life.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use eeva_engine::{Error, Moment, Result, SnapshotId, Version};
use rand::{
    Rng,
    seq::{IndexedRandom, IteratorRandom},
};

use super::{Life, World};
use crate::{
    Point,
    clock::time_of,
    simulation::{
        bucket::Outage,
        model::{self, Model, Step},
        process,
    },
};

const YEAR_MILLIS: u64 = 365 * 24 * 3_600_000;

impl World<'_> {
    /// Compares a store that has just started with the model, and resends the last commit.
    pub(super) async fn compare(&mut self, life: &mut Life) {
        let last = self.history[self.history.len() - 1].clone();
        let is_kept = self.history.len() == self.in_remote + 1;
        self.history.truncate(self.in_remote + 1);
        let may_have_lost =
            std::mem::replace(&mut self.was_lagging, life.process.options.lag.is_some());
        if !self.is_moving && self.rng.random_bool(0.3) {
            self.damage_an_object(life).await;
        }
        assert_eq!(Model::of(&life.store, None).await.unwrap(), *self.model());

        let Some(step @ Step::Write { table, .. }) = &last.step else { return };
        if !self.model().tables.contains_key(table) {
            return;
        }
        let next = Version(life.store.stats().version.0 + 1);
        self.clock.fetch_add(1, SeqCst);
        match step.run(&life.store, Some(Version(last.version.0 - 1))).await {
            Ok((version, _)) if is_kept => assert_eq!(version, Some(last.version)),
            Ok((version, _)) => {
                assert_eq!(version, Some(next));
                assert!(self.versions.insert(next));
                self.clock.fetch_sub(1, SeqCst);
                self.record(step.clone(), next);
            }
            Err(Error::OutcomeForgotten) if !is_kept && may_have_lost => {}
            Err(error) => panic!("{error:?}"),
        }
        self.coverage.note("resends");
    }

    pub(super) async fn work(&mut self, life: &mut Life) -> Result<()> {
        let mut open = None::<(SnapshotId, Model)>;
        let oldest = life.remote.stats().oldest_version;
        for _ in 0..self.rng.random_range(0..60) {
            match self.rng.random_range(0..50) {
                0..4 => match open.take() {
                    Some((id, model)) => {
                        assert_eq!(Model::of(&life.store, Some(id)).await?, model);
                        life.store.close_snapshot(id);
                    }
                    None => open = Some((life.store.open_snapshot()?.id, self.model().clone())),
                },
                4..10 => self.get_some(life).await?,
                10 => self.checkpoint(life).await?,
                11 => drop(life.store.compact(drop).await),
                12 => self.damage_harmlessly(life),
                13 if self.rng.random_bool(0.3) => self.step_clock(),
                14 if !self.is_moving => self.restore_the_past(life).await,
                16..20 if open.is_none() => open = self.open_the_past(life).await?,
                15 if self.rng.random_bool(0.3) => self.begin_outage(),
                _ => self.commit(life, open.as_ref()).await?,
            }
        }
        if life.remote.stats().oldest_version > oldest {
            self.coverage.note("prunings");
        }
        Ok(())
    }

    async fn commit(&mut self, life: &mut Life, open: Option<&(SnapshotId, Model)>) -> Result<()> {
        let step = self.next_step(open);
        let store = life.store.clone();
        let version = Version(store.stats().version.0 + 1);
        let is_synced = step.is_synced();
        let is_lagging = life.process.options.lag.is_some();
        self.record(step.clone(), version);
        let task = tokio::spawn(async move { step.run(&store, None).await });
        life.pending = Some((task, (is_synced && !is_lagging).then_some(version)));
        // What a reader has seen of a synced commit must last, acknowledged or not.
        let outcome = loop {
            tokio::task::yield_now().await;
            match model::newest_shown(&life.store).await {
                Ok(shown) if is_synced && shown >= version => self.require_kept(life, version),
                Ok(_) if is_synced => self.coverage.note("reads beside a synced commit"),
                _ => {}
            }
            let (task, _) = life.pending.as_mut().unwrap();
            if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(1), task).await {
                break outcome.unwrap();
            }
        };
        life.pending = None;

        let (answer, table) = outcome?;
        assert_eq!(answer.unwrap_or(version), version);
        assert!(self.versions.insert(version), "{version} recurs");
        assert!(table.is_none_or(|id| self.table_ids.insert(id)), "{table:?} recurs");
        if is_synced {
            self.require_kept(life, version);
        }
        Ok(())
    }

    /// Notes that the last commit, which is synced, must survive.
    fn require_kept(&mut self, life: &mut Life, version: Version) {
        let entry = self.history.len() - 1;
        if life.process.options.lag.is_none() {
            self.in_remote = entry;
        } else {
            self.in_wal = Some((life.process.machine.number, entry));
            life.process.machine.logged = Some(version);
        }
    }

    async fn checkpoint(&mut self, life: &Life) -> Result<()> {
        life.store.checkpoint().await?;
        self.in_remote = self.history.len() - 1;
        Ok(())
    }

    async fn get_some(&mut self, life: &Life) -> Result<()> {
        let tables = self.model().tables.clone();
        let Some((table, pages)) = tables.iter().choose(&mut self.rng) else { return Ok(()) };
        for (number, expected) in pages.iter().enumerate().choose_multiple(&mut self.rng, 5) {
            assert_eq!(model::get(&life.store, table, number).await?, *expected);
        }
        Ok(())
    }

    /// The outage ends by itself, during the steps that follow.
    fn begin_outage(&mut self) {
        let bucket = self.bucket.clone();
        match self.rng.random_range(0..6) {
            0 => bucket.set_outage(Some(Outage::Gateway)),
            1 => bucket.set_outage(Some(Outage::Unmounted)),
            _ => {
                let start = ["log/", "packs/", "maps/", "writers/"].choose(&mut self.rng);
                bucket.throttle(start.copied(), self.rng.random_bool(0.5));
            }
        }
        let length = Duration::from_millis(self.rng.random_range(1..30));
        self.cleanups.push(tokio::task::spawn_blocking(move || {
            std::thread::sleep(length);
            bucket.set_outage(None);
            bucket.throttle(None, false);
        }));
        self.coverage.note("outages");
    }

    /// No step may shorten the history, or make a time restore the wrong commit.
    fn step_clock(&mut self) {
        let step = if self.rng.random_bool(0.5) { YEAR_MILLIS } else { YEAR_MILLIS.wrapping_neg() };
        self.clock.fetch_add(step, SeqCst);
        self.has_clock_stepped = true;
        self.coverage.note("clock steps");
    }

    /// An entry up to `last`, whether it must be retained, and whether to ask for it by its time.
    fn choose_past(&mut self, life: &Life, last: usize) -> (usize, bool, bool) {
        let first = self.retained_after.min(last).saturating_sub(5);
        let index = self.rng.random_range(first..=last);
        let is_retained = index > self.retained_after && !life.remote.stats().retain.is_zero();
        (index, is_retained, is_retained && self.rng.random_bool(0.5))
    }

    /// Opens an earlier commit in place. The caller reads it later, and may fork from it.
    async fn open_the_past(&mut self, life: &Life) -> Result<Option<(SnapshotId, Model)>> {
        let (index, is_retained, by_time) = self.choose_past(life, self.history.len() - 1);
        let entry = &self.history[index];
        let moment = if by_time {
            Moment::Time(time_of(entry.millis))
        } else {
            Moment::Version(entry.version)
        };
        match model::open_past(&life.store, moment).await {
            Ok(snapshot) => {
                self.coverage.note("past snapshots");
                Ok(Some((snapshot.id, entry.model.as_past())))
            }
            Err(Error::NotRetained(_)) if !is_retained || (by_time && self.has_clock_stepped) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Restores an earlier commit while the writer runs.
    async fn restore_the_past(&mut self, life: &Life) {
        let (index, is_retained, by_time) = self.choose_past(life, self.in_remote);
        let entry = &self.history[index];
        let point = if by_time {
            Point::Time(time_of(entry.millis))
        } else {
            Point::Version(entry.version)
        };
        match process::restore(&self.bucket, point).await {
            Ok(model) => {
                assert_eq!(model, entry.model, "at {point:?}");
                self.coverage.note("past restores");
            }
            Err(crate::Error::Refused(_))
                if !is_retained || (by_time && self.has_clock_stepped) => {}
            Err(error) => panic!("{error:?} at {point:?}"),
        }
    }
}
