//! Scripted scenarios for a single writer, and the fixture for all scenarios.

mod history;
mod operator_errors;
mod replicas;

use std::{ops::Range, sync::Arc, time::Duration};

use eeva_disk::{Disk, SimDisk};
use eeva_engine::{
    Commit, Durability, Error as StoreError, Health, PageNo, Store, TableId, Version,
};
use eeva_testkit::eventually_async as eventually;
use futures::future::join_all;
use tokio::{runtime::Handle, time::timeout};
use tracing::instrument::WithSubscriber;

use super::{
    bucket::{Bucket, Bug, Connection, Link},
    model::{self, Model, PAGE_SIZE, page},
    network::Network,
    process::{self, Clock, Server},
};
use crate::{
    Options, Point, Remote, RequestKind, Result,
    format::{Id, names},
    object_client::ObjectClient,
    options::Tuning,
    reader::RemoteReader,
    warm_lists,
};

const TABLE: &str = "t";
const TABLE_ID: TableId = TableId(1);
const HOUR: Duration = Duration::from_secs(3600);
/// For showing that something does not happen. No test fails for being slow.
const MOMENT: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Setup {
    bucket: Bucket,
    network: Arc<Network>,
    disk: SimDisk,
    store: eeva_engine::Options,
    options: Options,
    tuning: Tuning,
}

impl Setup {
    fn new() -> Self {
        Self {
            bucket: Bucket::new(0, None),
            network: Arc::default(),
            disk: SimDisk::new(0),
            store: process::store_options(),
            options: process::options(),
            tuning: Tuning { retry_timeout: 10 * MOMENT, ..process::tuning(&Clock::default()) },
        }
    }

    /// Uses the default tuning, under which these small logs are never compacted.
    fn without_compaction(mut self) -> Self {
        let Tuning { retry_timeout, lease, .. } = self.tuning;
        self.tuning = Tuning { retry_timeout, lease, ..Tuning::default() };
        self
    }

    fn with_lag(mut self, lag: Duration) -> Self {
        self.options.lag = Some(lag);
        self
    }

    fn elsewhere(&self) -> Self {
        Self { disk: SimDisk::new(1), ..self.clone() }
    }

    async fn try_start(&self) -> Result<Server> {
        self.try_start_on(self.bucket.connect(0.0)).await
    }

    async fn try_start_on(&self, connection: Arc<Connection>) -> Result<Server> {
        let Self { disk, store, options, tuning, .. } = self.clone();
        process::open(disk, connection, store, options, tuning).await
    }

    async fn start(&self) -> Server {
        let writer = self.try_start().await.unwrap();
        writer.store.ensure_table(TABLE).await.unwrap();
        writer
    }

    async fn refusal(&self) -> String {
        self.try_start().await.err().expect("it started").to_string()
    }

    fn names(&self, folder: &str) -> Vec<String> {
        self.bucket.contents().into_keys().filter(|name| name.starts_with(folder)).collect()
    }

    fn stored_bytes(&self) -> usize {
        self.bucket.contents().values().map(|bytes| bytes.len()).sum()
    }

    fn has_file(&self, name: &str) -> bool {
        self.disk.list().unwrap().contains(&name.into())
    }

    /// Leaves a local store with this many pages on the disk, and returns its id.
    async fn create_local_store(&self, pages: u64) -> [u8; 16] {
        let local = self.open_locally().unwrap();
        local.create_table(TABLE).await.unwrap();
        write(&local, 0..pages, 0).await.unwrap();
        local.close().unwrap();
        local.id()
    }

    fn open_locally(&self) -> eeva_engine::Result<Store> {
        Store::open_disk(Arc::new(self.disk.clone()), self.store.clone())
    }
}

/// These stamps give pages that do not compress.
fn stamp(number: u64, round: u64) -> u64 {
    1 + 5 * (round << 32 | number)
}

