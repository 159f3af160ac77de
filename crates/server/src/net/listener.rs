//! Accepting connections and speaking HTTP/2 on them.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    net::{TcpListener, TcpSocket, TcpStream},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    budget::{Budget, Connection, STREAM_WINDOW_BYTES},
    router::Router,
    seldom::seldom,
};

const ACCEPT_BACKLOG: u32 = 4096;
/// Out of descriptors, `accept` fails at once, so retrying without a pause would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
/// A connection that has made no authenticated call by then is closed, and gives up its place.
const FIRST_CALL_TIMEOUT: Duration = Duration::from_secs(60);
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
/// How long calls in flight get to finish when the server stops.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
const MAX_STREAMS: u32 = 128;
/// Room for every stream's window. With less, requests that wait for memory could fill it, and
/// block those that hold the memory.
const CONNECTION_WINDOW_BYTES: u32 = MAX_STREAMS * STREAM_WINDOW_BYTES as u32;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// Takes a commit of a page or two in one system call. Longer frames bypass the buffer.
const READ_BUFFER_BYTES: usize = 20 << 10;
/// h2's default of 20 ends a connection whose client merely cancels many calls at once.
const MAX_PENDING_RESETS: usize = 16_384;

pub(crate) async fn resolve(address: &str) -> io::Result<SocketAddr> {
    let mut addresses: Vec<_> = tokio::net::lookup_host(address).await?.collect();
    // Clients default to 127.0.0.1, so that is what `localhost` should mean.
    addresses.sort_by_key(|address| address.is_ipv6());
    Ok(*addresses.first().ok_or(io::ErrorKind::AddrNotAvailable)?)
}

pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(ACCEPT_BACKLOG)
}

/// Accepts the next connection, however long the process is short of descriptors or memory.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    let mut warned = false;
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(
                        "cannot accept a connection ({error}); retrying until one closes"
                    );
                }
                sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
}

pub(crate) struct Listener {
    pub(crate) router: Router,
    pub(crate) budget: Arc<Budget>,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) max_connections: usize,
    pub(crate) connections: TaskTracker,
    pub(crate) shutdown: CancellationToken,
}

impl Listener {
    /// Serves until the shutdown, and returns once every connection has ended.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener) {
        let close_all = CancellationToken::new();
        let mut refusing = false;
        while let Some(stream) = self.shutdown.run_until_cancelled(accept(&listener)).await {
            let was_refusing =
                std::mem::replace(&mut refusing, self.connections.len() >= self.max_connections);
            if refusing {
                if !was_refusing {
                    tracing::warn!("{} connections are open; refusing more", self.max_connections);
                }
                continue;
            }
            let (this, connection) = (self.clone(), self.budget.connect(close_all.child_token()));
            self.connections.spawn(async move {
                let close = connection.close.clone();
                tokio::select! {
                    biased;
                    () = seldom(close.cancelled()) => {}
                    outcome = this.serve_socket(stream, connection) => {
                        outcome.unwrap_or_else(|error| tracing::debug!("a connection ended: {error}"));
                    }
                }
            });
        }
        drop(listener);
        self.connections.close();
        let _ = timeout(SHUTDOWN_GRACE, self.connections.wait()).await;
        close_all.cancel();
        self.connections.wait().await;
    }

    async fn serve_socket(
        self: Arc<Self>,
        stream: TcpStream,
        connection: Arc<Connection>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_IDLE))?;
        match &self.tls {
            None => {
                self.serve_http(BufReader::with_capacity(READ_BUFFER_BYTES, stream), connection)
                    .await
            }
            Some(tls) => {
                // Boxed, so that connections without TLS don't pay for its state.
                let stream = timeout(FIRST_CALL_TIMEOUT, Box::pin(tls.accept(stream))).await??;
                self.serve_http(Box::new(stream), connection).await
            }
        }
    }

    async fn serve_http(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        connection: Arc<Connection>,
    ) -> io::Result<()> {
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(MAX_STREAMS)
            .initial_window_size(STREAM_WINDOW_BYTES as u32)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(STREAM_WINDOW_BYTES as u32)
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_pending_accept_reset_streams(MAX_PENDING_RESETS)
            .max_local_error_reset_streams(None)
            .handshake::<_, Bytes>(stream);
        let mut http = timeout(FIRST_CALL_TIMEOUT, handshake).await?.map_err(io::Error::other)?;
        let never_called = async {
            sleep(FIRST_CALL_TIMEOUT).await;
            if connection.authenticated.load(Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            biased;
            _ = seldom(self.shutdown.run_until_cancelled(never_called)) => {}
            outcome = self.accept_calls(&mut http, &connection) => return outcome,
        }
        http.graceful_shutdown();
        timeout(SHUTDOWN_GRACE, self.accept_calls(&mut http, &connection)).await?
    }

    /// Also moves the connection's bytes, so it must run for as long as any call does.
    async fn accept_calls(
        self: &Arc<Self>,
        http: &mut h2::server::Connection<impl AsyncRead + AsyncWrite + Unpin, Bytes>,
        connection: &Arc<Connection>,
    ) -> io::Result<()> {
        while let Some((request, response)) =
            http.accept().await.transpose().map_err(io::Error::other)?
        {
            let (this, connection) = (self.clone(), connection.clone());
            tokio::spawn(async move { this.router.serve(request, response, &connection).await });
        }
        Ok(())
    }
}
