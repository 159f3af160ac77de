//! The runtime behind a blocking client, which runs only during calls.

use std::{
    cell::Cell,
    ops::Deref,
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
/// After this long without a call, the socket is checked first. No server restarts faster.
const IDLE_BEFORE_CHECK: Duration = Duration::from_millis(2);

thread_local! {
    static HAS_RUN: Cell<bool> = const { Cell::new(false) };
}

/// Runs calls of an async [`Client`](crate::Client) on the calling thread. Bindings for other
/// languages use it to wait for a call a little at a time. Clones share the runtime.
#[derive(Clone, Debug)]
pub struct Runner(Arc<Shared>);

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
    /// Fails within a tokio runtime.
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
        let callers = AtomicUsize::new(0);
        let spin = AdaptiveSpin::new(SPIN_LIMIT);
        Ok(Self(Arc::new(Shared { runtime, hooks, last_run, callers, spin })))
    }

    pub(super) fn ptr_eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Runs a call to its end, and meanwhile the tasks of the connections that were made here.
    pub fn run<T: Send>(&self, call: impl Future<Output = T> + Send) -> T {
        self.on_live_thread(|| self.run_local(call))
    }

    /// Runs a call that is not `Send`, and so can't move to another thread.
    pub(super) fn run_local<T>(&self, call: impl Future<Output = T>) -> T {
        self.0.hooks.before_io();
        // Nothing has polled the socket since the last call. A commit sent on a connection that
        // closed long ago would be in doubt for no reason.
        if self.0.last_run.lock().elapsed() >= IDLE_BEFORE_CHECK {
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

    /// Runs a call that a server usually answers from memory, and spins before it sleeps.
    pub fn run_spinning<T: Send>(&self, call: impl Future<Output = T> + Send) -> T {
        self.run(async {
            let Some(deadline) = self.0.spin.start() else { return call.await };
            let mut call = std::pin::pin!(call);
            // Spinning would keep the runtime, or the processor, from another caller.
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

    /// Sends a call's requests. The call then progresses whenever another call runs the runtime.
    pub(super) fn start<T: Send + 'static>(
        &self,
        call: impl Future<Output = T> + Send + 'static,
    ) -> AbortOnDropHandle<T> {
        let task = self.spawn(call);
        self.flush();
        task
    }

    /// Adds a task, which progresses whenever some thread runs a call.
    pub fn spawn<T: Send + 'static>(
        &self,
        call: impl Future<Output = T> + Send + 'static,
    ) -> AbortOnDropHandle<T> {
        AbortOnDropHandle::new(self.0.runtime.spawn(call))
    }

    /// Runs the tasks that are ready. A plain yield would not run them while another thread holds
    /// the runtime and is about to leave it.
    pub fn flush(&self) {
        self.on_live_thread(|| {
            self.0.hooks.before_io();
            let _ = self.0.runtime.block_on(async { tokio::spawn(tokio::task::yield_now()).await });
        });
    }

    /// Exit handlers and the destructors of thread-locals may run after tokio's thread-locals are
    /// gone, when tokio would panic. Their calls run on a new thread.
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
            // Creates tokio's other thread-local, so that both are destroyed together.
            self.0.runtime.handle().block_on(async {});
        }
        work()
    }
}

/// On drop, sends what the fields before it queued as they were dropped, such as the closing of a
/// snapshot. That would otherwise wait for a next call, which may never come.
#[derive(Clone, Debug)]
pub(super) struct FlushOnDrop(pub Runner);

impl Deref for FlushOnDrop {
    type Target = Runner;

    fn deref(&self) -> &Runner {
        &self.0
    }
}

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        if Handle::try_current().is_err() {
            self.0.flush();
        }
    }
}
