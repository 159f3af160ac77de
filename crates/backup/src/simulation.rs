//! Seeded histories of a store and its backups: commits, cuts, drops, kills and rolled-back
//! directories, with backups and prunes that overlap, pause and die at any request. Every backup
//! that reported success must restore exactly, until a prune is entitled to it.
//!
//! `EEVA_SEED` sets the first seed, and `EEVA_SEEDS` how many are run.

mod memory;
mod world;

use std::{collections::BTreeMap, num::NonZeroUsize};

use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::task::JoinHandle;

use self::{
    memory::{Memory, Pace},
    world::{Contents, Files, Live, restored},
};
use crate::{Error, PruneOptions, Result, back_up, list, names, prune, verify};

const STEPS: usize = 60;

/// A backup or a prune that is held at a request.
struct Job {
    pace: Pace,
    /// A backup that succeeds gives its version.
    task: JoinHandle<Result<Option<u64>>>,
}

#[derive(Debug, Default)]
struct Tally {
    restored: usize,
    refused: usize,
    killed: usize,
    pruned: usize,
}

struct History<'a> {
    random: SmallRng,
    live: Live,
    memory: Memory,
    jobs: Vec<Job>,
    earlier_files: Files,
    /// What the store has held at each version, since it was last rolled back.
    states: BTreeMap<u64, Contents>,
    /// The backups that reported success, and were still there when last looked for.
    promised: BTreeMap<u64, Contents>,
    tally: &'a mut Tally,
}

impl History<'_> {
    async fn step(&mut self) {
        match self.random.random_range(0..100) {
            0..25 => self.live.change(&mut self.random).await,
            25..45 if self.jobs.len() < 4 => self.start_backup().await,
            45..60 if self.jobs.len() < 4 => self.start_prune().await,
            60..65 if !self.jobs.is_empty() => {
                let job = self.jobs.swap_remove(self.random.random_range(0..self.jobs.len()));
                job.task.abort();
                self.record(job.task.await.unwrap_or(Ok(None)));
                self.tally.killed += 1;
            }
            // A backup's snapshot ends with its server, so these let the jobs finish.
            65..67 => {
                self.finish_jobs().await;
                self.live.restart_from(self.live.files_after_kill().await).await;
            }
            67..69 => {
                self.finish_jobs().await;
                self.earlier_files = self.live.files_after_stop().await;
            }
            69..74 => {
                self.finish_jobs().await;
                self.live.restart_from(self.earlier_files.copy()).await;
                self.states.clear();
                // So that the versions which the backups know come round again.
                for _ in 0..self.random.random_range(0..8) {
                    self.live.change(&mut self.random).await;
                }
            }
            _ => self.advance_a_job().await,
        }
        let (version, contents) = self.live.contents().await;
        self.states.insert(version, contents);
    }

    async fn start_backup(&mut self) {
        let ((place, pace), client) = (self.memory.paced_place(), self.live.client.clone());
        let task =
            tokio::spawn(async move { Ok(Some(back_up(&client, &place, |_| {}).await?.version)) });
        self.jobs.push(Job { pace, task });
        self.advance(self.jobs.len() - 1).await;
    }

    async fn start_prune(&mut self) {
        let (place, pace) = self.memory.paced_place();
        let keep_last = self.random.random_range(1..3);
        let options = PruneOptions::keep_last(NonZeroUsize::new(keep_last).unwrap());
        let task = tokio::spawn(async move { prune(&place, &options).await.map(|_| None) });
        self.jobs.push(Job { pace, task });
        self.advance(self.jobs.len() - 1).await;
    }

    async fn advance_a_job(&mut self) {
        if !self.jobs.is_empty() {
            let index = self.random.random_range(0..self.jobs.len());
            self.advance(index).await;
        }
    }

    async fn advance(&mut self, index: usize) {
        let most = *[3, 15, 60].choose(&mut self.random).unwrap();
        let job = &mut self.jobs[index];
        let outcome = tokio::select! {
            () = job.pace.allow(self.random.random_range(1..most)) => None,
            outcome = &mut job.task => Some(outcome.unwrap()),
        };
        if let Some(outcome) = outcome {
            self.jobs.swap_remove(index);
            self.record(outcome);
        }
        self.check().await;
    }

    async fn finish_jobs(&mut self) {
        self.jobs.iter().for_each(|job| job.pace.release());
        for outcome in join_all(self.jobs.drain(..).map(|job| job.task)).await {
            self.record(outcome.unwrap());
        }
        self.check().await;
    }

    fn record(&mut self, outcome: Result<Option<u64>>) {
        match outcome {
            Ok(Some(version)) => _ = self.promised.insert(version, self.states[&version].clone()),
            Ok(None) => {}
            Err(Error::Refused(why)) if why.contains("older copy") => self.tally.refused += 1,
            Err(Error::Refused(why)) if why.contains("no complete backup") => {}
            Err(error) => panic!("{error}"),
        }
    }

    /// The quick check, after every move: each promised backup has all of its chunks.
    async fn check(&mut self) {
        let listed = list(&self.memory.place()).await.unwrap_or_default();
        let before = self.promised.len();
        self.promised.retain(|version, _| {
            let newer = listed.iter().filter(|it| it.version > *version).count();
            let is_whole = listed.iter().any(|it| it.version == *version && it.problems.is_empty());
            let is_listed = listed.iter().any(|it| it.version == *version);
            assert!(is_whole || (!is_listed && newer > 0), "version {version} is lost: {listed:?}");
            is_whole
        });
        self.tally.pruned += before - self.promised.len();
        assert!(before == 0 || listed.iter().any(|it| it.problems.is_empty()), "no backup is left");
    }

    async fn restore_all(&mut self) {
        for (version, contents) in &self.promised {
            assert!(
                restored(&self.memory.place(), *version).await == *contents,
                "version {version} is wrong"
            );
            self.tally.restored += 1;
        }
    }
}

