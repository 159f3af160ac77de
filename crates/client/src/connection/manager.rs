//! The current connection to one store, and reconnecting when that is lost.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    time::{Instant, sleep, sleep_until},
};

use super::{
    Backoff, Connection,
    discovery::{Discovery, NoServer, REDIAL_PAUSE, Role},
    failover_monitor,
    high_water::HighWaterMark,
};
use crate::{
    Options, Result,
    transport::{Attempt, Failure, RetryAction, close_snapshot_call},
};

const MAX_DIAL_PAUSE: Duration = Duration::from_millis(400);
/// A proxy that is reloading may take a connection and then drop it.
const FIRST_CONNECTION_ATTEMPTS: u32 = 3;
const FIRST_CONNECTION_RETRY_FOR: Duration = Duration::from_secs(1);
const MAX_UNCLOSED_SNAPSHOTS: usize = 1024;

pub(crate) struct ConnectionManager {
    pub options: Options,
    pub page_size: usize,
    pub high_water: Arc<HighWaterMark>,
    pub role: Role,
    current: Mutex<Arc<Connection>>,
    /// Held while reconnecting, so that callers share each attempt and the pauses between them.
    dialer: tokio::sync::Mutex<Dialer>,
    /// Snapshots that were dropped while there was no connection. The next connection closes them.
    unclosed_snapshots: Mutex<Vec<u64>>,
}

struct Dialer {
    discovery: Discovery,
    backoff: Backoff,
    /// The dial in progress. A caller that times out leaves it for the next caller to finish.
    pending: Option<PendingDial>,
    last_ended: Instant,
    last_failure: Option<Failure>,
}

struct PendingDial {
    /// The dial's sockets and timers work only on this runtime.
    runtime: runtime::Id,
    outcome: BoxFuture<'static, (Discovery, Attempt<Connection>)>,
}

impl ConnectionManager {
    /// Returns the managers for reads and for writes, which differ only if replicas are preferred.
    pub async fn connect(options: Options) -> Result<(Arc<Self>, Arc<Self>)> {
        let mut discovery = Discovery::new(&options).await?;
        let connection = Arc::new(first_connection(&discovery, &options).await?);
        discovery.remember(&connection.info);
        if !discovery.has_choice() && connection.info.replica.is_none() && !options.prefers_replicas
        {
            discovery.role = Role::Writer;
        }
        let reader = Self::new(options.clone(), discovery.clone(), connection.clone());
        if !(discovery.has_choice() && discovery.role == Role::Replica) {
            return Ok((reader.clone(), reader));
        }
        discovery.role = Role::Writer;
        Ok((reader, Self::new(options, discovery, connection)))
    }

    fn new(options: Options, discovery: Discovery, connection: Arc<Connection>) -> Arc<Self> {
        if can_serve(discovery.role, &connection) {
            spawn_monitor(&connection, &discovery);
        }
        Arc::new(Self {
            options,
            page_size: connection.info.page_size,
            high_water: discovery.high_water.clone(),
            role: discovery.role,
            current: Mutex::new(connection),
            dialer: tokio::sync::Mutex::new(Dialer {
                backoff: new_backoff(&discovery),
                discovery,
                pending: None,
                last_ended: Instant::now(),
                last_failure: None,
            }),
            unclosed_snapshots: Mutex::default(),
        })
    }

    /// The latest connection, which may have been lost.
    pub fn current(&self) -> Arc<Connection> {
        Arc::clone(&self.current.lock())
    }

    /// The latest connection, if new calls should go to it.
    pub fn usable(&self) -> Option<Arc<Connection>> {
        Some(self.current())
            .filter(|current| current.session.is_open() && can_serve(self.role, current))
    }

