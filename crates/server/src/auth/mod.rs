//! Authentication: bearer tokens and TLS certificates, both reloaded while the server runs.
//!
//! Each call gets an [`AuthContext`], which is cancelled when its token is revoked or the server
//! stops. A connection is closed when its client certificate stops being trusted.
//!
//! A file that can't be used fails a start. On a reload the old contents stay in force, except that
//! whatever access the new file revokes is still revoked.

mod exposure;
mod reload;
mod tls;
mod tokens;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64},
};

use http::HeaderMap;
use parking_lot::RwLock;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::{Result, Status};

pub use self::reload::Reloader;
pub(crate) use self::{
    exposure::{HttpRules, check_public},
    reload::CredentialFiles,
    tokens::{AuthContext, credentials},
};
use self::{
    tls::Certificates,
    tokens::{Role, Tokens},
};

pub(crate) struct Authenticator {
    /// `None` admits every caller.
    tokens: RwLock<Option<Tokens>>,
    /// `None` without TLS.
    pub(crate) certificates: watch::Sender<Option<Arc<Certificates>>>,
    /// For calls that need no token. Only the shutdown cancels it.
    pub(crate) anonymous: AuthContext,
    /// For replicas, which present the secret that the writer has stored in the remote.
    pub(crate) replicas: AuthContext,
    shutdown: CancellationToken,
    pub(crate) reloads: AtomicU64,
    /// Whether the current contents of some file are unusable.
    pub(crate) is_stale: AtomicBool,
}

impl Authenticator {
    fn new(shutdown: &CancellationToken) -> Self {
        Self {
            tokens: RwLock::default(),
            certificates: watch::Sender::default(),
            anonymous: AuthContext::new(Role::ReadWrite, shutdown),
            replicas: AuthContext::new(Role::ReadOnly, shutdown),
            shutdown: shutdown.clone(),
            reloads: AtomicU64::default(),
            is_stale: AtomicBool::default(),
        }
    }

    pub(crate) fn authenticate(&self, headers: &HeaderMap) -> Result<AuthContext> {
        let Some(tokens) = &*self.tokens.read() else { return Ok(self.anonymous.clone()) };
        let Some(token) = credentials(headers, "bearer") else {
            return Err(Status::unauthenticated(
                "this server needs an `authorization: Bearer TOKEN` header",
            ));
        };
        let context = tokens.lookup(token.as_bytes()).cloned();
        context.ok_or_else(|| Status::unauthenticated("the token is wrong"))
    }

    pub(crate) fn accepts(&self, token: &[u8]) -> bool {
        self.tokens.read().as_ref().is_none_or(|tokens| tokens.lookup(token).is_some())
    }
}
