//! gRPC's rules and the contract's, for the methods that tonic carries and those framed by hand.

use std::io::Write;

use eeva_proto::{pipeline_request::Call, *};
use flate2::{
    Compression,
    write::{GzEncoder, ZlibEncoder},
};
use h2::client::ResponseFuture;
use http::{Method, Request};
use prost::Message;
use tonic::{Code, Status};

use crate::support::{grpc::*, http2::*};

/// Each path has a method that takes one message, and one that takes a stream.
fn methods() -> [(&'static str, Vec<u8>); 4] {
    let commit = || writing([0], 2);
    let only_part = CommitInPartsRequest { part: Some(commit()), last: true };
    [
        ("Commit", commit().encode_to_vec()),
        ("CommitInParts", only_part.encode_to_vec()),
        ("Scan", scanning().encode_to_vec()),
        ("Pipeline", piped(Call::Commit(commit())).encode_to_vec()),
    ]
}

fn compressed(encoding: &str, message: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    match encoding {
        "gzip" => GzEncoder::new(&mut bytes, Compression::fast()).write_all(message),
        "deflate" => ZlibEncoder::new(&mut bytes, Compression::fast()).write_all(message),
        _ => zstd::stream::copy_encode(message, &mut bytes, 1),
    }
    .unwrap();
    flagged(1, &bytes)
}

fn flagged(flag: u8, message: &[u8]) -> Vec<u8> {
    [&[flag], &framed(message)[1..]].concat()
}

/// The message with an unknown field that brings it to `len` bytes, which is some millions.
fn padded(message: &[u8], len: usize) -> Vec<u8> {
    let mut bytes = message.to_vec();
    prost::encoding::bytes::encode(15, &vec![0; len - message.len() - 5], &mut bytes);
    assert_eq!(bytes.len(), len);
    bytes
}

fn with(method: &str, name: &'static str, value: &str) -> Request<()> {
    let mut head = head(method);
    head.headers_mut().insert(name, value.parse().unwrap());
    head
}

/// The status's code, which the server must have vouched for. OK must come with a reply.
async fn code_of(response: ResponseFuture) -> Code {
    let (head, mut body) = response.await.unwrap().into_parts();
    assert_eq!(head.headers["content-type"], "application/grpc");
    assert!(head.headers["grpc-accept-encoding"].to_str().unwrap().contains("gzip,zstd"));
    let mut reply_bytes = 0;
    while let Some(frame) = body.data().await.transpose().unwrap() {
        body.flow_control().release_capacity(frame.len()).unwrap();
        reply_bytes += frame.len();
    }
    let trailers = body.trailers().await.unwrap().unwrap_or(head.headers);
    assert_eq!(trailers[STATUS_TRAILER], trailers["grpc-status"]);
    let code = Status::from_header_map(&trailers).unwrap().code();
    assert!(code != Code::Ok || reply_bytes > 0);
    code
}

#[tokio::test]
async fn both_paths_answer_alike() {
    const LIMIT: usize = 8 << 20;
    let (server, mut stub) = filled(&[], 1).await;
    let connection = connect_raw(&server).await;
    for (method, message) in methods() {
        let good = framed(&message);
        let oversized = framed(&padded(&message, LIMIT + 1));
        // Conditions that take two bytes each, within a field that wraps them or is unknown.
        let mut many_conditions = [0x12, 0].repeat((1 << 20) + 1);
        if method != "Commit" {
            let conditions = std::mem::take(&mut many_conditions);
            let field = if method == "Pipeline" { 3 } else { 1 };
            prost::encoding::bytes::encode(field, &conditions, &mut many_conditions);
        }
        let encoded = |encoding| with(method, "grpc-encoding", encoding);
        let timed = |timeout| with(method, "grpc-timeout", timeout);
        let mut cases = vec![
            (head(method), good.clone(), Code::Ok),
            (with(method, "content-type", "application/grpc+proto"), good.clone(), Code::Ok),
            (head(method), framed(&padded(&message, LIMIT)), Code::Ok),
            (head(method), oversized[..99].to_vec(), Code::InvalidArgument),
            (head(method), framed(&[0xff; 9]), Code::InvalidArgument),
            (head(method), good[..3].to_vec(), Code::InvalidArgument),
            (head(method), good[..6].to_vec(), Code::InvalidArgument),
            (head(method), framed(&many_conditions), Code::InvalidArgument),
            (head(method), flagged(1, &message), Code::Unimplemented),
            (encoded("snappy"), good.clone(), Code::Unimplemented),
            (timed("1H"), good.clone(), Code::Ok),
            (timed("0S"), good.clone(), Code::DeadlineExceeded),
            (timed("soon"), good.clone(), Code::InvalidArgument),
        ];
        for name in ["deflate", "gzip", "zstd"] {
            cases.extend([
                (encoded(name), compressed(name, &message), Code::Ok),
                (encoded(name), good.clone(), Code::Ok),
                (encoded(name), flagged(1, &message), Code::InvalidArgument),
            ]);
        }
        let members = [&message[..], b"\x78\x01"].map(|part| compressed("gzip", part).split_off(5));
        cases.push((encoded("gzip"), flagged(1, &members.concat()), Code::InvalidArgument));
        for (len, code) in [(LIMIT, Code::Ok), (LIMIT + 1, Code::InvalidArgument)] {
            cases.push((encoded("zstd"), compressed("zstd", &padded(&message, len)), code));
        }
        if matches!(method, "Commit" | "Scan") {
            cases.push((head(method), Vec::new(), Code::InvalidArgument));
            cases.push((head(method), good.repeat(2), Code::InvalidArgument));
        }
        for (number, (head, body, code)) in cases.into_iter().enumerate() {
            let before = stub.get_stats(GetStatsRequest {}).await.unwrap().get_ref().commits;
            let (response, mut request) = open(&connection, head).await;
            // The prefix arrives in pieces.
            let (start, rest) = body.split_at(body.len().min(2));
            request.send_data(start.to_vec().into(), false).unwrap();
            request.send_data(rest.to_vec().into(), true).unwrap();
            assert_eq!(code_of(response).await, code, "{method}, case {number}");
            let after = stub.get_stats(GetStatsRequest {}).await.unwrap().get_ref().commits;
            let should_commit = code == Code::Ok && method != "Scan";
            assert_eq!(after > before, should_commit, "{method}, case {number}");
        }
    }
    let (response, _request) = call(&connection, "Teleport", vec![], true).await;
    assert_eq!(code_of(response).await, Code::Unimplemented);
    server.await_metric("eeva_message_memory_bytes", 0.0);
}

#[tokio::test]
async fn what_is_not_grpc_gets_an_http_error_and_changes_nothing() {
    let (server, mut stub) = filled(&[], 1).await;
    let connection = connect_raw(&server).await;
    for (method, message) in methods() {
        let mut get = head(method);
        let mut untyped = head(method);
        *get.method_mut() = Method::GET;
        untyped.headers_mut().clear();
        let types = ["text/plain", "application/grpc-web", "application/grpc+json"];
        let mistyped = types.map(|kind| (with(method, "content-type", kind), 415));
        for (head, status) in [(get, 405), (untyped, 415)].into_iter().chain(mistyped) {
            let (response, mut request) = open(&connection, head).await;
            request.send_data(framed(&message).into(), true).unwrap();
            assert_eq!(response.await.unwrap().status(), status, "{method}");
        }
    }
    assert_eq!(stamps(&mut stub, [0]).await.unwrap(), [1]);
}

#[tokio::test]
async fn a_deadline_ends_a_call_wherever_it_waits() {
    let (server, mut stub) = filled(&[], 2000).await;
    let connection = connect_raw(&server).await;
    for (method, message) in methods() {
        let (response, mut request) = open(&connection, with(method, "grpc-timeout", "50m")).await;
        request.send_data(framed(&message)[..6].to_vec().into(), false).unwrap();
        assert_eq!(code_of(response).await, Code::DeadlineExceeded, "{method}");
    }

    // A client that has stopped reading and never resets loses its lease and its replies.
    let claim = |wait_ms| {
        let claim = AcquireLeaseRequest { table: 1, wait_ms, timeout_ms: 600_000, claim: 0 };
        piped(Call::AcquireLease(claim))
    };
    let read = PipelineRequest { id: 2, call: Some(Call::Read(reading(0..500))) };
    let requests = [claim(0), read].map(|request| framed(&request.encode_to_vec())).concat();
    let (response, mut request) = open(&connection, with("Pipeline", "grpc-timeout", "1S")).await;
    request.send_data(requests.into(), false).unwrap();
    let mut replies = response.await.unwrap().into_body();
    replies.data().await.unwrap().unwrap();
    let mut rival =
        stub.pipeline(futures::stream::iter([claim(60_000)])).await.unwrap().into_inner();
    assert!(format!("{:?}", rival.message().await).contains("granted: true"));
    server.await_metric("eeva_message_memory_bytes", 0.0);
}

/// HAProxy cancels a call whose status comes before the end of its request, and so would h2.
#[tokio::test]
async fn a_status_waits_for_the_end_of_the_request() {
    let (server, _) = filled(&[], 1).await;
    let connection = connect_raw(&server).await;
    let malformed = methods().map(|(method, _)| (method, vec![0xff], Code::InvalidArgument));
    let [_, (method, last_part), ..] = methods();
    for (method, message, code) in malformed.into_iter().chain([(method, last_part, Code::Ok)]) {
        let (response, mut request) = call(&connection, method, framed(&message), false).await;
        // More than a window's worth, which is taken only if the server goes on reading.
        request.reserve_capacity(1 << 20);
        let mut sent = 0;
        while sent < 1 << 20 {
            let capacity = std::future::poll_fn(|cx| request.poll_capacity(cx)).await;
            let capacity = capacity.expect("the stream was reset").unwrap();
            request.send_data(vec![0; capacity].into(), false).unwrap();
            sent += capacity;
        }
        request.send_data(bytes::Bytes::new(), true).unwrap();
        assert_eq!(code_of(response).await, code, "{method}");
    }
}
