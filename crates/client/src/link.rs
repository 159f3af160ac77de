//! The tie to one store, which outlasts connections.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    time::{Instant, sleep, sleep_until},
};

use crate::{
    Info, Options, Result,
    backoff::Backoff,
    lookout::keep_watch,
    search::{Miss, REDIAL_PAUSE, Search, Want},
    seen::Seen,
    wire::{Attempt, Failure, Remedy, Session},
};

const LONGEST_DIAL_PAUSE: Duration = Duration::from_millis(400);
/// A proxy that is reloading may take a connection and then drop it.
const FIRST_CONNECTION_ATTEMPTS: u32 = 3;
const FIRST_CONNECTION_PATIENCE: Duration = Duration::from_secs(1);
const MAX_UNCLOSED_SNAPSHOTS: usize = 1024;

pub(crate) struct Link {
    pub options: Options,
    pub page_size: usize,
    pub seen: Arc<Seen>,
    /// The last run of a server that turned out to be too old for `Begin`.
    pub run_without_begin: Mutex<Option<u64>>,
    want: Want,
    current: Mutex<Arc<Connected>>,
    /// Held while reconnecting, so that callers share each attempt and the pauses between them.
    dialer: tokio::sync::Mutex<Dialer>,
    /// Dropped while there was no connection.
    unclosed_snapshots: Mutex<Vec<u64>>,
}

/// A connection, and what the server said of itself on it. Limits may change with a restart.
pub(crate) struct Connected {
    pub session: Session,
    pub info: Info,
    pub address: String,
}

struct Dialer {
    search: Search,
    backoff: Backoff,
    /// Left for the next caller by one who ran out of time.
    under_way: Option<Dialing>,
    /// When the last attempt ended, and its failure if it had one.
    last: (Instant, Option<Failure>),
}

struct Dialing {
    /// Its sockets and timers work only there.
    runtime: runtime::Id,
    outcome: BoxFuture<'static, (Search, Attempt<Connected>)>,
}

impl Link {
    /// Returns the link for reads and the one for changes, which differ only if replicas are preferred.
    pub async fn connect(options: Options) -> Result<(Arc<Self>, Arc<Self>)> {
        let mut search = Search::new(&options).await?;
        let connected = Arc::new(first_connection(&search, &options).await?);
        search.known = Some((connected.info.store_id.clone(), connected.info.epoch));
        if !search.has_choice() && connected.info.replica.is_none() && !options.prefers_replicas {
            search.want = Want::Writer;
        }
        let reader = Self::new(options.clone(), search.clone(), connected.clone());
        if !(search.has_choice() && search.want == Want::Replica) {
            return Ok((reader.clone(), reader));
        }
        search.want = Want::Writer;
        Ok((reader, Self::new(options, search, connected)))
    }

    fn new(options: Options, search: Search, connected: Arc<Connected>) -> Arc<Self> {
        let (want, seen, backoff) = (search.want, search.seen.clone(), first_backoff(&search));
        if suits(want, &connected) {
            post_lookout(&connected, &search);
        }
        Arc::new(Self {
            options,
            page_size: connected.info.page_size,
            seen,
            want,
            current: Mutex::new(connected),
            dialer: Dialer { search, backoff, under_way: None, last: (Instant::now(), None) }
                .into(),
            unclosed_snapshots: Mutex::default(),
            run_without_begin: Mutex::default(),
        })
    }

    pub fn want(&self) -> Want {
        self.want
    }

    /// The latest connection, which may have been lost.
    pub fn current(&self) -> Arc<Connected> {
        Arc::clone(&self.current.lock())
    }

    /// The same, if new work should go there.
    pub fn usable(&self) -> Option<Arc<Connected>> {
        Some(self.current()).filter(|it| it.session.is_open() && suits(self.want, it))
    }

    /// The outcome of the next attempt to connect, whoever makes it.
    pub async fn reconnect(&self) -> Attempt<Arc<Connected>> {
        let asked = Instant::now();
        let mut dialer = self.dialer.lock().await;
        if let Some(connected) = self.usable() {
            return Ok(connected);
        }
        let previous = self.current();
        if let (ended, failure) = &dialer.last
            && *ended > asked
        {
            return failure.clone().map_or(Ok(previous), Err);
        }
        // A connection that did no work counts as a failed attempt.
        if previous.session.has_served() {
            dialer.backoff = first_backoff(&dialer.search);
        }
        let may_be_slow = previous.session.fell_silent();
        dialer.search.endpoints.iter_mut().for_each(|endpoint| endpoint.may_be_slow = may_be_slow);
        let outcome = dialer.attempt().await.map(Arc::new);
        dialer.last = (Instant::now(), outcome.as_ref().err().cloned());
        let connected = outcome?;
        dialer.search.known = Some((connected.info.store_id.clone(), connected.info.epoch));
        post_lookout(&connected, &dialer.search);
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
}

impl Dialer {
    async fn attempt(&mut self) -> Attempt<Connected> {
        let runtime = Handle::current().id();
        self.under_way.take_if(|dialing| dialing.runtime != runtime);
        let under_way = self.under_way.get_or_insert_with(|| {
            let (search, start) = (self.search.clone(), self.last.0 + self.backoff.next_pause());
            let outcome = Box::pin(async move {
                if start > Instant::now() {
                    sleep_until(start).await;
                }
                let search = search.refreshed().await;
                let outcome = search.find().await.map_err(|miss| miss.failure);
                (search, outcome)
            });
            Dialing { runtime, outcome }
        });
        let (search, outcome) = under_way.outcome.as_mut().await;
        (self.search, self.under_way) = (search, None);
        outcome
    }
}

/// The link for changes begins with the connection of the one for reads, whatever that is to.
fn suits(want: Want, connected: &Connected) -> bool {
    want == Want::Replica || connected.info.replica.is_none()
}

fn first_backoff(search: &Search) -> Backoff {
    Backoff::up_to(if search.has_choice() { REDIAL_PAUSE } else { LONGEST_DIAL_PAUSE })
}

fn post_lookout(connected: &Arc<Connected>, search: &Search) {
    if search.has_choice() {
        tokio::spawn(keep_watch(Arc::downgrade(connected), search.clone()));
    }
}

/// Fails at once where nothing answers, but waits for a failover.
async fn first_connection(search: &Search, options: &Options) -> Result<Connected> {
    let (began, mut attempts) = (Instant::now(), 0);
    loop {
        let Miss { failure, is_failover } = match search.find().await {
            Ok(connected) => return Ok(connected),
            Err(miss) => miss,
        };
        attempts += 1;
        let patience = match failure.remedy {
            Remedy::Outwait => options.timeout,
            _ if is_failover => options.reconnect_for,
            _ if failure.in_doubt && attempts < FIRST_CONNECTION_ATTEMPTS => {
                FIRST_CONNECTION_PATIENCE
            }
            _ => Duration::ZERO,
        };
        if began.elapsed() >= patience {
            return Err(failure.error);
        }
        if is_failover {
            sleep(REDIAL_PAUSE).await;
        }
    }
}
