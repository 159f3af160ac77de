//! The store's health. A failure is permanent until the store is opened again.

use std::{
    pin::pin,
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    thread,
};

use futures::future::{Either, select};
use tokio::sync::watch;

use crate::{Error, Result};

/// The condition of a store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// Everything works.
    #[default]
    Serving,
    /// A write was refused for lack of space. Reads and drops work. Writes resume when space returns.
    DiskFull,
    /// The store's remote is down or slow. Calls that need it wait, and all resumes by itself.
    RemoteDown,
    /// A write or a sync failed, so what is on disk is unknown until the store is opened again.
    Failed(String),
    /// The store was closed.
    Closed,
}

#[derive(Default)]
pub(crate) struct ScrubFindings {
    pub(crate) pages: AtomicU64,
    pub(crate) passes: AtomicU64,
    pub(crate) damaged_pages: AtomicU64,
    pub(crate) map_faults: AtomicU64,
    /// Whether any known damage is not yet repaired.
    pub(crate) is_damaged: watch::Sender<bool>,
}

impl ScrubFindings {
    /// Wakes waiters only if the value changes.
    pub(crate) fn set_damaged(&self, is_damaged: bool) {
        self.is_damaged.send_if_modified(|was| std::mem::replace(was, is_damaged) != is_damaged);
    }
}

#[derive(Default)]
pub(crate) struct Monitor {
    health: watch::Sender<Health>,
    /// Whether `health` is final; read on every request.
    stopped: AtomicBool,
}

/// Fails the store if it is dropped by a panic.
pub(crate) struct FailOnPanic<'a>(pub(crate) &'a Monitor);

impl Drop for FailOnPanic<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.fail("a commit panicked half way");
        }
    }
}

impl Monitor {
    pub(crate) fn get(&self) -> Health {
        self.health.borrow().clone()
    }

    pub(crate) async fn wait_for(&self, wanted: impl Fn(&Health) -> bool) -> Health {
        let mut changes = self.health.subscribe();
        changes.wait_for(wanted).await.map_or(Health::Closed, |health| health.clone())
    }

    /// Abandons `work` if the store stops first.
    pub(crate) async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let stopped = self.wait_for(|health| matches!(health, Health::Failed(_) | Health::Closed));
        match select(pin!(work), pin!(stopped)).await {
            Either::Left((outcome, _)) => Ok(outcome),
            Either::Right(_) => Err(self.stop_error()),
        }
    }

    pub(crate) fn set(&self, next: Health) {
        self.change(next, false);
    }

    /// Stops the store permanently, without logging an error.
    pub(crate) fn stop_fenced(&self, cause: &str) {
        self.change(Health::Failed(cause.into()), true);
    }

    fn change(&self, next: Health, is_expected: bool) {
        self.health.send_if_modified(|health| {
            if self.stopped.load(Ordering::Relaxed) || *health == next {
                return false;
            }
            match &next {
                Health::Serving if *health == Health::RemoteDown => {
                    tracing::info!("the remote answers again")
                }
                Health::RemoteDown => {
                    tracing::warn!("the remote is down or slow; calls that need it wait")
                }
                Health::Serving => tracing::info!("there is space again; writes resume"),
                Health::DiskFull => tracing::warn!("the disk is full; refusing writes"),
                Health::Failed(cause) if is_expected => {
                    tracing::info!("the store has stopped: {cause}")
                }
                Health::Failed(cause) => tracing::error!("the store has failed: {cause}"),
                Health::Closed => {}
            }
            self.stopped
                .store(matches!(next, Health::Failed(_) | Health::Closed), Ordering::Release);
            *health = next;
            true
        });
    }

    /// Stops the store permanently, and returns the error for the caller.
    pub(crate) fn fail(&self, cause: impl ToString) -> Error {
        self.set(Health::Failed(cause.to_string()));
        self.stop_error()
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.stopped.load(Ordering::Acquire) { Err(self.stop_error()) } else { Ok(()) }
    }

    pub(crate) fn stop_error(&self) -> Error {
        Error::Stopped(match self.get() {
            Health::Failed(cause) => cause,
            _ => "it was closed".into(),
        })
    }
}
