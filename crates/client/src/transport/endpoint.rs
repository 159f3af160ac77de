//! An address with its credentials, and how to open a connection to it.

use std::{
    fmt::Display,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use http::Uri;
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    task::spawn_blocking,
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};
use tokio_util::io::InspectReader;
use tonic::{Code, Status};

use super::{Attempt, Failure, channel::Channel, socket::Socket, tls, watchdog::Watchdog};
use crate::{Error, Options, Result, address::Address};

const MAX_FRAME_BYTES: u32 = 1 << 20;
/// What one scan that nobody reads can hold in memory.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
/// Far above the stream window, so that unread scans don't starve the pipeline.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
const SEND_BUFFER_BYTES: usize = 2 << 20;
/// Takes a reply of a page or two in one system call. Longer frames bypass the buffer.
const READ_BUFFER_BYTES: usize = 20 << 10;
/// Even a client with a short timeout waits this long for a ping.
const MIN_PING_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

pub(super) type H2Connection = h2::client::Connection<Box<dyn ByteStream>>;

#[derive(Clone)]
pub(crate) struct Endpoint {
    pub address: Address,
    origin: Uri,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    options: Options,
    /// Set after a connection has fallen silent, since it may only have been slow.
    pub may_be_slow: bool,
}

impl Endpoint {
    pub async fn new(address: Address, options: Options) -> Result<Self> {
        let has_tls_files = options.has_tls_files();
        let refusal =
            |advice: &str| Err(Error::Config(format!("TLS files were given for {advice}")));
        let (origin, name) = match &address {
            Address::Unix(_) if has_tls_files => {
                return refusal("a Unix socket, which has no TLS; look for EEVA_CLIENT_TLS_* too");
            }
            Address::Unix(_) => ("http://localhost".to_owned(), None),
            Address::Tcp(host) if host.tls.unwrap_or(has_tls_files) => {
                let name = ServerName::try_from(host.bare_name().to_owned())
                    .map_err(|error| Error::Config(format!("cannot verify {address}: {error}")))?;
                (format!("https://{address}"), Some(name))
            }
            Address::Tcp(_) if has_tls_files => return refusal("an http:// address; use https://"),
            Address::Tcp(_) => (format!("http://{address}"), None),
        };
        let origin =
            origin.parse().map_err(|error| Error::Config(format!("{address}: {error}")))?;
        let tls = match name {
            Some(name) => Some((connector(options.clone()).await?, name)),
            None => None,
        };
        Ok(Self { address, origin, tls, options, may_be_slow: false })
    }

    /// Reloads the credential files. A file that can't be used leaves the old credential in place.
    pub async fn reload_credentials(self) -> Self {
        if !self.options.has_files() {
            return self;
        }
        let options = self.options.clone();
        let Ok(options) = spawn_blocking(move || options.reload_credentials()).await else {
            return self;
        };
        let tls = match self.tls {
            Some((old, name)) if options.has_tls_files() => {
                Some((connector(options.clone()).await.unwrap_or(old), name))
            }
            unchanged => unchanged,
        };
        Self { tls, options, ..self }
    }

