//! Keeping S3 credentials in use while their refresh fails.
//!
//! The S3 client refreshes temporary credentials five minutes before they expire, and fails the
//! request if the refresh fails.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use object_store::{
    CredentialProvider,
    aws::{AwsCredential, AwsCredentialProvider},
};
use parking_lot::Mutex;
use tokio::time::Instant;

/// Between attempts to refresh, since the source may be throttling.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Credentials {
    source: AwsCredentialProvider,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    last: Option<Arc<AwsCredential>>,
    /// Set from a failed refresh until one succeeds.
    retry_at: Option<Instant>,
}

impl Credentials {
    pub(super) fn new(source: AwsCredentialProvider) -> Self {
        Self { source, state: Mutex::default() }
    }

    pub(super) fn is_refresh_failing(&self) -> bool {
        self.state.lock().retry_at.is_some()
    }

    /// The last credentials, unless the next attempt to refresh is due.
    fn during_pause(&self) -> Option<Arc<AwsCredential>> {
        let mut state = self.state.lock();
        let now = Instant::now();
        if state.retry_at? > now {
            return state.last.clone();
        }
        state.retry_at = Some(now + REFRESH_PAUSE);
        None
    }
}

#[async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        if let Some(last) = self.during_pause() {
            return Ok(last);
        }
        let outcome = self.source.get_credential().await;
        let mut state = self.state.lock();
        match (outcome, state.last.clone()) {
            (Ok(fresh), _) => {
                *state = State { last: Some(fresh.clone()), retry_at: None };
                Ok(fresh)
            }
            (Err(error), Some(last)) => {
                if state.retry_at.replace(Instant::now() + REFRESH_PAUSE).is_none() {
                    tracing::warn!("cannot refresh the S3 credentials: {error}; using the last");
                }
                Ok(last)
            }
            (Err(error), None) => Err(error),
        }
    }
}
