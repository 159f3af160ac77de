//! The links between simulated servers.

use std::{
    collections::HashMap,
    fmt,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;

use crate::{
    Remote,
    peer::{LogQuery, LogStatus, PeerClient},
};

#[derive(Default)]
pub(super) struct Network {
    servers: Mutex<HashMap<String, Remote>>,
    is_broken: AtomicBool,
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
}

impl PeerClient for Network {
    fn ask<'a>(
        &'a self,
        address: &'a str,
        query: LogQuery,
    ) -> BoxFuture<'a, Result<LogStatus, String>> {
        let is_broken = self.is_broken.load(SeqCst);
        let server = if is_broken { None } else { self.servers.lock().get(address).cloned() };
        let answer = async move { server?.answer(&query).await };
        answer.map(|status| status.ok_or_else(|| "it is out of reach".into())).boxed()
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Network")
    }
}
