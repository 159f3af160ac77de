//! Remotes, backups and volumes that earlier releases wrote. Their files never change.

use std::{
    process::Command,
    time::{Duration, UNIX_EPOCH},
};

use eeva_proto::*;
use eeva_volume::{Kind, ROOT, Volume};

use crate::support::grpc::*;

fn copy_of(name: &str) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    succeeds(Command::new("cp").arg("-rT").arg(fixture(name)).arg(copy.path()));
    copy
}

/// Each table's name and stamps.
async fn tables(server: &Server) -> String {
    let found = contents_of(server).await;
    let describe = |(table, pages): &(Table, Vec<Page>)| {
        format!("{} {:?}", table.name, Vec::from_iter(pages.iter().map(stamp_of)))
    };
    Vec::from_iter(found.iter().map(describe)).join(", ")
}

async fn assert_latest(server: &Server) {
    assert_eq!(tables(server).await, "table [4, 2, 1], fork [1, 1, 3]");
    let mut stub = stub(server).await;
    let listed = stub.list_named_snapshots(ListNamedSnapshotsRequest::default()).await.unwrap();
    let snapshot = listed.get_ref().snapshots[0].snapshot;
    let read = stub.read(ReadRequest { snapshot, ..reading([1]) }).await.unwrap();
    assert_eq!(stamp_of(&read.get_ref().pages[0]), 1);
}

#[tokio::test]
async fn remote_format_1_serves() {
    let copy = copy_of("remote-format-1");
    let server = Server::start(&[&remote_flag(copy.path())]);
    assert_eq!(tables(&server).await, "folded [1, 2], fork [1, 2], logged [3]");
}

/// The second writer of this remote was killed. It had `--retain 30d`, which format 1 does not record.
#[tokio::test]
async fn remote_format_1_keeps_its_history_its_keys_and_its_snapshots() {
    let copy = copy_of("remote-format-1-history");
    let flag = remote_flag(copy.path());
    assert_latest(&restored(copy.path(), &[])).await;
    for _ in 0..2 {
        let mut server = Server::start(&[&flag]);
        assert_latest(&server).await;
        let resend = CommitRequest { idempotency_key: "key".into(), ..writing([0], 4) };
        assert_eq!(stub(&server).await.commit(resend).await.unwrap().get_ref().version, 7);
        succeeds(&mut server.command("compact"));
        assert!(server.stop().success());
    }
    succeeds(eeva().args(["check", &flag]));
    assert_eq!(tables(&restored(copy.path(), &["--at-version=2"])).await, "table [1, 1, 1]");
}

#[tokio::test]
async fn backup_format_2_restores() {
    let repo = fixture("backup-format-2");
    assert_latest(&restored(&repo, &[])).await;
    assert_eq!(tables(&restored(&repo, &["--backup-version=2"])).await, "table [1, 1, 1]");
}

/// Both servers were killed, with a table in the stored map and forks after it.
#[tokio::test]
async fn store_format_3_and_remote_format_2_serve_and_take_a_replacement() {
    let remote = copy_of("remote-format-2");
    let directory = tempfile::tempdir().unwrap();
    succeeds(
        Command::new("cp")
            .arg("-rT")
            .arg(fixture("store-format-3"))
            .arg(directory.path().join("store")),
    );
    for mut server in
        [Server::start_in(directory, &[], |_| {}), Server::start(&[&remote_flag(remote.path())])]
    {
        assert_eq!(
            tables(&server).await,
            "table [1, 2, 3], fork [1, 2, 3], logged [4], late [1, 2, 3]"
        );
        succeeds(&mut server.command("fork --table table --as logged --snapshot named --replace"));
        succeeds(&mut server.command("compact"));
        assert!(server.stop().success());
        server.restart();
        assert!(tables(&server).await.contains("logged [1, 2, 3]"));
    }
}

/// A backup of a volume whose mount was killed while it had an unlinked file open.
#[tokio::test]
async fn volume_format_1_has_its_files_and_can_be_changed() {
    let server = restored(&fixture("volume-format-1"), &[]);
    let client = eeva_client::Client::connect(&server.address).await.unwrap();
    let volume = Volume::open(&client, "volume", Default::default()).await.unwrap();
    let find = |parent, name: &str| volume.look_up(parent, name.as_bytes()).unwrap().unwrap();
    let read = async |inode, offset| volume.read(inode, offset, 10_000).await.unwrap();

    let directory = find(ROOT, "directory").inode;
    assert_eq!((directory.kind, directory.permissions), (Kind::Directory, 0o2750));
    assert_eq!((directory.uid, directory.gid), (7, 8));
    let file = find(directory.number, "file");
    assert_eq!(file, find(ROOT, "link"));
    assert_eq!((file.links, file.allocated_bytes), (2, 4 * 4096));
    assert_eq!(file.inode.accessed, UNIX_EPOCH - Duration::new(1, 500_000_001));
    assert_eq!(file.inode.modified, UNIX_EPOCH + Duration::new(1_700_000_000, 2));
    assert_eq!(read(file.inode.number, 0).await, b"0123456789".repeat(1000));
    assert_eq!(read(file.inode.number, (1 << 40) - 1).await, b"\0end");
    assert_eq!(read(find(ROOT, "symbolic link").inode.number, 0).await, b"directory/file");
    let device = find(ROOT, "device").inode;
    assert_eq!((device.kind, device.device), (Kind::CharacterDevice, 0x103));
    assert_eq!(volume.space().await.unwrap().files, 5);

    volume.write(file.inode.number, 1 << 40, b"END").await.unwrap();
    volume.close().await.unwrap();
    assert_eq!(read(file.inode.number, 1 << 40).await, b"END");
}
