//! Implements the engine's [`RemoteStorage`], and owns the thread that runs the replica or the writer.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use eeva_engine::{
    Compaction, Stamp, Version,
    remote::{
        Fetched, PageKey, Rebuilt, RemoteStorage, SharedNodes, Slot, StagedUpload, StoreHandle,
    },
};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    runtime::{Handle, Runtime},
    sync::{oneshot, watch},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Error, Options, Result, Stats,
    clock::time_of,
    object_client::{ObjectClient, Priority},
    pages::{PageReader, Sink},
    past,
    replica::{Promoted, Replica, ReplicaState},
    warm_lists,
    writer::{Writer, stage_pages},
    writer_state::WriterState,
};

/// Bounds the wait for writes to a folder that hangs.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// Bounds the wait for the last warm list, once the commits are safe.
const WARM_LIST_TIMEOUT: Duration = Duration::from_secs(2);

/// The shared state of the current role. A replica may become the writer, but not the reverse.
#[derive(Clone)]
pub(crate) enum RoleState {
    Replica(Arc<ReplicaState>),
    Writer(Arc<WriterState>),
}

pub(crate) enum RoleTask {
    Replica(Box<Replica>),
    Writer(Box<Writer>),
}

pub(crate) struct Driver {
    pub(crate) client: ObjectClient,
    pub(crate) pages: Arc<PageReader>,
    pub(crate) role: watch::Sender<RoleState>,
    /// Set before the store accepts commits, and so before `role` changes. Hits read it without a lock.
    pub(crate) writer: OnceLock<Arc<WriterState>>,
    pub(crate) options: Options,
    pub(crate) is_fenced: AtomicBool,
    /// Set only while the thread runs, since the store and the driver would keep each other alive.
    pub(crate) engine: Mutex<Option<StoreHandle>>,
    runtime: Handle,
    closing: CancellationToken,
    warm_lists: Arc<warm_lists::Uploader>,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

impl RoleState {
    pub(crate) fn stats(&self) -> Stats {
        match self {
            Self::Replica(state) => state.stats(),
            Self::Writer(state) => state.stats(),
        }
    }
}

impl Driver {
    pub(crate) fn new(
        client: ObjectClient,
        pages: Arc<PageReader>,
        role: RoleState,
        options: Options,
        runtime: Handle,
    ) -> Arc<Self> {
        let writer = match &role {
            RoleState::Writer(state) => OnceLock::from(state.clone()),
            RoleState::Replica(_) => OnceLock::new(),
        };
        Arc::new(Self {
            client,
            pages,
            role: watch::Sender::new(role),
            writer,
            options,
            is_fenced: AtomicBool::new(false),
            engine: Mutex::default(),
            runtime,
            closing: CancellationToken::new(),
            warm_lists: Arc::default(),
            thread: Mutex::default(),
        })
    }

    pub(crate) fn role(&self) -> RoleState {
        self.role.borrow().clone()
    }

    /// The runtime gets a thread of its own, since a store may be closed from any thread.
    pub(crate) fn start(
        self: &Arc<Self>,
        runtime: Runtime,
        work: RoleTask,
        engine: StoreHandle,
    ) -> Result<()> {
        let driver = self.clone();
        *self.engine.lock() = Some(engine.clone());
        let run = move || {
            let working = AssertUnwindSafe(driver.work(work, &engine)).catch_unwind();
            let panicked = |_| Err(Error::Storage("a task on the remote has panicked".into()));
            let outcome = runtime.block_on(working).unwrap_or_else(panicked);
            match &outcome {
                Ok(()) => {}
                Err(error @ Error::Fenced) => {
                    driver.is_fenced.store(true, Relaxed);
                    engine.stop_fenced(&error.to_string());
                }
                Err(error) => engine.fail(&error.to_string()),
            }
            runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
            driver.engine.lock().take();
            outcome
        };
        let thread = thread::Builder::new().name("eeva-remote".into()).spawn(run);
        *self.thread.lock() = Some(thread.map_err(|error| {
            self.engine.lock().take();
            Error::Storage(format!("cannot start a thread: {error}"))
        })?);
        Ok(())
    }

    /// Blocks while the directory's label is written.
    pub(crate) fn become_writer(&self, promoted: Promoted) -> Result<Writer> {
        debug_assert!(self.writer.get().is_none(), "a store becomes the writer only once");
        self.writer.get_or_init(|| promoted.writer.state.clone());
        promoted.become_writer(|state| drop(self.role.send_replace(RoleState::Writer(state))))
    }

    async fn work(&self, work: RoleTask, engine: &StoreHandle) -> Result<()> {
        let writer = match work {
            RoleTask::Writer(writer) => *writer,
            RoleTask::Replica(replica) => {
                let Some(promoted) = self.closing.run_until_cancelled(replica.run()).await else {
                    return Ok(());
                };
                let writer = self.become_writer(promoted?)?;
                let epoch = writer.state.epoch();
                let version = engine.version().0;
                tracing::info!(epoch, version, "this server is now the writer");
                writer
            }
        };
        let last_warm_list = async {
            let _ = timeout(WARM_LIST_TIMEOUT, self.warm_lists.flush()).await;
        };
        writer.run(engine, &self.options, &self.closing, last_warm_list).await
    }

