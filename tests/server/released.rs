//! Remotes and backups that earlier releases wrote. Their files never change.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use eeva_proto::*;

use crate::{
    common::{Server, eeva},
    support::*,
};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/server").join(name)
}

fn copy_of(name: &str) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    let status = Command::new("cp").arg("-rT").arg(fixture(name)).arg(copy.path()).status();
    assert!(status.unwrap().success());
    copy
}

/// Each table's name and stamps.
async fn tables(server: &Server) -> String {
    let found = contents(&mut stub(server).await).await;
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
    let server = Server::start(&[&format!("--remote={}", copy.path().display())]);
    assert_eq!(tables(&server).await, "folded [1, 2], fork [1, 2], logged [3]");
}

/// Its second writer was killed. It had `--retain 30d`, which format 1 does not record.
#[tokio::test]
async fn remote_format_1_keeps_its_history_its_keys_and_its_snapshots() {
    let copy = copy_of("remote-format-1-history");
    let flag = format!("--remote={}", copy.path().display());
    assert_latest(&restored(copy.path(), &[])).await;
    for _ in 0..2 {
        let mut server = Server::start(&[&flag]);
        assert_latest(&server).await;
        let resend = CommitRequest { idempotency_key: "key".into(), ..writing([0], 4) };
        assert_eq!(stub(&server).await.commit(resend).await.unwrap().get_ref().version, 7);
        assert!(server.command(&["compact"]).output().unwrap().status.success());
        assert!(server.stop().success());
    }
    assert!(eeva().args(["check", &flag]).output().unwrap().status.success());
    assert_eq!(tables(&restored(copy.path(), &["--at-version=2"])).await, "table [1, 1, 1]");
}

#[tokio::test]
async fn backup_format_2_restores() {
    let place = fixture("backup-format-2");
    assert_latest(&restored(&place, &[])).await;
    assert_eq!(tables(&restored(&place, &["--backup-version=2"])).await, "table [1, 1, 1]");
}