async fn run(seed: u64, tally: &mut Tally) {
    let mut live = Live::start().await;
    let mut history = History {
        random: SmallRng::seed_from_u64(seed),
        states: BTreeMap::from([live.contents().await]),
        earlier_files: live.files_after_stop().await,
        live,
        memory: Memory::default(),
        jobs: Vec::new(),
        promised: BTreeMap::new(),
        tally,
    };
    for step in 1..=STEPS {
        history.step().await;
        if step % 20 == 0 {
            history.restore_all().await;
        }
    }
    history.finish_jobs().await;
    history.restore_all().await;
    history.live.stop().await;
}

#[tokio::test]
async fn every_backup_that_reported_success_restores_exactly() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (first, mut tally) = (setting("EEVA_SEED", 0), Tally::default());
    for seed in first..first + setting("EEVA_SEEDS", 30) {
        println!("EEVA_SEED={seed}");
        run(seed, &mut tally).await;
    }
    println!("{tally:?}");
    let Tally { restored, refused, killed, pruned } = tally;
    assert!(first > 0 || restored.min(refused).min(killed).min(pruned) > 0);
}

/// A place whose one backup is superseded, and a backup held just before its manifest, which still
/// relies on the superseded chunks. Every order of its last requests and a prune's is tried.
#[tokio::test]
async fn a_prune_never_takes_a_chunk_from_a_backup_that_succeeds() {
    let mut live = Live::start().await;
    for (before_prune, of_prune) in
        (7..17).flat_map(|first| (6..14).map(move |second| (first, second)))
    {
        let memory = Memory::default();
        live.fill(1).await;
        back_up(&live.client, &memory.place(), |_| {}).await.unwrap();
        live.write(0, 2).await;
        let ((place, backup_pace), client) = (memory.paced_place(), live.client.clone());
        let mut backup =
            tokio::spawn(async move { back_up(&client, &place, |_| {}).await.unwrap().version });
        let mut version = tokio::select! {
            () = backup_pace.allow(before_prune) => None,
            version = &mut backup => Some(version.unwrap()),
        };
        live.fill(3).await;
        back_up(&live.client, &memory.place(), |_| {}).await.unwrap();

        let (place, prune_pace) = memory.paced_place();
        let pruning = tokio::spawn(async move {
            prune(&place, &PruneOptions::keep_last(NonZeroUsize::MIN)).await
        });
        prune_pace.allow(of_prune).await;
        backup_pace.release();
        if version.is_none() {
            version = Some(backup.await.unwrap());
        }
        prune_pace.release();
        pruning.await.unwrap().unwrap();
        let backups = verify(&memory.place(), None, |_| {}).await.unwrap();
        assert!(
            backups.iter().all(|it| it.problems.is_empty()),
            "{before_prune}, {of_prune}, {version:?}: {backups:?}"
        );
    }
    live.stop().await;
}

#[tokio::test]
async fn a_rerun_sends_only_what_the_interrupted_backup_did_not() {
    let (mut live, memory) = (Live::start().await, Memory::default());
    live.fill(1).await;
    let ((place, pace), client) = (memory.paced_place(), live.client.clone());
    let interrupted = tokio::spawn(async move { back_up(&client, &place, |_| {}).await });
    while memory.count(names::CHUNKS) < 2 {
        pace.allow(1).await;
    }
    interrupted.abort();
    let sent = memory.count(names::CHUNKS) as u64 * world::CHUNK_PAGES;
    // This shifts every later page within the chunks.
    live.write(0, 2).await;
    let summary = back_up(&live.client, &memory.place(), |_| {}).await.unwrap();
    assert!((0..=1).contains(&(summary.copied_pages - (summary.pages - sent))), "{summary:?}");
    assert!(restored(&memory.place(), summary.version).await == live.contents().await.1);
    assert_eq!(memory.count(names::PENDING), 0);
    live.stop().await;
}