    /// The outcome of the next attempt to connect, whoever makes it.
    pub async fn reconnect(&self) -> Attempt<Arc<Connection>> {
        let asked = Instant::now();
        let mut dialer = self.dialer.lock().await;
        if let Some(connection) = self.usable() {
            return Ok(connection);
        }
        let previous = self.current();
        if dialer.last_ended > asked {
            return dialer.last_failure.clone().map_or(Ok(previous), Err);
        }
        // A connection that did no work counts as a failed attempt.
        if previous.session.take_has_served() {
            dialer.backoff = new_backoff(&dialer.discovery);
        }
        let may_be_slow = previous.session.fell_silent();
        for endpoint in &mut dialer.discovery.endpoints {
            endpoint.may_be_slow = may_be_slow;
        }
        let outcome = dialer.attempt().await.map(Arc::new);
        dialer.last_ended = Instant::now();
        dialer.last_failure = outcome.as_ref().err().cloned();
        let connection = outcome?;
        dialer.discovery.remember(&connection.info);
        spawn_monitor(&connection, &dialer.discovery);
        *self.current.lock() = Arc::clone(&connection);
        let unclosed = std::mem::take(&mut *self.unclosed_snapshots.lock());
        for snapshot in unclosed {
            self.close_snapshot(snapshot);
        }
        Ok(connection)
    }

    pub fn close_snapshot(&self, snapshot: u64) {
        if !self.current().session.post(close_snapshot_call(snapshot)) {
            let mut unclosed = self.unclosed_snapshots.lock();
            // Snapshots past the limit are left to expire on the server.
            if unclosed.len() < MAX_UNCLOSED_SNAPSHOTS {
                unclosed.push(snapshot);
            }
        }
    }
}

impl Dialer {
    async fn attempt(&mut self) -> Attempt<Connection> {
        let runtime = Handle::current().id();
        self.pending.take_if(|dial| dial.runtime != runtime);
        let pending = self.pending.get_or_insert_with(|| {
            let discovery = self.discovery.clone();
            let start = self.last_ended + self.backoff.next_pause();
            let outcome = Box::pin(async move {
                if start > Instant::now() {
                    sleep_until(start).await;
                }
                let discovery = discovery.reload_credentials().await;
                let outcome = discovery.find().await.map_err(|no_server| no_server.failure);
                (discovery, outcome)
            });
            PendingDial { runtime, outcome }
        });
        let (discovery, outcome) = pending.outcome.as_mut().await;
        self.discovery = discovery;
        self.pending = None;
        outcome
    }
}

/// The manager for writes starts with the reads' connection, which may be to a replica.
fn can_serve(role: Role, connection: &Connection) -> bool {
    role == Role::Replica || connection.info.replica.is_none()
}

fn new_backoff(discovery: &Discovery) -> Backoff {
    Backoff::up_to(if discovery.has_choice() { REDIAL_PAUSE } else { MAX_DIAL_PAUSE })
}

fn spawn_monitor(connection: &Arc<Connection>, discovery: &Discovery) {
    if discovery.has_choice() {
        tokio::spawn(failover_monitor::run(Arc::downgrade(connection), discovery.clone()));
    }
}

/// Fails at once where nothing answers, but waits for a failover.
async fn first_connection(discovery: &Discovery, options: &Options) -> Result<Connection> {
    let began = Instant::now();
    let mut attempts = 0;
    loop {
        let NoServer { failure, is_failover } = match discovery.find().await {
            Ok(connection) => return Ok(connection),
            Err(no_server) => no_server,
        };
        attempts += 1;
        let retry_for = match failure.action {
            RetryAction::AwaitFailover => options.timeout,
            _ if is_failover => options.reconnect_for,
            _ if failure.in_doubt && attempts < FIRST_CONNECTION_ATTEMPTS => {
                FIRST_CONNECTION_RETRY_FOR
            }
            _ => Duration::ZERO,
        };
        if began.elapsed() >= retry_for {
            return Err(failure.error);
        }
        if is_failover {
            sleep(REDIAL_PAUSE).await;
        }
    }
}
