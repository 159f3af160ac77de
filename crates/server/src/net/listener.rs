//! Accepting connections and speaking HTTP/2 on them.

use std::{
    future::pending,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    net::TcpStream,
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Router,
    authority::AuthoritySanitizer,
    ports::{Port, Socket},
};
use crate::{
    limits::STREAM_WINDOW_BYTES,
    memory::{Budget, ConnectionAccount},
    poll_on_wake::poll_on_wake,
    store::{CurrentService, Service},
};

/// A connection that has made no authenticated call within this time is closed.
const FIRST_CALL_TIMEOUT: Duration = Duration::from_secs(60);
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
/// How long calls in flight get to finish when the server stops.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
/// How long a stopping server waits for a client without calls to confirm its GOAWAY.
const IDLE_SHUTDOWN_GRACE: Duration = Duration::from_millis(100);
const MAX_STREAMS: u32 = 128;
/// Covers every stream's window. A smaller window could fill with requests that wait for memory,
/// and block the requests that hold the memory.
const CONNECTION_WINDOW_BYTES: u32 = MAX_STREAMS * STREAM_WINDOW_BYTES as u32;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// Takes a commit of a page or two in one system call. Longer frames bypass the buffer.
const READ_BUFFER_BYTES: usize = 20 << 10;
/// h2's default of 20 ends a connection whose client merely cancels many calls at once.
const MAX_PENDING_RESETS: usize = 16_384;
/// h2 charges up to 256 bytes of this budget for each small frame that a call has not taken yet.
/// Calls take their frames whenever they run, so the budget must cover only one poll of the socket.
const SMALL_FRAME_BUDGET_BYTES: usize = 64 << 20;

pub(crate) struct Listener {
    pub(crate) router: Router,
    pub(crate) service: CurrentService,
    pub(crate) budget: Arc<Budget>,
    /// Limits the unauthenticated connections that stay open for a health watch.
    pub(crate) health_watch_permits: Semaphore,
    pub(crate) max_connections: usize,
    pub(crate) connections: TaskTracker,
    pub(crate) shutdown: CancellationToken,
}

impl Listener {
    /// Serves until the shutdown, and returns once every connection has ended.
    pub(crate) async fn serve(self: Arc<Self>, ports: Vec<Port>) {
        let accepting =
            |port| stream::unfold(port, async |port: Port| Some((port.accept().await, port)));
        let mut sockets = stream::select_all(ports.into_iter().map(accepting).map(Box::pin));
        let close_all = CancellationToken::new();
        let mut refusing = false;
        while let Some(socket) = self.shutdown.run_until_cancelled(sockets.next()).await.flatten() {
            let was_refusing =
                std::mem::replace(&mut refusing, self.connections.len() >= self.max_connections);
            if refusing {
                if !was_refusing {
                    tracing::warn!("{} connections are open; refusing more", self.max_connections);
                }
                continue;
            }
            let account = self.budget.connect(close_all.child_token());
            let connection = Connection { listener: self.clone(), account };
            self.connections.spawn(async move {
                tokio::select! {
                    biased;
                    () = poll_on_wake(connection.account.close.cancelled()) => {}
                    outcome = connection.serve(socket) => if let Err(error) = outcome {
                        tracing::debug!("a connection ended: {error}");
                    }
                }
            });
        }
        drop(sockets);
        self.connections.close();
        let _ = timeout(SHUTDOWN_GRACE, self.connections.wait()).await;
        close_all.cancel();
        self.connections.wait().await;
    }
}

#[derive(Clone)]
struct Connection {
    listener: Arc<Listener>,
    account: Arc<ConnectionAccount>,
}

impl Connection {
    async fn serve(&self, socket: Socket) -> io::Result<()> {
        let (reader, writer) = match socket {
            Socket::Tcp(stream) => return self.serve_tcp(stream).await,
            Socket::Unix(stream) => stream.into_split(),
        };
        let reader = BufReader::with_capacity(READ_BUFFER_BYTES, AuthoritySanitizer::new(reader));
        self.serve_http(tokio::io::join(reader, writer), pending()).await
    }

