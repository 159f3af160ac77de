//! The remote as the engine's home, and the thread that runs a writer's tasks.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use eeva_engine::{
    Compaction,
    home::{Feed, Fetched, Home, PageKey, Parcel, Slot},
};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    runtime::{Handle, Runtime},
    sync::{mpsc, oneshot},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use super::{shipper::Shipper, watch};
use crate::{
    Error, Result, blocking,
    format::{
        Pack, Root,
        pack::{Builder, span},
    },
    keeper::{CompactionRequest, Desk, Keeper},
    log::{appender::Appender, fence},
};

/// For writes to a folder that hangs.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Host {
    desk: Arc<Desk>,
    runtime: Handle,
    compactions: mpsc::Sender<CompactionRequest>,
    closing: CancellationToken,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

/// What the tasks start with.
pub(super) struct Work {
    pub(super) feed: Feed,
    pub(super) appender: Appender,
    pub(super) root: Root,
    pub(super) wants_map: bool,
    pub(super) lag: Option<Duration>,
    pub(super) compactions: mpsc::Receiver<CompactionRequest>,
}

impl Host {
    pub(super) fn new(
        desk: Arc<Desk>,
        runtime: Handle,
    ) -> (Arc<Self>, mpsc::Receiver<CompactionRequest>) {
        let ((compactions, requests), (closing, thread)) = (mpsc::channel(1), Default::default());
        (Arc::new(Self { desk, runtime, compactions, closing, thread }), requests)
    }

    /// The runtime gets a thread of its own, since a store may be closed from any thread.
    pub(super) fn start(&self, runtime: Runtime, work: Work) -> Result<()> {
        let (desk, closing) = (self.desk.clone(), self.closing.clone());
        let Work { feed, appender, root, wants_map, lag, compactions } = work;
        let (publisher, publications) = mpsc::channel(1);
        let keeper = Keeper::new(
            desk.clone(),
            feed.clone(),
            publisher,
            (appender.status.root, root),
            wants_map,
        );
        let shipper = Shipper {
            desk: desk.clone(),
            feed: feed.clone(),
            appender,
            lag,
            publications,
            closing: closing.clone(),
        };
        let run = move || {
            let (keeper, shipper) =
                (runtime.spawn(keeper.run(compactions)), runtime.spawn(shipper.run()));
            let panicked =
                |error| Error::Storage(format!("a task on the remote has failed: {error}"));
            let outcome = runtime.block_on(async {
                tokio::select! {
                    outcome = shipper => outcome.map_err(panicked).flatten(),
                    error = keeper => Err(error.unwrap_or_else(panicked)),
                    outcome = watch::epoch(&desk) => outcome,
                    () = watch::health(&desk, &feed) => Ok(()),
                    outcome = give_up_closing(&desk, &feed, &closing, lag.is_some()) => outcome,
                }
            });
            if let Err(error) = &outcome {
                desk.is_deposed.store(matches!(error, Error::Deposed), Relaxed);
                feed.fail(&error.to_string());
            }
            runtime.shutdown_timeout(SHUTDOWN_PATIENCE);
            outcome
        };
        let thread = thread::Builder::new().name("eeva-remote".into()).spawn(run);
        *self.thread.lock() =
            Some(thread.map_err(|it| Error::Storage(format!("cannot start a thread: {it}")))?);
        Ok(())
    }
}

/// Ends once the store is closing and the remote has taken nothing for too long.
async fn give_up_closing(
    desk: &Desk,
    feed: &Feed,
    closing: &CancellationToken,
    has_log: bool,
) -> Result<()> {
    closing.cancelled().await;
    let mut commits = usize::MAX;
    while feed.backlog().commits < commits {
        commits = feed.backlog().commits;
        sleep(desk.link.tuning().patience).await;
    }
    let fate = match has_log {
        _ if commits == 0 => return Ok(()),
        true => "they are in this directory's log, and the next start on it sends them",
        false => "none of them was acknowledged as synced",
    };
    Err(Error::Storage(format!("the remote did not take the last {commits} commits; {fate}")))
}

/// Keeps a parcel's pack from being swept. Dropped before its commit is in the log, it abandons it.
struct Receipt {
    desk: Arc<Desk>,
    pack: Pack,
    encoded: Vec<u8>,
}

impl AsRef<[u8]> for Receipt {
    fn as_ref(&self) -> &[u8] {
        &self.encoded
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        let mut parcels = self.desk.parcels.lock();
        if parcels.pending.remove(&self.pack.id) {
            parcels.abandoned.push(self.pack.id);
            drop(parcels);
            self.desk.pages.book.lock().remove(&self.pack);
        }
    }
}

async fn store_parcel(desk: Arc<Desk>, first_slot: Slot, pages: Vec<Bytes>) -> Result<Bytes> {
    let spans = vec![span(first_slot, pages.len())];
    let built =
        blocking(move || Builder::of_pages((first_slot.0..).zip(&pages)).finish(spans, 0)).await;
    let (pack, body) = built.ok_or_else(|| Error::Refused("a parcel has no page".into()))?;
    let pack = Pack { id: desk.namer.next(), ..pack };
    desk.parcels.lock().pending.insert(pack.id);
    let receipt = Receipt { desk: desk.clone(), encoded: pack.encode_to_vec(), pack };
    if let Err(error) = desk.link.create(&receipt.pack.name(), body).await {
        // Whatever has the name is left to the sweep, which knows what the root needs.
        desk.parcels.lock().pending.remove(&receipt.pack.id);
        return Err(error);
    }
    desk.pages.book.lock().add(&receipt.pack);
    Ok(Bytes::from_owner(receipt))
}

fn unavailable(error: impl ToString) -> eeva_engine::Error {
    eeva_engine::Error::Unavailable(error.to_string())
}

impl Home for Host {
    fn now(&self) -> SystemTime {
        (self.desk.link.tuning().clock)()
    }

    fn fetch(&self, pages: Vec<PageKey>, sink: Box<dyn Fn(Slot, Fetched) + Send + Sync>) {
        let desk = self.desk.clone();
        self.runtime.spawn(async move {
            let lost = desk.pages.read(pages, &*sink).await;
            if lost.is_empty() {
                return;
            }
            // A later writer may have merged them away, and then they are not lost.
            let verdict = match fence::confirm(&desk.link.impatient(), desk.namer.epoch).await {
                Ok(()) => Fetched::Lost,
                Err(error) => {
                    desk.doubt.notify_one();
                    Fetched::Unavailable(error.to_string())
                }
            };
            lost.iter().for_each(|page| sink(page.slot(), verdict.clone()));
        });
    }

    fn send(&self, mut parcel: Parcel) {
        let storing =
            store_parcel(self.desk.clone(), parcel.first_slot, std::mem::take(&mut parcel.pages));
        self.runtime.spawn(async move { parcel.finish(storing.await.map_err(unavailable)) });
    }

    fn compact(&self) -> BoxFuture<'static, eeva_engine::Result<Compaction>> {
        let (compactions, (request, outcome)) = (self.compactions.clone(), oneshot::channel());
        async move {
            let _ = compactions.send(request).await;
            outcome.await.map_err(|_| unavailable("the writer has stopped"))?.map_err(unavailable)
        }
        .boxed()
    }

    fn close(&self) -> eeva_engine::Result<()> {
        self.closing.cancel();
        match self.thread.lock().take().map(JoinHandle::join) {
            None | Some(Ok(Ok(()))) => Ok(()),
            Some(Ok(Err(error))) => Err(unavailable(error)),
            Some(Err(_)) => Err(unavailable("its thread panicked")),
        }
    }
}
