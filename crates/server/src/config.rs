//! A server's configuration and errors.

use std::{io, path::PathBuf};

/// Start from [`Config::new`] and set what differs.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The store's directory. It is created if need be.
    pub data_dir: PathBuf,
    /// How to open the store. The server installs its own observer.
    pub store: eeva_engine::Options,
    /// Keeps the store in remote storage, a folder or a bucket. `data_dir` then holds only the
    /// cache and the WAL.
    pub remote: Option<eeva_remote::Options>,
    /// The address at which replicas reach this server while it is the writer. The default is the
    /// first of `listen`, with the machine's name in place of an address such as `0.0.0.0`.
    pub advertise: Option<String>,
    /// How this server, as a replica, reaches a writer that has TLS.
    pub peer_tls: PeerTls,
    /// `HOST:PORT` or `unix:PATH` for gRPC, or several with commas between them.
    pub listen: String,
    /// The permissions of a Unix socket. Connecting takes the right to write.
    pub socket_mode: u32,
    /// `HOST:PORT` for `/metrics` and the status page.
    pub metrics_listen: Option<String>,
    /// Bearer tokens, one per line, each optionally followed by `read-only` or `read-write`.
    pub token_file: Option<PathBuf>,
    /// Serves gRPC over TLS, except on Unix sockets.
    pub tls: Option<Tls>,
    /// Allows listening beyond loopback with no authentication and no TLS.
    pub insecure: bool,
    /// Allows tokens without TLS beyond loopback, as behind a proxy that ends TLS.
    pub allow_plaintext: bool,
    /// The memory for requests and replies in flight, shared by all connections.
    pub message_memory_bytes: u64,
    /// Connections beyond this number are closed at once.
    pub max_connections: usize,
    /// Appends every page access to this file, as `op,table,page`.
    pub record_trace: Option<PathBuf>,
    /// Recording stops when the file has this size.
    pub trace_bytes: u64,
}

impl Config {
    /// The defaults, which listen on loopback only.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        let mut store = eeva_engine::Options::default();
        store.forecast = true;
        store.warm_restart = true;
        Self {
            data_dir: data_dir.into(),
            store,
            remote: None,
            advertise: None,
            peer_tls: PeerTls::default(),
            listen: "127.0.0.1:7411".into(),
            socket_mode: 0o600,
            metrics_listen: Some("127.0.0.1:7412".into()),
            token_file: None,
            tls: None,
            insecure: false,
            allow_plaintext: false,
            message_memory_bytes: 64 << 20,
            max_connections: 4096,
            record_trace: None,
            trace_bytes: 1 << 30,
        }
    }
}

/// The PEM or DER files for TLS.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tls {
    /// The server's certificate, then any intermediates.
    pub certificate: PathBuf,
    /// The certificate's private key.
    pub key: PathBuf,
    /// If set, every client must present a certificate from one of these authorities.
    pub client_authorities: Option<PathBuf>,
}

impl Tls {
    /// TLS without client certificates.
    pub fn new(certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate: certificate.into(), key: key.into(), client_authorities: None }
    }
}

/// The PEM or DER files with which a replica dials its writer.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PeerTls {
    /// The certificate authorities to trust, in place of the system's.
    pub authorities: Option<PathBuf>,
    /// A client certificate and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// Why a server did not start, or stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error("cannot use {}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    #[error(
        "cannot listen on {address}: {cause}; stop what is using it, or choose another HOST:PORT with {flag}"
    )]
    Listen { address: String, flag: &'static str, cause: io::Error },
    #[error("cannot open the store in {}: {cause}", path.display())]
    Open { path: PathBuf, cause: eeva_engine::Error },
    #[error(
        "{0}; fix the cause and start again, which recovers every commit that the store's files hold"
    )]
    Failed(eeva_engine::Error),
    #[error("cannot use the remote {location:?} with {}: {cause}", path.display())]
    Remote { location: String, path: PathBuf, cause: eeva_remote::Error },
    #[error(
        "another server has taken over as the writer of {location}, so this one has stopped; starting it again would take over from that one"
    )]
    Fenced { location: String },
}

impl Error {
    pub(crate) fn file(path: impl Into<PathBuf>, reason: impl ToString) -> Self {
        Self::File { path: path.into(), reason: reason.to_string() }
    }
}
