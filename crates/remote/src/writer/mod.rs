//! The one server that commits to a remote.

mod answer;
mod bounds;
mod parcel;
mod shipper;
pub(crate) mod takeover;
mod verify;

use std::sync::Arc;

pub(crate) use answer::answer;
use eeva_engine::remote::StoreHandle;
pub(crate) use parcel::store_parcel;
use shipper::Shipper;
use takeover::Takeover;
use tokio::{sync::mpsc, task::JoinError, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Options, Result,
    format::{Bounds, Root},
    keeper::{CompactionRequest, Desk, Keeper, Retention},
    lease::Lease,
    log::{appender::Appender, history::History},
    pages::Pages,
};

/// A standby that can't hear its writer still finds this many signs of life before it would take over.
const BEATS_PER_TAKEOVER: u32 = 3;

/// A writer's term, ready to run.
pub(crate) struct Writer {
    pub(crate) desk: Arc<Desk>,
    appender: Appender,
    root: Root,
    bounds: Bounds,
    retention: Retention,
    wants_map: bool,
    compactions: mpsc::Receiver<CompactionRequest>,
}

impl Writer {
    /// Also gives the takeover's state back. `pages` must know the packs of its history.
    pub(crate) fn new(
        takeover: Takeover,
        pages: Arc<Pages>,
        wants_map: bool,
    ) -> (Self, eeva_engine::remote::Replay) {
        let Takeover { epoch, history, replay, namer, mut appender } = takeover;
        let (requests, compactions) = mpsc::channel(1);
        let lease = Arc::new(Lease::new(appender.link.tuning().lease));
        appender.link = appender.link.tireless().with_lease(Some(lease.clone()));
        let retention = Retention::new(&appender.link, appender.status, &history.root);
        let desk = Arc::new(Desk {
            link: appender.link.clone(),
            epoch,
            lease,
            namer,
            pages,
            retain: retention.period,
            pruned_through: history.bounds.pruned_through.into(),
            tail: tokio::sync::watch::Sender::new(history.tail),
            parcels: Default::default(),
            figures: Default::default(),
            doubt: Default::default(),
            hurry: Default::default(),
            compactions: requests,
        });
        desk.note_root(&history.root);
        let wants_map = wants_map || replay.has_shrunk() || !history.mended.is_empty();
        let History { root, bounds, .. } = history;
        (Self { desk, appender, root, bounds, retention, wants_map, compactions }, replay)
    }

    /// Ends well once the store is `closing` and the remote has all of its commits. It then waits for
    /// `last_writes`, which need its lease.
    pub(crate) async fn run(
        self,
        feed: &StoreHandle,
        options: &Options,
        closing: &CancellationToken,
        last_writes: impl Future<Output = ()>,
    ) -> Result<()> {
        let Self { desk, appender, root, bounds, retention, wants_map, compactions } = self;
        let ((publisher, publications), closing) = (mpsc::channel(1), closing.child_token());
        let root = (appender.status.root, root);
        let keeper = Keeper::new(desk.clone(), feed.clone(), publisher, root, retention, wants_map);
        let shipper = Shipper {
            desk: desk.clone(),
            feed: feed.clone(),
            appender,
            lag: options.allowed_lag(),
            beat: options.take_over_after.map(|silence| silence / BEATS_PER_TAKEOVER),
            publications,
            closing: closing.clone(),
        };
        let keeper =
            tokio::spawn(closing.clone().run_until_cancelled_owned(keeper.run(compactions)));
        let shipper = tokio::spawn(shipper.run());
        // Whoever has taken the next epoch may wait for this writer's last commits. Sending them is
        // safe, since that fails once the successor has claimed the log.
        let hand_over = async {
            desk.lease.until_deposed().await;
            feed.end_commits().await;
            closing.cancel();
            std::future::pending().await
        };
        let ship = async {
            tokio::select! {
                outcome = shipper => outcome.map_err(panicked).flatten()?,
                never = bounds::record_regularly(&desk, bounds) => match never {},
            }
            tokio::join!(bounds::record_at_stop(&desk), last_writes);
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = ship => outcome,
            outcome = hand_over => outcome,
            Err(error) = verify::run(&desk) => Err(error),
            Err(error) = keeper => Err(panicked(error)),
            () = desk.link.report_health(feed, &desk.doubt) => Ok(()),
            outcome = give_up_closing(&desk, feed, &closing, options.allowed_lag().is_some()) => outcome,
        };
        desk.lease.revoke(outcome.clone().err().unwrap_or_else(Error::stopping));
        match desk.lease.revoked() {
            Some(Error::Deposed) => Err(Error::Deposed),
            _ => outcome,
        }
    }
}

fn panicked(error: JoinError) -> Error {
    Error::Storage(format!("a task on the remote has failed: {error}"))
}

/// Ends once the store is closing and the remote has taken nothing for too long.
async fn give_up_closing(
    desk: &Desk,
    feed: &StoreHandle,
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
