//! Seeded histories of a store and its backups: commits, truncations, discards, lengths, forks,
//! replacements, drops, kills and rolled-back directories, with backups and prunes that overlap, pause
//! and die at any request. Every backup that reported success must restore exactly, until a prune may
//! delete it.
//!
//! `EEVA_SEED` sets the first seed, and `EEVA_SEEDS` how many are run.

mod memory;
mod server;

use std::{
    collections::{BTreeMap, HashSet},
    num::NonZeroUsize,
};

use eeva_testkit::{seeds, setting};
use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::task::JoinHandle;

use self::{
    memory::{MemoryObjects, RequestGate},
    server::{Contents, DataDir, TABLE_PAGES, TestServer, distinct_images, restored},
};
use crate::{Error, Result, back_up, list, names, prune, verify};

const STEPS: usize = 60;

/// A backup or a prune that is paused at a request.
struct Job {
    gate: RequestGate,
    /// A backup that succeeds returns its version.
    task: JoinHandle<Result<Option<u64>>>,
}

#[derive(Debug, Default)]
struct Counts {
    restored: usize,
    refused: usize,
    killed: usize,
    pruned: usize,
}

struct Simulation<'a> {
    random: SmallRng,
    server: TestServer,
    memory: MemoryObjects,
    jobs: Vec<Job>,
    earlier_files: DataDir,
    /// What the store has held at each version, since it was last rolled back.
    states: BTreeMap<u64, Contents>,
    /// The backups that reported success, and still existed at the last check.
    succeeded: BTreeMap<u64, Contents>,
    counts: &'a mut Counts,
}

impl Simulation<'_> {
    async fn step(&mut self) {
        match self.random.random_range(0..100) {
            0..25 => self.server.change(&mut self.random).await,
            25..45 if self.jobs.len() < 4 => self.start_backup().await,
            45..60 if self.jobs.len() < 4 => self.start_prune().await,
            60..65 if !self.jobs.is_empty() => {
                let job = self.jobs.swap_remove(self.random.random_range(0..self.jobs.len()));
                job.task.abort();
                self.record(job.task.await.unwrap_or(Ok(None)));
                self.counts.killed += 1;
            }
            // A backup's snapshot ends with its server, so each restart lets the jobs finish first.
            65..67 => {
                self.finish_jobs().await;
                self.server.restart_from(self.server.files_after_kill().await).await;
            }
            67..69 => {
                self.finish_jobs().await;
                self.earlier_files = self.server.files_after_stop().await;
            }
            69..74 => {
                self.finish_jobs().await;
                self.server.restart_from(self.earlier_files.copy()).await;
                self.states.clear();
                // Commit again, to reach versions that already have a backup.
                for _ in 0..self.random.random_range(0..8) {
                    self.server.change(&mut self.random).await;
                }
            }
            _ if self.jobs.is_empty() => {}
            _ => {
                let index = self.random.random_range(0..self.jobs.len());
                self.advance(index).await;
            }
        }
        let (version, contents) = self.server.contents().await;
        self.states.insert(version, contents);
    }

    async fn start_backup(&mut self) {
        let (repo, gate) = self.memory.gated_repo();
        let client = self.server.client.clone();
        let task =
            tokio::spawn(
                async move { Ok(Some(back_up(&client, &repo, |_, _| {}).await?.version)) },
            );
        self.jobs.push(Job { gate, task });
        self.advance(self.jobs.len() - 1).await;
    }

    async fn start_prune(&mut self) {
        let (repo, gate) = self.memory.gated_repo();
        let keep_last = NonZeroUsize::new(self.random.random_range(1..3)).unwrap();
        let task = tokio::spawn(async move { prune(&repo, keep_last, false).await.map(|_| None) });
        self.jobs.push(Job { gate, task });
        self.advance(self.jobs.len() - 1).await;
    }

    async fn advance(&mut self, index: usize) {
        let most = *[3, 15, 60].choose(&mut self.random).unwrap();
        let job = &mut self.jobs[index];
        let outcome = tokio::select! {
            () = job.gate.allow(self.random.random_range(1..most)) => None,
            outcome = &mut job.task => Some(outcome.unwrap()),
        };
        if let Some(outcome) = outcome {
            self.jobs.swap_remove(index);
            self.record(outcome);
        }
        self.check().await;
    }

    async fn finish_jobs(&mut self) {
        for job in &self.jobs {
            job.gate.release();
        }
        for outcome in join_all(self.jobs.drain(..).map(|job| job.task)).await {
            self.record(outcome.unwrap());
        }
        self.check().await;
    }

    fn record(&mut self, outcome: Result<Option<u64>>) {
        match outcome {
            Ok(Some(version)) => _ = self.succeeded.insert(version, self.states[&version].clone()),
            Ok(None) => {}
            Err(Error::Refused(why)) if why.contains("older copy") => self.counts.refused += 1,
            Err(Error::Refused(why)) if why.contains("no complete backup") => {}
            Err(error) => panic!("{error}"),
        }
    }

    /// The quick check, after every step: each successful backup has all of its chunks.
    async fn check(&mut self) {
        let listed = list(&self.memory.repo()).await.unwrap_or_default();
        let before = self.succeeded.len();
        self.succeeded.retain(|version, _| {
            let newer = listed.iter().filter(|other| other.version > *version).count();
            let same_version = || listed.iter().filter(|backup| backup.version == *version);
            let is_intact = same_version().any(|backup| backup.problems.is_empty());
            let is_listed = same_version().next().is_some();
            assert!(
                is_intact || (!is_listed && newer > 0),
                "version {version} is lost: {listed:?}"
            );
            is_intact
        });
        self.counts.pruned += before - self.succeeded.len();
        let has_intact = listed.iter().any(|backup| backup.problems.is_empty());
        assert!(before == 0 || has_intact, "no backup is left");
    }

    async fn restore_all(&mut self) {
        for (version, contents) in &self.succeeded {
            let restored = restored(&self.memory.repo(), *version).await;
            assert!(restored == *contents, "version {version} is wrong");
            self.counts.restored += 1;
        }
    }
}

