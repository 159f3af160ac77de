//! A server's address, as people type it.

use std::{fmt, path::PathBuf};

use http::Uri;

use crate::{Error, Result};

const DEFAULT_PORT: u16 = 7411;
const MAX_SOCKET_PATH_BYTES: usize = 107;

#[derive(Clone, Debug)]
pub(super) enum Address {
    Tcp(Host),
    Unix(PathBuf),
}

#[derive(Clone, Debug)]
pub(super) struct Host {
    /// With brackets, if it is an IPv6 address.
    name: String,
    pub port: u16,
    /// What the URL's scheme says, if there is one.
    pub tls: Option<bool>,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let address = match text.trim().strip_prefix("unix:") {
            Some(path) => lasting(path.strip_prefix("//").unwrap_or(path)).map(Self::Unix),
            None if text.contains('@') => {
                let advice = "a server address can't hold credentials; give a token instead";
                return Err(Error::Config(advice.into()));
            }
            None => Host::recognise(text.trim()).map(Self::Tcp),
        };
        address.ok_or_else(|| {
            Error::Config(format!(
                "{text:?} is not a server address; expected HOST:PORT, http://HOST:PORT, \
                 https://HOST:PORT or unix:PATH"
            ))
        })
    }
}

/// Absolute if that fits, since the process may change its directory before it connects again.
fn lasting(path: &str) -> Option<PathBuf> {
    let absolute = std::path::absolute(path).ok()?;
    Some(if absolute.as_os_str().len() <= MAX_SOCKET_PATH_BYTES { absolute } else { path.into() })
}

impl Host {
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
        (named && bare).then(|| Self { name: host.to_owned(), port, tls })
    }

    pub fn bare_name(&self) -> &str {
        self.name.trim_matches(['[', ']'])
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host) => write!(f, "{}:{}", host.name, host.port),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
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
            ("unix:/run/a@b", "unix:/run/a@b", None),
            ("unix:///run/s", "unix:/run/s", None),
        ] {
            let address = Address::parse(text).unwrap();
            let found = if let Address::Tcp(host) = &address { host.tls } else { None };
            assert_eq!((address.to_string().as_str(), found), (shown, tls));
        }
        for text in
            ["", ":1", "7411", "db:70000", "db:x", "ftp://db", "http://db/x", "a:b@db", "unix:"]
        {
            assert!(matches!(Address::parse(text), Err(Error::Config(_))), "{text}");
        }
    }
}
