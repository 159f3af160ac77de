//! Tables that are not volumes, or not sound ones.

use eeva_client::{Commit, Durability};
use eeva_volume::{Error, HEADER_PAGE, Kind, ROOT, Volume};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::support::*;

#[tokio::test]
async fn another_table_or_a_later_format_is_refused_and_left_as_it_is() {
    let server = local_server();
    let client = connect(server.address()).await;
    open(&server).await.close().await.unwrap();
    let table = client.table(NAME).await.unwrap().id;
    let header = client.read_page(table, HEADER_PAGE).await.unwrap().data;
    for (changed_byte, message) in [(0, "not a volume"), (8, "needs a later release")] {
        let mut page = header.to_vec();
        page[changed_byte] += 1;
        let mut commit = Commit::new();
        commit.write(table, HEADER_PAGE, page);
        let version = client.commit(commit).await.unwrap();
        for outcome in [try_open(&server, taking_over()).await, try_open_read_only(&server).await] {
            assert!(outcome.err().unwrap().to_string().contains(message));
        }
        assert_eq!(client.table(NAME).await.unwrap().version, version);
    }
}

#[tokio::test]
async fn damaged_records_are_refused_or_can_be_walked() {
    let server = local_server();
    let client = connect(server.address()).await;
    let volume = open(&server).await;
    let file = put(&volume, "file", &[1; 3 * PAGE_BYTES]).await;
    let mut parent = ROOT;
    for _ in 0..3 {
        let created = volume.create(parent, b"d", new_inode(Kind::Directory)).await;
        parent = created.unwrap().inode.number;
    }
    volume.link(file, parent, b"link").await.unwrap();
    volume.close().await.unwrap();
    let table = client.table(NAME).await.unwrap().id;
    let records = client.read_page(table, 1).await.unwrap().data;
    let used = records.iter().rposition(|byte| *byte != 0).unwrap();

    let mut rng = StdRng::seed_from_u64(eeva_testkit::seeds(1).start);
    let mut refusals = 0;
    for position in 0..=used {
        let mut page = records.to_vec();
        page[position] = if rng.random() { rng.random_range(0..6) } else { rng.random() };
        let mut commit = Commit::new();
        commit.write(table, 1, page).durability(Durability::Buffered);
        client.commit(commit).await.unwrap();
        let snapshot = client.snapshot().await.unwrap();
        let found = snapshot.table(NAME).await.unwrap();
        match Volume::open_read_only(&client, snapshot, &found, taking_over()).await {
            Ok(volume) => walk(&volume, ROOT).await,
            Err(error) => {
                assert!(matches!(error, Error::Damaged(_)), "{error}");
                refusals += 1;
            }
        }
    }
    assert!((50..used).contains(&refusals), "{refusals} of {used}");
}

/// A read may fail, but nothing may panic or loop.
async fn walk(volume: &Volume, inode: u64) {
    let _ = volume.read(inode, 0, 1 << 16).await;
    let mut children = Vec::new();
    let _ = volume.list(inode, 2, |entry| {
        children.push(entry.inode);
        true
    });
    for child in children {
        Box::pin(walk(volume, child)).await;
    }
}