fn writing(pages: impl IntoIterator<Item = u64>, round: u64) -> Commit {
    let mut commit = Commit::default();
    for number in pages {
        commit.write(TABLE_ID, PageNo(number), page(stamp(number, round)));
    }
    commit
}

async fn write(
    store: &Store,
    pages: impl IntoIterator<Item = u64>,
    round: u64,
) -> eeva_engine::Result<Version> {
    store.commit(writing(pages, round)).await
}

async fn write_rounds(store: &Store, pages: Range<u64>, rounds: Range<u64>) {
    for round in rounds {
        write(store, pages.clone(), round).await.unwrap();
    }
}

async fn has(store: &Store, number: u64, round: u64) -> bool {
    model::get(store, TABLE, number as usize).await.unwrap().1 == stamp(number, round)
}

async fn count_pages(store: &Store) -> usize {
    Model::of(store, None).await.unwrap().stamps().len()
}

fn requests(remote: &Remote, kind: RequestKind) -> u64 {
    remote.stats().traffic[kind as usize].1.requests
}

#[tokio::test]
async fn a_remote_that_does_not_go_with_the_directory_is_refused_and_its_writer_goes_on() {
    let ours = Setup::new();
    let mut other = Setup::new();
    let writer = ours.start().await;
    other.start().await.store.close().unwrap();
    assert!(other.open_locally().err().unwrap().to_string().contains("--remote the-remote"));
    other.bucket = Bucket::new(0, None);
    assert!(other.refusal().await.contains("it is empty"));
    other.bucket = ours.bucket.clone();
    assert!(other.refusal().await.contains("another store"));
    let local = ours.elsewhere();
    local.open_locally().unwrap().close().unwrap();
    assert!(local.refusal().await.contains("another store"));
    local.open_locally().unwrap();
    let mut mismatched = ours.elsewhere();
    mismatched.store.page_size = Some(2 * PAGE_SIZE);
    assert!(mismatched.refusal().await.contains("page size"));
    write(&writer.store, [0], 0).await.unwrap();
}

#[tokio::test]
async fn a_location_that_is_not_empty_or_has_no_conditional_writes_is_refused() {
    let mut setup = Setup::new();
    setup.bucket.objects().insert("log/theirs".into(), "x".into());
    assert!(setup.refusal().await.contains("not empty"));
    setup.bucket = Bucket::new(0, Some(Bug::NoConditions));
    assert!(setup.refusal().await.contains("conditional PUT"));
    assert_eq!((setup.names(""), setup.disk.list().unwrap()), (vec![], vec![]));
}

#[tokio::test]
async fn an_old_copy_of_the_remote_is_refused_by_a_directory_that_has_seen_more() {
    let setup = Setup::new().without_compaction();
    let writer = setup.start().await;
    let copy = setup.bucket.contents();
    write(&writer.store, [0], 0).await.unwrap();
    writer.store.close().unwrap();
    *setup.bucket.objects() = copy;
    assert!(setup.refusal().await.contains("old copy"));
}

#[tokio::test]
async fn damage_in_the_tail_costs_its_pages_and_only_at_the_very_end_needs_consent() {
    let setup = Setup::new().without_compaction();
    let writer = setup.start().await;
    let mut versions = Vec::new();
    for number in 0..4 {
        versions.push(write(&writer.store, [number], 0).await.unwrap());
    }
    let log = setup.names("log/");
    setup.bucket.objects().remove(&log[log.len() - 3]);
    setup.bucket.objects().insert(log[log.len() - 1].clone(), "rubbish".into());
    let mut successor = setup.elsewhere();
    assert!(successor.refusal().await.contains(&format!("--accept-loss-after {}", versions[2])));
    successor.store.accept_loss_after = Some(versions[2]);
    let store = successor.start().await.store;
    assert!(has(&store, 0, 0).await && has(&store, 2, 0).await);
    assert!(matches!(model::get(&store, TABLE, 1).await, Err(StoreError::DamagedPage(_))));
    assert!(store.damage_changed(false).await);
    let report = process::check(&setup.bucket).await;
    assert_eq!(Vec::from_iter(report.damaged_pages.iter().map(|bad| bad.page)), [PageNo(1)]);

    assert!(write(&store, [1], 1).await.unwrap() > versions[3]);
    store.compact(drop).await.unwrap();
    assert!(!store.damage_changed(true).await);
    assert!(process::check(&setup.bucket).await.is_sound());
}

