//! Requests to the remote: repeated, counted, and watched for slowness.

mod health;
mod parts;
pub(crate) mod probe;
mod remote_clock;
mod retry;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use eeva_objects::{Error as Failure, Listed, Objects, list_pages};
use futures::{StreamExt, TryStreamExt, stream};
use health::Overdue;
pub(crate) use health::Priority;
use parking_lot::Mutex;
pub(crate) use parts::{Namer, decode};
use remote_clock::Reading;
use retry::{Backoff, Request};
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

use crate::{
    RequestKind, Result, Traffic,
    clock::uptime,
    format::names,
    lease::Lease,
    options::{Tuning, unix_millis},
};

/// Longer than any object. Only S3 answers a range with 206, so a gateway's page is never taken for one.
const WHOLE_OBJECT: Range<u64> = 0..1 << 40;
const DELETED_TOGETHER: usize = 4;
const DELETES_IN_FLIGHT: usize = 4;

#[derive(Default)]
struct Counters {
    requests: AtomicU64,
    failures: AtomicU64,
    bytes: AtomicU64,
}

struct Shared {
    objects: Arc<dyn Objects>,
    tuning: Tuning,
    /// See [`names`].
    base: AtomicU64,
    counters: [Counters; RequestKind::ALL.len()],
    overdue: watch::Sender<Overdue>,
    /// Tells of a request that has got through, after earlier attempts had not.
    outage_ended: Notify,
    last_warning: Mutex<Option<Instant>>,
    met_bad_twin: AtomicBool,
    /// From the last object that was created.
    remote_clock: Mutex<Option<Reading>>,
}

/// Clones share the counters.
#[derive(Clone)]
pub(crate) struct Link {
    shared: Arc<Shared>,
    /// How long passing failures are retried. With `None`, all failures are, for ever.
    patience: Option<Duration>,
    priority: Priority,
    /// With one, each attempt to write or delete first waits for [`Lease::until_owned`].
    lease: Option<Arc<Lease>>,
}

impl Link {
    /// Retries passing failures until the startup timeout.
    pub(crate) fn new(objects: Arc<dyn Objects>, tuning: Tuning) -> Self {
        let patience = Some(tuning.start_patience);
        let shared = Shared {
            objects,
            tuning,
            base: AtomicU64::default(),
            counters: Default::default(),
            overdue: watch::Sender::default(),
            outage_ended: Notify::new(),
            last_warning: Mutex::default(),
            met_bad_twin: AtomicBool::default(),
            remote_clock: Mutex::default(),
        };
        Self { shared: Arc::new(shared), patience, priority: Priority::Commit, lease: None }
    }

    pub(crate) fn tireless(&self) -> Self {
        Self { patience: None, ..self.clone() }
    }

