//! A writer and two replicas that change roles, compared with a model at every version.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use eeva_disk::SimDisk;
use eeva_engine::{Error as StoreError, Moment, Snapshot, Store, TableId, Version, remote};
use eeva_testkit::eventually_async as eventually;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::{
    bucket::{Bucket, Connection, Link},
    model::{self, Model, Step},
    network::Network,
    process::{self, Clock},
    world::{Coverage, SKIP},
};
use crate::{Options, Point, Promotion, Remote, blocking, open::open_with, options::Tuning};

pub(super) const EVENTS: &str = "comparisons, lists of changes, old snapshots, pruned snapshots, \
                                 pauses, handovers, crashes, lost suffixes, resends, \
                                 forks from a replica's snapshot, \
                                 past snapshots on a replica, forks from the past";
const STEPS: usize = 300;

struct Server {
    address: String,
    disk: SimDisk,
    connection: Arc<Connection>,
    options: Options,
    store: Store,
    remote: Remote,
    /// The last version that the server was seen to show.
    shown: Version,
    /// An open snapshot, its model, and whether it was opened on a replica.
    open: Option<(Snapshot, Model, bool)>,
}

struct Cluster<'a> {
    rng: SmallRng,
    coverage: &'a Coverage,
    bucket: Bucket,
    network: Arc<Network>,
    /// The first is the writer.
    servers: Vec<Server>,
    /// The state after each commit. A promotion skips a multiple of `SKIP` versions.
    history: Vec<Model>,
    /// The last entry that the remote must have.
    in_remote: usize,
    /// The last entry that was acknowledged as synced.
    acknowledged: usize,
    last_write: Option<(Step, Version)>,
    versions: BTreeSet<Version>,
    table_ids: BTreeSet<TableId>,
}

pub(super) async fn run(seed: u64, coverage: &Coverage) {
    let mut cluster = Cluster {
        rng: SmallRng::seed_from_u64(seed),
        coverage,
        bucket: Bucket::new(seed, None),
        network: Arc::default(),
        servers: Vec::new(),
        history: vec![Model::default()],
        in_remote: 0,
        acknowledged: 0,
        last_write: None,
        versions: BTreeSet::new(),
        table_ids: BTreeSet::new(),
    };
    for index in 0..3 {
        let server = cluster.start(SimDisk::new(seed + index), index > 0).await;
        cluster.servers.push(server);
    }
    for _ in 0..STEPS {
        cluster.step().await;
    }
    cluster.finish().await;
}

fn tuning() -> Tuning {
    Tuning { retry_timeout: Duration::from_secs(5), ..process::tuning(&Clock::default()) }
}

