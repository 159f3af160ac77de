//! The client for all requests to the remote, which it retries, hedges and counts.
//!
//! - **Consistency.** A refused conditional write proves nothing, so the object is read back.
//! - **Fencing.** A client that has a [lease](crate::lease) writes and deletes only under it.
//! - **Retries.** Clones differ in their [`Retry`] limit: the startup timeout, the retry timeout,
//!   or none. Slow requests show in the store's health, according to their [`Priority`].
//! - **Crashes.** The client stores nothing. A request that failed may still take effect later.

mod health;
mod parts;
pub(crate) mod probe;
mod request;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use eeva_objects::{Cursor, Error as Failure, Listed, Objects, Retry, RetryPolicy, list_pages};
use futures::{StreamExt, TryStreamExt, stream};
use health::Overdue;
pub(crate) use health::Priority;
use parking_lot::Mutex;
pub(crate) use parts::{IdAllocator, decode};
use request::Request;
use tokio::sync::{Notify, watch};

use crate::{
    RequestKind, Result, Traffic,
    clock::{Reading, unix_millis, uptime},
    format::names,
    lease::Lease,
    options::Tuning,
};

/// Longer than any object. Only S3 answers a range with 206, so no gateway's page passes for one.
const WHOLE_OBJECT: Range<u64> = 0..1 << 40;
const DELETED_TOGETHER: usize = 4;
const DELETES_IN_FLIGHT: usize = 4;

#[derive(Default)]
struct Counters {
    requests: AtomicU64,
    failures: AtomicU64,
    bytes: AtomicU64,
}

#[derive(Default)]
struct Shared {
    tuning: Tuning,
    /// See [`names`].
    base: AtomicU64,
    counters: [Counters; RequestKind::ALL.len()],
    overdue: watch::Sender<Overdue>,
    /// Notified when a request succeeds after earlier attempts failed or hung.
    outage_ended: Notify,
    found_bad_copy: AtomicBool,
    /// From the last object that was created.
    remote_clock: Mutex<Option<Reading>>,
}

/// Clones share the counters.
#[derive(Clone)]
pub(crate) struct ObjectClient {
    objects: Arc<dyn Objects>,
    shared: Arc<Shared>,
    retry: RetryPolicy,
    priority: Priority,
    /// If set, each attempt to write or delete first waits for [`Lease::until_owned`].
    lease: Option<Arc<Lease>>,
}

impl ObjectClient {
    pub(crate) fn new(objects: Arc<dyn Objects>, tuning: Tuning) -> Self {
        let (first, longest) = tuning.pauses;
        let retry = RetryPolicy::new(Retry::For(tuning.startup_timeout), first, longest);
        let shared = Arc::new(Shared { tuning, ..Shared::default() });
        Self { objects, shared, retry, priority: Priority::Commit, lease: None }
    }

    pub(crate) fn with_retry(&self, limit: Retry) -> Self {
        let mut client = self.clone();
        client.retry.limit = limit;
        client
    }

    /// Retries transient errors for [`Tuning::retry_timeout`].
    pub(crate) fn bounded(&self) -> Self {
        self.with_retry(Retry::For(self.tuning().retry_timeout))
    }

    pub(crate) fn with_priority(&self, priority: Priority) -> Self {
        Self { priority, ..self.clone() }
    }

    pub(crate) fn with_lease(&self, lease: Option<Arc<Lease>>) -> Self {
        Self { lease, ..self.clone() }
    }

    /// For work that the store can do without: background priority, and limited retries.
    pub(crate) fn optional(&self) -> Self {
        self.bounded().with_priority(Priority::Background)
    }

    pub(crate) fn tuning(&self) -> &Tuning {
        &self.shared.tuning
    }

    pub(crate) fn is_bucket(&self) -> bool {
        self.objects.is_bucket()
    }

    /// Binds every clone to the store that has this base and the object of `epoch`.
    pub(crate) async fn bind(&self, base: u64, epoch: u64) -> Result<()> {
        self.shared.base.store(base, Relaxed);
        let name = names::writer(epoch);
        let request = Request { kind: RequestKind::Get, count: 0, bytes: 0 };
        self.request(request, || self.objects.identify_by(&name)).await
    }

    /// The [base](names) of the [bound](Self::bind) store.
    pub(crate) fn base(&self) -> u64 {
        self.shared.base.load(Relaxed)
    }

    /// Whether a log number or a serial belongs to the bound store.
    pub(crate) fn owns(&self, number: u64) -> bool {
        number.checked_sub(self.base()).is_some_and(|count| count < names::NUMBERS_PER_STORE)
    }