    async fn fetch_pages(&self, pages: Vec<PageKey>, sink: Sink<'_>) {
        let role = self.role();
        let (missing, is_sure) = match &role {
            RoleState::Replica(state) => state.read(pages, sink).await,
            RoleState::Writer(state) => {
                let missing = self.pages.read(pages, sink, true).await;
                if missing.is_empty() {
                    return;
                }
                // A later writer may have compacted the pages' packs, and then they are not lost.
                (missing, state.confirm().await)
            }
        };
        if missing.is_empty() {
            return;
        }
        let verdict = match is_sure {
            Err(error) => Fetched::Unavailable(error.to_string()),
            Ok(()) if self.expire_pruned_views(&role) => Fetched::Pruned,
            Ok(()) => Fetched::Lost,
        };
        for page in missing {
            sink(page.slot(), verdict.clone());
        }
    }

    /// Expires snapshots older than the horizon, since a writer prunes without regard to its
    /// replicas' views. Returns whether any view was older.
    fn expire_pruned_views(&self, role: &RoleState) -> bool {
        let horizon = Version(role.stats().oldest_version);
        let Some(engine) = self.engine.lock().clone() else { return false };
        let has_older_view = engine.oldest_view() < horizon;
        if has_older_view {
            engine.expire_before(horizon);
        }
        has_older_view
    }

    /// For reads that a client waits for.
    fn reading_client(&self) -> ObjectClient {
        self.client.bounded().with_priority(Priority::Read)
    }

    /// Runs `work` on the driver's runtime. Dropping the result cancels it.
    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = eeva_engine::Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, eeva_engine::Result<T>> {
        let task = AbortOnDropHandle::new(self.runtime.spawn(work));
        async { task.await.map_err(unavailable)? }.boxed()
    }

    pub(crate) fn writer_state(&self) -> eeva_engine::Result<Arc<WriterState>> {
        match self.role() {
            RoleState::Writer(state) => Ok(state),
            RoleState::Replica(_) => Err(eeva_engine::Error::Replica),
        }
    }
}

fn unavailable(error: impl ToString) -> eeva_engine::Error {
    eeva_engine::Error::Unavailable(error.to_string())
}

/// The [`Driver`] as the engine sees it.
pub(crate) struct EngineAdapter(pub(crate) Arc<Driver>);

impl RemoteStorage for EngineAdapter {
    fn fetch(&self, pages: Vec<PageKey>, sink: Box<dyn Fn(Slot, Fetched) + Send + Sync>) {
        let driver = self.0.clone();
        self.0.runtime.spawn(async move { driver.fetch_pages(pages, &*sink).await });
    }

    fn upload(&self, mut upload: StagedUpload) {
        let state = match self.0.writer_state() {
            Ok(state) => state,
            Err(error) => return upload.finish(Err(error)),
        };
        let storing = stage_pages(state, upload.first_slot, std::mem::take(&mut upload.pages));
        self.0.runtime.spawn(async move { upload.finish(storing.await.map_err(unavailable)) });
    }

    fn retained(&self) -> (Stamp, Duration) {
        let Stats { oldest_version, oldest_unix_millis, retain, .. } = self.0.role().stats();
        (Stamp { version: Version(oldest_version), time: time_of(oldest_unix_millis) }, retain)
    }

    fn version_at(&self, time: SystemTime) -> BoxFuture<'static, eeva_engine::Result<Version>> {
        let client = self.0.reading_client();
        self.0.spawn(async move { past::version_at(&client, time).await })
    }

    fn rebuild(
        &self,
        version: Version,
        nodes: SharedNodes,
    ) -> BoxFuture<'static, eeva_engine::Result<Rebuilt>> {
        let client = self.0.reading_client();
        let noted =
            self.0.writer.get().map_or(Ok(()), |state| state.horizon.note_opened(version.0));
        let (oldest, _) = self.retained();
        self.0.spawn(async move {
            noted.map_err(|horizon| past::pruned(horizon, oldest))?;
            past::rebuild(&client, version, nodes).await
        })
    }

    fn compact(&self) -> BoxFuture<'static, eeva_engine::Result<Compaction>> {
        let state = self.0.writer_state();
        let (request, outcome) = oneshot::channel();
        async move {
            let _ = state?.compactions.send(request).await;
            outcome.await.map_err(|_| unavailable("the writer has stopped"))?.map_err(unavailable)
        }
        .boxed()
    }

    fn save_warm_list(&self, list: Bytes) {
        let Ok(state) = self.0.writer_state() else { return };
        let client = state.client.optional();
        let id = state.allocator.next();
        self.0.warm_lists.submit(&self.0.runtime, client, id, list);
    }

    fn warm_list(&self) -> BoxFuture<'static, eeva_engine::Result<Option<Bytes>>> {
        let client = self.0.client.optional();
        let epoch = self.0.role().stats().epoch;
        self.0.spawn(async move { warm_lists::latest(&client, epoch).await.map_err(unavailable) })
    }

    fn close(&self) -> eeva_engine::Result<()> {
        self.0.closing.cancel();
        match self.0.thread.lock().take().map(JoinHandle::join) {
            None | Some(Ok(Ok(()))) => Ok(()),
            Some(Ok(Err(error))) => Err(unavailable(error)),
            Some(Err(_)) => Err(unavailable("its thread panicked")),
        }
    }
}
