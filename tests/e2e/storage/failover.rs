//! Clients and commands with a writer and its replicas. The remote is a folder.

use std::{
    fs,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};

use eeva_client::{Access, Error, Options, Version, blocking::Client};
use rustix::process::{Signal, kill_process};
use tempfile::TempDir;

use crate::{
    client::{
        caches::{cached, read, watch_from_now},
        certificates::{VALID, self_sign, tls_flags},
    },
    support::client::*,
};

struct Store(TempDir);

impl Store {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn serve(&self, flags: &[&str]) -> Server {
        let remote = remote_flag(self.0.path());
        Server::start(&[&[&*remote, "--pool-size=4MiB"], flags].concat())
    }
}

fn list(servers: &[&Server]) -> String {
    Vec::from_iter(servers.iter().map(|server| &*server.address)).join(",")
}

fn is_writer(server: &Server) -> bool {
    server.metric("eeva_writer") == 1.0
}

/// Adds to a counter on several threads all through `disruption`. No addition may fail, be lost or count twice.
fn count_through(client: &Client, disruption: impl FnOnce()) {
    let table = table_of(client, "counter", [0]);
    let count = AtomicU64::new(0);
    let is_over = AtomicBool::new(false);
    let add = || {
        while !is_over.load(SeqCst) {
            let added = client.transact(|transaction| {
                let before = value(&transaction.read(table, 0, Access::Get)?);
                transaction.write(table, 0, page(before + 1));
                Ok::<_, Error>(())
            });
            added.unwrap();
            count.fetch_add(1, SeqCst);
        }
    };
    let await_more = || {
        let before = count.load(SeqCst);
        eventually("there were more commits", || count.load(SeqCst) > before + 10);
    };
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(add);
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            await_more();
            disruption();
            await_more();
        }));
        is_over.store(true, SeqCst);
        outcome.unwrap();
    });
    assert_eq!(values(client, table), [count.into_inner()]);
}

#[test]
fn a_replica_serves_reads_and_names_its_writer_to_changes() {
    let store = Store::new();
    let writer = store.serve(&[]);
    let replica = store.serve(&["--follow"]);
    let table = table_of(&writer.client(), "t", [1, 2]);
    let version = writer.client().commit(writing(table, [3])).unwrap();
    let reader = replica.client().at_least(version);
    assert_eq!(values(&reader, table), [3, 2]);

    let refusals = [
        reader.commit(writing(table, [4])).err(),
        reader.create_table("other").err(),
        reader.lease(table, Duration::from_secs(1)).acquire(Duration::ZERO).err(),
        reader.create_snapshot("name").err(),
        reader.checkpoint().err(),
    ];
    for refusal in refusals {
        assert!(
            matches!(&refusal, Some(Error::PermissionDenied(why)) if why.ends_with(&writer.address)),
            "{refusal:?}"
        );
    }
    assert_eq!(json(&mut replica.command("stats"))["role"]["writer_address"], *writer.address);
    let ahead = reader.at_least(Version(version.0 + 1));
    let late = ahead.with_timeout(Duration::from_millis(50)).read_page(table, 0);
    assert!(matches!(late, Err(Error::DeadlineExceeded(_))), "{late:?}");
    thread::scope(|scope| {
        let waiting = scope.spawn(|| ahead.snapshot().unwrap().version());
        assert_eq!(writer.client().commit(writing(table, [5])).unwrap(), waiting.join().unwrap());
    });
}

#[test]
fn a_client_that_prefers_replicas_sees_its_own_changes_there() {
    let store = Store::new();
    let writer = store.serve(&["--remote-lag=1h"]);
    let mut replica = store.serve(&["--follow"]);
    let client = on_a_replica(Options::new(list(&[&writer, &replica])));
    let table = client.create_table("t").unwrap().id;
    assert_eq!(client.table("t").unwrap().id, table);
    for round in 0..5 {
        client.commit(writing(table, [round])).unwrap();
        assert_eq!(value(&client.read_page(table, 0).unwrap().data), round);
    }
    client.create_snapshot("kept").unwrap();
    assert_eq!(client.named_snapshots().unwrap().len(), 1);
    let fork = client.fork(&[(table, "fork")]).unwrap()[0].id;
    assert_eq!(values(&client, fork), [4]);
    client.drop_table(fork).unwrap();
    assert_eq!(client.tables().unwrap().len(), 1);
    assert_eq!(writer.metric("eeva_page_hits_total{access=\"get\"}"), 0.0);

    count_through(&client, || replica.kill());
}