    async fn serve_tcp(&self, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_IDLE))?;
        let mut certificates = self.listener.router.authenticator.certificates.subscribe();
        let Some(current) = certificates.borrow().clone() else {
            let stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
            return self.serve_http(stream, pending()).await;
        };
        // Boxed, so that connections without TLS don't pay for its state.
        let stream =
            timeout(FIRST_CALL_TIMEOUT, Box::pin(current.acceptor.accept(stream))).await??;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let distrusted = async move {
            while certificates.changed().await.is_ok()
                && certificates.borrow().as_ref().is_some_and(|newer| newer.admits(&chain))
            {
            }
        };
        self.serve_http(Box::new(stream), distrusted).await
    }

    /// `distrusted` completes if the client's certificate stops being accepted.
    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        distrusted: impl Future<Output = ()>,
    ) -> io::Result<()> {
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(MAX_STREAMS)
            .initial_window_size(STREAM_WINDOW_BYTES as u32)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(STREAM_WINDOW_BYTES as u32)
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_pending_accept_reset_streams(MAX_PENDING_RESETS)
            .max_local_error_reset_streams(None)
            .data_frame_budget(SMALL_FRAME_BUDGET_BYTES)
            .handshake::<_, Bytes>(stream);
        let mut http = timeout(FIRST_CALL_TIMEOUT, handshake).await?.map_err(io::Error::other)?;
        // A connection is bound to one store, whose identity the client has checked. If the store
        // is replaced, the connection closes.
        let mut services = self.listener.service.clone();
        let service = services.borrow_and_update().clone();
        let must_close = async {
            tokio::select! {
                _ = services.changed() => {}
                () = self.listener.shutdown.cancelled() => {}
                () = self.until_auth_timeout() => {}
                () = distrusted => {}
            }
        };
        tokio::select! {
            biased;
            () = poll_on_wake(must_close) => {}
            outcome = self.accept_calls(&mut http, &service) => return outcome,
        }
        http.graceful_shutdown();
        tokio::select! {
            biased;
            outcome = timeout(SHUTDOWN_GRACE, self.accept_calls(&mut http, &service)) => outcome?,
            () = self.until_idle_at_shutdown() => Ok(()),
        }
    }

    /// A blocking client reads its socket only during a call, so an idle one confirms nothing.
    async fn until_idle_at_shutdown(&self) {
        self.listener.shutdown.cancelled().await;
        loop {
            let was_idle = !self.account.has_calls();
            sleep(IDLE_SHUTDOWN_GRACE).await;
            if was_idle && !self.account.has_calls() {
                return;
            }
        }
    }

    /// Completes when an unauthenticated connection must close.
    async fn until_auth_timeout(&self) {
        let mut permit = None;
        loop {
            sleep(FIRST_CALL_TIMEOUT).await;
            if self.account.authenticated.load(Relaxed) {
                drop(permit);
                return pending().await;
            }
            // Without a token, only the health service takes calls.
            permit = permit.or_else(|| self.listener.health_watch_permits.try_acquire().ok());
            if permit.is_none() || !self.account.has_calls() {
                return;
            }
        }
    }

    /// Also drives the connection's I/O, so this future must run for as long as any call does.
    async fn accept_calls(
        &self,
        http: &mut h2::server::Connection<impl AsyncRead + AsyncWrite + Unpin, Bytes>,
        service: &Arc<Service>,
    ) -> io::Result<()> {
        while let Some(call) = http.accept().await {
            let (request, response) = call.map_err(io::Error::other)?;
            let Self { listener, account } = self.clone();
            let service = service.clone();
            tokio::spawn(async move {
                listener.router.serve(request, response, &account, service).await
            });
        }
        Ok(())
    }
}
