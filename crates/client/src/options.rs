//! The options of a connection: addresses, credentials and timeouts.

use std::{
    fmt,
    path::{self, Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use http::HeaderValue;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::{Cache, Error, Hooks, Result, address::Address, hooks::NoHooks};

/// Where a server listens unless told otherwise.
pub const DEFAULT_SERVER: &str = "127.0.0.1:7411";

/// Longer times overflow when added to a clock reading.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// How to reach a server. An address converts into options with every default.
///
/// Credential files are read when they are named, and again for each later connection, so that a
/// client follows a rotation. If a file can't be used then, its previous contents stay in use.
///
/// ```
/// # use std::time::Duration;
/// let options = eeva_client::Options::new("https://pages.example:7411")
///     .timeout(Duration::from_secs(5))
///     .token("s3cret")?;
/// assert!(!format!("{options:?}").contains("s3cret"));
/// # Ok::<(), eeva_client::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) server: String,
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) authorities: Option<Vec<CertificateDer<'static>>>,
    pub(crate) identity: Option<Arc<Identity>>,
    files: CredentialFiles,
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) reconnect_for: Duration,
    pub(crate) max_attempts: u32,
    pub(crate) prefers_replicas: bool,
    pub(crate) cache: Option<Cache>,
    pub(crate) hooks: &'static dyn Hooks,
}

/// The files that the credentials were read from.
#[derive(Clone, Default, PartialEq)]
struct CredentialFiles {
    token: Option<PathBuf>,
    authorities: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
}

#[derive(PartialEq)]
pub(crate) struct Identity {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

impl Options {
    /// Takes `HOST:PORT`, `http://HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. A missing port is
    /// 7411. `https` without [`tls_ca_file`](Self::tls_ca_file) trusts the system's
    /// authorities.
    ///
    /// Several servers of one store go with commas between them. The client then uses whichever is the
    /// writer, and never dials any other address.
    pub fn new(server: impl Into<String>) -> Self {
        Self {
            server: server.into(),
            authorization: None,
            authorities: None,
            identity: None,
            files: CredentialFiles::default(),
            timeout: Duration::from_secs(60),
            connect_timeout: Duration::from_secs(5),
            reconnect_for: Duration::from_secs(5),
            max_attempts: 100,
            prefers_replicas: false,
            cache: None,
            hooks: &NoHooks,
        }
    }

    /// Reports the client's sockets and threads.
    pub fn hooks(self, hooks: &'static dyn Hooks) -> Self {
        Self { hooks, ..self }
    }

    /// Sends this bearer token with every call.
    pub fn token(mut self, token: &str) -> Result<Self> {
        let token = token.trim();
        let well_formed = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let mut header = match HeaderValue::try_from(format!("Bearer {token}")) {
            Ok(header) if well_formed => header,
            _ => return Err(Error::Config("a token must be one word of printable ASCII".into())),
        };
        header.set_sensitive(true);
        self.authorization = Some(header);
        self.files.token = None;
        Ok(self)
    }

    /// Reads the token from a file that holds exactly one. Blank lines, `#` lines and whatever
    /// follows the token are skipped, so a line of the server's token file will do.
    pub fn token_file(self, path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = eeva_input::read_text(path).map_err(|error| unusable_file(path, error))?;
        let words = text.lines().filter_map(|line| line.split_whitespace().next());
        let mut tokens = words.filter(|word| !word.starts_with('#'));
        let (Some(token), None) = (tokens.next(), tokens.next()) else {
            return Err(unusable_file(path, "it must hold exactly one token"));
        };
        let mut options = self.token(token).map_err(|error| unusable_file(path, error))?;
        options.files.token = rereadable_path(path);
        Ok(options)
    }

    /// Turns TLS on, and trusts only the certificates in this PEM or DER file and those they have signed.
    pub fn tls_ca_file(mut self, path: impl AsRef<Path>) -> Result<Self> {
        self.authorities = Some(parse_file(path.as_ref(), eeva_tls::certificates)?);
        self.files.authorities = rereadable_path(path.as_ref());
        Ok(self)
    }

