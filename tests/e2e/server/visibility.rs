//! No call shows part of a commit, or a synced commit that is then lost.

use std::{
    fs,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use eeva_proto::*;
use tonic::{Code, Status};

use crate::support::grpc::*;

/// Notes the newest commit that any call shows, until the server is gone.
async fn look_at_all(mut stub: Stub, seen: &AtomicU64) -> Result<(), Status> {
    let saw = |version| seen.fetch_max(version, SeqCst);
    loop {
        saw(stub.read(reading([0])).await?.get_ref().pages[0].version);
        let mut scan = stub.scan(scanning()).await?.into_inner();
        saw(scan.message().await?.map_or(0, |message| message.pages[0].version));
        saw(stub.begin(BeginRequest::default()).await?.get_ref().version);
        saw(stub.open_snapshot(OpenSnapshotRequest::default()).await?.get_ref().version);
        saw(stub.list_tables(ListTablesRequest::default()).await?.get_ref().tables[0].version);
        saw(stub.get_info(GetInfoRequest {}).await?.get_ref().version);
    }
}

async fn watch(mut stub: Stub, seen: &AtomicU64) -> Result<(), Status> {
    let request = WatchRequest { tables: vec![1], ..Default::default() };
    let mut messages = stub.watch(request).await?.into_inner();
    while let Some(message) = messages.message().await? {
        seen.fetch_max(message.version, SeqCst);
    }
    Ok(())
}

#[tokio::test]
async fn what_any_call_has_shown_survives_the_loss_of_the_machine() {
    let remote = tempfile::tempdir().unwrap();
    let (mut server, _) = filled(&["--remote", remote.path().to_str().unwrap()], 1).await;
    for round in 0..3 {
        let stub = stub(&server).await;
        let seen = AtomicU64::new(0);
        let enough = stub.clone().commit(writing([0], 1)).await.unwrap().into_inner().version + 40;
        let write = async |mut stub: Stub| while stub.commit(writing([0], round)).await.is_ok() {};
        let kill = async {
            while seen.load(SeqCst) < enough {
                tokio::task::yield_now().await;
            }
            server.kill();
        };
        let writers = futures::future::join_all([(); 4].map(|()| write(stub.clone())));
        let looker = look_at_all(stub.clone(), &seen);
        let _ = tokio::join!(writers, looker, watch(stub.clone(), &seen), kill);
        fs::remove_dir_all(server.data_dir()).unwrap();
        server.restart();
        let read = self::stub(&server).await.read(reading([0])).await.unwrap().into_inner();
        assert!(read.pages[0].version >= seen.load(SeqCst));
    }
}

#[tokio::test]
async fn a_scan_gives_every_page_before_a_damaged_one_and_repeats_are_not_logged() {
    let (mut server, mut stub) = filled(&["--warm-restart", "off"], 20).await;
    stub.commit(writing([7], 2)).await.unwrap();
    assert!(server.stop().success());
    damage_page(&server, 2);
    server.restart();
    let mut stub = self::stub(&server).await;
    for _ in 0..20 {
        let mut scan = stub.scan(scanning()).await.unwrap().into_inner();
        let pages = scan.message().await.unwrap().unwrap().pages;
        assert!(pages.iter().map(|page| page.number).eq(0..7));
        assert_status(scan.message().await, Code::DataLoss, "page 7");
    }
    assert_eq!(server.log().matches("failed its checksum").count(), 1);
}