    pub(crate) fn with_patience(&self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self.clone() }
    }

    /// Retries passing failures until the startup timeout.
    pub(crate) fn patient(&self) -> Self {
        self.with_patience(self.tuning().start_patience)
    }

    pub(crate) fn impatient(&self) -> Self {
        self.with_patience(self.tuning().patience)
    }

    pub(crate) fn with_priority(&self, priority: Priority) -> Self {
        Self { priority, ..self.clone() }
    }

    pub(crate) fn with_lease(&self, lease: Option<Arc<Lease>>) -> Self {
        Self { lease, ..self.clone() }
    }

    /// For what the store can do without.
    pub(crate) fn optional(&self) -> Self {
        self.impatient().with_priority(Priority::Background)
    }

    pub(crate) fn tuning(&self) -> &Tuning {
        &self.shared.tuning
    }

    pub(crate) fn is_bucket(&self) -> bool {
        self.shared.objects.is_bucket()
    }

    /// Ties every clone to one store, which has the object of `epoch`.
    pub(crate) async fn bind(&self, base: u64, epoch: u64) -> Result<()> {
        self.shared.base.store(base, Relaxed);
        let name = names::writer(epoch);
        let request = Request { kind: RequestKind::Get, count: 0, bytes: 0 };
        self.request(request, || self.shared.objects.identify_by(&name)).await
    }

    /// The [base](names) of the store that it is [bound](Self::bind) to.
    pub(crate) fn base(&self) -> u64 {
        self.shared.base.load(Relaxed)
    }

    /// Whether a log number or a serial is of that store.
    pub(crate) fn owns(&self, number: u64) -> bool {
        number.checked_sub(self.base()).is_some_and(|count| count < names::NUMBERS_PER_STORE)
    }

    /// The time by this machine's clock, or by the remote's if that is earlier.
    pub(crate) fn earliest_unix_millis(&self) -> u64 {
        self.tuning().unix_millis().min(self.remote_unix_millis().unwrap_or(u64::MAX))
    }

    /// The time of the last request by the remote's clock, if it tells.
    pub(crate) fn remote_unix_millis(&self) -> Option<u64> {
        self.shared.objects.last_time().map(unix_millis)
    }

    /// How far the remote's clock is ahead of this machine's. 0 if they agree, or the remote does not tell.
    pub(crate) fn skew_millis(&self) -> i64 {
        let Some(reading) = *self.shared.remote_clock.lock() else { return 0 };
        reading.skew_millis(self.tuning().unix_millis(), uptime())
    }

    pub(crate) fn traffic(&self, kind: RequestKind) -> Traffic {
        let Counters { requests, failures, bytes } = &self.shared.counters[kind as usize];
        let [requests, failures, bytes] = [requests, failures, bytes].map(|it| it.load(Relaxed));
        Traffic { requests, failures, bytes }
    }

    /// Of a small object.
    pub(crate) async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.read(name, WHOLE_OBJECT, 0).await
    }

    /// Of one that may have a mebibyte or a few.
    pub(crate) async fn get_large(&self, name: &str) -> Result<Option<Bytes>> {
        self.read(name, WHOLE_OBJECT, 1 << 20).await
    }

    pub(crate) async fn exists(&self, name: &str) -> Result<bool> {
        Ok(self.get_range(name, 0..1).await?.is_some())
    }

    pub(crate) async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        if range.is_empty() {
            return Ok(Some(Bytes::new()));
        }
        self.read(name, range.clone(), range.end - range.start).await
    }

    /// An object that is there and can't be had, as in an archive, reads as empty.
    async fn read(&self, name: &str, range: Range<u64>, bytes: u64) -> Result<Option<Bytes>> {
        let attempt = || async {
            match self.shared.objects.get_range(name, range.clone()).await {
                Err(Failure::Unreadable(_)) => Ok(Some(Bytes::new())),
                outcome => outcome,
            }
        };
        let found = self.request(Request::one(RequestKind::Get, bytes), attempt).await?;
        self.carried(RequestKind::Get, found.as_ref().map_or(0, Bytes::len));
        Ok(found)
    }

    /// Replaces the object, if there is one.
    pub(crate) async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = || self.shared.objects.put(name, bytes.clone());
        self.request(Request::one(RequestKind::Put, bytes.len() as u64), put).await?;
        self.carried(RequestKind::Put, bytes.len());
        Ok(())
    }

    /// Whether this very call has created the object.
    async fn try_create(&self, name: &str, bytes: &Bytes) -> Result<bool> {
        let create = || self.shared.objects.create(name, bytes.clone());
        let sent = uptime();
        let created =
            self.request(Request::one(RequestKind::Put, bytes.len() as u64), create).await?;
        self.carried(RequestKind::Put, bytes.len());
        if created && let Some(remote_millis) = self.remote_unix_millis() {
            let reading = Reading { remote_millis, sent, answered: uptime() };
            *self.shared.remote_clock.lock() = Some(reading);
        }
        Ok(created)
    }

    /// Returns `None` once the object has these bytes, and else the bytes that it has.
    ///
    /// A refusal alone proves nothing: an earlier attempt may have landed, or none at all.
    pub(crate) async fn create_or_read(&self, name: &str, bytes: Bytes) -> Result<Option<Bytes>> {
        let mut backoff = Backoff::new(self);
        while !self.try_create(name, &bytes).await? {
            if let Some(found) = self.read(name, WHOLE_OBJECT, bytes.len() as u64).await? {
                return Ok(Some(found).filter(|found| *found != bytes));
            }
            backoff
                .endure(Failure::Transient(format!(
                    "cannot write {name}: it is refused, and is not there"
                )))
                .await?;
        }
        Ok(None)
    }

    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.list_after(folder, "").await
    }

    /// Each page is a request of its own.
    pub(crate) async fn list_after(&self, folder: &str, after: &str) -> Result<Vec<Listed>> {
        list_pages(after, |from| {
            let list = move || self.shared.objects.list_page(folder, from.clone());
            self.request(Request::one(RequestKind::List, 0), list)
        })
        .await
    }

    /// The epochs that have been taken, in order.
    pub(crate) async fn list_epochs(&self) -> Result<Vec<u64>> {
        Ok(numbers(self.list(names::WRITERS).await?).collect())
    }

    /// The numbers of the store's log objects after `after`, in order.
    pub(crate) async fn list_log(&self, after: u64) -> Result<Vec<u64>> {
        let listed = self.list_after(names::LOG, &names::number(after)).await?;
        Ok(numbers(listed).filter(|number| *number > after && self.owns(*number)).collect())
    }

    pub(crate) async fn delete(&self, mut names: Vec<String>) -> Result<()> {
        names.sort_unstable();
        let names: Vec<_> = names.iter().filter_map(|name| name.split_once('/')).collect();
        let groups = names.chunk_by(|a, b| a.0 == b.0).flat_map(|it| it.chunks(DELETED_TOGETHER));
        let deletes = groups.map(|group| {
            let names = || group.iter().map(|(_, name)| (*name).to_owned()).collect();
            let delete = move || self.shared.objects.delete(group[0].0, names());
            let request =
                Request { kind: RequestKind::Delete, count: group.len() as u64, bytes: 0 };
            self.request(request, delete)
        });
        stream::iter(Vec::from_iter(deletes))
            .buffer_unordered(DELETES_IN_FLIGHT)
            .try_collect()
            .await
    }

    fn carried(&self, kind: RequestKind, bytes: usize) {
        self.shared.counters[kind as usize].bytes.fetch_add(bytes as u64, Relaxed);
    }
}

fn numbers(listed: Vec<Listed>) -> impl Iterator<Item = u64> {
    listed.into_iter().filter_map(|found| names::number_of(&found.name))
}