    /// Turns TLS on, and presents the client certificate in these PEM or DER files.
    pub fn tls_identity_files(
        mut self,
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<Self> {
        let paths = rereadable_path(certificate.as_ref()).zip(rereadable_path(key.as_ref()));
        let chain = parse_file(certificate.as_ref(), eeva_tls::certificates)?;
        let key = parse_file(key.as_ref(), eeva_tls::private_key)?;
        self.identity = Some(Arc::new(Identity { chain, key }));
        self.files.identity = paths;
        Ok(self)
    }

    /// How long a request waits for its reply, and a stream for its next step. 60 s by default.
    /// With its retries, a call takes at most this timeout plus
    /// [`reconnect_for`](Self::reconnect_for).
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// How long one attempt to connect may take, and a ping on a silent connection. 5 s by default.
    pub fn connect_timeout(self, timeout: Duration) -> Self {
        Self { connect_timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// How long a call keeps retrying after the connection is lost. 5 s by default. A call always
    /// retries once. The first connection fails at once if nothing answers, as at a wrong address.
    ///
    /// While a standby answers and there is no writer, a call waits for its whole timeout instead.
    pub fn reconnect_for(self, duration: Duration) -> Self {
        Self { reconnect_for: duration.min(MAX_TIMEOUT), ..self }
    }

    /// How many times `transact` runs a transaction before it reports the conflict. 100 by default.
    pub fn max_attempts(self, attempts: u32) -> Self {
        Self { max_attempts: attempts, ..self }
    }

    /// Sends reads, scans, snapshots and the first attempt of a transaction to the first of the servers
    /// that is a healthy replica, and to the writer only if there is none. They still show all that this
    /// client has written or seen, but may lack others' newest commits.
    pub fn prefer_replicas(self, prefers: bool) -> Self {
        Self { prefers_replicas: prefers, ..self }
    }

    /// Lets transactions take pages from this cache, and add the pages that they read and write.
    pub fn cache(self, cache: Cache) -> Self {
        Self { cache: Some(cache), ..self }
    }

    /// Whether both name the same servers and credentials, so that one client can serve both.
    pub fn connects_like(&self, other: &Self) -> bool {
        self.server == other.server
            && self.prefers_replicas == other.prefers_replicas
            && self.authorization == other.authorization
            && self.authorities == other.authorities
            && self.identity == other.identity
            && self.files == other.files
    }

    /// Fails unless the options hold exactly one address, and a well-formed one.
    pub fn check_one_address(&self) -> Result<()> {
        match Address::parse_list(&self.server)?.len() {
            1 => Ok(()),
            _ => Err(Error::Config(format!("{:?} is more than one address", self.server))),
        }
    }

    pub(crate) fn has_tls_files(&self) -> bool {
        self.authorities.is_some() || self.identity.is_some()
    }

    pub(crate) fn has_files(&self) -> bool {
        self.files != CredentialFiles::default()
    }

    pub(crate) fn reload_credentials(mut self) -> Self {
        let CredentialFiles { token, authorities, identity } = self.files.clone();
        if let Some(path) = token {
            self = self.clone().token_file(path).unwrap_or(self);
        }
        if let Some(path) = authorities {
            self = self.clone().tls_ca_file(path).unwrap_or(self);
        }
        if let Some((certificate, key)) = identity {
            self = self.clone().tls_identity_files(certificate, key).unwrap_or(self);
        }
        self
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new(DEFAULT_SERVER)
    }
}

impl<S: AsRef<str>> From<S> for Options {
    fn from(server: S) -> Self {
        Self::new(server.as_ref())
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("server", &self.server)
            .field("has_token", &self.authorization.is_some())
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

/// An absolute path by which the file can be read again. A pipe has none.
fn rereadable_path(path: &Path) -> Option<PathBuf> {
    path::absolute(path).ok().filter(|path| path.is_file())
}

fn unusable_file(path: &Path, cause: impl fmt::Display) -> Error {
    Error::Config(format!("cannot use {}: {cause}", path.display()))
}

fn parse_file<T, E: fmt::Display>(path: &Path, parse: fn(&[u8]) -> Result<T, E>) -> Result<T> {
    let file = eeva_input::read_file(path).map_err(|error| unusable_file(path, error))?;
    parse(&file).map_err(|reason| unusable_file(path, reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_file(contents: impl AsRef<[u8]>) -> Result<Options> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, contents).unwrap();
        Options::default().token_file(&file)
    }

    #[test]
    fn token_files_read_as_editors_save_them() {
        for contents in ["abc", "abc\n", "\u{feff}abc\r\n", "# mine\n\n  abc ro \n"] {
            assert_eq!(from_file(contents).unwrap().authorization.unwrap(), "Bearer abc");
        }
        assert_eq!(from_file(b"\xff\xfea\0b\0c\0").unwrap().authorization.unwrap(), "Bearer abc");
    }

    #[test]
    fn a_refused_token_is_not_quoted() {
        for contents in ["", "s3cret\ns3cret", "s3creté", "s3cret\0"] {
            let error = from_file(contents).unwrap_err();
            assert!(matches!(&error, Error::Config(text) if !text.contains("s3cret")), "{error}");
        }
    }
}
