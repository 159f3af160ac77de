//! Parsing server addresses.

use std::{fmt, path::PathBuf};

use http::Uri;

use crate::{Error, Result};

const DEFAULT_PORT: u16 = 7411;
const MAX_SOCKET_PATH_BYTES: usize = 107;

#[derive(Clone, Debug)]
pub(crate) enum Address {
    Tcp(Host),
    Unix(PathBuf),
}

#[derive(Clone, Debug)]
pub(crate) struct Host {
    /// In brackets, for an IPv6 address.
    name: String,
    pub port: u16,
    /// Whether the URL's scheme asks for TLS. `None` without a scheme.
    pub tls: Option<bool>,
}

impl Address {
    /// Parses one or more addresses, separated by commas.
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        let mut texts = Vec::<String>::new();
        for piece in text.split(',') {
            // A path may hold commas too, so after a path only a colon marks the next address.
            match texts.last_mut() {
                Some(last) if last.trim().starts_with("unix:") && !piece.contains(':') => {
                    *last += &format!(",{piece}");
                }
                _ => texts.push(piece.into()),
            }
        }
        texts.iter().map(|text| Self::parse(text)).collect()
    }

    fn parse(text: &str) -> Result<Self> {
        let address = match text.trim().strip_prefix("unix:") {
            Some(path) => {
                let path = eeva_input::parse_path(path.strip_prefix("//").unwrap_or(path));
                let path =
                    path.map_err(|error| Error::Config(format!("cannot use {text:?}: {error}")))?;
                absolute_socket_path(path).map(Self::Unix)
            }
            None if text.contains('@') => {
                let advice = "a server address can't hold credentials; give a token instead";
                return Err(Error::Config(advice.into()));
            }
            None => Host::parse(text.trim()).map(Self::Tcp),
        };
        address.ok_or_else(|| {
            Error::Config(format!(
                "{text:?} is not a server address; expected HOST:PORT, http://HOST:PORT, \
                 https://HOST:PORT or unix:PATH"
            ))
        })
    }
}

/// Absolute if that fits a socket address, since the process may change directory and reconnect.
fn absolute_socket_path(path: PathBuf) -> Option<PathBuf> {
    let absolute = std::path::absolute(&path).ok()?;
    Some(if absolute.as_os_str().len() <= MAX_SOCKET_PATH_BYTES { absolute } else { path })
}

impl Host {
    fn parse(text: &str) -> Option<Self> {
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
        let is_named = !host.bytes().all(|byte| byte.is_ascii_digit());
        let has_no_path = matches!(uri.path(), "" | "/") && uri.query().is_none();
        (is_named && has_no_path).then(|| Self { name: host.to_owned(), port, tls })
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
    fn lists_split_at_commas_that_are_not_in_a_path() {
        let shown = |text| {
            Address::parse_list(text).map(|all| Vec::from_iter(all.iter().map(Address::to_string)))
        };
        assert_eq!(shown("a, https://b:1,[::1]:2").unwrap(), ["a:7411", "b:1", "[::1]:2"]);
        assert_eq!(shown("unix:/a,b/s,unix:/c,d:1").unwrap(), ["unix:/a,b/s", "unix:/c", "d:1"]);
        assert!(shown("a,").is_err() && shown("a,,b").is_err());
    }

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
        for text in [
            "",
            ":1",
            "7411",
            "db:70000",
            "db:x",
            "ftp://db",
            "http://db/x",
            "a:b@db",
            "unix:",
            "unix:$RUN/s",
        ] {
            assert!(matches!(Address::parse(text), Err(Error::Config(_))), "{text}");
        }
    }
}