#[tokio::test]
async fn while_the_remote_is_down_cached_pages_are_served_and_then_all_resumes() {
    let setup = Setup::new();
    write(&setup.start().await.store, 0..300, 0).await.unwrap();
    let Server { store, connection, .. } = setup.elsewhere().start().await;
    for number in 0..40 {
        assert!(has(&store, number, 0).await);
    }
    connection.set(Link::Down);
    let spawn_read = |number| {
        let store = store.clone();
        tokio::spawn(async move { has(&store, number, 0).await })
    };
    // More than the pool has frames.
    let misses: Vec<_> = (100..200).map(spawn_read).collect();
    let mut commit = Box::pin(write(&store, [299], 1));
    assert!(timeout(MOMENT, &mut commit).await.is_err());
    eventually("health showed it", || store.health() == Health::RemoteDown).await;
    assert!(join_all((0..40).map(spawn_read)).await.into_iter().all(|read| read.unwrap()));
    assert!(!misses.iter().any(|miss| miss.is_finished()));

    connection.set(Link::Up);
    commit.await.unwrap();
    assert!(join_all(misses).await.into_iter().all(|read| read.unwrap()));
    eventually("health came back", || store.health() == Health::Serving).await;
}

#[tokio::test]
async fn a_lagging_writer_holds_commits_back_and_its_next_start_sends_what_it_could_not() {
    let mut setup = Setup::new().with_lag(MOMENT);
    let Server { store, connection, .. } = setup.start().await;
    store.checkpoint().await.unwrap();
    connection.set(Link::Down);
    write(&store, [0], 0).await.unwrap();
    eventually("the lag was passed", || store.stats().backlog.age > MOMENT).await;
    assert!(timeout(MOMENT, write(&store, [1], 0)).await.is_err());
    assert!(store.close().unwrap_err().to_string().contains("the next start on it sends them"));

    setup.options.lag = None;
    setup.start().await.store.close().unwrap();
    assert!(has(&setup.elsewhere().start().await.store, 0, 0).await);
}

#[tokio::test]
async fn a_resend_after_a_lost_suffix_is_told_that_its_outcome_is_unknown() {
    let setup = Setup::new().with_lag(HOUR);
    let Server { store, connection, .. } = setup.start().await;
    let seen = store.checkpoint().await.unwrap();
    connection.set(Link::Dead);
    let mut commit = writing([0], 0);
    let lost = store.commit(commit.idempotency_key("key").clone()).await.unwrap();

    let successor = setup.elsewhere().start().await.store;
    let resent = successor.commit(commit.resend_after(seen).clone()).await;
    assert!(matches!(resent, Err(StoreError::OutcomeForgotten)));
    assert!(write(&successor, [0], 1).await.unwrap() > lost);
}

#[tokio::test]
async fn the_cache_keeps_within_its_size_and_outlives_a_restart() {
    let setup = Setup::new().without_compaction();
    let store = setup.start().await.store;
    write(&store, 0..1000, 0).await.unwrap();
    write(&store, 0..8, 1).await.unwrap();
    store.close().unwrap();
    let size = |name: &String| setup.disk.open(name).unwrap().size().unwrap();
    let used: u64 = setup.disk.list().unwrap().iter().map(size).sum();
    assert!(used <= setup.options.local_bytes + (8 << 10));

    let Server { store, remote, .. } = setup.start().await;
    assert_eq!(join_all((0..8).map(|number| has(&store, number, 1))).await, [true; 8]);
    assert_eq!(store.stats().cache.map(|cache| (cache.hits, cache.misses)), Some((8, 0)));
    let before = requests(&remote, RequestKind::Get);
    assert_eq!(count_pages(&store).await, 1000);
    assert!(requests(&remote, RequestKind::Get) - before < 500);
}

