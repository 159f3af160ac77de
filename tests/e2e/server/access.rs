//! Tokens and file modes.

use std::{fs, os::unix::fs::PermissionsExt};

use eeva_proto::{page_service_client::PageServiceClient, pipeline_request::Call, *};
use futures::stream;
use tonic::{Code, Request};

use crate::support::grpc::*;

#[tokio::test]
async fn tokens_guard_every_call_and_are_never_logged() {
    let tokens = "\u{feff}s3cret-writer\r\ns3cret-reader read-only\r\n";
    let server = with_tokens(tokens, &["--log-level", "trace"]);
    let channel = channel(&server).await;
    let with = |token: &'static str| {
        PageServiceClient::with_interceptor(channel.clone(), move |mut request: Request<()>| {
            let bearer = format!("Bearer {token}").parse().unwrap();
            request.metadata_mut().insert("authorization", bearer);
            Ok(request)
        })
    };
    let create =
        || CreateTableRequest { name: "table".into(), if_not_exists: true, ..Default::default() };
    with("s3cret-writer").create_table(create()).await.unwrap();
    with("s3cret-writer").commit(writing([0], 1)).await.unwrap();
    assert_status(stub(&server).await.read(reading([0])).await, Code::Unauthenticated, "Bearer");
    let refused = with("s3cret-write").get_info(GetInfoRequest {}).await;
    assert_status(refused, Code::Unauthenticated, "wrong");
    assert_status(with("").pipeline(stream::empty()).await, Code::Unauthenticated, "");
    HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await.unwrap();

    let mut reader = with("s3cret-reader");
    let part = CommitInPartsRequest { part: Some(writing([0], 2)), last: true };
    for result in [
        reader.create_table(create()).await.map(drop),
        reader
            .rename_table(RenameTableRequest { table: 1, name: "x".into(), ..Default::default() })
            .await
            .map(drop),
        reader.drop_table(DropTableRequest { table: 1, ..Default::default() }).await.map(drop),
        reader.commit(writing([0], 2)).await.map(drop),
        reader.commit_in_parts(stream::iter([part])).await.map(drop),
        reader.checkpoint(CheckpointRequest {}).await.map(drop),
    ] {
        assert_status(result, Code::PermissionDenied, "read-only");
    }
    let request = piped(Call::Commit(writing([0], 2)));
    let reply =
        reader.pipeline(stream::iter([request])).await.unwrap().into_inner().message().await;
    assert!(format!("{reply:?}").contains("read-only"));
    assert_eq!(stamp_of(&reader.read(reading([0])).await.unwrap().get_ref().pages[0]), 1);
    assert!(!server.log().contains("s3cret"));
}

#[test]
fn the_store_is_private_to_its_owner() {
    let server = Server::start(&[]);
    let mode =
        |name| fs::metadata(server.data_dir().join(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!([".", "eeva.data", "eeva.log"].map(mode), [0o700, 0o600, 0o600]);
}
