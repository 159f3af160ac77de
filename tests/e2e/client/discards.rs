//! Discarded pages, and lengths in bytes.

use eeva_client::{Commit, Version};

use super::caches::{cached, read, watch_from_now};
use crate::support::client::*;

#[test]
fn caches_and_watches_follow_discards_by_anyone() {
    let (server, other, table) = with_table([1, 2, 3, 4]);
    let client = cached(&server.address, 100);
    read(&client, table, 4);
    let mut watch = watch_from_now(&client, table);
    other.commit(Commit::new().discard(table, 2..3).clone()).unwrap();
    let changes = watch.next().unwrap().unwrap().tables.remove(0);
    assert!(changes.everything || changes.cut_to.is_some_and(|page| page <= 2), "{changes:?}");
    assert_eq!(read(&client, table, 4).0, [1, 2, 0, 4]);

    client.commit(Commit::new().write(table, 1, page(7)).discard(table, ..=1).clone()).unwrap();
    assert_eq!(read(&client, table, 4).0, [0, 7, 0, 4]);
    assert_eq!(read(&client, table, 4), (vec![0, 7, 0, 4], 0));
    assert_eq!(client.read_page(table, 0).unwrap().version, Version(0));
    assert_eq!(client.usage().unwrap().tables[&table], 2);
}

#[test]
fn a_commit_in_parts_discards_and_sets_a_length() {
    let (_server, client, table) = with_table([1, 2, 3, 4]);
    let bytes = 2 * PAGE_BYTES as u64 + 1;
    let mut stream = client.commit_stream().unwrap();
    stream.write(table, 1, page(7)).unwrap();
    stream.finish(Commit::new().discard(table, 1..).set_length(table, bytes).clone()).unwrap();
    assert_eq!(values(&client, table), [1, 7, 0]);
    assert_eq!(client.table("t").unwrap().length, Some(bytes));
}
