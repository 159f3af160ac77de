//! Transactions with a cache, and watches.

use std::{thread, time::Duration};

use eeva_client::{
    Access::Get,
    Cache, Commit, Error, Lookup, Options, TableId,
    blocking::{Client, Watch},
};
use eeva_testkit::tcp_relay::{Fault, TcpRelay};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::support::client::*;

pub fn cached(options: impl Into<Options>, pages: usize) -> Client {
    Client::connect(options.into().cache(Cache::new((pages * PAGE_BYTES) as u64))).unwrap()
}

pub fn watch_from_now(client: &Client, table: TableId) -> Watch {
    let now = client.current_info().unwrap();
    client.watch(&[table], now.run_id, now.version)
}

/// The values of the first pages, and how many had to be fetched.
pub fn read(client: &Client, table: TableId, pages: u64) -> (Vec<u64>, u64) {
    let mut transaction = client.begin().unwrap();
    let ids = Vec::from_iter((0..pages).map(|page| (table, page)));
    let values = transaction.read_many(&ids, Get).unwrap().iter().map(|data| value(data)).collect();
    assert_eq!(transaction.pages_fetched() + transaction.pages_cached(), pages);
    (values, transaction.pages_fetched())
}

#[test]
fn only_pages_that_others_changed_in_bulk_are_fetched_again() {
    let (server, other, table) = with_table([0; 50]);
    let client = cached(&server.address, 200);
    assert_eq!([read(&client, table, 50).1, read(&client, table, 50).1], [50, 0]);
    client.commit(writing(table, [1; 40])).unwrap();
    assert_eq!(read(&client, table, 50), ([&[1; 40][..], &[0; 10]].concat(), 0));
    other.commit(writing(table, [2, 2])).unwrap();
    assert_eq!(read(&client, table, 3), (vec![2, 2, 1], 0));
    other.commit(writing(table, [3; 30])).unwrap();
    assert_eq!(read(&client, table, 31), ([&[3; 30][..], &[1]].concat(), 30));
}

#[test]
fn a_cache_follows_truncations_drops_and_restarts_and_never_serves_an_older_snapshot_wrongly() {
    let (mut server, other, table) = with_table([1, 1, 1]);
    let client = cached(&server.address, 100);
    read(&client, table, 3);
    let mut older = client.begin().unwrap();
    other.commit(Commit::new().resize(table, 1).resize(table, 3).clone()).unwrap();
    assert_eq!(read(&client, table, 3), (vec![1, 0, 0], 2));
    assert_eq!(value(&older.read(table, 2, Get).unwrap()), 1);
    assert_eq!(read(&client, table, 3), (vec![1, 0, 0], 0));
    older.write(table, 0, page(9));
    assert!(matches!(older.commit(), Err(Error::Conflict(_))));

    server.restart();
    assert_eq!(read(&client, table, 3), (vec![1, 0, 0], 3));
    other.drop_table(table).unwrap();
    assert!(matches!(client.begin().unwrap().read(table, 0, Get), Err(Error::NotFound(_))));
}

#[test]
fn a_forks_pages_are_not_served_to_a_snapshot_from_before_it() {
    let server = Server::start(&[]);
    let client = cached(&server.address, 100);
    let table = table_of(&client, "t", [1]);
    let mut older = client.begin().unwrap();
    let fork = client.fork(&[(table, "fork")]).unwrap()[0].id;
    assert_eq!([read(&client, fork, 1), read(&client, fork, 1)], [(vec![1], 1), (vec![1], 0)]);
    assert!(matches!(older.read(fork, 0, Get), Err(Error::NotFound(_))));
}

#[test]
fn a_page_read_only_from_the_cache_still_guards_the_commit() {
    let (server, other, table) = with_table([1, 2, 3]);
    let client = cached(&server.address, 100);
    read(&client, table, 1);
    let mut transaction = client.begin().unwrap();
    transaction.write(table, 2, page(9));
    let found = [0, 1, 2, 3].map(|number| transaction.read_cached(table, number));
    assert_eq!(found.map(|cached| cached.map(|data| value(&data))), [Some(1), None, Some(9), None]);
    assert_eq!((transaction.pages_cached(), transaction.pages_fetched()), (1, 0));
    other.commit(writing(table, [5])).unwrap();
    assert!(matches!(transaction.commit(), Err(Error::Conflict(_))));
}

