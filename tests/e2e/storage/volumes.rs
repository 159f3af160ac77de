//! A volume, below FUSE, on a server that can't grow its files.

use eeva_client::{Client, Commit};
use eeva_volume::{Error, Kind, NewInode, Options, ROOT, Volume};
use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::grpc::*;

const MIB: u64 = 1 << 20;

/// Writes one file until the store is full. Also returns the file's inode and about its size.
async fn filled_volume(server: &Server, client: &Client) -> (Volume, u64, u64) {
    let volume = Volume::open(client, "volume", Default::default()).await.unwrap();
    let new = NewInode { kind: Kind::File, permissions: 0o600, uid: 0, gid: 0, device: 0 };
    let file = volume.create(ROOT, b"file", new).await.unwrap().inode.number;
    let data = vec![1; MIB as usize];
    let limit = Rlimit { current: Some(60 * MIB), maximum: None };
    prlimit(Some(server.pid()), Resource::Fsize, limit).unwrap();
    let mut size = 0;
    // A checkpoint may free a few more pages after the first refusal.
    for _ in 0..3 {
        while volume.write(file, size, &data).await.is_ok() && volume.sync().await.is_ok() {
            size += MIB;
        }
    }
    (volume, file, size)
}

#[tokio::test]
async fn a_full_store_can_be_mounted_to_remove_files() {
    let server = Server::start(&[]);
    let client = Client::connect(&server.address).await.unwrap();
    let other = client.create_table("other").await.unwrap().id;
    drop(filled_volume(&server, &client).await);
    let append = |page| Commit::new().write(other, page, vec![1; PAGE_BYTES]).clone();
    let mut page = 0;
    for _ in 0..3 {
        while client.commit(append(page)).await.is_ok() {
            page += 1;
        }
    }
    let mut options = Options::default();
    options.takes_over = true;
    let volume = Volume::open(&client, "volume", options).await.unwrap();
    volume.unlink(ROOT, b"file").await.unwrap();
    volume.close().await.unwrap();
    client.commit(append(page)).await.unwrap();
}

#[tokio::test]
async fn what_a_full_store_cannot_take_is_bounded_and_a_lost_mapped_page_fails_the_volume() {
    let server = Server::start(&["--max-commit-size=8MiB"]);
    let client = Client::connect(&server.address).await.unwrap();
    let (volume, file, size) = filled_volume(&server, &client).await;
    let data = vec![2; MIB as usize];
    // Each of these changes a page.
    let mut offset = 0;
    while volume.zero(file, offset, 1, true).await.is_ok() {
        offset += PAGE_BYTES as u64;
        assert!(offset <= 8 * MIB, "more is kept than a commit can take");
    }
    assert!(offset >= MIB, "only {offset} bytes were kept");
    assert_eq!(volume.read(file, 0, 2).await.unwrap(), [0, 1]);
    // The bound is checked before a change, so one more may pass.
    let _ = volume.write_back(file, size + MIB, &data).await;
    assert!(volume.write_back(file, size + 2 * MIB, &data).await.is_err());
    assert!(matches!(volume.failed().await, Error::LostWrite));
}
