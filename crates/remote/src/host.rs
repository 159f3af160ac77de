//! The remote as the engine's home, and the thread that does a replica's and a writer's work.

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
    Compaction, Version,
    remote::{Fetched, PageKey, RemoteStorage, Slot, StagedUpload, StoreHandle},
};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    runtime::{Handle, Runtime},
    sync::{oneshot, watch},
    task,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Options, Result, Stats,
    keeper::Desk,
    link::Link,
    pages::{Pages, Sink},
    replica::{Promoted, Replica, Watch},
    warm_lists,
    writer::{Writer, store_parcel},
};

/// For writes to a folder that hangs.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);
/// For the last warm list, once the commits are safe.
const WARM_LIST_PATIENCE: Duration = Duration::from_secs(2);

/// What a store is to its remote. A replica may become the writer, but not the other way round.
#[derive(Clone)]
pub(crate) enum Post {
    Replica(Arc<Watch>),
    Writer(Arc<Desk>),
}

/// What the thread starts with.
pub(crate) enum Work {
    Replica(Box<Replica>),
    Writer(Box<Writer>),
}

pub(crate) struct Host {
    pub(crate) link: Link,
    pub(crate) pages: Arc<Pages>,
    pub(crate) post: watch::Sender<Post>,
    /// Set before the store takes a commit. Unlike `post`, it is read without a lock.
    pub(crate) writer: OnceLock<Arc<Desk>>,
    pub(crate) options: Options,
    pub(crate) is_deposed: AtomicBool,
    /// Set while the thread runs, and no longer, since the store refers to this.
    pub(crate) feed: Mutex<Option<StoreHandle>>,
    runtime: Handle,
    closing: CancellationToken,
    /// Stores a warm list. There is one such task at a time.
    publishing: Mutex<Option<task::JoinHandle<()>>>,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

impl Post {
    pub(crate) fn stats(&self) -> Stats {
        match self {
            Self::Replica(watch) => watch.stats(),
            Self::Writer(desk) => desk.stats(),
        }
    }
}

impl Host {
    pub(crate) fn new(
        link: Link,
        pages: Arc<Pages>,
        post: Post,
        options: Options,
        runtime: Handle,
    ) -> Arc<Self> {
        let (is_deposed, feed, closing, publishing, thread) = Default::default();
        let writer = match &post {
            Post::Writer(desk) => OnceLock::from(desk.clone()),
            Post::Replica(_) => OnceLock::new(),
        };
        let post = watch::Sender::new(post);
        Arc::new(Self {
            link,
            pages,
            post,
            writer,
            options,
            is_deposed,
            feed,
            runtime,
            closing,
            publishing,
            thread,
        })
    }

    pub(crate) fn post(&self) -> Post {
        self.post.borrow().clone()
    }

    /// The runtime gets a thread of its own, since a store may be closed from any thread.
    pub(crate) fn start(
        self: &Arc<Self>,
        runtime: Runtime,
        work: Work,
        feed: StoreHandle,
    ) -> Result<()> {
        let host = self.clone();
        *self.feed.lock() = Some(feed.clone());
        let run = move || {
            let working = AssertUnwindSafe(host.work(work, &feed)).catch_unwind();
            let panicked = |_| Err(Error::Storage("a task on the remote has panicked".into()));
            let outcome = runtime.block_on(working).unwrap_or_else(panicked);
            match &outcome {
                Ok(()) => {}
                Err(error @ Error::Deposed) => {
                    host.is_deposed.store(true, Relaxed);
                    feed.retire(&error.to_string());
                }
                Err(error) => feed.fail(&error.to_string()),
            }
            runtime.shutdown_timeout(SHUTDOWN_PATIENCE);
            host.feed.lock().take();
            outcome
        };
        let thread =
            thread::Builder::new().name("eeva-remote".into()).spawn(run).map_err(|error| {
                self.feed.lock().take();
                Error::Storage(format!("cannot start a thread: {error}"))
            });
        *self.thread.lock() = Some(thread?);
        Ok(())
    }

    /// Blocks while the directory is labelled.
    pub(crate) fn become_writer(&self, promoted: Promoted) -> Result<Writer> {
        self.writer.get_or_init(|| promoted.desk().clone());
        promoted.take_office(|desk| drop(self.post.send_replace(Post::Writer(desk))))
    }

