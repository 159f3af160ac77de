//! How a replica reaches its writer: the address that a writer advertises, and the gRPC client.

use std::{sync::Arc, time::Duration};

use eeva_client::{Client, Options};
use eeva_proto::AwaitLogRequest;
use eeva_remote::peer::{LogQuery, LogStatus, PeerClient};
use eeva_runtime::blocking;
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;

use super::Port;
use crate::{Config, Error, PeerTls};

/// The remote's options, completed with this server's address and a peer client. Blocks.
pub(crate) fn remote_options(
    config: &Config,
    ports: &[Port],
) -> Result<Option<eeva_remote::Options>, Error> {
    let Some(mut options) = config.remote.clone() else { return Ok(None) };
    let address = config.advertise.clone().or_else(|| own_address(ports));
    let address = address.map(|address| with_scheme(address, config.tls.is_some()));
    if let Some(address) = &address {
        let refusal = |error| Error::Config(format!("cannot use --advertise: {error}"));
        Options::new(address).check_one_address().map_err(refusal)?;
        let host = address.rsplit('/').next().unwrap_or_default();
        if host.starts_with("0.0.0.0") || host.starts_with("[::]") {
            return Err(Error::Config(format!(
                "--advertise {address} leads nowhere; give the name or address at which other machines reach this one"
            )));
        }
    }
    // Unusable TLS files fail the start, and not the first call to the writer.
    let trial = config.peer_tls.options("https://writer", "secret");
    trial.map(drop).map_err(|error| Error::Config(error.to_string()))?;
    let client = GrpcPeerClient { tls: config.peer_tls.clone(), last: Mutex::default() };
    options.address = address;
    options.peer_client = Some(Arc::new(client));
    Ok(Some(options))
}

fn own_address(ports: &[Port]) -> Option<String> {
    let Some(address) = ports.iter().find_map(Port::tcp_address) else {
        let address = ports.first()?.to_string();
        let path = std::path::absolute(address.strip_prefix("unix:")?).ok()?;
        return Some(format!("unix:{}", path.display()));
    };
    if !address.ip().is_unspecified() {
        return Some(address.to_string());
    }
    Some(format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), address.port()))
}

fn with_scheme(address: String, has_tls: bool) -> String {
    let has_scheme = address.contains("://") || address.starts_with("unix:");
    if has_tls && !has_scheme { format!("https://{address}") } else { address }
}

impl PeerTls {
    /// Reads the files. Blocks.
    fn options(&self, address: &str, secret: &str) -> eeva_client::Result<Options> {
        // The replica does its own retries.
        let mut options = Options::new(address).token(secret)?.reconnect_for(Default::default());
        if !address.starts_with("https://") {
            return Ok(options);
        }
        if let Some(authorities) = &self.authorities {
            options = options.tls_ca_file(authorities)?;
        }
        match &self.identity {
            Some((certificate, key)) => options.tls_identity_files(certificate, key),
            None => Ok(options),
        }
    }
}

struct GrpcPeerClient {
    tls: PeerTls,
    /// The connection that answered last, with its writer's secret. A call takes the connection
    /// out, so a connection that fails or times out is not reused.
    last: Mutex<Option<(String, Client)>>,
}

impl GrpcPeerClient {
    async fn try_ask(&self, address: &str, query: LogQuery) -> eeva_client::Result<LogStatus> {
        let LogQuery { secret, after, wait, is_succeeding, is_hurried, .. } = query;
        let known = self.last.lock().take().filter(|(known, _)| *known == secret);
        let client = match known {
            Some((_, client)) => client,
            None => {
                let tls = self.tls.clone();
                let address = address.to_owned();
                let secret = secret.clone();
                Client::connect(blocking(move || tls.options(&address, &secret)).await?).await?
            }
        };
        let wait_ms = wait.as_millis().try_into().unwrap_or(u32::MAX);
        let request =
            AwaitLogRequest { secret: secret.clone(), after, wait_ms, is_succeeding, is_hurried };
        let reply = client.await_log(request).await?;
        *self.last.lock() = Some((secret, client));
        let mut status = LogStatus::default();
        status.number = reply.number;
        status.version = reply.version;
        status.is_closed = reply.is_closed;
        status.is_cut_off = reply.is_remote_down;
        status.latest_version = reply.latest_version;
        status.unconfirmed_for = Duration::from_millis(reply.unconfirmed_ms);
        Ok(status)
    }
}

impl PeerClient for GrpcPeerClient {
    fn ask<'a>(
        &'a self,
        address: &'a str,
        query: LogQuery,
    ) -> BoxFuture<'a, Result<LogStatus, String>> {
        let explain = |error| match error {
            eeva_client::Error::Tls(_) => format!("{error} (see --peer-tls-ca)"),
            _ if error.to_string().contains("client certificate") => {
                format!("{error} (see --peer-tls-cert)")
            }
            eeva_client::Error::Unauthenticated(_) => "another server is at its address".into(),
            _ => error.to_string(),
        };
        self.try_ask(address, query).map(move |outcome| outcome.map_err(explain)).boxed()
    }
}

impl std::fmt::Debug for GrpcPeerClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GrpcPeerClient").field("tls", &self.tls).finish_non_exhaustive()
    }
}
