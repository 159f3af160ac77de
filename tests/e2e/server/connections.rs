//! Clients that are slow, idle, impatient or wrong.

use eeva_proto::{pipeline_request::Call, *};
use eeva_testkit::eventually_async;
use futures::{StreamExt, stream};
use prost::Message;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, kill_process, prlimit, setrlimit};
use tokio::{io::AsyncReadExt, net::TcpStream};
use tonic::Code;

use crate::support::{grpc::*, http2::*};

fn framed_scan() -> Vec<u8> {
    framed(&scanning().encode_to_vec())
}

fn peak_resident_bytes(server: &Server) -> u64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", server.pid().as_raw_nonzero())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    1024 * line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_stalled_and_idle_clients_take_bounded_memory_and_stall_nobody() {
    let limit = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
    let (server, mut stub) = filled(&["--pool-size", "1MiB"], 2000).await;
    let read = piped(Call::Read(reading(0..8)));
    let reads = framed(&read.encode_to_vec()).repeat(1000);
    let half_a_commit = framed(&vec![0; 8 << 20])[..100].to_vec();
    let mut held = Vec::new();
    for index in 0..1000 {
        let connection = connect_raw(&server).await;
        let stalled = match index % 100 {
            0 => Some(call(&connection, "Commit", half_a_commit.clone(), false).await),
            1..35 => Some(call(&connection, "Scan", framed_scan(), true).await),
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
    assert!(peak_resident_bytes(&server) < 512 << 20, "{} bytes", peak_resident_bytes(&server));
}

#[tokio::test]
async fn a_stalled_stream_pins_no_frame() {
    let (server, mut stub) = filled(&["--pool-size", "64KiB"], 2000).await;
    let mut held = Vec::new();
    for _ in 0..16 {
        let connection = connect_raw(&server).await;
        let (response, stream) = call(&connection, "Scan", framed_scan(), true).await;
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
    let unread = connect_raw(&server).await;
    let _scan = call(&unread, "Scan", framed_scan(), true).await;
    let _silent = TcpStream::connect(&server.address).await.unwrap();
    stub.commit(buffered(writing([0], 2))).await.unwrap();

    kill_process(server.pid(), Signal::TERM).unwrap();
    assert_status(pipeline.message().await, Code::Unavailable, "stopping");
    let statuses: Vec<_> = watch.unwrap().into_inner().collect().await;
    assert_status(statuses.into_iter().next_back().unwrap(), Code::Unavailable, "stopping");
    assert!(server.wait().success());
    server.restart();
    assert_eq!(stamps_of(&server, [0]).await, [2]);
    let log = server.log();
    let last_start = log.lines().rfind(|line| line.contains("opened the store")).unwrap();
    assert!(last_start.contains("replayed=0"));
}

#[tokio::test]
async fn a_connection_survives_many_cancelled_calls() {
    let (server, _) = filled(&["--pool-size", "1MiB"], 500).await;
    let connection = connect_raw(&server).await;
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
        for (_, stream) in &mut calls {
            stream.send_reset(h2::Reason::CANCEL);
        }
        completes().await;
    }
}

#[tokio::test]
async fn paused_pipelines_pack_their_small_frames_and_go_on() {
    const STREAMS: usize = 20;
    const READS: usize = 20_000;
    let (server, _) = filled(&["--pool-size", "1MiB"], 1).await;
    let connection = connect_raw(&server).await;
    let before = peak_resident_bytes(&server);
    let read = piped(Call::Read(reading([0])));
    let read = bytes::Bytes::from(framed(&read.encode_to_vec()));
    let mut streams = Vec::new();
    for _ in 0..STREAMS {
        let (response, mut requests) = open(&connection, head("Pipeline")).await;
        for _ in 0..READS {
            requests.send_data(read.clone(), false).unwrap();
        }
        streams.push((response.await.unwrap(), requests));
        // Answered only after the frames before it have been read.
        let (probe, _requests) = call(&connection, "Teleport", vec![], true).await;
        probe.await.unwrap();
    }
    // Left in h2, so many frames would take 100 MiB more, or end the connection.
    let grown = peak_resident_bytes(&server) - before;
    assert!(grown < 96 << 20, "{grown} bytes");
    let (response, _requests) = streams.swap_remove(0);
    drop(streams);
    let mut replies = response.into_body();
    let mut bytes = 0;
    while bytes < 3000 * PAGE_BYTES {
        let frame = replies.data().await.unwrap().unwrap();
        replies.flow_control().release_capacity(frame.len()).unwrap();
        bytes += frame.len();
    }
}

#[tokio::test]
async fn a_health_watch_of_an_unknown_name_stays_open() {
    let server = Server::start(&[]);
    let mut health = HealthClient::new(channel(&server).await);
    let request = HealthCheckRequest { service: "nobody".into() };
    assert_status(health.check(request.clone()).await, Code::NotFound, "");
    let mut watch = health.watch(request).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::ServiceUnknown);
    kill_process(server.pid(), Signal::TERM).unwrap();
    assert_status(watch.message().await, Code::Unavailable, "stopping");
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
    let few = Rlimit { current: Some(40), maximum: Some(40) };
    prlimit(Some(server.pid()), Resource::Nofile, few).unwrap();
    let connections: Vec<_> =
        (0..60).map(|_| std::net::TcpStream::connect(&server.address).unwrap()).collect();
    eventually_async("accepting fails", || server.log().contains("Too many open files")).await;
    stub.commit(writing([0], 2)).await.unwrap();
    stub.checkpoint(CheckpointRequest {}).await.unwrap();
    drop(connections);
    assert_eq!(stamps_of(&server, [0]).await, [2]);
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

#[tokio::test(flavor = "multi_thread")]
async fn commits_in_parts_wait_for_memory_and_all_succeed_compressed_or_not() {
    let (server, stub) = filled(&["--message-memory", "32MiB", "--pool-size", "8MiB"], 1).await;
    let commits = (0..60).map(|index| {
        let mut stub = stub.clone();
        if index % 4 == 0 {
            stub = stub.send_compressed(tonic::codec::CompressionEncoding::Zstd);
        }
        let parts =
            [false, true].map(|last| CommitInPartsRequest { part: Some(writing(0..120, 2)), last });
        async move { stub.commit_in_parts(stream::iter(parts)).await }
    });
    assert_eq!(futures::future::try_join_all(commits).await.unwrap().len(), 60);
    server.await_metric("eeva_message_memory_bytes", 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_in_parts_holds_no_buffer_between_them() {
    let (server, stub) = filled(&["--message-memory", "32MiB", "--pool-size", "8MiB"], 1).await;
    let part = |last| CommitInPartsRequest { part: Some(writing(0..520, 2)), last };
    let mut senders = Vec::new();
    let mut commits = Vec::new();
    for _ in 0..12 {
        let (sender, parts) = futures::channel::mpsc::unbounded();
        let mut stub = stub.clone();
        sender.unbounded_send(part(false)).unwrap();
        senders.push(sender);
        commits.push(tokio::spawn(async move { stub.commit_in_parts(parts).await }));
    }
    let only_entries = f64::from(12 * 520 * 32);
    server.await_metric("eeva_message_memory_bytes", only_entries);
    for sender in senders {
        sender.unbounded_send(part(true)).unwrap();
    }
    assert!(futures::future::try_join_all(commits).await.unwrap().iter().all(Result::is_ok));
}