impl Cluster<'_> {
    async fn start(&mut self, disk: SimDisk, follow: bool) -> Server {
        let address = format!("server-{}", self.rng.random::<u64>());
        let mut options = Options { follow, address: Some(address.clone()), ..process::options() };
        options.peer_client = Some(self.network.clone());
        options.lag = self.rng.random_bool(0.3).then_some(Duration::from_millis(200));
        options.retain =
            Some(Duration::from_secs(if self.rng.random_bool(0.3) { 3600 } else { 0 }));
        let connection = self.bucket.connect(*[0.0, 0.01, 0.05].choose(&mut self.rng).unwrap());
        let starting = process::start(&disk, &connection, &options, tuning());
        let process::Server { store, remote, .. } = starting.await.unwrap();
        self.network.join(&address, &remote);
        Server { address, disk, connection, options, store, remote, shown: Version(0), open: None }
    }

    async fn step(&mut self) {
        let any = self.rng.random_range(0..3);
        let replica = self.rng.random_range(1..3);
        let is_paused = |index: usize| self.servers[index].connection.link() == Link::Paused;
        match self.rng.random_range(0..100) {
            0..12 if !is_paused(replica) => self.compare(replica).await,
            12..22 if !is_paused(any) => self.toggle_snapshot(any).await,
            22..25 if !is_paused(replica) => self.servers[replica].connection.set(Link::Paused),
            25..28 if is_paused(replica) => {
                self.servers[replica].connection.set(Link::Up);
                self.coverage.note("pauses");
            }
            28..31 => self.network.set_broken(self.rng.random_bool(0.4)),
            31..35 => drop(self.servers[0].store.compact(drop).await.unwrap()),
            35 | 36 => self.hand_over(replica).await,
            37 | 38 => self.crash_writer(replica).await,
            39 => {
                let disk = self.kill(replica);
                let server = self.start(disk, true).await;
                self.servers.push(server);
            }
            _ => self.commit().await,
        }
    }

    async fn commit(&mut self) {
        let Server { store, options, open, .. } = &self.servers[0];
        let source = open.as_ref().filter(|(snapshot, ..)| store.at(snapshot.id).is_ok());
        let from = source.map(|(snapshot, model, _)| (snapshot.id, model.clone()));
        let model = &self.history[self.history.len() - 1];
        let version = Version(store.version().0 + 1);
        let step = Step::random(&mut self.rng, model, from.as_ref(), 64 * version.0);
        let (_, table) = step.run(store, None).await.unwrap();
        assert!(self.versions.insert(version) && table.is_none_or(|id| self.table_ids.insert(id)));
        if matches!((&step, source), (Step::Fork { from: Some(_), .. }, Some((.., true)))) {
            self.coverage.note("forks from a replica's snapshot");
        }
        if let (Step::Fork { from: Some(_), .. }, Some((snapshot, ..))) = (&step, source)
            && snapshot.time.is_some()
        {
            self.coverage.note("forks from the past");
        }
        self.history.push(model.after(&step, version));
        if step.is_synced() {
            self.acknowledged = self.history.len() - 1;
        }
        if options.lag.is_none() {
            self.in_remote = self.in_remote.max(self.acknowledged);
        }
        self.last_write = matches!(step, Step::Write { .. }).then_some((step, version));
    }

    fn model_at(&self, version: Version) -> &Model {
        &self.history[(version.0 % SKIP) as usize]
    }

    fn model_of(&self, snapshot: Snapshot) -> Model {
        let model = self.model_at(snapshot.version);
        if snapshot.time.is_some() { model.as_past() } else { model.clone() }
    }

    /// Whatever a replica shows is a whole commit, and no earlier one than before.
    async fn compare(&mut self, index: usize) {
        let shown_before = self.servers[index].shown;
        if self.rng.random_bool(0.3) {
            let least = self.servers[0].store.checkpoint().await.unwrap();
            self.servers[index].store.until_version(least).await.unwrap();
            self.servers[index].shown = least;
        }
        let store = self.servers[index].store.clone();
        let snapshot = store.open_snapshot().unwrap();
        assert!(snapshot.version >= self.servers[index].shown);
        self.servers[index].shown = snapshot.version;
        self.check_changes(&store, shown_before);
        if self.is_intact(&store, snapshot).await {
            self.coverage.note("comparisons");
        }
        // The remote has whatever a replica has shown.
        self.in_remote = self.in_remote.max((snapshot.version.0 % SKIP) as usize);
    }

    /// Every page that is not reported as changed must be unchanged, however the replica caught up.
    fn check_changes(&self, store: &Store, since: Version) {
        let reader = store.latest().fixed();
        let earlier = &self.model_at(since).tables;
        for (name, now) in &self.model_at(reader.version()).tables {
            let id = reader.table_named(name).unwrap().id;
            let Some(changes) = reader.changes(id, since, usize::MAX).unwrap() else { continue };
            let mut known = earlier.get(name).cloned().unwrap_or_default();
            known.truncate(changes.cut_to.map_or(usize::MAX, |pages| pages as usize));
            assert!(known.len() <= now.len(), "a truncation of {name} was not reported");
            if changes.cut_to.is_some() {
                known.extend(&now[known.len()..]);
            }

            known.resize(now.len(), Default::default());
            for (page, version) in changes.written {
                known[page.0 as usize] = (version, now[page.0 as usize].1);
            }
            assert_eq!(known, *now, "{name} after {since}");
            self.coverage.note("lists of changes");
        }
    }

    /// Closes the snapshot. False if it has expired, which only pruning may cause.
    async fn is_intact(&self, store: &Store, snapshot: Snapshot) -> bool {
        let found = Model::of(store, Some(snapshot.id)).await;
        store.close_snapshot(snapshot.id);
        if let Err(StoreError::NoSuchSnapshot) = found {
            let horizons = self.servers.iter().map(|server| server.remote.stats().oldest_version);
            assert!(horizons.max() > Some(snapshot.version.0), "a retained snapshot has expired");
            return false;
        }
        assert_eq!(found.unwrap(), self.model_of(snapshot));
        true
    }

    async fn toggle_snapshot(&mut self, index: usize) {
        let store = self.servers[index].store.clone();
        if let Some((snapshot, ..)) = self.servers[index].open.take() {
            let is_intact = self.is_intact(&store, snapshot).await;
            let event = if is_intact { "old snapshots" } else { "pruned snapshots" };
            return self.coverage.note(event);
        }
        let past = self.versions.range(..=store.version()).rev().nth(self.rng.random_range(0..20));
        let snapshot = match past {
            Some(&version) if self.rng.random() => {
                match model::open_past(&store, Moment::Version(version)).await {
                    Err(StoreError::NotRetained(_)) => return,
                    opened => opened.unwrap(),
                }
            }
            _ => store.open_snapshot().unwrap(),
        };
        if snapshot.time.is_some() && index > 0 {
            self.coverage.note("past snapshots on a replica");
        }
        self.servers[index].open = Some((snapshot, self.model_of(snapshot), index > 0));
    }

    /// Nothing is lost unless the promotion says so. The old writer goes on as a replica.
    async fn hand_over(&mut self, successor: usize) {
        self.network.set_broken(false);
        self.servers[successor].connection.set(Link::Up);
        self.servers.swap(0, successor);
        if self.servers[0].remote.promote().await.unwrap() == Promotion::Complete {
            self.in_remote = self.in_remote.max(self.acknowledged);
        }
        self.settle().await;

        let old = &mut self.servers[successor];
        eventually("the old writer stopped", || old.remote.is_fenced()).await;
        let store = old.store.clone();
        let connection = old.connection.clone();
        let options = Options { follow: true, ..old.options.clone() };
        let step_down =
            move || open_with(remote::close_keeping_lock(&store)?, connection, &options, tuning());
        (old.store, old.remote) = blocking(step_down).await.unwrap();
        old.open = None;
        self.network.join(&old.address, &old.remote);
        self.coverage.note("handovers");
    }

    async fn crash_writer(&mut self, successor: usize) {
        let was_lagging = self.servers[0].options.lag.is_some();
        self.servers.swap(0, successor);
        let disk = self.kill(successor);
        self.servers[0].connection.set(Link::Up);
        let promotion = self.servers[0].remote.promote().await.unwrap();
        assert_eq!(
            promotion,
            if was_lagging { Promotion::MayHaveLostCommits } else { Promotion::Complete }
        );
        self.settle().await;
        let server = self.start(disk, true).await;
        self.servers.push(server);
        self.coverage.note("crashes");
    }

    fn kill(&mut self, index: usize) -> SimDisk {
        let Server { address, disk, connection, store, .. } = self.servers.remove(index);
        connection.set(Link::Dead);
        self.network.leave(&address);
        let disk = disk.after_power_loss();
        tokio::task::spawn_blocking(move || drop(store.close()));
        disk
    }

    /// Finds out which commits the new writer has, and resends the last if it is among them.
    async fn settle(&mut self) {
        let store = &self.servers[0].store;
        let kept = (store.version().0 % SKIP) as usize;
        let least = self.in_remote;
        assert!((least..self.history.len()).contains(&kept), "{kept} commits are left of {least}");
        assert!(self.versions.last() <= Some(&store.version()));
        if kept + 1 < self.history.len() {
            self.coverage.note("lost suffixes");
        } else if let Some((step, version)) = &self.last_write {
            let resent = step.run(store, Some(Version(version.0 - 1))).await;
            assert_eq!(resent.unwrap().0, Some(*version));
            self.coverage.note("resends");
        }
        self.history.truncate(kept + 1);
        self.in_remote = kept;
        self.acknowledged = kept;
        self.last_write = None;
    }

    async fn finish(mut self) {
        let last = self.servers[0].store.checkpoint().await.unwrap();
        for index in (0..3).rev() {
            let Server { store, remote, connection, .. } = &self.servers[index];
            connection.set(Link::Up);
            store.until_version(last).await.unwrap();
            assert_eq!(Model::of(store, None).await.unwrap(), *self.model_at(last));
            assert_eq!(remote.stats().damaged_objects, 0);
            store.close().unwrap();
            self.network.leave(&self.servers[index].address);
        }
        self.servers.clear();
        let report = process::check(&self.bucket).await;
        assert!(report.damaged_pages.is_empty() && report.problems.is_empty(), "{report:?}");
        assert_eq!(
            process::restore(&self.bucket, Point::Latest).await.unwrap(),
            *self.model_at(last)
        );
    }
}
