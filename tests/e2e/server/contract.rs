//! What the .proto promises.

use eeva_proto::{pipeline_request::Call, pipeline_response::Result as Outcome, *};
use futures::{TryStreamExt, stream};
use prost::Message;
use tonic::Code;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::support::grpc::*;

#[tokio::test]
async fn bad_input_gets_its_code_and_changes_nothing() {
    let (_server, mut stub) = filled(&[], 2).await;
    let before = stub.list_tables(ListTablesRequest::default()).await.unwrap().into_inner();
    let limit =
        u64::from(stub.get_info(GetInfoRequest {}).await.unwrap().get_ref().max_pages_per_read);
    for (name, cause) in [("", "1 to 255"), (&"x".repeat(1 << 20), "1 to 255"), ("a\nb", "control")]
    {
        assert_status(create(&mut stub, name).await, Code::InvalidArgument, cause);
    }
    assert_status(create(&mut stub, "table").await, Code::AlreadyExists, "table");
    let rename = RenameTableRequest { table: 1, name: "table".into(), ..Default::default() };
    assert_status(stub.rename_table(rename).await, Code::AlreadyExists, "table");
    assert_status(
        stub.drop_table(DropTableRequest { table: 0, ..Default::default() }).await,
        Code::NotFound,
        "id 0",
    );
    assert_status(stub.read(reading([0, 2])).await, Code::OutOfRange, "page 2");
    let refused = stub.read(reading((0..=limit).map(|_| 0))).await;
    assert_status(refused, Code::InvalidArgument, "at most");
    let refused = stub.read(ReadRequest { access: 9, ..reading([0]) }).await;
    assert_status(refused, Code::InvalidArgument, "access");
    let refused = stub.read(ReadRequest { snapshot: 9, ..reading([0]) }).await;
    assert_status(refused, Code::FailedPrecondition, "snapshot");
    let refused = scan(&mut stub, ScanRequest { first_page: 3, ..scanning() }).await;
    assert_status(refused, Code::OutOfRange, "page 3");

    let good = || writing(0..3, 2);
    let mut short = good();
    short.writes.push(Write { table: 1, page: 0, data: vec![0; 5].into() });
    let stale = Condition { table: 1, page: Some(0), version: 0 };
    let guarded = |condition| CommitRequest { conditions: vec![condition], ..good() };
    for (commit, code, cause) in [
        (short, Code::InvalidArgument, "5 bytes"),
        (CommitRequest { durability: 9, ..good() }, Code::InvalidArgument, "durability"),
        (writing([0, u64::MAX], 2), Code::InvalidArgument, "limit"),
        (writing(0..1100, 2), Code::InvalidArgument, "CommitInParts"),
        (guarded(stale), Code::Aborted, "page 0"),
        (guarded(Condition { table: 7, ..stale }), Code::NotFound, "id 7"),
    ] {
        assert_status(stub.commit(commit).await, code, cause);
    }
    let unsealed = CommitInPartsRequest { part: Some(good()), last: false };
    let refused = stub.commit_in_parts(stream::iter([unsealed])).await;
    assert_status(refused, Code::InvalidArgument, "last");
    assert_eq!(stub.list_tables(ListTablesRequest::default()).await.unwrap().into_inner(), before);
    assert_eq!(stamps(&mut stub, 0..2).await.unwrap(), [1, 1]);
}

#[tokio::test]
async fn no_reply_exceeds_what_a_default_client_accepts() {
    for page_size in ["4KiB", "64KiB"] {
        let server = Server::start(&["--page-size", page_size]);
        let mut stub = stub(&server).await;
        let info = stub.get_info(GetInfoRequest {}).await.unwrap().into_inner();
        let end = info.max_pages_per_table;
        let count = u64::from(info.max_pages_per_read);
        create(&mut stub, "table").await.unwrap();
        let resizes = vec![Resize { table: 1, page_count: end, ..Default::default() }];
        stub.commit(CommitRequest { resizes, ..Default::default() }).await.unwrap();
        let reply = stub.read(reading(end - count..end)).await.unwrap().into_inner();
        assert!(reply.pages.len() as u64 == count && reply.encoded_len() > 3 << 20);
        let tail = ScanRequest { first_page: end - 3 * count, ..scanning() };
        assert_eq!(scan(&mut stub, tail).await.unwrap().len() as u64, 3 * count);
    }
}

#[tokio::test]
async fn scans_filter_by_range_version_and_snapshot() {
    let (_server, mut stub) = filled(&[], 100).await;
    let snapshot = stub.open_snapshot(OpenSnapshotRequest::default()).await.unwrap().into_inner();
    stub.commit(writing([50, 1 << 40], 2)).await.unwrap();
    let summary = |pages: Vec<Page>| {
        pages.iter().map(|page| (page.number, stamp_of(page))).collect::<Vec<_>>()
    };

    let range = ScanRequest { first_page: 99, page_count: Some(2), ..scanning() };
    assert_eq!(summary(scan(&mut stub, range).await.unwrap()), [(99, 1), (100, 0)]);
    let old = ScanRequest { snapshot: snapshot.snapshot, page_count: Some(u64::MAX), ..range };
    assert_eq!(summary(scan(&mut stub, old).await.unwrap()), [(99, 1)]);
    let newer = ScanRequest { newer_than: Some(snapshot.version), ..scanning() };
    assert_eq!(summary(scan(&mut stub, newer).await.unwrap()), [(50, 2), (1 << 40, 2)]);
    let bare = ScanRequest { versions_only: true, newer_than: Some(0), ..newer };
    let versions = scan(&mut stub, bare).await.unwrap();
    assert_eq!(versions.len(), 101);
    assert!(versions.iter().all(|page| page.data.is_empty() && page.version > 0));
}

