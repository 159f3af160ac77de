//! Calls that run together, large files and directories, and limits.

use eeva_volume::{AttributeChanges, Errno, Kind, ROOT, RenameMode};
use futures::future::join_all;

use crate::support::*;

#[tokio::test]
async fn concurrent_writes_to_one_page_all_count() {
    let server = local_server();
    let volume = open(&server).await;
    let file = put(&volume, "file", &[0; 160]).await;
    let writer = async |first: u8| {
        for byte in (first..160).step_by(8) {
            volume.write(file, byte.into(), &[byte]).await.unwrap();
            volume.sync().await.unwrap();
        }
    };
    join_all((0..8).map(writer)).await;
    assert_eq!(get(&open(&server).await, "file").await, Vec::from_iter(0..160));
}

#[tokio::test]
async fn a_scan_is_tagged_and_sees_the_changes_made_ahead_of_it() {
    const STEP: usize = 100_000;
    let server = local_server();
    let client = connect(server.address()).await;
    let volume = open(&server).await;
    let mut expected = Vec::from_iter(0..=250).repeat(40_000);
    let file = put(&volume, "file", &expected).await;
    let before = client.stats().await.unwrap();
    for offset in (0..9_000_000).step_by(STEP) {
        let read = volume.read(file, offset as u64, STEP).await.unwrap();
        assert!(read == expected[offset..][..STEP], "at {offset}");
        let ahead = offset + 900_000;
        if offset % (20 * STEP) == 10 * STEP {
            volume.write(file, ahead as u64, b"new").await.unwrap();
            expected[ahead..][..3].copy_from_slice(b"new");
        } else if offset % (20 * STEP) == 19 * STEP {
            volume.zero(file, 4096 * (ahead as u64 / 4096), 8192, true).await.unwrap();
            expected[4096 * (ahead / 4096)..][..8192].fill(0);
        }
    }
    let after = client.stats().await.unwrap();
    let gets = after.get_hits + after.get_misses - before.get_hits - before.get_misses;
    let scans = after.scan_hits + after.scan_misses - before.scan_hits - before.scan_misses;
    assert!(scans > 2000 && gets < 200, "{scans} scanned pages and {gets} gets");
}

#[tokio::test]
async fn a_listing_has_each_lasting_name_once_while_the_directory_changes() {
    let server = local_server();
    let volume = open(&server).await;
    let create = async |name: &str| {
        volume.create(ROOT, name.as_bytes(), new_inode(Kind::File)).await.unwrap();
    };
    let lasting = Vec::from_iter((0..500).map(|number| format!("lasting {number:03}")));
    for (number, name) in lasting.iter().enumerate() {
        create(name).await;
        create(&format!("removed {number}")).await;
    }
    let (mut listed, mut offset) = (Vec::new(), 0);
    for (number, name) in lasting.iter().enumerate() {
        let mut room = 5;
        let visited = volume.list(ROOT, offset, |entry| {
            listed.push(String::from_utf8_lossy(entry.name).into_owned());
            offset = entry.next_offset;
            room -= 1;
            room > 0
        });
        visited.unwrap();
        volume.unlink(ROOT, format!("removed {}", 499 - number).as_bytes()).await.unwrap();
        create("new").await;
        let replaced = (ROOT, name.as_bytes());
        volume.rename((ROOT, b"new"), replaced, RenameMode::Replace).await.unwrap();
    }
    assert_eq!(listed[..2], [".", ".."]);
    listed.retain(|name| name.starts_with("lasting"));
    listed.sort();
    assert_eq!(listed, lasting);
}

#[tokio::test]
async fn an_unlinked_file_keeps_its_pages_until_it_is_forgotten() {
    let server = local_server();
    let client = connect(server.address()).await;
    let volume = open(&server).await;
    let file = put(&volume, "file", &[7; 100 * PAGE_BYTES]).await;
    volume.unlink(ROOT, b"file").await.unwrap();
    volume.sync().await.unwrap();
    assert_eq!(volume.attributes(file).unwrap().links, 0);
    assert_eq!(volume.read(file, 5000, 2).await.unwrap(), [7, 7]);
    assert_eq!(stored_pages(&client).await, 101);
    volume.forget(file, 1).await;
    volume.sync().await.unwrap();
    assert_eq!(stored_pages(&client).await, 1);
}

#[tokio::test]
async fn calls_past_a_limit_are_refused() {
    let server = local_server();
    let volume = open(&server).await;
    let file = put(&volume, "file", b"").await;
    let max_size = (PAGE_BYTES as u64) << 31;
    volume.write(file, max_size - 1, b"x").await.unwrap();
    for offset in [max_size - 1, u64::MAX] {
        assert_eq!(volume.write(file, offset, b"xy").await, Err(Errno::FBIG));
        assert_eq!(volume.allocate(file, offset, 2, false).await, Err(Errno::FBIG));
    }
    let too_long = AttributeChanges { size: Some(max_size + 1), ..Default::default() };
    assert_eq!(volume.set_attributes(file, too_long).await, Err(Errno::FBIG));
    assert_eq!(volume.allocate(file, 0, max_size, true).await, Err(Errno::NOSPC));
    volume.allocate(file, max_size - 100, 100, true).await.unwrap();
    assert_eq!(volume.link(file, ROOT, &[b'a'; 256]).await, Err(Errno::NAMETOOLONG));
    assert_eq!(volume.link(file, ROOT, b"a/b").await, Err(Errno::INVAL));
    let link = volume.create_symbolic_link(ROOT, b"link", &[b'a'; 4096], (0, 0));
    assert_eq!(link.await, Err(Errno::NAMETOOLONG));
    volume.close().await.unwrap();

    let volume = try_open_read_only(&server).await.unwrap();
    assert_eq!(volume.read(file, max_size - 2, 10).await.unwrap(), b"\0x");
    assert_eq!(volume.attributes(file).unwrap().allocated_bytes, PAGE_BYTES as u64);
    assert_eq!(volume.write(file, 0, b"x").await, Err(Errno::ROFS));
}
