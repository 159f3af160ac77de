//! Applying a change exactly once, over connections that may be lost.
//!
//! A commit or a catalog call has one idempotency key for all its attempts. Once an attempt is in
//! doubt, the later ones also carry a version that was seen before the first, so that a server which
//! may have forgotten the key refuses them.

use std::time::Duration;

use bytes::Bytes;
use eeva_proto::OpenSnapshotRequest;

use crate::{
    Client, Error, Result, Version,
    connection::{RetryState, Retryable, Role, Rpc},
    transport::Attempt,
    unique_id::unique_id,
};

/// The server forgets old keys, so `resend_after` is of use only if it is recent.
const MAX_VERSION_AGE: Duration = Duration::from_secs(1);

/// The fields by which the server recognizes a repeat.
#[derive(Clone)]
pub(super) struct Idempotency {
    /// If empty, the change is resent only if the server is known to have done nothing.
    pub key: Bytes,
    pub resend_after: Option<u64>,
}

impl Idempotency {
    pub fn random() -> Result<Self> {
        Ok(Self { key: Bytes::copy_from_slice(&unique_id()?.to_le_bytes()), resend_after: None })
    }
}

/// A call that changes the store.
pub(super) trait Change {
    type Output;

    /// Makes one attempt, with these fields in the request.
    async fn send(&mut self, id: Idempotency, retry: &mut RetryState<'_>) -> Attempt<Self::Output>;
}

/// One change, across its attempts.
struct Attempts<'a, C> {
    change: &'a mut C,
    id: Idempotency,
    /// A version that was seen before the first attempt. `None` if the key is empty.
    seen_before: Option<u64>,
}

impl<C: Change> Retryable for Attempts<'_, C> {
    type Output = C::Output;

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<C::Output> {
        match self.change.send(self.id.clone(), retry).await {
            Ok(output) => Ok(output),
            Err(failure) if self.seen_before.is_none() => Err(failure.permanent_if_in_doubt()),
            Err(failure) => {
                if failure.in_doubt {
                    self.id.resend_after = self.seen_before;
                }
                Err(failure)
            }
        }
    }
}

/// Builds the RPC for each attempt at a change to the tables or the named snapshots.
struct CatalogCall<F>(F);

impl<T, F: Fn(Idempotency) -> Rpc<T>> Change for CatalogCall<F> {
    type Output = T;

    async fn send(&mut self, id: Idempotency, retry: &mut RetryState<'_>) -> Attempt<T> {
        let mut rpc = self.0(id);
        Ok(rpc.attempt(retry).await?.0)
    }
}

impl Client {
    /// A clone for the writer that does not wait for the version given to `at_least`.
    pub(super) fn committer(&self) -> Self {
        Self { at_least: Version(0), ..self.on_writer() }
    }

    /// Sends a change until its outcome is known or time runs out. Call it on a
    /// [`committer`](Self::committer).
    pub(super) async fn apply_once<C: Change>(
        &self,
        change: &mut C,
        id: Idempotency,
    ) -> Result<C::Output> {
        let mut retry = self.retry_state();
        let seen_before = match id.resend_after {
            _ if id.key.is_empty() => None,
            None => Some(self.recent_version(&mut retry).await?.0),
            given => given,
        };
        retry.in_doubt = id.resend_after.is_some();
        let outcome = retry.run(&mut Attempts { change, id, seen_before }).await;
        outcome.map_err(|error| error.of_change(retry.in_doubt))
    }

    /// Changes the tables or the named snapshots, once.
    pub(super) async fn change_catalog<T>(&self, rpc: impl Fn(Idempotency) -> Rpc<T>) -> Result<T> {
        let writer = self.committer();
        let id = Idempotency::random()?;
        let reply = Box::pin(writer.apply_once(&mut CatalogCall(rpc), id)).await?;
        // Reads from a replica must show the change, but its reply has no version. The change has
        // been applied, so a failure to learn the writer's version is not reported.
        if self.manager.role == Role::Replica
            && let Ok(info) = writer.current_info().await
        {
            self.manager.high_water.raise(info.version);
        }
        Ok(reply)
    }

    /// A recent version of the store, for `resend_after`.
    async fn recent_version(&self, retry: &mut RetryState<'_>) -> Result<Version> {
        if let Some(version) = self.manager.high_water.recent(MAX_VERSION_AGE) {
            return Ok(version);
        }
        let snapshot = Box::pin(self.open_snapshot(OpenSnapshotRequest::default(), retry)).await;
        retry.begin_attempt();
        match snapshot {
            Ok(snapshot) => Ok(snapshot.version()),
            // If no snapshot can be opened, an older version is still safe, and the change may succeed.
            Err(Error::ResourceExhausted(_)) => {
                Ok(self.manager.high_water.recent(Duration::MAX).unwrap_or_default())
            }
            Err(error) => Err(error),
        }
    }
}