#[test]
fn a_promotion_loses_nothing_and_the_old_writer_exits_or_follows() {
    let store = Store::new();
    let mut first = store.serve(&["--remote-lag=1h"]);
    let [second, third] = [(); 2].map(|()| store.serve(&["--follow", "--remote-lag=1h"]));
    let servers = list(&[&first, &second, &third]);
    let promote = |servers: &str| json(eeva().args(["promote", "--server", servers]));
    count_through(&Client::connect(&servers).unwrap(), || {
        let promoted = promote(&servers);
        assert_eq!(promoted["server"], *second.address);
        assert_eq!(promoted["may_have_lost_commits"], false);
        assert_eq!(first.wait().code(), Some(3));
        for (epoch, successor) in (3..).zip([&third, &second, &third]) {
            successor.await_metric("eeva_replica_hears_writer", 1.0);
            assert_eq!(promote(&successor.address)["epoch"], epoch);
        }
    });
    assert_eq!(promote(&third.address)["was_writer"], true);
    assert!(!second.log().contains("ERROR"), "{}", second.log());
}

#[test]
fn a_claim_on_a_lease_moves_to_the_new_writer_without_waiting_for_the_old_connection_to_end() {
    let store = Store::new();
    let servers = [(); 2].map(|()| store.serve(&["--follow", "--take-over-after=1h"]));
    // The old connection lasts for longer than this.
    let options = Options::new(list(&servers.each_ref())).reconnect_for(Duration::from_secs(1));
    let connect = || Client::connect(options.clone()).unwrap();
    let table = connect().create_table("t").unwrap().id;
    let minute = Duration::from_secs(60);
    let [holder, waiter] = [(); 2].map(|()| connect().lease(table, minute));
    assert!(holder.acquire(minute).unwrap().is_some());
    assert!(waiter.acquire(Duration::ZERO).unwrap().is_none());
    thread::scope(|scope| {
        let waiting = scope.spawn(|| waiter.acquire(minute).unwrap());
        servers[1].client().promote().unwrap();
        assert!(waiting.join().unwrap().is_some());
    });
}

#[test]
fn clients_ride_through_a_writer_that_is_killed_or_paused() {
    let store = Store::new();
    let flags = ["--follow", "--take-over-after=1s"];
    let mut servers = [(); 3].map(|()| store.serve(&flags));
    let client = Client::connect(list(&servers.each_ref())).unwrap();
    count_through(&client, || {
        servers.sort_by_key(|server| !is_writer(server));
        kill_process(servers[0].pid(), Signal::STOP).unwrap();
        // A call that begins now can be answered only by a successor.
        client.checkpoint().unwrap();
        kill_process(servers[0].pid(), Signal::CONT).unwrap();
        servers[0].await_metric("eeva_replica_hears_writer", 1.0);
        if let Some(writer) = servers.iter_mut().find(|server| is_writer(server)) {
            writer.kill();
        }
    });
}

#[test]
fn tpcc_finishes_across_a_killed_writer() {
    let store = Store::new();
    let mut writer = store.serve(&["--take-over-after=2s"]);
    succeeds(&mut writer.command("tpcc load --warehouses=1"));
    let standby = store.serve(&["--follow", "--take-over-after=2s"]);
    let servers = list(&[&writer, &standby]);
    let tpcc = |words: &[&str]| json(eeva().arg("tpcc").args(words).args(["--server", &servers]));
    let before = tpcc(&["check"])["orders"].as_u64().unwrap();
    let commits = writer.metric("eeva_commits_total");
    let report = thread::scope(|scope| {
        let run = scope.spawn(|| tpcc(&["run", "--duration=4s", "--warm-up=0", "--terminals=2"]));
        eventually("the run has begun", || writer.metric("eeva_commits_total") > commits);
        writer.kill();
        run.join().unwrap()
    });
    let orders =
        report["latency"].as_array().unwrap().iter().find(|row| row["transaction"] == "new-order");
    let acknowledged = orders.map_or(0, |row| row["count"].as_u64().unwrap())
        - report["rollbacks"].as_u64().unwrap();
    assert_eq!(tpcc(&["check"])["orders"], before + acknowledged);
}

