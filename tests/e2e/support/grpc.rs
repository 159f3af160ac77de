//! Shorthand for the generated client.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use eeva_proto::{page_service_client::PageServiceClient, *};
pub use eeva_testkit::{eventually, process::*};
use futures::TryStreamExt;
use tonic::{Code, Status, transport::Channel};
pub use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

pub const PAGE_SIZE: usize = 8192;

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
    let data = bytes::Bytes::from(stamp.to_le_bytes().repeat(PAGE_SIZE / 8));
    let writes = pages.into_iter().map(|page| Write { table: 1, page, data: data.clone() });
    CommitRequest { writes: writes.collect(), ..Default::default() }
}

pub fn reading(pages: impl IntoIterator<Item = u64>) -> ReadRequest {
    ReadRequest { table: 1, pages: pages.into_iter().collect(), ..Default::default() }
}

pub fn stamp_of(page: &Page) -> u64 {
    assert!(
        page.data.len() == PAGE_SIZE && page.data[8..] == page.data[..PAGE_SIZE - 8],
        "a page is torn"
    );
    u64::from_le_bytes(page.data[..8].try_into().unwrap())
}

pub async fn stamps(
    stub: &mut Stub,
    pages: impl IntoIterator<Item = u64>,
) -> Result<Vec<u64>, Status> {
    Ok(stub.read(reading(pages)).await?.get_ref().pages.iter().map(stamp_of).collect())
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
        let messages = stub.scan(request).await.unwrap().into_inner();
        all.push((table, messages.map_ok(|message| message.pages).try_concat().await.unwrap()));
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

/// Stops the server, flips a bit in the first page with this stamp, and starts it again.
pub fn damage_page(server: &mut Server, stamp: u64) {
    assert!(server.stop().success());
    let path = server.data_dir().join("eeva.data");
    let page = writing([0], stamp).writes.remove(0);
    let mut bytes = fs::read(&path).unwrap();
    let slot = bytes.chunks_mut(PAGE_SIZE).find(|slot| **slot == *page.data).unwrap();
    slot[9] ^= 1;
    fs::write(path, bytes).unwrap();
    server.restart();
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