#[tokio::test]
async fn a_failed_call_does_not_end_its_pipeline() {
    let (_server, mut stub) = filled(&["--pool-size", "1MiB"], 300).await;
    let calls = (0..1000).map(|id| {
        let call = match id % 4 {
            0 => None,
            1 => Some(Call::Read(reading([300]))),
            2 => Some(Call::Read(reading([id % 300, 7]))),
            _ => Some(Call::Commit(writing([id % 300], 1))),
        };
        PipelineRequest { id, call }
    });
    let replies = stub.pipeline(stream::iter(calls)).await.unwrap().into_inner();
    let mut replies: Vec<_> = replies.try_collect().await.unwrap();
    replies.sort_by_key(|reply| reply.id);
    assert!(replies.iter().map(|reply| reply.id).eq(0..1000));
    for PipelineResponse { id, result } in replies {
        match (id % 4, result.unwrap()) {
            (0, Outcome::Failure(failure)) => assert_eq!(failure.code, Code::Unimplemented as i32),
            (1, Outcome::Failure(failure)) => assert_eq!(failure.code, Code::OutOfRange as i32),
            (2, Outcome::Read(read)) => {
                assert_eq!((read.pages[0].number, stamp_of(&read.pages[1])), (id % 300, 1))
            }
            (3, Outcome::Commit(commit)) => assert!(commit.version > 2),
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn a_pipeline_goes_on_after_its_waiting_reads_have_filled_it() {
    let (_server, mut stub) = filled(&["--pool-size", "1MiB"], 500).await;
    let calls = (0..24).map(|id| PipelineRequest { id, call: Some(Call::Read(reading(0..500))) });
    let mut replies = stub.pipeline(stream::iter(calls)).await.unwrap().into_inner();
    let mut pages = 0;
    while let Some(reply) = replies.message().await.unwrap() {
        let Some(Outcome::Read(read)) = reply.result else { panic!("{reply:?}") };
        pages += read.pages.iter().filter(|page| stamp_of(page) == 1).count();
    }
    assert_eq!(pages, 24 * 500);
}

#[tokio::test]
async fn parts_join_into_one_commit_larger_than_the_pool_and_the_log() {
    let (mut server, mut stub) = filled(&["--pool-size", "1MiB", "--log-size", "1MiB"], 1).await;
    // The resize comes last and is still applied before the writes.
    let last = CommitRequest {
        resizes: vec![Resize { table: 1, page_count: 0, ..Default::default() }],
        ..Default::default()
    };
    let parts =
        (1..5).map(|part| (writing(part * 100..(part + 1) * 100, 2), false)).chain([(last, true)]);
    let parts = parts.map(|(part, last)| CommitInPartsRequest { part: Some(part), last });
    stub.commit_in_parts(stream::iter(parts)).await.unwrap();
    server.restart();
    let found = stamps_of(&server, 0..500).await;
    assert_eq!(found, [vec![0; 100], vec![2; 400]].concat());
}

#[tokio::test]
async fn reflection_lists_the_services() {
    let server = Server::start(&[]);
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let request = stream::iter([ServerReflectionRequest { message_request, ..Default::default() }]);
    let replies =
        ServerReflectionClient::new(channel(&server).await).server_reflection_info(request).await;
    let listing = format!("{:?}", replies.unwrap().into_inner().message().await.unwrap());
    assert!(listing.contains("eeva.v1.PageService") && listing.contains("grpc.health.v1.Health"));
}

#[tokio::test]
async fn the_drop_command_removes_only_the_named_table() {
    let (server, mut stub) = filled(&[], 2).await;
    create(&mut stub, "other").await.unwrap();
    let drop_table = || server.command("drop --table table");
    succeeds(&mut drop_table());
    assert!(failure_of(&mut drop_table()).contains("no table named"));
    assert_eq!(server.metric("eeva_tables"), 1.0);
}

#[tokio::test]
async fn a_commit_that_closes_a_snapshot_from_before_a_replacement_is_aborted_with_the_reason() {
    let (server, mut stub) = filled(&[], 2).await;
    let snapshot = stub.open_snapshot(OpenSnapshotRequest::default()).await.unwrap().into_inner();
    succeeds(&mut server.command("fork --table table --as table --replace"));
    let blind = CommitRequest { close_snapshot: snapshot.snapshot, ..writing([0], 2) };
    let status = stub.commit(blind.clone()).await.unwrap_err();
    assert_status(stub.commit(blind).await, Code::Aborted, "was replaced");
    let trailer = status.metadata().get_bin(CONFLICT_TRAILER).unwrap().to_bytes().unwrap();
    let failed = FailedCondition {
        kind: failed_condition::Kind::Replaced.into(),
        table: 1,
        page: None,
        expected: snapshot.version,
        actual: snapshot.version + 1,
    };
    let conflict = <Conflict as prost::Message>::decode(trailer).unwrap();
    assert_eq!(
        (status.code(), conflict),
        (Code::Aborted, Conflict { failed: vec![failed], count: 1 })
    );

    let nowhere = OpenSnapshotRequest { at: Some(Moment::default()), ..Default::default() };
    assert_status(stub.open_snapshot(nowhere).await, Code::InvalidArgument, "a version or a time");
}
