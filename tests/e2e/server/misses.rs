//! Many misses on one pipeline. On one core the runtime drives the ring, and on more a thread does.

use std::thread;

use eeva_client::{Access, Error};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::support::client::*;

const PAGES: u64 = 1500;
/// Stamps the page that the test damages.
const MARK: u64 = 0x5eed_5eed_5eed_5eed;

fn on_one_core_and_on_all(test: impl Fn(Server)) {
    let start = || Server::start(&["--pool-size", "1MiB"]);
    let pinned = thread::spawn(move || {
        let mut cores = CpuSet::new();
        cores.set(sched_getcpu());
        sched_setaffinity(None, &cores).unwrap();
        start()
    });
    test(pinned.join().unwrap());
    test(start());
}

#[test]
fn more_misses_than_frames_are_all_answered_beside_a_scan() {
    on_one_core_and_on_all(|mut server| {
        let client = server.client();
        let table = table_of(&client, "t", 0..PAGES);
        thread::scope(|scope| {
            for caller in 0..48 {
                let client = &client;
                scope.spawn(move || {
                    for round in 0..12 {
                        let first = caller * 31 + round * 127;
                        let numbers: Vec<_> =
                            (0..=caller % 12).map(|index| (first + index * 53) % PAGES).collect();
                        let pages = client.read(table, &numbers, Access::Get).unwrap().pages;
                        assert!(pages.iter().map(|page| value(&page.data)).eq(numbers));
                    }
                });
            }
            assert!(values(&client, table).into_iter().eq(0..PAGES));
        });
        server.await_metric("eeva_message_memory_bytes", 0.0);
        assert!(server.stop().success());
    });
}

#[test]
fn a_damaged_page_fails_its_own_call_and_not_the_pipeline() {
    on_one_core_and_on_all(|server| {
        let client = server.client();
        let table = table_of(&client, "t", [MARK].into_iter().chain(1..PAGES));
        damage_page(&server, MARK);

        assert!(matches!(client.read(table, &[1, 0], Access::Get), Err(Error::DataLoss(_))));
        assert_eq!(value(&client.read_page(table, 2).unwrap().data), 2);
    });
}
