//! A real server, random changes to its store, and the store's contents for comparison.

use std::{collections::HashSet, fs};

use eeva_client::{Client, Commit, ScanRange, Table, TableId, Version};
use eeva_engine::{ScanOptions, Store};
use eeva_server::{Config, Server};
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};
use tempfile::TempDir;
use tokio::{sync::oneshot, task::JoinHandle};

use crate::{Repository, restore};

pub(super) const PAGE_SIZE: usize = 4096;
pub(super) const CHUNK_PAGES: u64 = 4;
pub(super) const TABLE_PAGES: u64 = 24;

/// Each table's named snapshot (or "") and description, with each written page's number, version and
/// bytes.
pub(super) type Contents = Vec<(String, Table, Vec<(u64, u64, Vec<u8>)>)>;

/// No two writes have the same bytes, so pages with equal bytes are shared.
pub(super) fn distinct_images(contents: &Contents) -> HashSet<Vec<u8>> {
    let pages = contents.iter().flat_map(|(_, _, pages)| pages);
    pages.map(|(_, _, data)| data.clone()).collect()
}

/// A store's directory.
pub(super) struct DataDir(TempDir);

impl DataDir {
    pub(super) fn copy(&self) -> Self {
        let copy = tempfile::tempdir().unwrap();
        for name in ["eeva.data", "eeva.log"] {
            fs::copy(self.0.path().join(name), copy.path().join(name)).unwrap();
        }
        Self(copy)
    }
}

pub(super) struct TestServer {
    pub(super) client: Client,
    files: DataDir,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

fn options() -> eeva_engine::Options {
    let mut options = eeva_engine::Options::default();
    options.page_size = Some(PAGE_SIZE);
    options.pool_bytes = 1 << 20;
    options.log_bytes = 1 << 20;
    options.idempotency_keys = 16;
    options.partitions = Some(1);
    options
}

impl TestServer {
    pub(super) async fn start() -> Self {
        Self::start_on(DataDir(tempfile::tempdir().unwrap())).await
    }

    async fn start_on(files: DataDir) -> Self {
        let mut config = Config::new(files.0.path());
        config.listen = "127.0.0.1:0".into();
        config.metrics_listen = None;
        config.store = options();
        let server = Server::start(config).await.unwrap();
        let (stop, stopped) = oneshot::channel();
        let address = server.addresses().remove(0);
        let task = tokio::spawn(async { server.run(async { _ = stopped.await }).await.unwrap() });
        Self { client: Client::connect(address).await.unwrap(), files, running: Some((stop, task)) }
    }

    pub(super) async fn stop(&mut self) {
        let (stop, task) = self.running.take().unwrap();
        drop(stop);
        task.await.unwrap();
    }

    pub(super) async fn restart_from(&mut self, files: DataDir) {
        self.stop().await;
        *self = Self::start_on(files).await;
    }

    pub(super) async fn files_after_kill(&self) -> DataDir {
        // Checkpoint first, so that none runs during the copy.
        self.client.checkpoint().await.unwrap();
        self.files.copy()
    }

    /// A store that starts from cleanly closed files skips no versions.
    pub(super) async fn files_after_stop(&mut self) -> DataDir {
        self.stop().await;
        let files = self.files.copy();
        *self = Self::start_on(files.copy()).await;
        files
    }

    pub(super) async fn change(&self, random: &mut SmallRng) {
        let name = ["a", "a", "b", "c"].choose(random).unwrap();
        let table = self.client.create_table_if_missing(name).await.unwrap().id;
        let mut commit = Commit::new();
        let first = random.random_range(0..3) * 8;
        match random.random_range(0..24) {
            16..20 => return self.replace(random).await,
            20..22 => _ = commit.discard(table, first + 1..first + random.random_range(2..12)),
            22.. => {
                let bytes = random.random_range(1..TABLE_PAGES * PAGE_SIZE as u64);
                commit.set_length(table, bytes);
            }
            10..13 => return self.fork(table, random).await,
            13..15 => {
                return self.create_or_drop_snapshot(["old", "new"].choose(random).unwrap()).await;
            }
            // One commit that writes different bytes to the same pages of each family member.
            15 => {
                for table in self.client.tables().await.unwrap() {
                    fill(&mut commit, table.id, first..first + 2, random.random());
                }
            }
            0 => return self.client.drop_table(table).await.unwrap(),
            1 => _ = commit.resize(table, random.random_range(0..TABLE_PAGES)),
            2..5 => fill(&mut commit, table, 0..TABLE_PAGES, random.random()),
            _ => {
                fill(&mut commit, table, first..first + random.random_range(1..8), random.random())
            }
        }
        self.client.commit(commit).await.unwrap();
    }