    async fn work(&self, work: Work, feed: &StoreHandle) -> Result<()> {
        let writer = match work {
            Work::Writer(writer) => *writer,
            Work::Replica(replica) => {
                let Some(promoted) = self.closing.run_until_cancelled(replica.run()).await else {
                    return Ok(());
                };
                let writer = self.become_writer(promoted?)?;
                let (epoch, version) = (writer.desk.namer.epoch, feed.version().0);
                tracing::info!(epoch, version, "this server is now the writer");
                writer
            }
        };
        let last_warm_list = async {
            let publishing = self.publishing.lock().take();
            if let Some(publishing) = publishing {
                let _ = timeout(WARM_LIST_PATIENCE, publishing).await;
            }
        };
        writer.run(feed, &self.options, &self.closing, last_warm_list).await
    }

    async fn fetch_pages(&self, pages: Vec<PageKey>, sink: Sink<'_>) {
        let post = self.post();
        let (missing, is_sure) = match &post {
            Post::Replica(watch) => watch.read(pages, sink).await,
            Post::Writer(desk) => {
                let missing = self.pages.read(pages, sink).await;
                if missing.is_empty() {
                    return;
                }
                // A later writer may have merged them away, and then they are not lost.
                (missing, desk.confirm().await)
            }
        };
        if !missing.is_empty() {
            let verdict = match is_sure {
                Err(error) => Fetched::Unavailable(error.to_string()),
                Ok(()) if self.expire_pruned_views(&post) => Fetched::Pruned,
                Ok(()) => Fetched::Lost,
            };
            missing.iter().for_each(|page| sink(page.slot(), verdict.clone()));
        }
    }

    /// A writer prunes without regard to its replicas' views. Returns whether it has passed any.
    fn expire_pruned_views(&self, post: &Post) -> bool {
        let (horizon, feed) = (Version(post.stats().oldest_version), self.feed.lock().clone());
        let passed = feed.filter(|feed| feed.oldest_view() < horizon);
        passed.inspect(|feed| feed.expire_before(horizon)).is_some()
    }

    fn desk(&self) -> eeva_engine::Result<Arc<Desk>> {
        match self.post() {
            Post::Writer(desk) => Ok(desk),
            Post::Replica(_) => Err(eeva_engine::Error::Replica),
        }
    }
}

fn unavailable(error: impl ToString) -> eeva_engine::Error {
    eeva_engine::Error::Unavailable(error.to_string())
}

/// The engine's side of a [`Host`].
pub(crate) struct Hosting(pub(crate) Arc<Host>);

impl RemoteStorage for Hosting {
    fn now(&self) -> SystemTime {
        (self.0.link.tuning().clock)()
    }

    fn fetch(&self, pages: Vec<PageKey>, sink: Box<dyn Fn(Slot, Fetched) + Send + Sync>) {
        let host = self.0.clone();
        self.0.runtime.spawn(async move { host.fetch_pages(pages, &*sink).await });
    }

    fn send(&self, mut parcel: StagedUpload) {
        let desk = match self.0.desk() {
            Ok(desk) => desk,
            Err(error) => return parcel.finish(Err(error)),
        };
        let storing = store_parcel(desk, parcel.first_slot, std::mem::take(&mut parcel.pages));
        self.0.runtime.spawn(async move { parcel.finish(storing.await.map_err(unavailable)) });
    }

    fn compact(&self) -> BoxFuture<'static, eeva_engine::Result<Compaction>> {
        let (desk, (request, outcome)) = (self.0.desk(), oneshot::channel());
        async move {
            let _ = desk?.compactions.send(request).await;
            outcome.await.map_err(|_| unavailable("the writer has stopped"))?.map_err(unavailable)
        }
        .boxed()
    }

    fn keep_warm_list(&self, list: Bytes) {
        let Ok(desk) = self.0.desk() else { return };
        let (link, id) = (desk.link.optional(), desk.namer.next());
        let publishing = self.0.runtime.spawn(async move {
            if let Err(error) = warm_lists::publish(&link, id, list).await {
                tracing::warn!("cannot store which pages are in the pool: {error}");
            }
        });
        self.0.publishing.lock().replace(publishing).inspect(task::JoinHandle::abort);
    }

    fn warm_list(&self) -> BoxFuture<'static, eeva_engine::Result<Option<Bytes>>> {
        let (link, epoch) = (self.0.link.optional(), self.0.post().stats().epoch);
        let reading = self.0.runtime.spawn(async move { warm_lists::latest(&link, epoch).await });
        async { reading.await.map_err(unavailable)?.map_err(unavailable) }.boxed()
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
