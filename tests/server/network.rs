//! Clients that are slow, idle, impatient or wrong.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use eeva_proto::{pipeline_request::Call, *};
use futures::{StreamExt, stream};
use h2::client::{ResponseFuture, SendRequest};
use prost::Message;
use tokio::{io::AsyncReadExt, net::TcpStream};
use tonic::Code;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{common::Server, support::*};

/// A bare HTTP/2 connection. It takes 64 KiB of a reply and then no more.
async fn bare(server: &Server) -> SendRequest<Bytes> {
    let (sender, connection) =
        h2::client::handshake(TcpStream::connect(&server.address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn framed(message: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0];
    bytes.put_u32(message.len() as u32);
    [&bytes, message].concat()
}

async fn call(
    sender: &SendRequest<Bytes>,
    method: &str,
    body: Vec<u8>,
    end: bool,
) -> (ResponseFuture, h2::SendStream<Bytes>) {
    let request = http::Request::post(format!("http://localhost/eeva.v1.PageService/{method}"));
    let request = request.header("content-type", "application/grpc").body(()).unwrap();
    let (response, mut stream) =
        sender.clone().ready().await.unwrap().send_request(request, false).unwrap();
    stream.send_data(body.into(), end).unwrap();
    (response, stream)
}

fn resident_bytes(server: &Server) -> u64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", server.pid().as_raw_nonzero())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    1024 * line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_stalled_and_idle_clients_take_bounded_memory_and_stall_nobody() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit, maximum: limit },
    )
    .unwrap();
    let (server, mut stub) = filled(&["--pool-size", "1MiB"], 2000).await;
    let scan = framed(&ScanRequest { table: 1, ..Default::default() }.encode_to_vec());
    let read = PipelineRequest { id: 1, call: Some(Call::Read(reading(0..8))) };
    let reads = framed(&read.encode_to_vec()).repeat(1000);
    let half_a_commit = framed(&vec![0; 8 << 20])[..100].to_vec();
    let mut held = Vec::new();
    for index in 0..1000 {
        let connection = bare(&server).await;
        let stalled = match index % 100 {
            0 => Some(call(&connection, "Commit", half_a_commit.clone(), false).await),
            1..35 => Some(call(&connection, "Scan", scan.clone(), true).await),
            35..70 => Some(call(&connection, "Pipeline", reads.clone(), false).await),
            _ => None,
        };
        held.push((connection, stalled));
    }
    for round in 0..20 {
        stub.commit(writing([round], 2)).await.unwrap();
        assert_eq!(stamps(&mut stub, [round, 1999 - round]).await.unwrap(), [2, 1]);
    }
    // This needs memory that only closing stalled connections can free.
    stub.commit(writing(0..1000, 3)).await.unwrap();
    assert_eq!(stamps(&mut stub, 0..500).await.unwrap(), [3; 500]);
    // Unbounded, the stalled scans and reads would take more than 20 GiB.
    assert!(resident_bytes(&server) < 512 << 20, "{} bytes", resident_bytes(&server));
}

#[tokio::test]
async fn a_stalled_stream_pins_no_frame() {
    let (server, mut stub) = filled(&["--pool-size", "64KiB"], 2000).await;
    let scan = framed(&ScanRequest { table: 1, ..Default::default() }.encode_to_vec());
    let mut held = Vec::new();
    for _ in 0..16 {
        let connection = bare(&server).await;
        let (response, stream) = call(&connection, "Scan", scan.clone(), true).await;
        held.push((connection, response.await.unwrap(), stream));
    }
    assert_eq!(stamps(&mut stub, 0..8).await.unwrap(), [1; 8]);
    stub.commit(writing(0..2, 2)).await.unwrap();
}

