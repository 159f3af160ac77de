//! Authentication: bearer tokens and TLS certificates, both reloaded while the server runs.
//!
//! Each call gets a [`Pass`], which is cancelled when its token is revoked or the server stops. A
//! connection is closed when its client certificate stops being trusted.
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
use tonic::Status;

pub use self::reload::Reloader;
use self::tokens::{Role, Tokens};
pub(crate) use self::{
    exposure::{WebRules, check_public},
    reload::Files,
    tls::Certificates,
    tokens::{Pass, credentials},
};

pub(crate) struct Access {
    /// `None` admits every caller.
    tokens: RwLock<Option<Tokens>>,
    certificates: watch::Sender<Option<Arc<Certificates>>>,
    /// For calls that need no token. Only the shutdown cancels it.
    open: Pass,
    /// For replicas, which present the secret that the writer has stored in the remote.
    replicas: Pass,
    shutdown: CancellationToken,
    pub(crate) reloads: AtomicU64,
    /// Whether the current contents of some file are unusable.
    pub(crate) is_stale: AtomicBool,
}

impl Access {
    fn new(shutdown: &CancellationToken) -> Self {
        Self {
            tokens: RwLock::default(),
            certificates: watch::Sender::default(),
            open: Pass::new(Role::ReadWrite, shutdown),
            replicas: Pass::new(Role::ReadOnly, shutdown),
            shutdown: shutdown.clone(),
            reloads: AtomicU64::default(),
            is_stale: AtomicBool::default(),
        }
    }

    pub(crate) fn open_pass(&self) -> Pass {
        self.open.clone()
    }

    pub(crate) fn replica_pass(&self) -> Pass {
        self.replicas.clone()
    }

    pub(crate) fn authenticate(&self, headers: &HeaderMap) -> Result<Pass, Status> {
        let Some(tokens) = &*self.tokens.read() else { return Ok(self.open_pass()) };
        let Some(token) = credentials(headers, "bearer") else {
            return Err(Status::unauthenticated(
                "this server needs an `authorization: Bearer TOKEN` header",
            ));
        };
        let pass = tokens.pass_of(token.as_bytes()).cloned();
        pass.ok_or_else(|| Status::unauthenticated("the token is wrong"))
    }

    pub(crate) fn accepts(&self, token: &[u8]) -> bool {
        self.tokens.read().as_ref().is_none_or(|tokens| tokens.pass_of(token).is_some())
    }

    /// `None` without TLS.
    pub(crate) fn certificates(&self) -> watch::Receiver<Option<Arc<Certificates>>> {
        self.certificates.subscribe()
    }
}
