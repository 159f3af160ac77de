//! Serializable transactions.

use std::time::Duration;

use eeva_client::{Access::Get, Client, Error, Options, TableId, blocking};
use eeva_testkit::tcp_relay::{Fault, TcpRelay};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tokio::task::JoinSet;

use crate::support::client::*;

const ACCOUNTS: u64 = 12;
const OPENING_BALANCE: u64 = 1000;
const TELLERS: u64 = 6;
const TRANSFERS_EACH: u64 = 40;

/// Each teller also counts its transfers in a page of its own, which shows one applied twice.
async fn teller(client: Client, accounts: TableId, counts: TableId, teller: u64) {
    let mut rng = SmallRng::seed_from_u64(teller);
    for _ in 0..TRANSFERS_EACH {
        let from = rng.random_range(0..ACCOUNTS);
        let to = (from + rng.random_range(1..ACCOUNTS)) % ACCOUNTS;
        let transfer = client.transact(async move |transaction| {
            let ids = [(accounts, from), (accounts, to), (counts, teller)];
            let pages = transaction.read_many(&ids, Get).await?;
            let amount = value(&pages[0]) / 3;
            transaction.write(accounts, from, page(value(&pages[0]) - amount));
            transaction.write(accounts, to, page(value(&pages[1]) + amount));
            transaction.write(counts, teller, page(value(&pages[2]) + 1));
            Ok::<_, Error>(())
        });
        transfer.await.unwrap();
    }
}

#[test]
fn the_sum_holds_in_every_snapshot_while_connections_are_cut() {
    let server = Server::start(&[]);
    let accounts = table_of(&server.client(), "accounts", [OPENING_BALANCE; ACCOUNTS as usize]);
    let counts = table_of(&server.client(), "counts", [0; TELLERS as usize]);
    let relay = TcpRelay::start(&server.address);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let auditor = Client::connect(&server.address).await.unwrap();
        let patient = Options::new(&relay.address).reconnect_for(Duration::from_secs(60));
        let client = Client::connect(patient).await.unwrap();
        let mut tellers: JoinSet<_> =
            (0..TELLERS).map(|number| teller(client.clone(), accounts, counts, number)).collect();
        let mut rng = SmallRng::seed_from_u64(1);
        while !tellers.is_empty() {
            let fault = if rng.random() { Fault::CutRequests } else { Fault::CutReplies };
            relay.inject(fault(rng.random_range(0..500_000)));
            let snapshot = auditor.snapshot().await.unwrap();
            let mut sum = 0;
            for account in 0..ACCOUNTS {
                sum += value(&snapshot.read_page(accounts, account).await.unwrap().data);
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            assert_eq!(sum, ACCOUNTS * OPENING_BALANCE);
            tellers.try_join_next().transpose().unwrap();
        }
    });
    assert!(relay.connections() > 1, "no connection was cut");
    assert_eq!(values(&server.client(), counts), [TRANSFERS_EACH; TELLERS as usize]);
}

#[test]
fn whatever_was_seen_must_still_hold_at_the_commit() {
    let server = Server::start(&[]);
    let client = server.client();
    let seen = table_of(&client, "seen", [0]);
    let target = table_of(&client, "target", [0]);
    let by_stale_name = client.table("seen").unwrap();
    client.rename_table(seen, "renamed").unwrap();
    let mut transactions = [(); 4].map(|()| client.begin().unwrap());
    let [page_reader, size_reader, end_reader, blind] = &mut transactions;
    page_reader.read(seen, 0, Get).unwrap();
    assert_eq!(size_reader.page_count(&by_stale_name), Ok(1));
    assert!(matches!(end_reader.read(seen, 1, Get), Err(Error::OutOfRange(_))));
    client.commit(writing(seen, [1, 1])).unwrap();
    assert_eq!(value(&blind.read(target, 0, Get).unwrap()), 0);
    let conflicts = transactions.map(|mut transaction| {
        transaction.write(target, 0, page(9));
        matches!(transaction.commit(), Err(Error::Conflict(_)))
    });
    assert_eq!(conflicts, [true, true, true, false]);
}

