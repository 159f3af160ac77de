//! A call that Python can wait for, or start and await.

use std::{sync::Arc, time::Duration};

use eeva_client::{Error, Result};
use eeva_connections::{ForkGuard, restore_sigpipe};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use pyo3::{IntoPyObjectExt, prelude::*};
use tokio::{sync::oneshot, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    completions::Completions,
    connection::Connection,
    error::{exception, invalid},
};

/// How long a wait goes on before Python's signal handlers get a turn.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// A read of up to this many pages is over soon enough to spin for.
const MAX_QUICK_PAGES: usize = 16;

/// A result that becomes a Python object once the GIL is held.
type Output = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

/// Work for a connection. Dropping the call abandons the work.
#[pyclass(frozen, generic, module = "eeva._native")]
pub struct Call(Mutex<Option<ForkGuard<State>>>);

enum State {
    New(Work),
    Started { output: oneshot::Receiver<Result<Output>>, _task: AbortOnDropHandle<()> },
}

struct Work {
    future: BoxFuture<'static, Result<Output>>,
    connection: Arc<Connection>,
    /// The server usually answers from memory, and the call leaves nothing queued.
    is_quick: bool,
}

impl Call {
    pub fn new<T>(
        connection: Arc<Connection>,
        future: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let future = Box::pin(async move {
            let value = future.await?;
            Ok(Box::new(move |py: Python<'_>| value.into_py_any(py)) as Output)
        });
        let work = Work { future, connection, is_quick: false };
        Self(Mutex::new(Some(ForkGuard::new(State::New(work)))))
    }

    /// Marks a call that reads this many pages and does nothing else.
    pub fn reading(mut self, pages: usize) -> Self {
        if let Some(State::New(work)) = self.0.get_mut().as_mut().and_then(ForkGuard::get_mut) {
            work.is_quick = pages <= MAX_QUICK_PAGES;
        }
        self
    }

    fn take(&self) -> PyResult<ForkGuard<State>> {
        self.0.lock().take().ok_or_else(misused)
    }
}

fn misused() -> PyErr {
    invalid("this call has been used, or was made before a fork")
}

#[pymethods]
impl Call {
    /// Runs the call on this thread. An exception from a signal handler abandons it.
    fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let mut state = self.take()?;
        loop {
            let Some(State::New(work)) = state.get_mut() else { return Err(misused()) };
            if let Some(output) = py.detach(|| work.run_briefly()) {
                return output.map_err(exception)?(py);
            }
            // Outside the runtime, since a handler may make calls of its own.
            if let Err(interrupt) = py.check_signals() {
                if let Some(State::New(Work { future, connection, .. })) = state.into_inner() {
                    drop(future);
                    connection.send_queued();
                }
                return Err(interrupt);
            }
        }
    }

    /// Runs the call on the connection's thread, and adds `key` to `completions` when it has ended.
    fn start(&self, completions: &Completions, key: u64) -> PyResult<()> {
        let Some(State::New(Work { future, connection, .. })) = self.take()?.into_inner() else {
            return Err(misused());
        };
        let (sender, output) = oneshot::channel();
        let report = completions.report_on_drop(key);
        let task = connection.runner.clone().spawn(async move {
            let _ = sender.send(future.await);
            drop((report, connection));
        });
        *self.0.lock() = Some(ForkGuard::new(State::Started { output, _task: task }));
        Ok(())
    }

    /// The result of a call that was started, and has ended.
    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let Some(State::Started { mut output, .. }) = self.take()?.into_inner() else {
            return Err(misused());
        };
        let panicked = || Error::OutcomeUnknown(Error::Internal("the client failed".into()).into());
        output.try_recv().unwrap_or_else(|_| Err(panicked())).map_err(exception)?(py)
    }

    fn cancel(&self) {
        self.0.lock().take();
    }
}

impl Work {
    /// `None` if the call has not ended yet.
    fn run_briefly(&mut self) -> Option<Result<Output>> {
        let future = async { timeout(SIGNAL_CHECK_INTERVAL, &mut self.future).await.ok() };
        let output = if std::mem::take(&mut self.is_quick) {
            self.connection.runner.run_spinning(future)
        } else {
            let output = self.connection.runner.run(future);
            self.connection.send_queued();
            output
        };
        restore_sigpipe();
        output
    }
}