#[tokio::test]
async fn a_cold_scan_reads_large_ranges() {
    let mut setup = Setup::new().without_compaction();
    setup.options.local_bytes = 64 << 20;
    write(&setup.start().await.store, 0..4000, 0).await.unwrap();
    let Server { store, remote, .. } = setup.elsewhere().start().await;
    let before = requests(&remote, RequestKind::Get);
    assert_eq!(count_pages(&store).await, 4000);
    assert!(requests(&remote, RequestKind::Get) - before < 30);
}

#[tokio::test]
async fn left_alone_the_remote_shrinks_to_within_twice_the_live_data_and_falls_silent() {
    let mut setup = Setup::new();
    setup.tuning.poll = HOUR;
    let store = setup.start().await.store;
    write(&store, 0..400, 0).await.unwrap();
    for round in 1..400 {
        let pages = (0..4).map(|index| (round * 37 + index * 101) % 400);
        write(&store, pages, round).await.unwrap();
    }
    eventually("overwritten pages went", || setup.stored_bytes() < 2 * 400 * PAGE_SIZE).await;

    let mut abandoned = store.commit_in_parts();
    abandoned.add(writing(0..3000, 0)).await.unwrap();
    drop(abandoned);
    store.commit(Commit::default().resize(TABLE_ID, 50).clone()).await.unwrap();
    eventually("the unused pages went", || setup.stored_bytes() < 2 * 50 * PAGE_SIZE).await;
    let mut last = 0;
    eventually("it fell silent", || {
        std::thread::sleep(MOMENT);
        std::mem::replace(&mut last, setup.bucket.requests()) == last
    })
    .await;
}

#[tokio::test]
async fn a_store_that_is_moving_serves_and_can_go_on_only_from_its_own_directory() {
    let mut setup = Setup::new();
    let id = setup.create_local_store(600).await;
    let old_copy = Setup { disk: setup.disk.after_kill(), ..setup.clone() };
    setup.disk = old_copy.disk.after_kill();
    old_copy.disk.cut_after(u64::MAX);

    setup.bucket.refuse(Some("packs/0"));
    let Server { store, remote, .. } = setup.start().await;
    write(&store, [0], 1).await.unwrap();
    assert!(has(&store, 599, 0).await && remote.stats().unmoved_pages == 600);
    assert!(setup.elsewhere().refusal().await.contains("has not arrived"));
    assert!(old_copy.refusal().await.contains("has not arrived"));
    assert!(setup.open_locally().err().unwrap().to_string().contains("keep it"));
    setup.bucket.refuse(None);
    eventually("the data file went", || !setup.has_file("eeva.data")).await;
    let expected = Model::of(&store, None).await.unwrap();

    let successor = old_copy.start().await.store;
    assert_eq!((successor.id(), Model::of(&successor, None).await.unwrap()), (id, expected));
    assert!(old_copy.has_file("set-aside-1-eeva.data"));
}

#[tokio::test]
async fn no_single_object_without_pages_is_needed() {
    let setup = Setup::new().without_compaction();
    let Server { store, connection, .. } = setup.start().await;
    write(&store, 0..100, 0).await.unwrap();
    store.compact(drop).await.unwrap();
    connection.set(Link::Dead);
    let whole = setup.bucket.contents();
    let victims = whole.keys().filter(|name| !name.starts_with("packs/"));
    for (name, flip) in victims.flat_map(|name| [None, Some(20), Some(0)].map(|at| (name, at))) {
        let successor = Setup { bucket: Bucket::new(0, None), ..setup.elsewhere() };
        let mut objects = whole.clone();
        let mut bytes = objects.remove(name).unwrap().to_vec();
        if let Some(at) = flip {
            bytes[at] ^= 1;
            objects.insert(name.clone(), bytes.into());
        }
        *successor.bucket.objects() = objects;
        let store = successor.start().await.store;
        write(&store, 100..200, 0).await.unwrap();
        store.compact(drop).await.unwrap();
        assert_eq!(count_pages(&store).await, 200, "{name}");
        assert_eq!(process::check(&successor.bucket).await.damaged_pages, [], "{name}");
    }
}

