//! What a writer's clients do during its life.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use eeva_engine::{Error, Result, SnapshotId, Version};
use rand::{
    Rng,
    seq::{IndexedRandom, IteratorRandom},
};

use super::{
    super::{
        bucket::Outage,
        model::{self, Model, Step},
        process,
    },
    Life, World,
};
use crate::{Point, log::time::time_of};

const YEAR_MILLIS: u64 = 365 * 24 * 3_600_000;

impl World<'_> {
    /// Compares a store that has just started with the model, and resends the last commit.
    pub(super) async fn compare(&mut self, life: &mut Life) {
        let last = self.history[self.history.len() - 1].clone();
        let is_kept = self.history.len() == self.in_remote + 1;
        self.history.truncate(self.in_remote + 1);
        let may_be_doubtful =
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
            Err(error) => assert!(
                matches!(error, Error::OutcomeForgotten) && !is_kept && may_be_doubtful,
                "{error:?}"
            ),
        }
        self.tally.note("resends");
    }

    pub(super) async fn work(&mut self, life: &mut Life) -> Result<()> {
        let (mut open, oldest) = (None::<(SnapshotId, Model)>, life.remote.stats().oldest_version);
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
                15 if self.rng.random_bool(0.3) => self.begin_outage(),
                _ => self.commit(life, open.as_ref()).await?,
            }
        }
        if life.remote.stats().oldest_version > oldest {
            self.tally.note("prunings");
        }
        Ok(())
    }

    async fn commit(&mut self, life: &mut Life, open: Option<&(SnapshotId, Model)>) -> Result<()> {
        let (step, store) = (self.next_step(open), life.store.clone());
        let (version, is_synced) = (Version(store.stats().version.0 + 1), step.is_synced());
        let is_lagging = life.process.options.lag.is_some();
        self.record(step.clone(), version);
        let task = tokio::spawn(async move { step.run(&store, None).await });
        life.pending = Some((task, (is_synced && !is_lagging).then_some(version)));
        // What a reader has seen of a synced commit must last, acknowledged or not.
        let outcome = loop {
            tokio::task::yield_now().await;
            match model::newest_shown(&life.store).await {
                Ok(shown) if is_synced && shown >= version => self.require_kept(life, version),
                Ok(_) if is_synced => self.tally.note("reads beside a synced commit"),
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
        assert!(
            self.versions.insert(version) && table.is_none_or(|id| self.table_ids.insert(id)),
            "{version} or {table:?} recurs"
        );
        if is_synced {
            self.require_kept(life, version);
        }
        Ok(())
    }

    /// Notes that the last commit, which is synced, must survive.
    fn require_kept(&mut self, life: &mut Life, version: Version) {
        let (machine, entry) = (&mut life.process.machine, self.history.len() - 1);
        match life.process.options.lag {
            None => self.in_remote = entry,
            Some(_) => {
                (self.in_log, machine.logged) = (Some((machine.number, entry)), Some(version))
            }
        }
    }

    async fn checkpoint(&mut self, life: &Life) -> Result<()> {
        life.store.checkpoint().await.map(|_| self.in_remote = self.history.len() - 1)
    }

    async fn get_some(&mut self, life: &Life) -> Result<()> {
        let tables = self.model().tables.clone();
        let Some((table, pages)) = tables.iter().choose(&mut self.rng) else { return Ok(()) };
        for (number, expected) in pages.iter().enumerate().choose_multiple(&mut self.rng, 5) {
            assert_eq!(model::get(&life.store, table, number).await?, *expected);
        }
        Ok(())
    }

    /// It ends by itself, during the steps that follow.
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
        self.burials.push(tokio::task::spawn_blocking(move || {
            std::thread::sleep(length);
            bucket.set_outage(None);
            bucket.throttle(None, false);
        }));
        self.tally.note("outages");
    }

    /// No step may shorten the history, or make a time restore the wrong commit.
    fn step_clock(&mut self) {
        match self.rng.random_bool(0.5) {
            true => _ = self.clock.fetch_add(YEAR_MILLIS, SeqCst),
            false => _ = self.clock.fetch_sub(YEAR_MILLIS, SeqCst),
        }
        self.has_clock_stepped = true;
        self.tally.note("clock steps");
    }

    /// Beside the writer.
    async fn restore_the_past(&mut self, life: &Life) {
        let index = self.rng.random_range(
            self.retained_after.min(self.in_remote).saturating_sub(5)..=self.in_remote,
        );
        let is_retained = index > self.retained_after && !life.remote.stats().retain.is_zero();
        let entry = &self.history[index];
        let by_time = is_retained && self.rng.random_bool(0.5);
        let point = if by_time {
            Point::Time(time_of(entry.millis))
        } else {
            Point::Version(entry.version)
        };
        match process::restore(&self.bucket, point).await {
            Ok(model) => {
                assert_eq!(model, entry.model, "at {point:?}");
                self.tally.note("past restores");
            }
            Err(error) => assert!(
                matches!(error, crate::Error::Refused(_))
                    && (!is_retained || (by_time && self.has_clock_stepped)),
                "{error:?} at {point:?}"
            ),
        }
    }
}
