//! Snapshots of past moments, the history, and replacing a table.

use std::time::{Duration, SystemTime};

use eeva_client::{
    Access::Get, Commit, ConditionKind, Error, EventKind, Lookup, Moment, Options, ScanRange,
    Version, blocking::Client,
};

use super::caches::{cached, read, watch_from_now};
use crate::support::client::*;

#[test]
fn a_past_snapshot_reads_lists_and_forks_a_dropped_table() {
    let (server, _remote) = with_remote();
    let client = server.client();
    let table = table_of(&client, "t", [1, 2]);
    let version = client.table("t").unwrap().version;
    client.commit(writing(table, [3, 4, 5])).unwrap();
    client.drop_table(table).unwrap();

    let past = client.snapshot_at(Moment::Version(version)).unwrap();
    assert_eq!(past.version(), version);
    assert_eq!(past.tables().unwrap(), [past.table("t").unwrap()]);
    let pages = past.scan(table, ..).flat_map(|batch| batch.unwrap().pages);
    assert!(pages.map(|page| value(&page.data)).eq([1, 2]));
    assert!(matches!(past.read_page(table, 2), Err(Error::OutOfRange(_))));
    let copy = past.fork(&[(table, "copy")]).unwrap().remove(0);
    assert_eq!((values(&client, copy.id), copy.parent), (vec![1, 2], Some(table)));

    // Several commits may share a millisecond.
    let by_time = client.snapshot_at(Moment::Time(past.time().unwrap())).unwrap();
    assert!(by_time.version() >= version && by_time.time() == past.time());
    assert_eq!(client.snapshot().unwrap().time(), None);

    let history = client.history().unwrap();
    assert!(history.has_every_commit && history.oldest.unwrap().version <= version);
    let events = history.events.iter().map(|event| (event.kind, &*event.name));
    let expected =
        [(EventKind::Created, "t"), (EventKind::Dropped, "t"), (EventKind::Forked, "copy")];
    assert_eq!(Vec::from_iter(events), expected);
    assert_eq!(history.events[2].source_version, Some(version));

    drop((past, by_time));
    client.flush();
    server.await_metric("eeva_open_snapshots", 0.0);
}

#[test]
fn a_moment_that_is_not_retained_has_its_own_error() {
    let (_server, client, _) = with_table([1]);
    let long_ago = SystemTime::now() - Duration::from_secs(86_400);
    for moment in [Moment::Version(Version(1)), Moment::Time(long_ago)] {
        let error = client.snapshot_at(moment).unwrap_err();
        assert!(matches!(&error, Error::NotRetained(why) if why.contains("--retain")), "{error:?}");
    }
    let history = client.history().unwrap();
    assert_eq!((history.retain, history.oldest), (Duration::ZERO, None));
}

#[test]
fn a_past_snapshot_is_forked_from_a_replica_and_after_a_failover() {
    let (mut writer, remote) = with_remote();
    let replica = Server::start(&[&remote_flag(remote.path()), "--follow"]);
    let both = Options::new(format!("{},{}", writer.address, replica.address));
    let client = Client::connect(both.clone()).unwrap();
    let reader = on_a_replica(both);
    let table = table_of(&reader, "t", [1]);
    let moment = Moment::Version(reader.table("t").unwrap().version);
    reader.commit(writing(table, [2])).unwrap();

    let on_replica = reader.snapshot_at(moment).unwrap();
    assert_eq!(value(&on_replica.read_page(table, 0).unwrap().data), 1);
    let copy = on_replica.fork(&[(table, "copy")]).unwrap()[0].id;
    assert_eq!(values(&reader, copy), [1]);

    let on_old_writer = client.snapshot_at(moment).unwrap();
    writer.kill();
    reader.promote().unwrap();
    assert_eq!(on_old_writer.fork_replacing(&[(table, "t")]).unwrap()[0].id, table);
    assert_eq!(values(&client, table), [1]);
}

#[test]
fn a_cache_keeps_the_past_apart_from_the_present() {
    let (server, _remote) = with_remote();
    let client = cached(&server.address, 100);
    let table = table_of(&client, "t", [1]);
    let moment = Moment::Version(client.table("t").unwrap().version);
    client.commit(writing(table, [2])).unwrap();
    read(&client, table, 1);
    let past = client.snapshot_at(moment).unwrap();
    past.look_up(&[Lookup::id(table)]).unwrap();
    assert_eq!(value(&past.read_page(table, 0).unwrap().data), 1);
    assert_eq!(value(&past.cached(table, 0).unwrap().data), 1);
    assert_eq!(read(&client, table, 1), (vec![2], 0));
}

#[test]
fn caches_and_watches_follow_a_replacement_by_a_sibling_with_the_same_versions() {
    let (server, other, table) = with_table([0, 0]);
    let sibling = other.fork(&[(table, "sibling")]).unwrap()[0].id;
    let written = other.commit(writing(table, [1]).write(sibling, 0, page(2)).clone()).unwrap();
    let client = cached(&server.address, 100);
    assert_eq!(read(&client, table, 2).0, [1, 0]);
    let mut older = client.begin().unwrap();
    let mut watch = watch_from_now(&client, table);

    let replaced = other.fork_replacing(&[(sibling, "t")]).unwrap().remove(0);
    assert_eq!((replaced.id, replaced.parent), (table, Some(sibling)));
    assert_eq!(replaced.replaced_at, replaced.version);
    assert!(watch.next().unwrap().unwrap().tables[0].everything);
    assert_eq!(read(&client, table, 2).0, [2, 0]);
    assert_eq!(value(&older.read(table, 0, Get).unwrap()), 1);
    assert_eq!(read(&client, table, 2), (vec![2, 0], 0));

    let mut scan = client.scan(table, ScanRange::from(..1).versions_only());
    let listed = scan.next().unwrap().unwrap().pages.remove(0);
    assert_eq!((listed.version, listed.image_version), (replaced.version, Some(written)));
}

#[test]
fn a_transaction_that_began_before_a_replacement_cannot_commit_over_it() {
    let (mut server, client, table) = with_table([1]);
    let other = table_of(&client, "other", [0]);
    client.create_snapshot("then").unwrap();
    client.commit(writing(table, [2])).unwrap();
    let [mut writes, mut discards, mut elsewhere] = [(); 3].map(|()| client.begin().unwrap());
    let began = writes.version();
    writes.write(table, 0, page(9));
    discards.discard(table, ..);
    elsewhere.write(other, 0, page(9));
    let then = client.named_snapshot("then").unwrap();
    let replaced_at = then.fork_replacing(&[(table, "t")]).unwrap()[0].replaced_at;
    // The server forgets the transactions' snapshots.
    server.restart();

    let in_parts =
        client.commit_stream().unwrap().finish(writing(table, [9]).began_at(began).clone());
    for outcome in [writes.commit(), discards.commit(), in_parts] {
        let failed = outcome.unwrap_err().conflict().unwrap().failed[0];
        assert_eq!((failed.kind, failed.table), (ConditionKind::Replaced, table));
        assert_eq!((failed.expected, failed.actual), (began.0, replaced_at.0));
    }
    elsewhere.commit().unwrap();
    assert_eq!(values(&client, table), [1]);
    client.commit(Commit::new().write(table, 0, page(3)).began_at(replaced_at).clone()).unwrap();
}