#[tokio::test]
async fn a_reader_does_not_report_damage_where_the_writer_has_compacted() {
    let setup = Setup::new().without_compaction();
    let store = setup.start().await.store;
    write(&store, 0..3, 0).await.unwrap();
    let mut reader =
        RemoteReader::begin(process::read_only_client(&setup.bucket), Point::Latest).await.unwrap();
    store.compact(drop).await.unwrap();
    assert!(reader.history.packs().any(|pack| !setup.names("").contains(&pack.name())));
    let log = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish();
    let pages = reader.read(reader.replay.pages()).with_subscriber(logger).await.unwrap();
    assert_eq!((pages.len(), std::fs::read_to_string(log).unwrap()), (3, String::new()));
}

#[tokio::test]
async fn an_object_that_keeps_failing_holds_no_commit_up_and_is_not_damaged() {
    let setup = Setup::new().without_compaction();
    let Server { store, remote, .. } = setup.start().await;
    write(&store, 0..100, 0).await.unwrap();
    write(&store, 0..50, 1).await.unwrap();
    setup.bucket.refuse(Some(&setup.names("packs/")[0]));
    assert!(store.compact(drop).await.unwrap_err().to_string().contains("403"));
    write(&store, [0], 2).await.unwrap();
    assert_eq!(remote.stats().damaged_objects, 0);
    setup.bucket.refuse(None);
    assert!(store.compact(drop).await.unwrap().moved_pages >= 50);
    setup.bucket.refuse(Some(&setup.names("maps/")[0]));
    assert!(has(&setup.elsewhere().start().await.store, 99, 0).await);
}

#[tokio::test]
async fn the_log_alone_never_acknowledges_a_commit_whose_pages_it_lacks() {
    let setup = Setup::new().without_compaction().with_lag(HOUR);
    let store = setup.start().await.store;
    setup.bucket.throttle(Some("log/"), true);
    store.commit(writing(0..100, 0).durability(Durability::Buffered).clone()).await.unwrap();
    assert!(timeout(MOMENT, store.sync()).await.is_err());
    setup.bucket.throttle(None, false);
    store.sync().await.unwrap();
}

#[tokio::test]
async fn writers_that_take_over_from_busy_ones_lose_no_commit() {
    let setup = Setup::new();
    let mut clients = Vec::new();
    let mut first_page = 0;
    for _ in 0..8 {
        let Server { store, remote, .. } = setup.elsewhere().start().await;
        for pages in [1, 1, 1, 2, 20, 20] {
            let store = store.clone();
            let pages = first_page..first_page + pages;
            first_page = pages.end;
            clients.push(tokio::spawn(async move {
                let mut rounds = 0;
                while write(&store, pages.clone(), rounds + 1).await.is_ok() {
                    rounds += 1;
                }
                (pages, rounds)
            }));
        }
        let is_busy = || store.stats().commits > 50 && remote.stats().oldest_version > 0;
        eventually("it was busy", is_busy).await;
    }
    let last = setup.elsewhere().start().await.store;
    for (pages, rounds) in join_all(clients).await.into_iter().map(Result::unwrap) {
        if rounds == 0 {
            continue;
        }
        let round = rounds + u64::from(!has(&last, pages.start, rounds).await);
        for number in pages {
            assert!(has(&last, number, round).await);
        }
    }
}

