//! Calls made of raw HTTP/2 frames.

use bytes::{BufMut, Bytes};
use eeva_testkit::process::Server;
use h2::{
    SendStream,
    client::{ResponseFuture, SendRequest},
};
use tokio::net::TcpStream;

/// A connection that takes 64 KiB of a reply and then, unless that is read, no more.
pub async fn connect_raw(server: &Server) -> SendRequest<Bytes> {
    let socket = TcpStream::connect(&server.address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (sender, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    sender
}

pub fn framed(message: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0];
    bytes.put_u32(message.len() as u32);
    [&bytes, message].concat()
}

pub fn head(method: &str) -> http::Request<()> {
    let request = http::Request::post(format!("http://localhost/eeva.v1.PageService/{method}"));
    request.header("content-type", "application/grpc").body(()).unwrap()
}

pub async fn open(
    sender: &SendRequest<Bytes>,
    head: http::Request<()>,
) -> (ResponseFuture, SendStream<Bytes>) {
    sender.clone().ready().await.unwrap().send_request(head, false).unwrap()
}

pub async fn call(
    sender: &SendRequest<Bytes>,
    method: &str,
    body: Vec<u8>,
    end: bool,
) -> (ResponseFuture, SendStream<Bytes>) {
    let (response, mut stream) = open(sender, head(method)).await;
    stream.send_data(body.into(), end).unwrap();
    (response, stream)
}