    /// The time of the last request by the remote's clock, if known.
    pub(crate) fn remote_unix_millis(&self) -> Option<u64> {
        self.objects.last_time().map(unix_millis)
    }

    /// How far the remote's clock is ahead of this machine's. 0 if they agree, or if unknown.
    pub(crate) fn skew_millis(&self) -> i64 {
        let Some(reading) = *self.shared.remote_clock.lock() else { return 0 };
        reading.skew_millis(self.tuning().unix_millis(), uptime(), self.tuning().clock_tolerance)
    }

    pub(crate) fn traffic(&self, kind: RequestKind) -> Traffic {
        let Counters { requests, failures, bytes } = &self.shared.counters[kind as usize];
        let [requests, failures, bytes] = [requests, failures, bytes].map(|n| n.load(Relaxed));
        Traffic { requests, failures, bytes }
    }

    /// Reads a small object.
    pub(crate) async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.read(name, WHOLE_OBJECT, 0).await
    }

    /// Reads an object of up to a few MiB, with longer timeouts.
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

    /// An object that exists but can't be read, as in an archive, reads as empty.
    async fn read(&self, name: &str, range: Range<u64>, bytes: u64) -> Result<Option<Bytes>> {
        let attempt = || async {
            match self.objects.get_range(name, range.clone()).await {
                Err(Failure::Unreadable(_)) => Ok(Some(Bytes::new())),
                outcome => outcome,
            }
        };
        let found = self.request(Request::one(RequestKind::Get, bytes), attempt).await?;
        self.count_bytes(RequestKind::Get, found.as_ref().map_or(0, Bytes::len));
        Ok(found)
    }

    pub(crate) async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = || self.objects.put(name, bytes.clone());
        self.request(Request::one(RequestKind::Put, bytes.len() as u64), put).await?;
        self.count_bytes(RequestKind::Put, bytes.len());
        Ok(())
    }

    /// Returns whether this call created the object.
    async fn try_create(&self, name: &str, bytes: &Bytes) -> Result<bool> {
        let create = || self.objects.create(name, bytes.clone());
        let request = Request::one(RequestKind::Put, bytes.len() as u64);
        let sent = uptime();
        let created = self.request(request, create).await?;
        self.count_bytes(RequestKind::Put, bytes.len());
        if created && let Some(remote_millis) = self.remote_unix_millis() {
            let reading = Reading { remote_millis, sent, answered: uptime() };
            *self.shared.remote_clock.lock() = Some(reading);
        }
        Ok(created)
    }

    /// Returns `None` once the object has these bytes, or else the other bytes that it has.
    ///
    /// A refusal alone proves nothing: an earlier attempt may have landed, or none at all.
    pub(crate) async fn create_or_read(&self, name: &str, bytes: Bytes) -> Result<Option<Bytes>> {
        // The requests have had their own retries, so their errors are final: the inner `Result`.
        let attempt = || async {
            let found = match self.try_create(name, &bytes).await {
                Ok(true) => return Ok(Ok(None)),
                Ok(false) => self.read(name, WHOLE_OBJECT, bytes.len() as u64).await,
                Err(error) => Err(error),
            };
            let absent = || format!("cannot write {name}: it is refused, and is not there");
            let found = found.transpose().ok_or_else(|| Failure::Transient(absent()))?;
            Ok(found.map(|found| (found != bytes).then_some(found)))
        };
        self.retry.run(attempt).await?
    }

    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.list_after(folder, "").await
    }

    /// Each page is a request of its own.
    pub(crate) async fn list_after(&self, folder: &str, after: &str) -> Result<Vec<Listed>> {
        let request = Request::one(RequestKind::List, 0);
        let list = |from: Cursor| move || self.objects.list_page(folder, from.clone());
        list_pages(after, |from| self.request(request, list(from))).await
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
        let groups = names.chunk_by(|a, b| a.0 == b.0).flat_map(|all| all.chunks(DELETED_TOGETHER));
        let deletes = groups.map(|group| {
            let names = || group.iter().map(|(_, name)| (*name).to_owned()).collect();
            let delete = move || self.objects.delete(group[0].0, names());
            let count = group.len() as u64;
            self.request(Request { kind: RequestKind::Delete, count, bytes: 0 }, delete)
        });
        let deletes = stream::iter(Vec::from_iter(deletes));
        deletes.buffer_unordered(DELETES_IN_FLIGHT).try_collect().await
    }

    fn count_bytes(&self, kind: RequestKind, bytes: usize) {
        self.shared.counters[kind as usize].bytes.fetch_add(bytes as u64, Relaxed);
    }
}

fn numbers(listed: Vec<Listed>) -> impl Iterator<Item = u64> {
    listed.into_iter().filter_map(|found| names::number_of(&found.name))
}
