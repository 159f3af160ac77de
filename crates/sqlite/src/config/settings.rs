//! Settings come from the URI, or else from the variables that the `eeva` command reads.

use std::{env, ffi::CStr, sync::LazyLock, time::Duration};

use eeva_client::{DEFAULT_SERVER, Options};
use eeva_connections::{Config, MAX_LEASE_TIMEOUT};
use eeva_input::{parse_boolean, parse_duration_with_unit, parse_path, parse_size};

use super::{Parameters, Past, parameters::parse};
use crate::{Error, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// With several servers, long enough to ride out a failover.
const DEFAULT_TIMEOUT_OF_SEVERAL: Duration = Duration::from_secs(60);
const DEFAULT_LEASE_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_CACHE_BYTES: u64 = 64 << 20;
const MIN_TIMEOUT: Duration = Duration::from_millis(100);
/// Long enough to ride out a quick restart, and short enough for a prompt error.
const RECONNECT_FOR: Duration = Duration::from_secs(2);

pub(crate) const VFS_NAME: &CStr = c"eeva";

/// Whether every plain name means a table.
pub(crate) static IS_DEFAULT_VFS: LazyLock<bool> = LazyLock::new(|| {
    env::var("EEVA_DEFAULT_VFS").is_ok_and(|value| parse_boolean(&value).unwrap_or(false))
});

pub(crate) struct Settings {
    pub connection: Config,
    pub address: String,
    pub timeout: Duration,
    pub lease_timeout: Duration,
    /// `None` if every transaction is to see the latest commit.
    pub max_staleness: Option<Duration>,
    /// `None` for the latest state.
    pub past: Option<Past>,
}

impl Settings {
    pub fn read(uri: &Parameters, variable: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        let setting = |key, name| uri.get(key).or_else(|| variable(name));
        let time = |key, name| setting(key, name).map(|text| parse_timeout(key, &text)).transpose();
        let path =
            |key, name| setting(key, name).map(|text| parse(key, &text, parse_path)).transpose();

        // SQLAlchemy takes `timeout` for its own.
        let timeout_key =
            if uri.get("eeva_timeout").is_some() { "eeva_timeout" } else { "timeout" };
        let timeout = time(timeout_key, "EEVA_CLIENT_TIMEOUT")?;
        let lease_timeout = time("lease_timeout", "EEVA_CLIENT_LEASE_TIMEOUT")?;
        let address = address(uri, variable);
        let options = Options::new(&address).reconnect_for(RECONNECT_FOR);
        let is_one = options.check_one_address().is_ok();
        let timeout =
            timeout.unwrap_or(if is_one { DEFAULT_TIMEOUT } else { DEFAULT_TIMEOUT_OF_SEVERAL });
        let prefers_replicas = match setting("prefer_replicas", "EEVA_CLIENT_PREFER_REPLICAS") {
            Some(text) => parse("prefer_replicas", &text, parse_boolean)?,
            None => false,
        };
        let mut options = options.timeout(timeout).prefer_replicas(prefers_replicas);

        if let Some(token) = uri.get("token") {
            options = options.token(&token)?;
        } else if let Some(path) = path("token_file", "EEVA_CLIENT_TOKEN_FILE")? {
            options = options.token_file(path)?;
        } else if let Some(token) = variable("EEVA_TOKEN") {
            options = options.token(&token)?;
        }
        if let Some(path) = path("tls_ca", "EEVA_CLIENT_TLS_CA")? {
            options = options.tls_ca_file(path)?;
        }
        let certificate = path("tls_cert", "EEVA_CLIENT_TLS_CERT")?;
        let options = match (certificate, path("tls_key", "EEVA_CLIENT_TLS_KEY")?) {
            (Some(certificate), Some(key)) => options.tls_identity_files(certificate, key)?,
            (None, None) => options,
            _ => return Err(Error::refused("tls_cert and tls_key must be given together")),
        };
        let staleness = match setting("max_staleness", "EEVA_CLIENT_MAX_STALENESS") {
            Some(text) => parse("max_staleness", &text, parse_duration_with_unit)?,
            None => Duration::ZERO,
        };
        let cache_bytes = match setting("page_cache", "EEVA_CLIENT_PAGE_CACHE") {
            Some(text) => parse("page_cache", &text, parse_size)?,
            None => DEFAULT_CACHE_BYTES,
        };
        Ok(Self {
            connection: Config { options, prefers_replicas, cache_bytes },
            address,
            timeout,
            lease_timeout: lease_timeout.unwrap_or(DEFAULT_LEASE_TIMEOUT).min(MAX_LEASE_TIMEOUT),
            max_staleness: (!staleness.is_zero()).then_some(staleness),
            past: Past::read(uri)?,
        })
    }
}

pub(super) fn address(uri: &Parameters, variable: impl Fn(&str) -> Option<String>) -> String {
    let variable = || variable("EEVA_SERVER").filter(|value| !value.is_empty());
    uri.get("server").or_else(variable).unwrap_or_else(|| DEFAULT_SERVER.into())
}

fn parse_timeout(key: &str, text: &str) -> Result<Duration> {
    match parse(key, text, parse_duration_with_unit)? {
        time if time >= MIN_TIMEOUT => Ok(time),
        _ => Err(Error::refused(format!("{key} must be at least 100ms, not {text:?}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(query: &str, environment: &str) -> Result<Settings> {
        let environment = Parameters::from_query(environment);
        Settings::read(&Parameters::from_query(query), |name| environment.get(name))
    }

    #[test]
    fn the_uri_outranks_the_environment() {
        let environment = "EEVA_SERVER=there:1&EEVA_CLIENT_TIMEOUT=3s";
        let settings = read("server=here:2", environment).unwrap();
        assert!(format!("{:?}", settings.connection.options).contains("here:2"));
        assert_eq!(settings.timeout, Duration::from_secs(3));
        let settings = read("timeout=30&eeva_timeout=7s", environment).unwrap();
        assert_eq!(settings.timeout, Duration::from_secs(7));
    }

    #[test]
    fn the_cache_and_staleness_read_as_typed() {
        for (text, bytes) in [("0", 0), ("256MiB", 256 << 20), ("1 GB", 1 << 30), ("1.5k", 1536)] {
            let settings = read(&format!("page_cache={text}"), "").unwrap();
            assert_eq!(settings.connection.cache_bytes, bytes);
        }
        for (text, millis) in [("0", None), ("0ms", None), ("100ms", Some(100)), ("2S", Some(2000))]
        {
            let settings = read(&format!("max_staleness={text}"), "").unwrap();
            assert_eq!(settings.max_staleness, millis.map(Duration::from_millis));
        }
    }

    #[test]
    fn doubtful_settings_are_refused_by_name() {
        for (key, value) in [
            ("timeout", "5"),
            ("lease_timeout", "0s"),
            ("tls_key", "key.pem"),
            ("prefer_replicas", "maybe"),
            ("token_file", "$HOME/token"),
            ("page_cache", "-1"),
            ("page_cache", "lots"),
            ("max_staleness", "100"),
        ] {
            let error = read(&format!("vfs=eeva&{key}={value}"), "").err().unwrap();
            assert!(error.to_string().contains(key), "{error}");
        }
    }
}