async fn run(seed: u64, counts: &mut Counts) {
    let mut server = TestServer::start().await;
    let mut simulation = Simulation {
        random: SmallRng::seed_from_u64(seed),
        states: BTreeMap::from([server.contents().await]),
        earlier_files: server.files_after_stop().await,
        server,
        memory: MemoryObjects::default(),
        jobs: Vec::new(),
        succeeded: BTreeMap::new(),
        counts,
    };
    for step in 1..=STEPS {
        simulation.step().await;
        if step % 20 == 0 {
            simulation.restore_all().await;
        }
    }
    simulation.finish_jobs().await;
    simulation.restore_all().await;
    simulation.server.stop().await;
}

#[tokio::test]
async fn every_backup_that_reported_success_restores_exactly() {
    let first = setting("EEVA_SEED", 0);
    let mut counts = Counts::default();
    for seed in seeds(setting("EEVA_SEEDS", 30)) {
        println!("EEVA_SEED={seed}");
        run(seed, &mut counts).await;
    }
    println!("{counts:?}");
    let Counts { restored, refused, killed, pruned } = counts;
    assert!(first > 0 || restored.min(refused).min(killed).min(pruned) > 0);
}

/// Many more changes between backups than the simulation above makes, and no faults.
#[tokio::test]
async fn incremental_backups_restore_exactly_and_send_no_page_twice() {
    for seed in seeds(setting("EEVA_SEEDS", 6)) {
        println!("EEVA_SEED={seed}");
        let mut random = SmallRng::seed_from_u64(seed);
        let mut server = TestServer::start().await;
        let repo = MemoryObjects::default().repo();
        let mut earlier_images = HashSet::new();
        for _ in 0..12 {
            for _ in 0..random.random_range(1..10) {
                server.change(&mut random).await;
            }
            let summary = back_up(&server.client, &repo, |_, _| {}).await.unwrap();
            let (version, contents) = server.contents().await;
            assert!(restored(&repo, version).await == contents, "version {version} is wrong");
            let images = distinct_images(&contents);
            assert_eq!(summary.copied_pages, images.difference(&earlier_images).count() as u64);
            earlier_images = images;
        }
        server.stop().await;
    }
}

/// The repository's one backup is superseded, while another backup, which relies on the superseded
/// chunks, is paused just before its manifest. Tries each order of its last requests and a prune's.
#[tokio::test]
async fn a_prune_never_takes_a_chunk_from_a_backup_that_succeeds() {
    let mut server = TestServer::start().await;
    for (backup_requests, prune_requests) in
        (7..17).flat_map(|first| (6..14).map(move |second| (first, second)))
    {
        let memory = MemoryObjects::default();
        server.write(0..TABLE_PAGES, 1).await;
        back_up(&server.client, &memory.repo(), |_, _| {}).await.unwrap();
        server.write(0..1, 2).await;
        let (repo, backup_gate) = memory.gated_repo();
        let client = server.client.clone();
        let mut backup =
            tokio::spawn(async move { back_up(&client, &repo, |_, _| {}).await.unwrap().version });
        let mut version = tokio::select! {
            () = backup_gate.allow(backup_requests) => None,
            version = &mut backup => Some(version.unwrap()),
        };
        server.write(0..TABLE_PAGES, 3).await;
        back_up(&server.client, &memory.repo(), |_, _| {}).await.unwrap();

        let (repo, prune_gate) = memory.gated_repo();
        let pruning = tokio::spawn(async move { prune(&repo, NonZeroUsize::MIN, false).await });
        prune_gate.allow(prune_requests).await;
        backup_gate.release();
        if version.is_none() {
            version = Some(backup.await.unwrap());
        }
        prune_gate.release();
        pruning.await.unwrap().unwrap();
        let backups = verify(&memory.repo(), None, |_, _| {}).await.unwrap();
        assert!(
            backups.iter().all(|backup| backup.problems.is_empty()),
            "{backup_requests}, {prune_requests}, {version:?}: {backups:?}"
        );
    }
    server.stop().await;
}

#[tokio::test]
async fn a_rerun_sends_only_what_the_interrupted_backup_did_not() {
    let mut server = TestServer::start().await;
    let memory = MemoryObjects::default();
    server.write(0..TABLE_PAGES, 1).await;
    // The pages then report another version than their images have.
    let table = server.client.table("a").await.unwrap().id;
    server.client.fork_replacing(&[(table, "a")]).await.unwrap();
    let (repo, gate) = memory.gated_repo();
    let client = server.client.clone();
    let interrupted = tokio::spawn(async move { back_up(&client, &repo, |_, _| {}).await });
    while memory.count(names::CHUNKS) < 2 {
        gate.allow(1).await;
    }
    interrupted.abort();
    let sent = memory.count(names::CHUNKS) as u64 * server::CHUNK_PAGES;
    // This shifts every later page within the chunks.
    server.write(0..1, 2).await;
    let summary = back_up(&server.client, &memory.repo(), |_, _| {}).await.unwrap();
    assert!((0..=1).contains(&(summary.copied_pages - (summary.pages - sent))), "{summary:?}");
    assert!(restored(&memory.repo(), summary.version).await == server.contents().await.1);
    assert_eq!(memory.count(names::PENDING), 0);
    server.stop().await;
}
