//! The protection that a listening address needs, given who can reach the address.

use std::net::SocketAddr;

use crate::{Config, Error};

/// Refuses an address beyond loopback that the configuration does not protect.
pub(crate) fn check_public(config: &Config, is_grpc: bool, setting: &str) -> Result<(), Error> {
    let has_tokens = config.token_file.is_some();
    if config.insecure || (is_grpc && has_client_certificates(config)) {
        Ok(())
    } else if !has_tokens {
        Err(Error::Config(format!(
            "{setting} would be open to anyone who can reach it; require tokens with --token-file, \
             --tls-cert and --tls-key, or accept that with --insecure"
        )))
    } else if config.tls.is_none() && !config.allow_plaintext {
        Err(Error::Config(format!(
            "{setting} has no TLS, so anyone on the network could read the tokens; add --tls-cert and \
             --tls-key, or --allow-plaintext if a proxy or the network does the encrypting"
        )))
    } else {
        Ok(())
    }
}

fn has_client_certificates(config: &Config) -> bool {
    config.tls.as_ref().is_some_and(|tls| tls.client_authorities.is_some())
}

/// The access rules of the metrics address. Health checks need neither a token nor TLS.
#[derive(Clone, Copy)]
pub(crate) struct HttpRules {
    pub(crate) needs_tls: bool,
    /// Whether a caller without a token gets the metrics that name no table.
    pub(crate) has_open_metrics: bool,
    /// False if there are no tokens, and gRPC needs a client certificate or a Unix socket. HTTP
    /// must not show table names to callers whom gRPC would refuse.
    pub(crate) may_name_tables: bool,
}

impl HttpRules {
    pub(crate) fn new(config: &Config, address: SocketAddr, has_tcp_grpc: bool) -> Self {
        let is_guarded = !address.ip().is_loopback() && !config.insecure;
        let is_grpc_open = has_tcp_grpc && !has_client_certificates(config);
        Self {
            needs_tls: is_guarded && !config.allow_plaintext,
            has_open_metrics: !is_guarded,
            may_name_tables: config.token_file.is_some() || is_grpc_open,
        }
    }
}
