//! The runtime behind a blocking client, which runs only during calls.

use std::{
    cell::Cell,
    panic,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use eeva_runtime::AdaptiveSpin;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, Hooks, Result};

/// How long a caller polls for a reply before it sleeps.
const SPIN_LIMIT: Duration = Duration::from_micros(120);
/// No server restarts faster than this.
const IDLE: Duration = Duration::from_millis(2);

thread_local! {
    static HAS_RUN: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Debug)]
pub(super) struct Runner(Arc<Shared>);

struct Shared {
    runtime: Runtime,
    hooks: &'static dyn Hooks,
    last_run: Mutex<Instant>,
    callers: AtomicUsize,
    spin: AdaptiveSpin,
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Shared").field("runtime", &self.runtime).finish_non_exhaustive()
    }
}

impl Runner {
    pub fn new(hooks: &'static dyn Hooks) -> Result<Self> {
        if Handle::try_current().is_ok() {
            let advice = "the blocking client can't run within tokio; use the async client";
            return Err(Error::Config(advice.into()));
        }
        let mut builder = Builder::new_current_thread();
        let runtime =
            builder.on_thread_start(|| hooks.thread_started()).enable_io().enable_time().build();
        let runtime =
            runtime.map_err(|error| Error::Config(format!("cannot start a runtime: {error}")))?;
        let last_run = Mutex::new(Instant::now());
        let callers = Default::default();
        let spin = AdaptiveSpin::new(SPIN_LIMIT);
        Ok(Self(Arc::new(Shared { runtime, hooks, last_run, callers, spin })))
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn run<T: Send>(&self, call: impl Future<Output = T> + Send) -> T {
        self.on_live_thread(|| self.run_here(call))
    }

    /// For a call that holds something of the caller's, which can't leave its thread.
    pub fn run_here<T>(&self, call: impl Future<Output = T>) -> T {
        self.0.hooks.before_io();
        // Nobody has watched the socket meanwhile. A commit sent on a connection that closed long
        // ago would be in doubt for no reason.
        if self.0.last_run.lock().elapsed() >= IDLE {
            self.0.runtime.block_on(async {
                // The first turn collects the socket's events, and the second acts on them.
                tokio::task::yield_now().await;
                tokio::task::yield_now().await;
            });
        }
        self.0.callers.fetch_add(1, Relaxed);
        let output = self.0.runtime.block_on(call);
        self.0.callers.fetch_sub(1, Relaxed);
        *self.0.last_run.lock() = Instant::now();
        output
    }

    /// For a call that a server usually answers from memory.
    pub fn run_brief<T: Send>(&self, call: impl Future<Output = T> + Send) -> T {
        self.run(async {
            let Some(deadline) = self.0.spin.start() else { return call.await };
            let mut call = std::pin::pin!(call);
            // Another caller would want the runtime, or the processor.
            while self.0.callers.load(Relaxed) == 1 && Instant::now() < deadline {
                if let std::task::Poll::Ready(output) = futures::poll!(&mut call) {
                    self.0.spin.succeeded();
                    return output;
                }
                // Lets the runtime poll its sockets without sleeping.
                tokio::task::yield_now().await;
            }
            self.0.spin.failed();
            call.await
        })
    }

    /// Sends a call's requests, and leaves the rest of it to whichever call runs next.
    pub fn start<T: Send + 'static>(
        &self,
        call: impl Future<Output = T> + Send + 'static,
    ) -> AbortOnDropHandle<T> {
        let task = AbortOnDropHandle::new(self.0.runtime.spawn(call));
        self.flush();
        task
    }

    /// Lets the tasks that are ready run. Yielding here would not, while another thread has the runtime and
    /// is about to leave it.
    fn flush(&self) {
        self.on_live_thread(|| {
            self.0.hooks.before_io();
            let _ = self.0.runtime.block_on(async { tokio::spawn(tokio::task::yield_now()).await });
        });
    }

    /// Exit handlers and the destructors of thread-locals may run after tokio's thread-locals are gone, when
    /// it would panic. Their calls get a thread of their own.
    fn on_live_thread<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        if Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed()) {
            let work = || {
                self.0.hooks.thread_started();
                work()
            };
            let outcome = thread::scope(|scope| scope.spawn(work).join());
            return outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
        }
        if !HAS_RUN.replace(true) {
            // This makes tokio's other thread-local now, so that the two also end together.
            self.0.runtime.handle().block_on(async {});
        }
        work()
    }
}

/// Sends what the fields before it queued as they were dropped, such as the closing of a snapshot.
/// That would otherwise wait for the next call, which may never come.
#[derive(Clone, Debug)]
pub(super) struct FlushOnDrop(pub Runner);

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        if Handle::try_current().is_err() {
            self.0.flush();
        }
    }
}
