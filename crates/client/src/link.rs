//! The tie to one store, which outlasts connections.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    time::{Instant, sleep_until},
};

use crate::{
    Error, Info, Options, Result, Version,
    backoff::Backoff,
    wire::{Attempt, Endpoint, Failure, Session},
};

const LONGEST_DIAL_PAUSE: Duration = Duration::from_millis(400);
/// A proxy that is reloading may take a connection and then drop it.
const FIRST_CONNECTION_ATTEMPTS: u32 = 3;
const FIRST_CONNECTION_PATIENCE: Duration = Duration::from_secs(1);
const MAX_UNCLOSED_SNAPSHOTS: usize = 1024;

pub(crate) struct Link {
    pub options: Options,
    pub page_size: usize,
    current: Mutex<Arc<Connected>>,
    /// Held while reconnecting, so that callers share each attempt and the pauses between them.
    dialer: tokio::sync::Mutex<Dialer>,
    /// Dropped while there was no connection.
    unclosed_snapshots: Mutex<Vec<u64>>,
    newest_version: Mutex<Option<(Version, Instant)>>,
}

/// A connection, and what the server said of itself on it. Limits may change with a restart.
pub(crate) struct Connected {
    pub session: Session,
    pub info: Info,
}

struct Dialer {
    endpoint: Endpoint,
    backoff: Backoff,
    /// Left for the next caller by one who ran out of time.
    under_way: Option<Dialing>,
    /// When the last attempt ended, and its failure if it had one.
    last: (Instant, Option<Failure>),
}

struct Dialing {
    /// Its sockets and timers work only there.
    runtime: runtime::Id,
    outcome: BoxFuture<'static, (Endpoint, Attempt<Connected>)>,
}

impl Link {
    pub async fn connect(options: Options) -> Result<Self> {
        let endpoint = Endpoint::new(options.clone()).await?;
        let (began, mut attempts) = (Instant::now(), 0);
        let connected = loop {
            let outcome = dial(&endpoint, options.connect_timeout).await;
            attempts += 1;
            let is_early =
                attempts < FIRST_CONNECTION_ATTEMPTS && began.elapsed() < FIRST_CONNECTION_PATIENCE;
            if !outcome.as_ref().is_err_and(|failure| failure.in_doubt && is_early) {
                break outcome.map_err(|failure| failure.error)?;
            }
        };
        let backoff = Backoff::up_to(LONGEST_DIAL_PAUSE);
        Ok(Self {
            options,
            page_size: connected.info.page_size,
            current: Mutex::new(Arc::new(connected)),
            dialer: Dialer { endpoint, backoff, under_way: None, last: (Instant::now(), None) }
                .into(),
            unclosed_snapshots: Mutex::default(),
            newest_version: Mutex::default(),
        })
    }

    /// The latest connection, which may have been lost.
    pub fn current(&self) -> Arc<Connected> {
        Arc::clone(&self.current.lock())
    }

    /// The outcome of the next attempt to connect, whoever makes it.
    pub async fn reconnect(&self) -> Attempt<Arc<Connected>> {
        let asked = Instant::now();
        let mut dialer = self.dialer.lock().await;
        let previous = self.current();
        match &dialer.last {
            _ if previous.session.is_open() => return Ok(previous),
            (ended, failure) if *ended > asked => return failure.clone().map_or(Ok(previous), Err),
            _ => {}
        }
        // A connection that did no work counts as a failed attempt.
        if previous.session.has_served() {
            dialer.backoff = Backoff::up_to(LONGEST_DIAL_PAUSE);
        }
        dialer.endpoint.may_be_slow = previous.session.fell_silent();
        let outcome = dialer.attempt(self.options.connect_timeout).await.and_then(|connected| {
            if connected.info.store_id != previous.info.store_id {
                return Err(Failure::settled(Error::StoreChanged));
            }
            Ok(Arc::new(connected))
        });
        dialer.last = (Instant::now(), outcome.as_ref().err().cloned());
        let connected = outcome?;
        *self.current.lock() = Arc::clone(&connected);
        let unclosed = std::mem::take(&mut *self.unclosed_snapshots.lock());
        unclosed.into_iter().for_each(|snapshot| self.close_snapshot(snapshot));
        Ok(connected)
    }

    pub fn close_snapshot(&self, snapshot: u64) {
        if !self.current().session.close_snapshot(snapshot) {
            let mut unclosed = self.unclosed_snapshots.lock();
            // The server lets the others expire.
            if unclosed.len() < MAX_UNCLOSED_SNAPSHOTS {
                unclosed.push(snapshot);
            }
        }
    }

    pub fn saw_version(&self, version: Version) {
        let mut newest = self.newest_version.lock();
        let version = newest.map_or(version, |(known, _)| known.max(version));
        *newest = Some((version, Instant::now()));
    }

    /// The highest version seen so far, unless the last news is older than `max_age`.
    pub fn recent_version(&self, max_age: Duration) -> Option<Version> {
        let (version, seen) = (*self.newest_version.lock())?;
        (seen.elapsed() <= max_age).then_some(version)
    }
}

impl Dialer {
    async fn attempt(&mut self, timeout: Duration) -> Attempt<Connected> {
        let runtime = Handle::current().id();
        self.under_way.take_if(|dialing| dialing.runtime != runtime);
        let under_way = self.under_way.get_or_insert_with(|| {
            let (endpoint, start) =
                (self.endpoint.clone(), self.last.0 + self.backoff.next_pause());
            let outcome = Box::pin(async move {
                if start > Instant::now() {
                    sleep_until(start).await;
                }
                let endpoint = endpoint.refreshed().await;
                let outcome = dial(&endpoint, timeout).await;
                (endpoint, outcome)
            });
            Dialing { runtime, outcome }
        });
        let (endpoint, outcome) = under_way.outcome.as_mut().await;
        (self.endpoint, self.under_way) = (endpoint, None);
        outcome
    }
}

async fn dial(endpoint: &Endpoint, timeout: Duration) -> Attempt<Connected> {
    let connecting = tokio::time::timeout(timeout, Session::connect(endpoint)).await;
    let late = |_| endpoint.unreachable(format!("no answer within {timeout:?}"));
    let (session, info) = connecting.map_err(late)??;
    Ok(Connected { session, info })
}