#[test]
fn another_commit_under_a_used_key_is_refused_and_leaves_the_cache_alone() {
    let server = Server::start(&[]);
    let client = cached(&server.address, 100);
    let table = table_of(&client, "t", [0]);
    read(&client, table, 1);
    let keyed = |stamp| writing(table, [stamp]).idempotency_key("once").clone();
    let version = client.commit(keyed(1)).unwrap();
    for other in [keyed(2), keyed(2).resend_after(version).clone()] {
        assert!(matches!(client.commit(other), Err(Error::AlreadyExists(_))));
    }
    assert_eq!(read(&client, table, 1).0, [1]);
}

#[test]
fn one_cache_tells_stores_and_named_snapshots_apart() {
    let servers = [(); 2].map(|()| Server::start(&[]));
    let cache = Cache::new(1 << 20);
    let connect =
        |server: &Server| Client::connect(Options::new(&server.address).cache(cache.clone()));
    let clients = servers.each_ref().map(|server| connect(server).unwrap());
    let table = table_of(&clients[0], "t", [1]);
    assert_eq!(table_of(&clients[1], "t", [2]), table);
    assert_eq!(clients.each_ref().map(|client| read(client, table, 1).0), [[1], [2]]);

    clients[0].create_snapshot("then").unwrap();
    clients[0].commit(writing(table, [3])).unwrap();
    let then = clients[0].named_snapshot("then").unwrap();
    then.look_up(&[Lookup::name("t").with_pages([0])]).unwrap();
    assert_eq!(value(&then.cached(table, 0).unwrap().data), 1);
    assert_eq!(read(&clients[0], table, 1), (vec![3], 0));
}

#[test]
fn transfers_stay_serializable_with_shared_and_tiny_caches_while_connections_are_cut() {
    const ACCOUNTS: u64 = 12;
    let server = Server::start(&[]);
    let table = table_of(&server.client(), "accounts", [100; ACCOUNTS as usize]);
    let relay = TcpRelay::start(&server.address);
    let patient = Options::new(&relay.address).reconnect_for(Duration::from_secs(60));
    let clients = [100, 3].map(|pages| cached(patient.clone().max_attempts(10_000), pages));
    let teller = |client: &Client, seed| {
        let mut rng = SmallRng::seed_from_u64(seed);
        for _ in 0..60 {
            let from = rng.random_range(0..ACCOUNTS);
            let to = (from + rng.random_range(1..ACCOUNTS)) % ACCOUNTS;
            if rng.random_bool(0.1) {
                relay.inject(Fault::CutReplies(rng.random_range(0..100_000)));
            }
            let transfer = client.transact(|transaction| {
                let mut balance =
                    |account| transaction.read(table, account, Get).map(|data| value(&data));
                let payer = balance(from)?;
                let payee = balance(to)?;
                transaction.write(table, from, page(payer - payer / 3));
                transaction.write(table, to, page(payee + payer / 3));
                Ok::<_, Error>(())
            });
            transfer.unwrap();
            assert_eq!(read(client, table, ACCOUNTS).0.iter().sum::<u64>(), 100 * ACCOUNTS);
        }
    };
    thread::scope(|scope| {
        for (seed, client) in (0..6).zip(clients.iter().cycle()) {
            scope.spawn(move || teller(client, seed));
        }
    });
    assert!(relay.connections() > 2, "no connection was cut");
}

#[test]
fn a_watch_goes_on_after_a_lost_connection_and_starts_afresh_after_a_restart() {
    let (mut server, writer, table) = with_table([0, 0]);
    let relay = TcpRelay::start(&server.address);
    let other = table_of(&writer, "other", [0]);
    let client = Client::connect(&relay.address).unwrap();
    let mut watch = watch_from_now(&client, table).map(Result::unwrap);
    writer.commit(writing(other, [1])).unwrap();
    let first = writer.commit(writing(table, [1])).unwrap();
    assert_eq!(watch.next().unwrap().tables[0].written, [(0, first)]);

    relay.inject(Fault::CutReplies(0));
    let second = writer.commit(writing(table, [2, 2])).unwrap();
    let notice = watch.next().unwrap();
    assert_eq!(notice.version, second);
    assert_eq!(notice.tables[0].written, [(0, second), (1, second)]);
    assert!(relay.connections() > 1, "no connection was cut");

    server.restart();
    assert!(watch.next().unwrap().tables[0].everything);
}

#[test]
fn a_quiet_watch_outlasts_the_clients_timeout() {
    let (server, writer, table) = with_table([0]);
    let timeout = Duration::from_secs(1);
    let mut watch = watch_from_now(&server.client().with_timeout(timeout), table);
    let watcher = thread::spawn(move || watch.next());
    thread::sleep(timeout * 3 / 2);
    writer.drop_table(table).unwrap();
    assert_eq!(watcher.join().unwrap().unwrap().unwrap().tables[0].table, None);
}
