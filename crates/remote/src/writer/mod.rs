//! The one server that commits to a remote.

mod answer;
mod parcel;
mod shipper;
pub(crate) mod takeover;
mod watch;

use std::sync::Arc;

pub(crate) use answer::answer;
use eeva_engine::home::Feed;
pub(crate) use parcel::store_parcel;
use shipper::Shipper;
use takeover::Takeover;
use tokio::{sync::mpsc, task::JoinError, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Options, Result,
    format::Root,
    keeper::{CompactionRequest, Desk, Keeper},
    log::appender::Appender,
    pages::Pages,
};

/// A standby that can't hear its writer still finds this many signs of life before it would take over.
const BEATS_PER_TAKEOVER: u32 = 3;

/// A writer's term, ready to run.
pub(crate) struct Writer {
    pub(crate) desk: Arc<Desk>,
    appender: Appender,
    root: Root,
    wants_map: bool,
    compactions: mpsc::Receiver<CompactionRequest>,
}

impl Writer {
    /// Also gives the takeover's state back. `pages` must know the packs of its history.
    pub(crate) fn new(
        takeover: Takeover,
        pages: Arc<Pages>,
        options: &Options,
        wants_map: bool,
    ) -> (Self, eeva_engine::home::Replay) {
        let Takeover { contact, history, replay, namer, mut appender, .. } = takeover;
        let (requests, compactions) = mpsc::channel(1);
        appender.link = appender.link.tireless();
        let desk = Arc::new(Desk {
            link: appender.link.clone(),
            namer,
            pages,
            retain: options.retain,
            tail: tokio::sync::watch::Sender::new(history.tail),
            parcels: Default::default(),
            figures: Default::default(),
            doubt: Default::default(),
            hurry: Default::default(),
            compactions: requests,
            secret: contact.secret,
        });
        desk.note_root(&history.root);
        let wants_map = wants_map || replay.has_shrunk() || !history.mended.is_empty();
        (Self { desk, appender, root: history.root, wants_map, compactions }, replay)
    }

    /// Ends well once the store is `closing` and the remote has all of its commits.
    pub(crate) async fn run(
        self,
        feed: &Feed,
        options: &Options,
        closing: &CancellationToken,
    ) -> Result<()> {
        let Self { desk, appender, root, wants_map, compactions } = self;
        let ((publisher, publications), closing) = (mpsc::channel(1), closing.child_token());
        let root = (appender.status.root, root);
        let keeper = Keeper::new(desk.clone(), feed.clone(), publisher, root, wants_map);
        let shipper = Shipper {
            desk: desk.clone(),
            feed: feed.clone(),
            appender,
            lag: options.allowed_lag(),
            beat: options.take_over_after.map(|silence| silence / BEATS_PER_TAKEOVER),
            publications,
            closing: closing.clone(),
        };
        let (keeper, shipper) =
            (tokio::spawn(keeper.run(compactions)), tokio::spawn(shipper.run()));
        let mut is_deposed = false;
        // Whoever has taken the next epoch may wait for this writer's last commits. Sending them is
        // safe, since that fails once the successor has claimed the log.
        let hand_over = async {
            let error = tokio::select! {
                error = keeper => error.unwrap_or_else(panicked),
                Err(error) = watch::epoch(&desk) => error,
            };
            if !matches!(error, Error::Deposed) {
                return Err(error);
            }
            is_deposed = true;
            feed.end_commits().await;
            closing.cancel();
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = shipper => outcome.map_err(panicked).flatten(),
            outcome = hand_over => outcome,
            () = desk.link.report_health(feed, &desk.doubt) => Ok(()),
            outcome = give_up_closing(&desk, feed, &closing, options.allowed_lag().is_some()) => outcome,
        };
        if is_deposed { Err(Error::Deposed) } else { outcome }
    }
}

fn panicked(error: JoinError) -> Error {
    Error::Storage(format!("a task on the remote has failed: {error}"))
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
