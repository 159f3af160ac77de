//! The writer lease itself, as any client sees it.

use std::{thread, time::Duration};

use eeva_client::{Commit, Error, TableId, blocking::Lease};

use crate::support::*;

fn holds(lease: &Lease) -> bool {
    lease.acquire(Duration::ZERO).unwrap().is_some()
}

#[test]
fn claims_hold_the_lease_in_the_order_they_were_made() {
    let server = Server::start();
    let clients = [server.client(), server.client()];
    let [table, other] = ["a", "b"].map(|name| clients[0].create_table(name).unwrap().id);
    let mut queue: Vec<_> = (0..5).map(|index| clients[index % 2].lease(table, TIMEOUT)).collect();
    assert_eq!(queue.iter().map(holds).collect::<Vec<_>>(), [true, false, false, false, false]);
    assert!(holds(&clients[1].lease(other, TIMEOUT)));
    queue.remove(2).release();
    while !queue.is_empty() {
        assert!(!queue[1..].iter().rev().any(holds) && holds(&queue[0]));
        queue.remove(0).release();
    }
}

#[test]
fn the_next_holder_is_told_what_the_last_committed() {
    let server = Server::start();
    let client = server.client();
    let table = client.create_table("a").unwrap().id;
    let first = client.lease(table, TIMEOUT);
    let second = server.client().lease(table, TIMEOUT);
    assert!(holds(&first));
    let waiting = thread::spawn(move || second.acquire(TIMEOUT).unwrap().unwrap());
    let version = client.commit(Commit::new().resize(table, 3).clone()).unwrap();
    drop(first);
    assert_eq!(waiting.join().unwrap().version, version);
}

#[test]
fn silent_claims_lapse_whether_they_hold_or_wait() {
    let server = Server::start();
    let client = server.client();
    let other = server.client();
    let table = client.create_table("a").unwrap().id;
    let silent = [(); 2].map(|()| client.lease(table, Duration::from_millis(200)));
    for lease in &silent {
        holds(lease);
    }
    let next = other.lease(table, TIMEOUT);
    assert!(next.acquire(TIMEOUT).unwrap().is_some());
    assert!(!silent.iter().any(holds));
}

#[test]
fn claims_are_bounded_and_need_a_table() {
    let server = Server::start();
    let client = server.client();
    let table = client.create_table("a").unwrap().id;
    let missing = client.lease(TableId(99), TIMEOUT).acquire(Duration::ZERO);
    assert!(matches!(missing, Err(Error::NotFound(_))));
    let mut claims: Vec<_> = (0..128).map(|_| client.lease(table, TIMEOUT)).collect();
    assert_eq!(claims.iter().filter(|lease| holds(lease)).count(), 1);
    let extra = client.lease(table, TIMEOUT);
    assert!(matches!(extra.acquire(Duration::ZERO), Err(Error::ResourceExhausted(_))));
    claims.remove(0).release();
    assert!(!holds(&extra));
}

#[test]
fn a_stopping_server_turns_waiters_away() {
    let mut server = Server::start();
    let options = eeva_client::Options::new(server.address()).reconnect_for(Duration::ZERO);
    let client = eeva_client::blocking::Client::connect(options).unwrap();
    let table = client.create_table("a").unwrap().id;
    let [holder, waiter] = [(); 2].map(|()| client.lease(table, TIMEOUT));
    assert!(holds(&holder));
    let waiting = thread::spawn(move || waiter.acquire(TIMEOUT));
    thread::sleep(Duration::from_millis(100));
    server.stop();
    assert!(matches!(waiting.join().unwrap(), Err(Error::Unavailable(_))));
}

#[test]
fn the_claims_of_several_clients_are_renewed_together() {
    let server = Server::start();
    let clients = [server.client(), server.client()];
    let tables = ["a", "b", "c"].map(|name| clients[0].create_table(name).unwrap().id);
    let claims = [0, 1, 2].map(|index| clients[index % 2].lease(tables[index], TIMEOUT));
    Lease::renew_all(claims.iter().collect());
    assert!(!tables.iter().any(|table| holds(&clients[0].lease(*table, TIMEOUT))));
}