#[test]
fn a_client_dials_only_what_it_was_given() {
    let store = Store::new();
    let other_store = Server::start(&[]);
    let writer = store.serve(&[]);
    let replicas = [(); 2].map(|()| store.serve(&["--follow"]));
    for replica in &replicas {
        replica.await_metric("eeva_replica_hears_writer", 1.0);
    }
    let servers = list(&replicas.each_ref());
    let cause = format!("is a replica of {}", writer.address);
    fails(eeva().args(["tables", "--server", &servers]), &cause);
    succeeds(eeva().args(["tables", "--prefer-replicas", "--server", &servers]));
    let reader =
        Client::connect(Options::new(&servers).prefer_replicas(true).reconnect_for(Duration::ZERO));
    assert!(matches!(reader.unwrap().create_table("t"), Err(Error::Unavailable(_))));
    assert_eq!(writer.metric("eeva_commits_total"), 0.0);
    let mixed = list(&[&replicas[0], &other_store]);
    fails(eeva().args(["tables", "--server", &mixed]), "different stores");
}

#[test]
fn a_replica_needs_no_token_to_hear_a_writer_with_tls_but_a_promotion_does() {
    let store = Store::new();
    let folder = tempfile::tempdir().unwrap();
    let [certificate, key] = self_sign(folder.path(), "own", "127.0.0.1", VALID);
    let tokens = folder.path().join("tokens").display().to_string();
    fs::write(&tokens, "admin\nreader read-only").unwrap();
    let access =
        [&["--token-file", &tokens][..], &tls_flags(&certificate, &key, &certificate)].concat();
    let _writer = store.serve(&access);
    let peer =
        ["--peer-tls-ca", &certificate, "--peer-tls-cert", &certificate, "--peer-tls-key", &key];
    let replica = store.serve(&[&access[..], &["--follow"], &peer].concat());
    replica.await_metric("eeva_replica_hears_writer", 1.0);
    let untrusting = store.serve(&["--follow"]);
    eventually("the cause is logged", || untrusting.log().contains("--peer-tls-ca"));

    let connect = |token| {
        let options = Options::new(&replica.address).tls_ca_file(&certificate)?.token(token)?;
        Client::connect(options.tls_identity_files(&certificate, &key)?)
    };
    assert!(matches!(connect("reader").unwrap().promote(), Err(Error::PermissionDenied(_))));
    let admin = connect("admin").unwrap();
    assert!(!admin.promote().unwrap().was_writer);
    let table = table_of(&admin, "t", [7]);
    let version = admin.current_info().unwrap().version;
    assert_eq!(values(&untrusting.client().at_least(version), table), [7]);
}

#[test]
fn caches_and_watches_follow_a_replica_and_a_failover() {
    let store = Store::new();
    let writer = store.serve(&[]);
    let replica = store.serve(&["--follow"]);
    let servers = Options::new(list(&[&writer, &replica]));
    let client = cached(servers.clone(), 100);
    let reader = cached(servers.prefer_replicas(true), 100);
    let table = table_of(&reader, "t", [1, 1, 1]);
    assert_eq!([&client, &reader].map(|client| read(client, table, 3).1), [3, 3]);
    let mut watch = watch_from_now(&client, table);

    let truncation = writing(table, [2]).resize(table, 2).resize(table, 3).clone();
    let version = client.commit(truncation).unwrap();
    assert_eq!(watch.next().unwrap().unwrap().tables[0].cut_to, Some(2));
    let (values, fetched) = read(&reader.at_least(version), table, 3);
    assert!(values == [2, 1, 0] && fetched < 3);

    replica.client().promote().unwrap();
    reader.commit(writing(table, [3, 3])).unwrap();
    assert_eq!([&client, &reader].map(|client| read(client, table, 3).0), [[3, 3, 0]; 2]);
    assert!(watch.next().unwrap().unwrap().tables[0].everything);
}
