//! A volume, below FUSE, on a server that can't grow its files.

use eeva_volume::{Error, Kind, NewInode, ROOT, Volume};
use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::grpc::*;

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn what_a_full_store_cannot_take_is_bounded_and_a_lost_mapped_page_fails_the_volume() {
    let server = Server::start(&["--max-commit-size=8MiB"]);
    let client = eeva_client::Client::connect(&server.address).await.unwrap();
    let volume = Volume::open(&client, "volume", Default::default()).await.unwrap();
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
