//! A writer lease, which a thread renews whatever the Python program is doing.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use eeva_client::{Client, Result, TableId};
use eeva_connections::RENEWALS_PER_TIMEOUT;
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::time::sleep;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    call::Call,
    connection::{Connection, RunnerThread},
    handle::Handle,
};

#[pyclass(frozen, module = "eeva._native")]
pub struct Lease(Handle<Arc<Renewal>>);

struct Renewal {
    /// Renews the lease until `released`, and then releases it.
    task: Mutex<Option<AbortOnDropHandle<()>>>,
    released: CancellationToken,
    _thread: Option<RunnerThread>,
}

impl Lease {
    /// `None` if another claim still holds the lease after `wait`.
    pub async fn acquire(
        client: &Client,
        connection: &Arc<Connection>,
        table: TableId,
        wait: Duration,
        timeout: Duration,
    ) -> Result<Option<Self>> {
        let lease = client.lease(table, timeout);
        let began = Instant::now();
        while lease.acquire(wait.saturating_sub(began.elapsed())).await?.is_none() {
            if began.elapsed() >= wait {
                lease.release().await;
                return Ok(None);
            }
        }
        let needs_thread = !connection.config.is_async;
        let thread = needs_thread.then(|| RunnerThread::start(&connection.runner)).transpose()?;
        let released = connection.closed.child_token();
        let task = connection.runner.spawn(renew(lease, timeout, released.clone()));
        let renewal = Renewal { task: Mutex::new(Some(task)), released, _thread: thread };
        Ok(Some(Self(Handle::new("lease", Arc::new(renewal), connection.clone()))))
    }
}

async fn renew(lease: eeva_client::Lease, timeout: Duration, released: CancellationToken) {
    let renewals = async {
        loop {
            sleep(timeout / RENEWALS_PER_TIMEOUT).await;
            // A lease that was lost is asked for again. Commits never rely on it.
            let _ = lease.acquire(Duration::ZERO).await;
        }
    };
    released.run_until_cancelled(renewals).await;
    lease.release().await;
}

#[pymethods]
impl Lease {
    /// `None` if the lease has been released, or belongs to the parent of this process.
    fn release(&self) -> Option<Call> {
        let call = self.0.call(async |renewal, _| {
            renewal.released.cancel();
            let task = renewal.task.lock().take();
            if let Some(task) = task {
                let _ = task.await;
            }
            Ok(())
        });
        self.0.close();
        call.ok()
    }
}
