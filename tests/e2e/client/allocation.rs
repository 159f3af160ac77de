//! Allocating and freeing pages.

use std::collections::BTreeSet;

use eeva_client::{Access::Get, Cache, Commit, Error, Options, TableId, blocking::Client};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IteratorRandom};

use crate::support::client::*;

fn allocate(client: &Client, table: TableId, count: usize) -> Result<Vec<u64>, Error> {
    client.transact(|transaction| (0..count).map(|_| transaction.allocate(table)).collect())
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    match outcome {
        Err(Error::InvalidArgument(message)) => message,
        other => panic!("{other:?}"),
    }
}

#[test]
fn sixteen_open_transactions_allocate_without_a_conflict() {
    let (_server, client, table) = with_table([]);
    let mut pages = BTreeSet::new();
    for _ in 0..3 {
        let mut open = Vec::from_iter((0..16).map(|_| client.begin().unwrap()));
        for transaction in &mut open {
            pages.extend([(); 2].map(|()| transaction.allocate(table).unwrap()));
        }
        for transaction in open {
            transaction.commit().unwrap();
        }
    }
    assert!(pages.into_iter().eq(32..32 + 96));
}

#[test]
fn one_large_transaction_leaves_the_table_dense_and_freed_pages_come_first() {
    let (_server, client, table) = with_table([]);
    let mut pages = allocate(&client, table, 1000).unwrap();
    assert!(client.table("t").unwrap().page_count <= 1000 + 32 + 16 * 8);
    pages.retain(|page| page % 7 == 0);
    client.transact(|tx| pages.iter().try_for_each(|&page| tx.free(table, page))).unwrap();
    let mut reused = Vec::from_iter(pages.iter().map(|_| allocate(&client, table, 1).unwrap()[0]));
    reused.sort_unstable();
    pages.sort_unstable();
    assert_eq!(reused, pages);
    assert!(pages.iter().all(|&number| client.read_page(table, number).unwrap().data == page(0)));
}

#[test]
fn racing_clients_never_share_a_page() {
    let (server, client, table) = with_table([]);
    let work = |owner: u64| {
        let options = Options::new(&server.address).cache(Cache::new((owner % 2) << 20));
        let client = Client::connect(options).unwrap();
        let mut rng = SmallRng::seed_from_u64(owner);
        let mut owned = BTreeSet::new();
        for _ in 0..60 {
            let freed = owned.iter().copied().choose(&mut rng).filter(|_| rng.random_bool(0.6));
            let allocated = client.transact(|transaction| {
                let allocated = transaction.allocate(table)?;
                assert_eq!(value(&transaction.read(table, allocated, Get)?), 0);
                transaction.write(table, allocated, page(owner));
                if let Some(freed) = freed {
                    assert_eq!(value(&transaction.read(table, freed, Get)?), owner);
                    transaction.free(table, freed)?;
                }
                Ok::<_, Error>(allocated)
            });
            owned.retain(|page| Some(*page) != freed);
            assert!(owned.insert(allocated.unwrap()));
        }
        owned
    };
    let owned = std::thread::scope(|scope| {
        [1, 2, 3, 4]
            .map(|owner| scope.spawn(move || work(owner)))
            .map(|thread| thread.join().unwrap())
    });
    let stored = values(&client, table);
    for (owner, pages) in (1..).zip(owned) {
        assert!((0..stored.len() as u64).filter(|&page| stored[page as usize] == owner).eq(pages));
    }
}

#[test]
fn pages_that_were_written_by_hand_are_never_handed_out() {
    let (_server, client, table) = with_table([1; 16]);
    let mut commit = Commit::new();
    for number in 32..80 {
        commit.write(table, number, page(2));
    }
    client.commit(commit).unwrap();
    assert!(allocate(&client, table, 40).unwrap().iter().all(|&page| page >= 80));

    // The page is written between the allocation and its commit.
    let mut transaction = client.begin().unwrap();
    let mut commit = Commit::new();
    commit.write(table, transaction.allocate(table).unwrap(), page(3));
    client.commit(commit).unwrap();
    assert!(matches!(transaction.commit(), Err(Error::Conflict(_))));

    let full = table_of(&client, "full", [u64::from(b'F'); 40]);
    assert!(refusal(allocate(&client, full, 1)).contains("the allocator needs pages 16 to 31"));
}

#[test]
fn a_wrong_free_and_a_write_after_a_free_are_refused() {
    let (_server, client, table) = with_table([]);
    let free = |page| client.transact(|transaction| transaction.free(table, page));
    let allocated = allocate(&client, table, 1).unwrap()[0];
    for page in [0, 16, allocated + 16, u64::MAX] {
        assert!(refusal(free(page)).contains("was never allocated"), "{page}");
    }
    free(allocated).unwrap();
    assert!(refusal(free(allocated)).contains("is already free"));
    let mut commit = Commit::new();
    commit.write(table, allocated, page(9));
    client.commit(commit).unwrap();
    assert!(refusal(allocate(&client, table, 1)).contains("overwritten after it was freed"));
}

#[test]
fn a_discard_of_a_freed_page_neither_stops_allocation_nor_repeats_a_page() {
    let (_server, client, table) = with_table([]);
    let pages = allocate(&client, table, 2).unwrap();
    let mut transaction = client.begin().unwrap();
    transaction.free(table, pages[0]).unwrap();
    transaction.free(table, pages[1]).unwrap();
    transaction.discard(table, pages[1]..pages[1] + 1);
    // The discard hides the double free.
    transaction.free(table, pages[1]).unwrap();
    transaction.commit().unwrap();
    let again = allocate(&client, table, 40).unwrap();
    assert_eq!(BTreeSet::from_iter(again).len(), 40);
}

#[test]
fn a_truncation_resets_the_allocator_even_within_its_transaction() {
    let (_server, client, table) = with_table([]);
    allocate(&client, table, 200).unwrap();
    let mut transaction = client.begin().unwrap();
    assert!(transaction.allocate(table).unwrap() >= 48);
    transaction.resize(table, 0);
    assert!(transaction.allocate(table).unwrap() < 48);
    transaction.commit().unwrap();
}
