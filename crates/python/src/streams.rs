//! Scans and watches, which deliver a batch at a time.

use std::{collections::VecDeque, sync::Arc};

use eeva_client::{Notice, Result, TableChanges, Version};
use pyo3::prelude::*;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::{call::Call, connection::Connection, handle::Handle, records::Record};

#[pyclass(frozen, module = "eeva._native")]
pub struct Scan(Handle<Arc<Mutex<eeva_client::Scan>>>);

impl Scan {
    pub fn new(scan: eeva_client::Scan, connection: Arc<Connection>) -> Self {
        Self(Handle::new("scan", Arc::new(Mutex::new(scan)), connection))
    }
}

#[pymethods]
impl Scan {
    /// The next pages, or `None` at the end.
    fn next(&self) -> PyResult<Call> {
        self.0.call(async |scan, connection| {
            Ok(scan.lock().await.next().await?.map(|pages| connection.record(pages)))
        })
    }

    fn close(&self) {
        self.0.close();
    }
}

#[pyclass(frozen, module = "eeva._native")]
pub struct Watch(Handle<Arc<WatchState>>);

struct WatchState {
    watch: Mutex<eeva_client::Watch>,
    /// The rest of the last notice. It is kept here, so that a cancelled call loses nothing.
    received: parking_lot::Mutex<VecDeque<(Version, TableChanges)>>,
    /// Ends the wait of another thread or task.
    closed: CancellationToken,
}

impl Watch {
    pub fn new(watch: eeva_client::Watch, connection: Arc<Connection>) -> Self {
        let closed = connection.closed.child_token();
        let state = WatchState { watch: Mutex::new(watch), received: Default::default(), closed };
        Self(Handle::new("watch", Arc::new(state), connection))
    }
}

impl WatchState {
    async fn receive(&self) -> Result<()> {
        let mut watch = self.watch.lock().await;
        if self.received.lock().is_empty() {
            let Notice { version, tables, .. } = watch.next().await?;
            self.received.lock().extend(tables.into_iter().map(|changes| (version, changes)));
        }
        Ok(())
    }
}

#[pymethods]
impl Watch {
    /// Waits until there is a change to [`take`](Self::take). Gives false once the watch or its client
    /// is closed, and is `None` if the watch already is.
    fn receive(&self) -> PyResult<Option<Call>> {
        let call = || {
            self.0.call(async |state, _| {
                Ok(state.closed.run_until_cancelled(state.receive()).await.transpose()?.is_some())
            })
        };
        self.0.is_open().then(call).transpose()
    }

    fn take(&self) -> PyResult<Option<Record<(Version, TableChanges)>>> {
        if !self.0.is_open() {
            return Ok(None);
        }
        let (state, connection) = self.0.get()?;
        let change = state.received.lock().pop_front();
        Ok(change.map(|change| connection.record(change)))
    }

    fn close(&self) {
        if let Ok((state, _)) = self.0.get() {
            state.closed.cancel();
        }
        self.0.close();
    }
}