    pub(super) async fn dial(&self) -> Attempt<(Channel, H2Connection, Watchdog)> {
        let socket = Socket::connect(&self.address, self.options.hooks).await;
        let socket = socket.map_err(|error| self.not_connected(error))?;
        let received_bytes = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&received_bytes);
        let socket = InspectReader::new(socket, move |received| {
            counter.fetch_add(received.len(), Relaxed);
        });
        let stream: Box<dyn ByteStream> = match &self.tls {
            None => Box::new(BufReader::with_capacity(READ_BUFFER_BYTES, socket)),
            Some((connector, name)) => {
                let tls = connector.connect(name.clone(), socket).await;
                Box::new(tls.map_err(|error| self.handshake_failed(error))?)
            }
        };
        let (streams, mut connection) = h2::client::Builder::new()
            .max_frame_size(MAX_FRAME_BYTES)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .enable_push(false)
            .handshake(stream)
            .await
            .map_err(|error| self.unreachable(error))?;
        let mut pings = connection.ping_pong().expect("nothing else has taken it");
        let is_plain_tcp = self.tls.is_none() && matches!(self.address, Address::Tcp(_));
        if is_plain_tcp && self.options.authorization.is_some() {
            // Ping before sending the token. A server that needs TLS never answers, so forgetting
            // TLS does not give the token away.
            let is_answered = tokio::select! {
                pong = pings.ping(h2::Ping::opaque()) => pong.is_ok(),
                _ = &mut connection => false,
            };
            if !is_answered {
                let cause = "it closed the connection; is it an eeva server, and does it need TLS?";
                return Err(Failure { in_doubt: true, ..self.unreachable(cause) });
            }
        }
        // Short enough to leave a call time for another connection.
        let ping_timeout = (self.options.timeout / 3).min(self.options.connect_timeout);
        let ping_timeout = ping_timeout.max(MIN_PING_TIMEOUT);
        let watchdog = Watchdog::new(received_bytes, pings, ping_timeout, self.may_be_slow);
        let origin = self.origin.clone();
        let authorization = self.options.authorization.clone();
        Ok((Channel { streams, origin, authorization, timeout: None }, connection, watchdog))
    }

    pub fn unreachable(&self, cause: impl Display) -> Failure {
        let message = format!("cannot connect to {}: {cause}", self.address);
        Failure::transient(Error::Unavailable(message))
    }

    /// Explains why the first call on a connection failed.
    pub(super) fn explain(&self, status: &Status) -> Failure {
        let failure = Failure::from_status(status, false);
        let cause = match failure.error {
            Error::Unauthenticated(_) if !failure.in_doubt => {
                return Failure::permanent(failure.error);
            }
            Error::Unauthenticated(_) | Error::PermissionDenied(_) => return failure,
            _ if status.code() == Code::Unimplemented => {
                "it speaks gRPC but has no page service; is it an eeva server?".into()
            }
            _ if failure.was_answered => failure.to_string(),
            _ if self.options.identity.is_some() => {
                format!("{failure}; does it trust the client certificate, and is that in date?")
            }
            _ if self.tls.is_some() => {
                format!("{failure}; is it an eeva server, and does it need a client certificate?")
            }
            _ if matches!(self.address, Address::Unix(_)) => {
                format!("{failure}; is it an eeva server?")
            }
            _ => format!("{failure}; is it an eeva server, and does it need TLS?"),
        };
        Failure { in_doubt: true, ..self.unreachable(cause) }
    }

    fn not_connected(&self, error: io::Error) -> Failure {
        match (error.kind(), &self.address) {
            (io::ErrorKind::ConnectionRefused, _) => {
                self.unreachable("connection refused; is `eeva serve` running there?")
            }
            (io::ErrorKind::NotFound, Address::Unix(_)) => {
                self.unreachable("there is no such socket; is `eeva serve` running there?")
            }
            (io::ErrorKind::PermissionDenied, Address::Unix(_)) => self.unreachable(
                "permission denied; see the server's --socket-mode, and the folders on the way",
            ),
            _ => self.unreachable(error),
        }
    }

    fn handshake_failed(&self, error: io::Error) -> Failure {
        let Some(fault) = error.get_ref().and_then(|inner| inner.downcast_ref()) else {
            return self.unreachable(format!("{error} in the TLS handshake; does it use TLS?"));
        };
        let cause = tls::explain(fault);
        Failure::permanent(Error::Tls(format!("TLS with {} failed: {cause}", self.address)))
    }
}

async fn connector(options: Options) -> Result<TlsConnector> {
    if options.authorities.is_some() {
        return tls::connector(&options);
    }
    let built = spawn_blocking(move || tls::connector(&options)).await;
    built.map_err(|error| Error::Config(format!("cannot set TLS up: {error}")))?
}