    async fn fork(&self, table: TableId, random: &mut SmallRng) {
        let name = ["b", "c"].choose(random).unwrap();
        let snapshot = self.client.snapshot().await.unwrap();
        if let Ok(taken) = self.client.table(name).await {
            self.client.drop_table(taken.id).await.unwrap();
        }
        snapshot.fork(&[(table, name)]).await.unwrap();
    }

    /// Replaces a table with any table, itself too, of the latest state or of a named snapshot.
    async fn replace(&self, random: &mut SmallRng) {
        let latest = self.client.snapshot().await.unwrap();
        let named = latest.named_snapshots().await.unwrap();
        let snapshots = Vec::from_iter(named.iter().map(|(_, named)| named).chain([&latest]));
        let snapshot = snapshots.choose(random).unwrap();
        let sources = snapshot.tables().await.unwrap();
        let targets = latest.tables().await.unwrap();
        if let (Some(source), Some(target)) = (sources.choose(random), targets.choose(random)) {
            snapshot.fork_replacing(&[(source.id, &target.name)]).await.unwrap();
        }
    }

    async fn create_or_drop_snapshot(&self, name: &str) {
        if self.client.drop_snapshot(name).await.is_err() {
            self.client.create_snapshot(name).await.unwrap();
        }
    }

    pub(super) async fn write(&self, pages: std::ops::Range<u64>, stamp: u64) {
        let mut commit = Commit::new();
        fill(&mut commit, self.client.create_table_if_missing("a").await.unwrap().id, pages, stamp);
        self.client.commit(commit).await.unwrap();
    }

    pub(super) async fn contents(&self) -> (u64, Contents) {
        let latest = self.client.snapshot().await.unwrap();
        let mut contents = Contents::new();
        let named = latest.named_snapshots().await.unwrap();
        let named = named.into_iter().map(|(named, snapshot)| (named.name, snapshot));
        for (prefix, snapshot) in named.chain([(String::new(), latest.clone())]) {
            for table in snapshot.tables().await.unwrap() {
                let mut scan = snapshot.scan(table.id, ScanRange::from(..).newer_than(Version(0)));
                let mut pages = Vec::new();
                while let Some(batch) = scan.next().await.unwrap() {
                    for page in &batch.pages {
                        pages.push((page.number, page.version.0, page.data.to_vec()));
                    }
                }
                contents.push((prefix.clone(), table, pages));
            }
        }
        (latest.version().0, contents)
    }
}

fn fill(commit: &mut Commit, table: TableId, pages: std::ops::Range<u64>, stamp: u64) {
    for page in pages {
        let data = [stamp, page].map(u64::to_le_bytes).concat().repeat(PAGE_SIZE / 16);
        commit.write(table, page, data);
    }
}

pub(super) async fn restored(repo: &Repository, version: u64) -> Contents {
    let directory = tempfile::tempdir().unwrap();
    restore(repo, Some(version), directory.path(), |_, _| {}).await.unwrap();
    let store = Store::open(directory.path(), options()).unwrap();
    let mut contents = Contents::new();
    let named = store.named_snapshots(None).unwrap().into_iter();
    let named = named.map(|snapshot| (snapshot.name, Some(snapshot.id)));
    for (prefix, snapshot) in named.chain([(String::new(), None)]) {
        let reader = snapshot.map_or(store.latest(), |id| store.at(id).unwrap());
        for table in reader.tables(eeva_engine::TableId(0), 10).unwrap() {
            let mut written = ScanOptions::default();
            let mut pages = Vec::new();
            written.snapshot = snapshot;
            written.newer_than = Some(eeva_engine::Version(0));
            let mut scan = store.scan(table.id, written).unwrap();
            while scan
                .next(64, |page| pages.push((page.number.0, page.version.0, page.data.to_vec())))
                .await
                .unwrap()
                .is_some()
            {}
            contents.push((prefix.clone(), table, pages));
        }
    }
    let stats = store.stats();
    assert_eq!(
        stats.used_slots - stats.map_slots,
        distinct_images(&contents).len() as u64,
        "a shared page was restored twice"
    );
    contents
}
