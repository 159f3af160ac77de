//! Shorthand for the generated client.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use eeva_proto::{page_service_client::PageServiceClient, *};
use futures::TryStreamExt;
use tonic::{Code, Status, transport::Channel};
pub use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

pub use super::server::*;

/// With gRPC's default limits, as a frontend in any language has.
pub type Stub = PageServiceClient<Channel>;

pub async fn channel(server: &Server) -> Channel {
    Channel::from_shared(format!("http://{}", server.address)).unwrap().connect().await.unwrap()
}

pub async fn stub(server: &Server) -> Stub {
    Stub::new(channel(server).await)
}

pub async fn create(stub: &mut Stub, name: &str) -> Result<Table, Status> {
    let request = CreateTableRequest { name: name.into(), ..Default::default() };
    Ok(stub.create_table(request).await?.into_inner().table.unwrap())
}

/// A server with table 1, whose pages all have stamp 1.
pub async fn filled(flags: &[&str], pages: u64) -> (Server, Stub) {
    let server = Server::start(flags);
    let mut stub = stub(&server).await;
    assert_eq!(create(&mut stub, "table").await.unwrap().id, 1);
    for first in (0..pages).step_by(500) {
        stub.commit(writing(first..pages.min(first + 500), 1)).await.unwrap();
    }
    (server, stub)
}

pub fn writing(pages: impl IntoIterator<Item = u64>, stamp: u64) -> CommitRequest {
    let data = bytes::Bytes::from(page(stamp));
    let writes = pages.into_iter().map(|page| Write { table: 1, page, data: data.clone() });
    CommitRequest { writes: writes.collect(), ..Default::default() }
}

pub fn reading(pages: impl IntoIterator<Item = u64>) -> ReadRequest {
    ReadRequest { table: 1, pages: pages.into_iter().collect(), ..Default::default() }
}

pub fn scanning() -> ScanRequest {
    ScanRequest { table: 1, ..Default::default() }
}

pub fn buffered(commit: CommitRequest) -> CommitRequest {
    CommitRequest { durability: Durability::Buffered.into(), ..commit }
}

pub fn piped(call: pipeline_request::Call) -> PipelineRequest {
    PipelineRequest { id: 1, call: Some(call) }
}

/// The version of a commit that must succeed.
pub async fn commit(stub: &mut Stub, request: CommitRequest) -> u64 {
    stub.commit(request).await.unwrap().into_inner().version
}

pub async fn scan(stub: &mut Stub, request: ScanRequest) -> Result<Vec<Page>, Status> {
    stub.scan(request).await?.into_inner().map_ok(|message| message.pages).try_concat().await
}

pub fn stamp_of(page: &Page) -> u64 {
    let stamp = u64::from_le_bytes(page.data[..8].try_into().unwrap());
    assert!(page.data == self::page(stamp), "a page is torn");
    stamp
}

pub async fn stamps(
    stub: &mut Stub,
    pages: impl IntoIterator<Item = u64>,
) -> Result<Vec<u64>, Status> {
    Ok(stub.read(reading(pages)).await?.get_ref().pages.iter().map(stamp_of).collect())
}

/// Reads on a new connection.
pub async fn stamps_of(server: &Server, pages: impl IntoIterator<Item = u64>) -> Vec<u64> {
    stamps(&mut stub(server).await, pages).await.unwrap()
}

#[track_caller]
pub fn assert_status<T>(result: Result<T, Status>, code: Code, cause: &str) {
    let Err(status) = result else { panic!("succeeded instead of {code:?}") };
    assert!(status.code() == code && status.message().contains(cause), "{status:?}");
}

pub type Contents = Vec<(Table, Vec<Page>)>;

pub async fn contents(stub: &mut Stub) -> Contents {
    let mut all = Vec::new();
    for table in stub.list_tables(ListTablesRequest::default()).await.unwrap().into_inner().tables {
        let request = ScanRequest { table: table.id, newer_than: Some(0), ..Default::default() };
        all.push((table, scan(stub, request).await.unwrap()));
    }
    all
}

pub async fn contents_of(server: &Server) -> Contents {
    contents(&mut stub(server).await).await
}

pub fn restore(source: &Path, data_dir: &Path) -> Command {
    let mut command = eeva();
    command.arg("restore").arg("--from").arg(source).arg("--data-dir").arg(data_dir);
    command
}

pub fn restored(source: &Path, flags: &[&str]) -> Server {
    let directory = tempfile::tempdir().unwrap();
    succeeds(restore(source, &directory.path().join("store")).args(flags));
    Server::start_in(directory, &[], |_| {})
}

/// The statuses that gRPC's health service reports for `service`.
pub async fn watch_health(
    server: &Server,
    service: &str,
) -> impl AsyncFnMut() -> ServingStatus + use<> {
    let request = HealthCheckRequest { service: service.into() };
    let mut watch =
        HealthClient::new(channel(server).await).watch(request).await.unwrap().into_inner();
    async move || watch.message().await.unwrap().unwrap().status()
}

/// A folder that an earlier release wrote.
pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}