#[test]
fn a_page_is_fetched_once_and_a_reader_commits_nothing() {
    let (_server, client, table) = with_table(0..3);
    let before = client.stats().unwrap();
    let mut transaction = client.begin().unwrap();
    transaction.read_many(&[(table, 1), (table, 0), (table, 1)], Get).unwrap();
    transaction.read_many(&[(table, 0), (table, 2)], Get).unwrap();
    assert_eq!((transaction.pages_fetched(), transaction.hits()), (3, 3));
    transaction.commit().unwrap();
    let after = client.stats().unwrap();
    assert_eq!((after.get_hits - before.get_hits, after.commits), (3, before.commits));
}

#[test]
fn writes_resizes_and_discards_within_a_transaction_match_a_model() {
    let server = Server::start(&[]);
    let client = super::caches::cached(&server.address, 100);
    let table = client.create_table("t").unwrap();
    let mut rng = SmallRng::seed_from_u64(3);
    let mut model = Vec::new();
    let mut length = None;
    for _ in 0..300 {
        let mut transaction = client.begin().unwrap();
        let mut sets_length = false;
        for _ in 0..rng.random_range(0..8) {
            let at = rng.random_range(0..10);
            match rng.random_range(0..11) {
                0 => assert_eq!(transaction.page_count(&table), Ok(model.len() as u64)),
                1 => {
                    model.resize(at, 0);
                    length = None;
                    transaction.resize(table.id, at as u64);
                }
                2 => {
                    model.resize(at + 1, 0);
                    let bytes = (at * PAGE_BYTES + 5) as u64;
                    length = Some(bytes);
                    sets_length = true;
                    transaction.set_length(table.id, bytes);
                }
                3 | 4 => {
                    let end = rng.random_range(at..12);
                    for value in model.iter_mut().take(end).skip(at) {
                        *value = 0;
                    }
                    transaction.discard(table.id, at as u64..end as u64);
                }
                5..8 => {
                    if at >= model.len() || (at + 1 == model.len() && !sets_length) {
                        length = None;
                    }
                    model.resize(model.len().max(at + 1), 0);
                    model[at] = rng.random();
                    transaction.write(table.id, at as u64, page(model[at]));
                }
                _ => {
                    let read = transaction.read(table.id, at as u64, Get);
                    assert_eq!(read.ok().map(|page| value(&page)), model.get(at).copied());
                }
            }
        }
        transaction.commit().unwrap();
        assert_eq!(values(&client, table.id), model);
        assert_eq!(client.table("t").unwrap().length, length);
    }
}

#[test]
fn transact_retries_only_what_may_succeed() {
    let mut server = Server::start(&[]);
    let client = blocking::Client::connect(Options::new(&server.address).max_attempts(3)).unwrap();
    let table = table_of(&client, "t", [0]);

    let mut attempts = 0;
    let always_beaten = client.transact(|transaction| {
        attempts += 1;
        transaction.read(table, 0, Get)?;
        transaction.write(table, 0, page(9));
        client.commit(writing(table, [attempts]))
    });
    assert!(matches!(always_beaten, Err(Error::Conflict(_))));
    let declined = client.transact(|transaction| -> anyhow::Result<()> {
        attempts += 1;
        transaction.write(table, 0, page(9));
        anyhow::bail!("declined")
    });
    assert_eq!((declined.unwrap_err().to_string().as_str(), attempts), ("declined", 4));

    let across_a_restart = client.transact(|transaction| {
        attempts += 1;
        if attempts == 5 {
            server.restart();
        }
        anyhow::Ok(value(&transaction.read(table, 0, Get)?))
    });
    assert_eq!((across_a_restart.unwrap(), attempts), (3, 6));
}
