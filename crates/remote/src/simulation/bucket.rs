//! A seeded object store in memory, and each process's unreliable connection to it.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use eeva_objects::{Error, Listed, Objects, Result};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tokio::sync::watch;

use crate::format::{Head, names, section};

/// Has the same effect as a fault in the code that uses the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lie {
    /// A writer that was paused sees no later epoch, and finds its next number free.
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
    /// An object that is listed, and can't be read.
    archived: Option<String>,
}

impl Service {
    /// Returns whether it created an object.
    fn apply(&mut self, change: Change) -> bool {
        match change {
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
}

pub(super) struct Connection {
    bucket: Bucket,
    faults: f64,
    line: watch::Sender<Line>,
    plan: Mutex<Plan>,
}

fn failed<T>(what: &str) -> Result<T> {
    Err(Error::Passing(what.into()))
}

impl Connection {
    pub(super) fn set(&self, line: Line) {
        let mut plan = self.plan.lock();
        *plan = Plan { change: None, was_paused: plan.was_paused || line == Line::Paused };
        self.line.send_replace(line);
    }

    pub(super) fn set_after(&self, steps: u64, line: Line) {
        self.plan.lock().change = Some((steps, line));
    }

    pub(super) fn line(&self) -> Line {
        *self.line.borrow()
    }

    pub(super) async fn cut_off(&self) {
        let _ = self.line.subscribe().wait_for(|line| *line != Line::Up).await;
    }

    /// Carries a request or a reply.
    async fn carry(&self) -> Result<()> {
        {
            let mut plan = self.plan.lock();
            match &mut plan.change {
                Some((0, line)) => {
                    self.line.send_replace(*line);
                    *plan = Plan { change: None, was_paused: *line == Line::Paused };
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
            _ => Err(Error::Lasting("the process is dead".into())),
        }
    }

    fn chance(&self) -> bool {
        self.bucket.0.lock().rng.random_bool(self.faults)
    }

    async fn request<T>(&self, serve: impl FnOnce(&mut Service) -> Result<T>) -> Result<T> {
        self.carry().await?;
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

    fn check_allowed(&self, name: &str) -> Result<()> {
        match self.bucket.0.lock().refused.as_ref().is_some_and(|start| name.starts_with(start)) {
            true => Err(Error::Lasting("403".into())),
            false => Ok(()),
        }
    }

    fn is_unfenced(&self) -> bool {
        self.plan.lock().was_paused && self.bucket.0.lock().lie == Some(Lie::NoFence)
    }
}

#[async_trait]
impl Objects for Connection {
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let found = self.get_range(name, 0..u64::MAX).await?;
        Ok(found.filter(|_| !(name.starts_with(names::WRITERS) && self.is_unfenced())))
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.check_allowed(name)?;
        let get = |service: &mut Service| match service.archived.as_deref() == Some(name) {
            true => Err(Error::Unreadable("it is archived".into())),
            false => Ok(service.objects.get(name).cloned()),
        };
        let found = self.request(get).await?;
        Ok(found.map(|it| {
            it.slice(it.len().min(range.start as usize)..it.len().min(range.end as usize))
        }))
    }

    async fn put(&self, _: &str, _: Bytes) -> Result<()> {
        unreachable!("a remote only creates objects")
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        self.check_allowed(name)?;
        if self.chance() {
            // A 409, from a client that takes it for "already exists".
            return self.request(|_| Ok(false)).await;
        }
        Ok(self.change(Change::Create(name.into(), bytes)).await? || self.is_unfenced())
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let listed = |(name, bytes): (&String, &Bytes)| {
            let (top, rest) = name.split_once('/').unwrap_or((name, ""));
            let name = if folder.is_empty() { Some(top) } else { (top == folder).then_some(rest) };
            Some(Listed::new(name?, bytes.len() as u64, SystemTime::now()))
        };
        self.request(|service| Ok(service.objects.iter().filter_map(listed).collect())).await
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        for name in names {
            self.change(Change::Delete(format!("{folder}/{name}"))).await?;
        }
        Ok(())
    }
}
