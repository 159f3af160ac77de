//! A seeded object store in memory, and each process's unreliable connection to it.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use eeva_objects::{Cursor, Error, Listed, ListedPage, Objects, Result};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::sync::watch;

use crate::format::{Head, names, section};

/// Has the same effect as a fault in the code that uses the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lie {
    /// A writer that was paused sees no later epoch, and finds its log as it left it.
    NoFence,
    /// The log goes as soon as a pack is written, before a root says so.
    EarlyDelete,
    /// Every write succeeds.
    NoConditions,
}

pub(super) type Contents = BTreeMap<String, Bytes>;

#[derive(Clone)]
enum Change {
    Create(String, Bytes),
    Put(String, Bytes),
    Delete(String),
}

struct Service {
    objects: Contents,
    rng: SmallRng,
    requests: u64,
    /// Changes that were reported as failed, each with the request before which it takes effect.
    delayed: Vec<(u64, Change)>,
    lie: Option<Lie>,
    /// Requests for the names that start with this fail.
    refused: Option<String>,
    /// The same with a 503, and only for writes if the flag is set.
    throttled: Option<(String, bool)>,
    /// Every request of every process meets this.
    outage: Option<Outage>,
    /// The service's own time, if it tells.
    time: Option<SystemTime>,
    /// An object that is listed, and can't be read.
    archived: Option<String>,
}

/// What all processes meet at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    /// Requests are never answered.
    Silence,
    /// A gateway answers 404, which `eeva-objects` reports as a passing failure.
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
                if self.objects.contains_key(&name) && self.lie != Some(Lie::NoConditions) => {}
            Change::Create(name, bytes) => {
                if self.lie == Some(Lie::EarlyDelete) && name.starts_with(names::PACKS) {
                    self.objects.retain(|_, bytes| {
                        section::decode::<Head>(bytes).is_none_or(|it| it.body.is_none())
                    });
                }
                self.objects.insert(name, bytes);
                return true;
            }
        }
        false
    }
}

#[derive(Clone)]
pub(super) struct Bucket(Arc<Mutex<Service>>);

impl Bucket {
    pub(super) fn new(seed: u64, lie: Option<Lie>) -> Self {
        let (objects, delayed, refused, archived) = Default::default();
        Self(Arc::new(Mutex::new(Service {
            objects,
            rng: SmallRng::seed_from_u64(seed),
            requests: 0,
            delayed,
            lie,
            refused,
            throttled: None,
            outage: None,
            time: None,
            archived,
        })))
    }

    /// `faults` is the chance of each kind of fault, for each request.
    pub(super) fn connect(&self, faults: f64) -> Arc<Connection> {
        let (line, plan) = (watch::Sender::new(Line::Up), Mutex::default());
        Arc::new(Connection { bucket: self.clone(), faults, line, plan })
    }

