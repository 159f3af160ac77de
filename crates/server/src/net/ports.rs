//! The addresses that a server listens on.

use std::{fmt, io, net::SocketAddr, path::PathBuf, time::Duration};

use eeva_runtime::blocking;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream, UnixStream},
    time::sleep,
};

use super::unix::{self, UnixPort};
use crate::{Config, Error, auth::check_public, limits::ACCEPT_BACKLOG};

/// Out of descriptors, `accept` fails at once, so retrying without a pause would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
const BIND_RETRY_DELAY: Duration = Duration::from_millis(10);
/// Two seconds in all.
const BIND_RETRIES: u32 = 200;

/// A listening socket for gRPC.
pub(crate) enum Port {
    Tcp(TcpPort),
    Unix(UnixPort),
}

pub(super) enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Port {
    pub(crate) async fn bind_all(config: &Config) -> Result<Vec<Self>, Error> {
        let mut ports = Vec::new();
        for address in config.listen.split(',').map(str::trim) {
            ports.push(match unix::path_of(address)? {
                Some(path) => Self::Unix(bind_unix(path, config.socket_mode).await?),
                None => Self::Tcp(TcpPort::bind(address, "--listen", config).await?),
            });
        }
        Ok(ports)
    }

    pub(crate) fn tcp_address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(port) => Some(port.address),
            Self::Unix(_) => None,
        }
    }

    pub(super) async fn accept(&self) -> Socket {
        match self {
            Self::Tcp(port) => Socket::Tcp(port.accept().await),
            Self::Unix(port) => Socket::Unix(accept_with_retry(|| port.listener.accept()).await.0),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(port) => port.address.fmt(f),
            Self::Unix(port) => write!(f, "unix:{}", port.path.display()),
        }
    }
}

pub(crate) struct TcpPort {
    listener: TcpListener,
    pub(crate) address: SocketAddr,
}

impl TcpPort {
    pub(crate) async fn bind(
        address: &str,
        flag: &'static str,
        config: &Config,
    ) -> Result<Self, Error> {
        let is_grpc = flag == "--listen";
        let failed = |cause| Error::Listen { address: address.into(), flag, cause };
        let resolved = resolve(address).await.map_err(|cause| {
            let or_socket = if is_grpc { " or unix:PATH" } else { "" };
            Error::Config(format!(
                "cannot listen on {address:?}: {cause}; give {flag} as HOST:PORT{or_socket}"
            ))
        })?;
        if !resolved.ip().is_loopback() {
            check_public(config, is_grpc, &format!("{flag} {address}"))?;
        }
        let listener = bind_with_retry(|| async { listen(resolved) }).await.map_err(failed)?;
        Ok(Self { address: listener.local_addr().map_err(failed)?, listener })
    }

    pub(crate) async fn accept(&self) -> TcpStream {
        accept_with_retry(|| self.listener.accept()).await.0
    }
}

async fn bind_unix(path: PathBuf, mode: u32) -> Result<UnixPort, Error> {
    let bound = bind_with_retry(|| {
        let path = path.clone();
        blocking(move || UnixPort::bind(path, mode))
    });
    let failed =
        |cause| Error::Config(format!("cannot listen on unix:{}: {cause}", path.display()));
    bound.await.map_err(failed)
}

async fn resolve(address: &str) -> io::Result<SocketAddr> {
    let mut addresses: Vec<_> = tokio::net::lookup_host(address).await?.collect();
    // Clients default to 127.0.0.1, so `localhost` should resolve to IPv4.
    addresses.sort_by_key(|address| address.is_ipv6());
    Ok(*addresses.first().ok_or(io::ErrorKind::AddrNotAvailable)?)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(ACCEPT_BACKLOG)
}

/// Retries while the address is in use: `kill` returns before the previous server has exited.
async fn bind_with_retry<T, F: Future<Output = io::Result<T>>>(
    bind: impl Fn() -> F,
) -> io::Result<T> {
    for _ in 0..BIND_RETRIES {
        match bind().await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => sleep(BIND_RETRY_DELAY).await,
            outcome => return outcome,
        }
    }
    bind().await
}

/// Retries without a limit while the process is short of descriptors or memory.
async fn accept_with_retry<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    let mut warned = false;
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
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