#[tokio::test]
async fn a_stop_in_the_middle_of_a_pass_deletes_nothing_that_the_log_names() {
    for steps in 0..60 {
        let setup = Setup::new();
        setup.create_local_store(2).await;
        let Server { store, connection, .. } = setup.start().await;
        connection.set_after(steps % 20, Link::Paused);
        connection.cut_off().await;
        let closing = tokio::task::spawn_blocking(move || store.close());
        tokio::time::sleep(Duration::from_millis(2)).await;
        connection.set(Link::Up);
        let _ = closing.await.unwrap();
        assert!(has(&setup.start().await.store, 1, 0).await);
    }
}

#[tokio::test]
async fn a_request_that_is_never_answered_is_made_again() {
    let mut setup = Setup::new();
    setup.tuning.first_timeout = MOMENT;
    let Server { store, connection, .. } = setup.start().await;
    connection.set(Link::Silent);
    let mut commit = Box::pin(write(&store, [0], 0));
    assert!(timeout(MOMENT, &mut commit).await.is_err());
    connection.set(Link::Up);
    commit.await.unwrap();
}

#[tokio::test]
async fn a_move_outlasts_a_disk_that_fails_for_a_while_and_keeps_a_file_with_damage() {
    let setup = Setup::new();
    setup.create_local_store(600).await;
    let damage = |bytes: &mut [u8]| {
        bytes.chunks_mut(PAGE_SIZE).find(|found| **found == page(stamp(7, 0))).unwrap().fill(9)
    };
    setup.disk.with_bytes("eeva.data", damage).unwrap();

    setup.bucket.refuse(Some("packs/0"));
    let Server { store, remote, .. } = setup.start().await;
    setup.disk.set_faults(|faults| faults.read_errors = 1.0);
    setup.bucket.refuse(None);
    tokio::time::sleep(MOMENT).await;
    write(&store, [0], 1).await.unwrap();
    setup.disk.set_faults(|faults| faults.read_errors = 0.0);
    eventually("it moved", || remote.stats().unmoved_pages == 0).await;
    let report = process::check(&setup.bucket).await;
    assert_eq!(Vec::from_iter(report.damaged_pages.iter().map(|bad| bad.page)), [PageNo(7)]);
    eventually("the file was set aside", || setup.has_file("set-aside-1-eeva.data")).await;
}

#[tokio::test]
async fn a_warm_start_with_large_pages_and_little_memory_fetches_in_windows() {
    const PAGES: u64 = 200;
    let mut setup = Setup::new().without_compaction();
    setup.store.page_size = Some(64 << 10);
    setup.store.pool_bytes = 128 << 20;
    setup.store.transfer_bytes = 0;
    setup.store.warm_restart = true;
    let store = setup.start().await.store;
    let mut commit = Commit::default();
    for number in 0..PAGES {
        commit.write(TABLE_ID, PageNo(number), vec![7; store.page_size()]);
    }
    store.commit(commit).await.unwrap();
    crate::blocking(move || store.close()).await.unwrap();

    let successor = setup.elsewhere().start().await.store;
    eventually("the pool was warm", || successor.stats().warmed_pages == PAGES).await;
}

#[tokio::test]
async fn a_slow_warm_list_is_finished_and_only_the_newest_follows_it() {
    let setup = Setup::new();
    let connection = setup.bucket.connect(0.0);
    let client = ObjectClient::new(connection.clone(), Tuning::default());
    let uploader = Arc::new(warm_lists::Uploader::default());
    let id = |serial| Id { epoch: 1, serial };
    let submit = |serial| {
        uploader.submit(&Handle::current(), client.clone(), id(serial), "pages".into());
    };

    connection.set_after(0, Link::Paused);
    submit(1);
    connection.until_paused().await;
    submit(2);
    submit(3);
    connection.set(Link::Up);
    uploader.flush().await;
    assert_eq!(client.traffic(RequestKind::Put).requests, 2);
    assert_eq!(setup.names(names::WARM), [names::warm_list(id(3))]);
}
