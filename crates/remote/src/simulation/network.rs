//! The links between simulated servers.

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;

use super::bucket::{Connection, Line};
use crate::{
    Remote,
    peer::{Courier, Notice, Question},
};

#[derive(Default)]
pub(super) struct Network {
    servers: Mutex<HashMap<String, Remote>>,
    is_broken: AtomicBool,
    to_pause: Mutex<Option<Arc<Connection>>>,
}

impl Network {
    pub(super) fn join(&self, address: &str, remote: &Remote) {
        self.servers.lock().insert(address.into(), remote.clone());
    }

    pub(super) fn leave(&self, address: &str) {
        self.servers.lock().remove(address);
    }

    pub(super) fn set_broken(&self, is_broken: bool) {
        self.is_broken.store(is_broken, SeqCst);
    }

    /// Pauses `connection` when a replica next asks whether the writer is alive.
    pub(super) fn pause_at_promotion(&self, connection: Arc<Connection>) {
        *self.to_pause.lock() = Some(connection);
    }
}

impl Courier for Network {
    fn ask<'a>(
        &'a self,
        address: &'a str,
        question: Question,
    ) -> BoxFuture<'a, Result<Notice, String>> {
        if let Some(connection) = self.to_pause.lock().take_if(|_| question.wait.is_zero()) {
            connection.set(Line::Paused);
        }
        let server =
            self.servers.lock().get(address).cloned().filter(|_| !self.is_broken.load(SeqCst));
        let answer = async move { server?.answer(&question).await };
        answer.map(|notice| notice.ok_or_else(|| "it is out of reach".into())).boxed()
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Network")
    }
}