#[tokio::test]
async fn sigterm_ends_open_streams_and_keeps_buffered_commits() {
    let (mut server, mut stub) = filled(&[], 2000).await;
    let mut pipeline = stub.pipeline(stream::pending()).await.unwrap().into_inner();
    let watch =
        HealthClient::new(channel(&server).await).watch(HealthCheckRequest::default()).await;
    let unread = bare(&server).await;
    let _scan = call(
        &unread,
        "Scan",
        framed(&ScanRequest { table: 1, ..Default::default() }.encode_to_vec()),
        true,
    )
    .await;
    let _silent = TcpStream::connect(&server.address).await.unwrap();
    stub.commit(CommitRequest { durability: Durability::Buffered.into(), ..writing([0], 2) })
        .await
        .unwrap();

    rustix::process::kill_process(server.pid(), rustix::process::Signal::TERM).unwrap();
    assert_status(pipeline.message().await, Code::Unavailable, "stopping");
    let statuses: Vec<_> = watch.unwrap().into_inner().collect().await;
    assert_status(statuses.into_iter().next_back().unwrap(), Code::Unavailable, "stopping");
    assert!(server.wait().success());
    server.restart();
    assert_eq!(stamps(&mut self::stub(&server).await, [0]).await.unwrap(), [2]);
    assert!(server.log().lines().last().unwrap().contains("replayed=0"));
}

#[tokio::test]
async fn a_connection_survives_many_cancelled_calls() {
    let (server, _) = filled(&["--pool-size", "1MiB"], 500).await;
    let connection = bare(&server).await;
    let read = |page| framed(&reading([page]).encode_to_vec());
    let completes = async || {
        let mut body = call(&connection, "Read", read(1), true).await.0.await.unwrap().into_body();
        assert!(body.data().await.unwrap().is_ok());
    };
    // Afterwards the client knows the server's limit on streams.
    completes().await;
    for _ in 0..10 {
        let mut calls = Vec::new();
        for page in 0..90 {
            calls.push(call(&connection, "Read", read(page * 5), true).await);
        }
        calls.iter_mut().for_each(|(_, stream)| stream.send_reset(h2::Reason::CANCEL));
        completes().await;
    }
}

#[tokio::test]
async fn malformed_messages_are_refused() {
    let (server, _) = filled(&[], 1).await;
    let (connection, good) = (bare(&server).await, framed(&reading([0]).encode_to_vec()));
    for (method, body, code) in [
        ("Read", framed(&[0xff; 9]), Code::InvalidArgument),
        ("Read", Vec::new(), Code::InvalidArgument),
        ("Read", good[..6].to_vec(), Code::InvalidArgument),
        ("Read", good.repeat(2), Code::InvalidArgument),
        ("Commit", vec![0, 0xff, 0xff, 0xff, 0xff], Code::InvalidArgument),
        ("Read", [&[1], &good[1..]].concat(), Code::Unimplemented),
        ("Commit", framed(&[0x12, 0].repeat(2 << 20)), Code::InvalidArgument),
        ("Teleport", good.clone(), Code::Unimplemented),
    ] {
        let response = call(&connection, method, body, true).await.0.await.unwrap();
        assert_eq!(tonic::Status::from_header_map(response.headers()).unwrap().code(), code);
    }
}

#[tokio::test]
async fn connections_past_the_limit_are_closed_at_once() {
    let (server, mut stub) = filled(&["--max-connections", "1"], 1).await;
    let mut extra = TcpStream::connect(&server.address).await.unwrap();
    assert_eq!(extra.read(&mut [0]).await.unwrap_or(0), 0);
    assert_eq!(stamps(&mut stub, [0]).await.unwrap(), [1]);
}

#[tokio::test]
async fn running_out_of_descriptors_pauses_accepting() {
    let (server, mut stub) = filled(&[], 1).await;
    let few = rustix::process::Rlimit { current: Some(40), maximum: Some(40) };
    rustix::process::prlimit(Some(server.pid()), rustix::process::Resource::Nofile, few).unwrap();
    let crowd: Vec<_> =
        (0..60).map(|_| std::net::TcpStream::connect(&server.address).unwrap()).collect();
    while !server.log().contains("Too many open files") {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    stub.commit(writing([0], 2)).await.unwrap();
    stub.checkpoint(CheckpointRequest {}).await.unwrap();
    drop(crowd);
    assert_eq!(stamps(&mut self::stub(&server).await, [0]).await.unwrap(), [2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn large_commits_on_one_connection_wait_for_memory_and_all_succeed() {
    let (_server, stub) = filled(&["--message-memory", "32MiB"], 1).await;
    let commits = (0..100).map(|index| {
        let mut stub = stub.clone();
        async move { stub.commit(writing(0..128, index + 2)).await }
    });
    assert_eq!(futures::future::try_join_all(commits).await.unwrap().len(), 100);
}
