//! An address with its credentials, and how to open a connection to it.

use std::{io, sync::Arc};

use bytes::Bytes;
use h2::client::SendRequest;
use http::{HeaderValue, Request, Uri, header};
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio_rustls::{
    TlsConnector,
    rustls::{self, ClientConfig, RootCertStore, pki_types::ServerName},
};

use super::tcp::Tcp;
use crate::{Error, Hooks, Options, Result};

const DEFAULT_PORT: u16 = 7411;
const MAX_FRAME_BYTES: u32 = 1 << 20;
/// What one scan that nobody reads can hold in memory.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
/// Far above the stream window, so that unread scans don't starve the pipeline.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
const SEND_BUFFER_BYTES: usize = 2 << 20;
/// Takes a reply of a page or two in one system call. Longer frames bypass the buffer.
const READ_BUFFER_BYTES: usize = 20 << 10;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(crate) type Connection = h2::client::Connection<Box<dyn Socket>>;

pub(crate) struct Endpoint {
    address: Address,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    authorization: Option<HeaderValue>,
    hooks: &'static dyn Hooks,
}

impl Endpoint {
    pub async fn new(options: &Options) -> Result<Self> {
        let address = Address::parse(&options.server)?;
        let has_tls_files = options.authorities.is_some() || options.identity.is_some();
        if has_tls_files && address.tls == Some(false) {
            let advice = "TLS files were given for an http:// address; use https://";
            return Err(Error::Config(advice.into()));
        }
        let tls = if address.tls.unwrap_or(has_tls_files) {
            let name = ServerName::try_from(address.bare_host().to_owned())
                .map_err(|error| Error::Config(format!("cannot verify {address}: {error}")))?;
            Some((tls_connector(options).await?, name))
        } else {
            None
        };
        Ok(Self {
            address,
            tls,
            authorization: options.authorization.clone(),
            hooks: options.hooks,
        })
    }

    pub async fn dial(&self) -> Result<(SendRequest<Bytes>, Connection)> {
        let tcp = Tcp::connect(self.address.bare_host(), self.address.port, self.hooks).await;
        let tcp = tcp.map_err(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused => {
                self.unreachable("connection refused; is `eeva serve` running there?")
            }
            _ => self.unreachable(error),
        })?;
        let socket: Box<dyn Socket> = match &self.tls {
            None => Box::new(BufReader::with_capacity(READ_BUFFER_BYTES, tcp)),
            Some((connector, name)) => {
                let tls = connector.connect(name.clone(), tcp).await;
                Box::new(tls.map_err(|error| self.handshake_failed(error))?)
            }
        };
        h2::client::Builder::new()
            .max_frame_size(MAX_FRAME_BYTES)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .enable_push(false)
            .handshake(socket)
            .await
            .map_err(|error| self.unreachable(error))
    }

    /// The headers that start a call to `method`.
    pub fn request(&self, method: &str) -> Result<Request<()>> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut request =
            Request::post(format!("{scheme}://{}/eeva.v1.PageService/{method}", self.address))
                .header(header::CONTENT_TYPE, "application/grpc")
                .header(header::TE, "trailers");
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        request.body(()).map_err(|error| Error::Config(error.to_string()))
    }

    pub fn unreachable(&self, cause: impl std::fmt::Display) -> Error {
        Error::Unavailable(format!("cannot connect to {}: {cause}", self.address))
    }

    /// For a peer that accepted the connection and then gave no gRPC answer.
    pub fn not_understood(&self, cause: &str) -> Error {
        let question = match self.tls {
            Some(_) => "does it need a client certificate?",
            None => "is it an eeva server, and does it need TLS?",
        };
        self.unreachable(format!("{cause}; {question}"))
    }

    fn handshake_failed(&self, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::InvalidData => Error::Tls(format!(
                "TLS with {} failed: {error}; check that the server uses TLS, and that its \
                 certificate names this host and comes from a trusted authority",
                self.address
            )),
            _ => self.unreachable(format!("{error} in the TLS handshake; does it use TLS?")),
        }
    }
}

async fn tls_connector(options: &Options) -> Result<TlsConnector> {
    let invalid = |error| Error::Config(format!("cannot set TLS up: {error}"));
    let mut roots = RootCertStore::empty();
    if let Some(authorities) = &options.authorities {
        for authority in authorities {
            roots.add(authority.clone()).map_err(invalid)?;
        }
    } else if let Ok(system) =
        tokio::task::spawn_blocking(rustls_native_certs::load_native_certs).await
    {
        roots.add_parsable_certificates(system.certs);
    }
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only cc")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(invalid)?
        .with_root_certificates(roots);
    let mut config = match &options.identity {
        Some(identity) => builder
            .with_client_auth_cert(identity.chain.clone(), identity.key.clone_key())
            .map_err(invalid)?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

#[derive(Debug)]
struct Address {
    /// With brackets, if it is an IPv6 address.
    host: String,
    port: u16,
    /// What the URL's scheme says, if there is one.
    tls: Option<bool>,
}

impl Address {
    fn parse(text: &str) -> Result<Self> {
        if text.contains('@') {
            let advice = "a server address can't hold credentials; give a token instead";
            return Err(Error::Config(advice.into()));
        }
        Self::recognise(text.trim()).ok_or_else(|| {
            Error::Config(format!(
                "{text:?} is not a server address; expected HOST:PORT, http://HOST:PORT or \
                 https://HOST:PORT"
            ))
        })
    }

    fn recognise(text: &str) -> Option<Self> {
        let uri: Uri = text.trim_end_matches('/').parse().ok()?;
        let tls = match uri.scheme_str().map(str::to_ascii_lowercase).as_deref() {
            None => None,
            Some("http" | "grpc") => Some(false),
            Some("https" | "grpcs") => Some(true),
            Some(_) => return None,
        };
        let authority = uri.authority()?;
        let host = authority.host();
        let port = if authority.as_str() == host { DEFAULT_PORT } else { authority.port_u16()? };
        // A lone number is a port without its host, which the resolver would take for an address.
        let named = !host.bytes().all(|byte| byte.is_ascii_digit());
        let bare = matches!(uri.path(), "" | "/") && uri.query().is_none();
        (named && bare).then(|| Self { host: host.to_owned(), port, tls })
    }

    fn bare_host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_as_typed() {
        for (text, shown, tls) in [
            ("127.0.0.1:80", "127.0.0.1:80", None),
            (" localhost ", "localhost:7411", None),
            ("[::1]:9", "[::1]:9", None),
            ("http://db:1/", "db:1", Some(false)),
            ("HTTPS://db", "db:7411", Some(true)),
        ] {
            let address = Address::parse(text).unwrap();
            assert_eq!((address.to_string().as_str(), address.tls), (shown, tls));
        }
        for text in ["", ":1", "7411", "db:70000", "db:x", "ftp://db", "http://db/x", "a:b@db"] {
            assert!(matches!(Address::parse(text), Err(Error::Config(_))), "{text}");
        }
    }
}