    pub(super) fn with_objects<T>(&self, access: impl FnOnce(&mut Contents) -> T) -> T {
        access(&mut self.0.lock().objects)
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
pub(super) enum Line {
    Up,
    /// Requests and replies wait.
    Paused,
    /// Requests fail, with 503.
    Down,
    /// They are never heard of again.
    Silent,
    /// The process is no more.
    Dead,
}

#[derive(Default)]
struct Plan {
    /// After so many more requests and replies, the line changes.
    change: Option<(u64, Line)>,
    was_paused: bool,
    /// The line is paused before this process takes an epoch.
    pauses_at_epoch: bool,
    /// The last epoch's object that it created.
    own_epoch: String,
    /// This process alone is refused the names that start with this.
    denied: Option<String>,
}

pub(super) struct Connection {
    bucket: Bucket,
    faults: f64,
    line: watch::Sender<Line>,
    plan: Mutex<Plan>,
}

fn failed<T>(what: &str) -> Result<T> {
    Err(Error::Transient(what.into()))
}

impl Connection {
    pub(super) fn set(&self, line: Line) {
        let mut plan = self.plan.lock();
        plan.change = None;
        plan.was_paused |= line == Line::Paused;
        self.line.send_replace(line);
    }

    pub(super) fn set_after(&self, steps: u64, line: Line) {
        self.plan.lock().change = Some((steps, line));
    }

    pub(super) fn pause_at_epoch(&self) {
        self.plan.lock().pauses_at_epoch = true;
    }

    pub(super) fn deny(&self, start: &str) {
        self.plan.lock().denied = Some(start.into());
    }

    pub(super) fn line(&self) -> Line {
        *self.line.borrow()
    }

    pub(super) async fn cut_off(&self) {
        let _ = self.line.subscribe().wait_for(|line| *line != Line::Up).await;
    }

    pub(super) async fn until_paused(&self) {
        let _ = self.line.subscribe().wait_for(|line| *line == Line::Paused).await;
    }

    /// Carries a request or a reply.
    async fn carry(&self) -> Result<()> {
        {
            let mut plan = self.plan.lock();
            match &mut plan.change {
                Some((0, line)) => {
                    self.line.send_replace(*line);
                    (plan.was_paused, plan.change) = (*line == Line::Paused, None);
                }
                Some((steps, _)) => *steps -= 1,
                None => {}
            }
        }
        tokio::task::yield_now().await;
        let line = self.line.subscribe().wait_for(|line| *line != Line::Paused).await.map(|it| *it);
        match line {
            Ok(Line::Silent) => std::future::pending().await,
            Ok(Line::Up) => Ok(()),
            Ok(Line::Down) => failed("503"),
            _ => Err(Error::Permanent("the process is dead".into())),
        }
    }

    fn chance(&self) -> bool {
        self.bucket.0.lock().rng.random_bool(self.faults)
    }

    async fn request<T>(&self, serve: impl FnOnce(&mut Service) -> Result<T>) -> Result<T> {
        self.carry().await?;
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
            due.into_iter().for_each(|(_, change)| _ = service.apply(change));
            serve(service)
        };
        self.carry().await?;
        if self.chance() { failed("the reply was lost") } else { reply }
    }

    async fn change(&self, change: Change) -> Result<bool> {
        let is_delayed = self.chance();
        self.request(|service| match is_delayed {
            true => {
                let at = service.requests + (1 << service.rng.random_range(0..10));
                service.delayed.push((at, change));
                failed("timed out")
            }
            false => Ok(service.apply(change)),
        })
        .await
    }

    fn check_allowed(&self, name: &str, is_write: bool) -> Result<()> {
        let denied = self.plan.lock().denied.clone();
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
        self.plan.lock().was_paused && self.bucket.0.lock().lie == Some(Lie::NoFence)
    }
}

#[async_trait]
impl Objects for Connection {
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.get_range(name, 0..u64::MAX).await
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.check_allowed(name, false)?;
        let get = |service: &mut Service| match service.archived.as_deref() == Some(name) {
            true => Err(Error::Unreadable("it is archived".into())),
            false => Ok(service.objects.get(name).cloned()),
        };
        let mut found = self.request(get).await?;
        if self.is_unfenced() {
            let is_later_epoch =
                name.starts_with(names::WRITERS) && *name > *self.plan.lock().own_epoch;
            if is_later_epoch {
                found = None;
            } else if name.starts_with(names::LOG) && range.end == 1 {
                found = Some(Bytes::new());
            }
        }
        Ok(found.map(|it| {
            it.slice(it.len().min(range.start as usize)..it.len().min(range.end as usize))
        }))
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.check_allowed(name, true)?;
        self.change(Change::Put(name.into(), bytes)).await.map(drop)
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        self.check_allowed(name, true)?;
        if name.starts_with(names::WRITERS) {
            self.plan.lock().own_epoch = name.into();
            if std::mem::take(&mut self.plan.lock().pauses_at_epoch) {
                self.set(Line::Paused);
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
            let end = start + service.rng.random_range(8..40);
            let next = (end < entries.len()).then(|| Cursor::Token(entries[end - 1].name.clone()));
            entries.truncate(end);
            entries.drain(..start.saturating_sub(service.rng.random_range(0..3)));
            entries.shuffle(&mut service.rng);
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
