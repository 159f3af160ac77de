//! A seeded object store in memory, and each process's unreliable connection to it.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use eeva_objects::{Cursor, Error, Listed, ListedPage, Objects, Result};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::sync::watch;

use crate::format::{Head, names, section};

/// A negative control: the bucket behaves as if the code under test had this bug.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bug {
    /// A writer that was paused sees no later epoch, and finds its log as it left it.
    NoFence,
    /// Log objects are deleted as soon as a pack is written, before a manifest includes them.
    EarlyDelete,
    /// Conditional writes always succeed.
    NoConditions,
}

pub(super) type Contents = BTreeMap<String, Bytes>;

#[derive(Clone)]
enum Change {
    Create(String, Bytes),
    Put(String, Bytes),
    Delete(String),
}

#[derive(Default)]
struct Service {
    objects: Contents,
    requests: u64,
    /// Changes that were reported as failed, each with the request before which it takes effect.
    delayed: Vec<(u64, Change)>,
    bug: Option<Bug>,
    /// Requests for names with this prefix fail with a 403.
    refused: Option<String>,
    /// Likewise with a 503, and only for writes if the flag is set.
    throttled: Option<(String, bool)>,
    outage: Option<Outage>,
    /// The service's own time, if it reports one.
    time: Option<SystemTime>,
    /// An object that is listed, and can't be read.
    archived: Option<String>,
}

/// An outage for all processes at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    /// Requests are never answered.
    Silence,
    /// A gateway answers 404, which `eeva-objects` reports as a transient error.
    Gateway,
    /// A folder's path names its bare mount point, which `eeva-objects` reports likewise.
    Unmounted,
}

impl Service {
    /// Returns whether it created an object.
    fn apply(&mut self, change: Change) -> bool {
        match change {
            Change::Put(name, bytes) => drop(self.objects.insert(name, bytes)),
            Change::Delete(name) => drop(self.objects.remove(&name)),
            Change::Create(name, _)
                if self.objects.contains_key(&name) && self.bug != Some(Bug::NoConditions) => {}
            Change::Create(name, bytes) => {
                if self.bug == Some(Bug::EarlyDelete) && name.starts_with(names::PACKS) {
                    let has_pages = |head: Head| head.body.is_some();
                    self.objects.retain(|_, bytes| !section::decode(bytes).is_some_and(has_pages));
                }
                self.objects.insert(name, bytes);
                return true;
            }
        }
        false
    }
}

#[derive(Clone)]
pub(super) struct Bucket(Arc<Mutex<Service>>, Arc<Mutex<SmallRng>>);

impl Bucket {
    pub(super) fn new(seed: u64, bug: Option<Bug>) -> Self {
        let service = Mutex::new(Service { bug, ..Service::default() });
        Self(service.into(), Mutex::new(SmallRng::seed_from_u64(seed)).into())
    }

    /// `faults` is the chance of each kind of fault, for each request.
    pub(super) fn connect(&self, faults: f64) -> Arc<Connection> {
        let link = watch::Sender::new(Link::Up);
        Arc::new(Connection { bucket: self.clone(), faults, link, script: Mutex::default() })
    }

