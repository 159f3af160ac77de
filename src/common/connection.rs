//! The flags of every command that talks to a server, and advice for the errors that result.

use std::{env, path::PathBuf, time::Duration};

use eeva_client::{Client, DEFAULT_SERVER, Error, Options, blocking};
use eeva_input::parse_duration;

/// Not a flag, because other users can see a command line.
const TOKEN_VARIABLE: &str = "EEVA_TOKEN";

const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// HOST:PORT, unix:PATH, or an http:// or https:// URL. Of several with commas, the writer is used
    #[arg(long, env = "EEVA_SERVER", default_value = DEFAULT_SERVER, value_name = "ADDRESS")]
    server: String,
    /// Read from the first of the servers that is a healthy replica
    #[arg(long, env = "EEVA_CLIENT_PREFER_REPLICAS", value_parser = clap::builder::BoolishValueParser::new())]
    prefer_replicas: bool,
    /// A file that holds the bearer token. Without one, the token is taken from EEVA_TOKEN
    #[arg(long, env = "EEVA_CLIENT_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the authorities in this file
    #[arg(long, env = "EEVA_CLIENT_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Use TLS, and present the client certificate in this file
    #[arg(long, env = "EEVA_CLIENT_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The client certificate's private key
    #[arg(long, env = "EEVA_CLIENT_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// How long to wait for each reply
    #[arg(long, env = "EEVA_CLIENT_TIMEOUT", default_value = "60s", value_name = "TIME")]
    #[arg(value_parser = parse_duration)]
    pub timeout: Duration,
}

/// The flags of a command that calls a server and prints a report.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct ClientFlags {
    /// Report as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub connection: Connection,
}

impl Connection {
    /// Reads the files that the flags name.
    pub fn options(&self) -> anyhow::Result<Options> {
        let mut options =
            Options::new(&self.server).timeout(self.timeout).prefer_replicas(self.prefer_replicas);
        if let Some(path) = &self.token_file {
            options = options.token_file(path)?;
        } else if let Some(token) = env::var_os(TOKEN_VARIABLE).filter(|token| !token.is_empty()) {
            let with_token = options.token(&token.to_string_lossy());
            options = anyhow::Context::context(with_token, TOKEN_VARIABLE)?;
        }
        if let Some(path) = &self.tls_ca {
            options = options.tls_ca_file(path)?;
        }
        if let (Some(certificate), Some(key)) = (&self.tls_cert, &self.tls_key) {
            options = options.tls_identity_files(certificate, key)?;
        }
        Ok(options)
    }

    /// Connects for a command that only reads.
    pub fn reader(&self) -> anyhow::Result<blocking::Client> {
        blocking::Client::connect(self.options()?).map_err(with_advice)
    }

    /// Connects to the writer, for a command that looks a name up and then changes something. On a
    /// replica the name might be stale.
    pub fn writer(&self) -> anyhow::Result<blocking::Client> {
        blocking::Client::connect(self.options()?.prefer_replicas(false)).map_err(with_advice)
    }
}

pub async fn connect(options: Options) -> anyhow::Result<Client> {
    Client::connect(options).await.map_err(with_advice)
}

pub fn if_no_snapshot(error: Error) -> anyhow::Error {
    if_missing(error, "`eeva snapshot list` lists them")
}

/// Adds advice to an error that says that something does not exist.
pub fn if_missing(error: Error, advice: &str) -> anyhow::Error {
    match error {
        Error::NotFound(_) => anyhow::anyhow!("{error}; {advice}"),
        other => other.into(),
    }
}

/// Call before exiting, or dropped snapshots might keep their pages until they expire.
pub async fn flush(client: &Client) {
    client.with_timeout(FLUSH_TIMEOUT).flush().await;
}

/// [`flush`] for a blocking client.
pub fn flush_blocking(client: &blocking::Client) {
    client.with_timeout(FLUSH_TIMEOUT).flush();
}

/// Adds the flags that fix a failure to connect to its message.
pub fn with_advice(error: Error) -> anyhow::Error {
    match error {
        Error::Unauthenticated(_) => {
            anyhow::anyhow!("{error}; give a valid one with --token-file or {TOKEN_VARIABLE}")
        }
        Error::Unavailable(ref text) if text.contains(" is a replica") => anyhow::anyhow!(
            "{error} List the writer too, run `eeva promote`, or read with --prefer-replicas"
        ),
        Error::Tls(_) => anyhow::anyhow!("{error} (see --tls-ca)"),
        other => other.into(),
    }
}