    /// Requests wait while the guard is held.
    pub(super) fn objects(&self) -> MappedMutexGuard<'_, Contents> {
        MutexGuard::map(self.0.lock(), |service| &mut service.objects)
    }

    pub(super) fn contents(&self) -> Contents {
        self.objects().clone()
    }

    pub(super) fn refuse(&self, start: Option<&str>) {
        self.0.lock().refused = start.map(Into::into);
    }

    pub(super) fn throttle(&self, start: Option<&str>, only_writes: bool) {
        self.0.lock().throttled = start.map(|start| (start.into(), only_writes));
    }

    pub(super) fn set_outage(&self, outage: Option<Outage>) {
        self.0.lock().outage = outage;
    }

    pub(super) fn set_time(&self, time: SystemTime) {
        self.0.lock().time = Some(time);
    }

    pub(super) fn archive(&self, name: String) {
        self.0.lock().archived = Some(name);
    }

    pub(super) fn requests(&self) -> u64 {
        self.0.lock().requests
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Link {
    Up,
    /// Requests and replies wait.
    Paused,
    /// Requests fail, with 503.
    Down,
    /// Requests are never answered.
    Silent,
    /// The process has crashed.
    Dead,
}

#[derive(Default)]
struct Script {
    /// After so many more requests and replies, the link changes.
    change: Option<(u64, Link)>,
    was_paused: bool,
    /// The link is paused before this process takes an epoch.
    pauses_at_epoch: bool,
    /// The last epoch's object that it created.
    own_epoch: String,
    /// This process alone is refused the names that start with this.
    denied: Option<String>,
}

pub(super) struct Connection {
    bucket: Bucket,
    faults: f64,
    link: watch::Sender<Link>,
    script: Mutex<Script>,
}

fn failed<T>(what: &str) -> Result<T> {
    Err(Error::Transient(what.into()))
}

impl Connection {
    pub(super) fn set(&self, link: Link) {
        let mut script = self.script.lock();
        script.change = None;
        script.was_paused |= link == Link::Paused;
        self.link.send_replace(link);
    }

    pub(super) fn set_after(&self, steps: u64, link: Link) {
        self.script.lock().change = Some((steps, link));
    }

    pub(super) fn pause_at_epoch(&self) {
        self.script.lock().pauses_at_epoch = true;
    }

    pub(super) fn deny(&self, start: &str) {
        self.script.lock().denied = Some(start.into());
    }

    pub(super) fn link(&self) -> Link {
        *self.link.borrow()
    }

    pub(super) async fn cut_off(&self) {
        let _ = self.link.subscribe().wait_for(|link| *link != Link::Up).await;
    }

    pub(super) async fn until_paused(&self) {
        let _ = self.link.subscribe().wait_for(|link| *link == Link::Paused).await;
    }

    /// Carries a request or a reply.
    async fn transmit(&self) -> Result<()> {
        {
            let mut script = self.script.lock();
            match &mut script.change {
                Some((0, link)) => {
                    self.link.send_replace(*link);
                    script.was_paused = *link == Link::Paused;
                    script.change = None;
                }
                Some((steps, _)) => *steps -= 1,
                None => {}
            }
        }
        tokio::task::yield_now().await;
        let link = self.link.subscribe().wait_for(|link| *link != Link::Paused).await.map(|l| *l);
        match link {
            Ok(Link::Silent) => std::future::pending().await,
            Ok(Link::Up) => Ok(()),
            Ok(Link::Down) => failed("503"),
            _ => Err(Error::Permanent("the process is dead".into())),
        }
    }

    fn chance(&self) -> bool {
        self.bucket.1.lock().random_bool(self.faults)
    }

    async fn request<T>(&self, serve: impl FnOnce(&mut Service) -> Result<T>) -> Result<T> {
        self.transmit().await?;
        let outage = self.bucket.0.lock().outage;
        match outage {
            Some(Outage::Silence) => std::future::pending().await,
            Some(Outage::Gateway) => return failed("404 page not found"),
            Some(Outage::Unmounted) => return failed("the folder is unmounted"),
            None => {}
        }
        if self.chance() {
            return failed("500 or 503");
        }
        let reply = {
            let service = &mut *self.bucket.0.lock();
            service.requests += 1;
            let due: Vec<_> =
                service.delayed.extract_if(.., |(at, _)| *at <= service.requests).collect();
            for (_, change) in due {
                service.apply(change);
            }
            serve(service)
        };
        self.transmit().await?;
        if self.chance() { failed("the reply was lost") } else { reply }
    }

    async fn change(&self, change: Change) -> Result<bool> {
        let is_delayed = self.chance();
        self.request(|service| {
            if !is_delayed {
                return Ok(service.apply(change));
            }
            let at = service.requests + (1 << self.bucket.1.lock().random_range(0..10));
            service.delayed.push((at, change));
            failed("timed out")
        })
        .await
    }

    fn check_allowed(&self, name: &str, is_write: bool) -> Result<()> {
        let denied = self.script.lock().denied.clone();
        let service = self.bucket.0.lock();
        if service.refused.iter().chain(&denied).any(|start| name.starts_with(start)) {
            return Err(Error::Permanent("403".into()));
        }
        match &service.throttled {
            Some((start, only_writes)) if name.starts_with(start) && (is_write || !only_writes) => {
                failed("503 SlowDown")
            }
            _ => Ok(()),
        }
    }

    fn is_unfenced(&self) -> bool {
        self.script.lock().was_paused && self.bucket.0.lock().bug == Some(Bug::NoFence)
    }
}

#[async_trait]
impl Objects for Connection {
    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.check_allowed(name, false)?;
        let get = |service: &mut Service| {
            if service.archived.as_deref() == Some(name) {
                return Err(Error::Unreadable("it is archived".into()));
            }
            Ok(service.objects.get(name).cloned())
        };
        let mut found = self.request(get).await?;
        if self.is_unfenced() {
            let is_later_epoch =
                name.starts_with(names::WRITERS) && *name > *self.script.lock().own_epoch;
            if is_later_epoch {
                found = None;
            } else if name.starts_with(names::LOG) && range.end == 1 {
                found = Some(Bytes::new());
            }
        }
        let within = |bytes: &Bytes, offset: u64| bytes.len().min(offset as usize);
        Ok(found.map(|bytes| bytes.slice(within(&bytes, range.start)..within(&bytes, range.end))))
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.check_allowed(name, true)?;
        self.change(Change::Put(name.into(), bytes)).await.map(drop)
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        self.check_allowed(name, true)?;
        if name.starts_with(names::WRITERS) {
            self.script.lock().own_epoch = name.into();
            if std::mem::take(&mut self.script.lock().pauses_at_epoch) {
                self.set(Link::Paused);
            }
        }
        if self.chance() {
            // A 409, from a client that takes it for "already exists".
            return self.request(|_| Ok(false)).await;
        }
        Ok(self.change(Change::Create(name.into(), bytes)).await? || self.is_unfenced())
    }

    /// With faults, a page is short, out of order, and may begin before its cursor.
    async fn list_page(&self, folder: &str, from: Cursor) -> Result<ListedPage> {
        self.check_allowed(&format!("{folder}/"), false)?;
        let listed = |(name, bytes): (&String, &Bytes)| {
            let (top, rest) = name.split_once('/').unwrap_or((name, ""));
            let name = if folder.is_empty() { Some(top) } else { (top == folder).then_some(rest) };
            Some(Listed::new(name?, bytes.len() as u64, SystemTime::now()))
        };
        let (Cursor::After(after) | Cursor::Token(after)) = from;
        self.request(|service| {
            let mut entries = Vec::from_iter(service.objects.iter().filter_map(listed));
            entries.dedup_by(|a, b| a.name == b.name);
            let start = entries.partition_point(|entry| entry.name <= after);
            if self.faults == 0.0 {
                return Ok(ListedPage { entries: entries.split_off(start), next: None });
            }
            let rng = &mut *self.bucket.1.lock();
            let end = start + rng.random_range(8..40);
            let next = (end < entries.len()).then(|| Cursor::Token(entries[end - 1].name.clone()));
            entries.truncate(end);
            entries.drain(..start.saturating_sub(rng.random_range(0..3)));
            entries.shuffle(rng);
            Ok(ListedPage { entries, next })
        })
        .await
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        for name in names {
            self.change(Change::Delete(format!("{folder}/{name}"))).await?;
        }
        Ok(())
    }

    fn last_time(&self) -> Option<SystemTime> {
        self.bucket.0.lock().time
    }
}
