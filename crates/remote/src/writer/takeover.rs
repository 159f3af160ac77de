//! Becoming the writer, up to the moment when the store may serve.
//!
//! Taking the epoch stops a running writer for good. So where [one may be running](may_have_writer),
//! a server starts as a replica and is then promoted. [`run`] is for all other starts.

use std::time::Duration;

use eeva_engine::{
    Version,
    remote::{Directory, DirectoryKind, Record, Replay, Slot, StateSnapshot},
};
use futures::future::try_join3;
use tokio::time::sleep_until;

use crate::{
    Error, Options, Point, Result,
    error::refused,
    format::{Bounds, Move, Root, Status, names},
    keeper::{write_map, write_root},
    link::{
        Link, Namer,
        probe::{require_conditional_writes, require_proof_of_absence},
    },
    log::{
        appender::Appender,
        fence::{self, Epoch, Owner},
        history::{History, last_status},
        listing::Listing,
        tail::Tail,
    },
    peer::Contact,
};

/// More slots than lost log objects can have used.
const LOST_SLOTS: u64 = 1 << 32;

pub(crate) struct Takeover {
    pub(crate) epoch: Epoch,
    pub(crate) history: History,
    pub(crate) replay: Replay,
    pub(crate) namer: Namer,
    pub(crate) appender: Appender,
}

/// Whether a writer may be running, given the last batch's status.
pub(crate) fn may_have_writer(directory: &Directory, status: Status) -> bool {
    // Only one directory can serve a store that is moving, and it is locked.
    if status.is_closed || status.moving_from.is_some() {
        return false;
    }
    match directory.standing() {
        // The same goes for the one that has the last writer's log.
        DirectoryKind::Cache { term, .. } if term == status.term => !directory.has_wal(),
        _ => true,
    }
}

/// `owner` is as [inspected](inspect). If it `yields`, it gives way to whoever has taken a later epoch.
pub(crate) async fn run(
    link: &Link,
    directory: &mut Directory,
    options: &Options,
    mut owner: Owner,
    yields: bool,
) -> Result<Takeover> {
    loop {
        let bounds = Bounds::read(link).await?;
        let epoch = owner.take_next_epoch(link, options.address.as_deref(), yields).await?;
        let epoch = epoch.ok_or(Error::Deposed)?;
        owner = epoch.owner;
        match take_over(link, directory, options, epoch, bounds).await {
            Ok(Some(takeover)) => return Ok(takeover),
            Ok(None) => {}
            // A later writer may have pruned what this one was reading.
            Err(error @ Error::Damaged(_)) => return owner.confirm(link).await.and(Err(error)),
            Err(error) => return Err(error),
        }
    }
}

/// `None` if the epoch was free only because its object has been lost.
async fn take_over(
    link: &Link,
    directory: &mut Directory,
    options: &Options,
    epoch: Epoch,
    bounds: Bounds,
) -> Result<Option<Takeover>> {
    let owner = epoch.owner;
    let namer = Namer::new(owner.epoch, owner.base);
    let listing = owner.claim(link, bounds).await?;
    let found = History::read(link, &listing).await?;
    if found.as_ref().is_some_and(|history| history.last_epoch() >= owner.epoch) {
        return Ok(None);
    }
    check_directory(directory, &owner, found.as_ref().map(|history| history.status))?;
    let history = match found {
        Some(history) => history,
        None => {
            // An emptied or reused place also has no log.
            owner.read_again(link).await?;
            found_store(link, &namer, directory, &options.location, bounds).await?
        }
    };
    check_loss(&history, directory.options().accept_loss_after)?;
    if let Some(loss) = history.loss() {
        tracing::warn!("{loss}; going on without them, as asked");
    }
    let (replay, _) =
        history.replay(link, Point::Latest, directory.options().idempotency_keys).await?;
    let appender = Appender::after_claim(link, owner, &listing, &history);
    let mut takeover = Takeover { epoch, history, replay, namer, appender };
    let is_whole = takeover.recover_log(directory).await?;
    takeover.begin_term(is_whole, options).await.map(|()| Some(takeover))
}

/// Refuses a directory or options that do not go with the store.
pub(crate) fn check_identity(directory: &Directory, owner: &Owner) -> Result<()> {
    if let DirectoryKind::Local(identity) | DirectoryKind::Cache { identity, .. } =
        directory.standing()
        && identity != owner.identity
    {
        return refused(
            "it holds another store than the directory does; give this store's remote or an empty \
             one, or use an empty directory for the store that is there",
        );
    }
    Ok(directory.check_options(owner.identity)?)
}

/// Finds out whose the remote is, and makes an empty one this store's. Also returns the status of the
/// last batch, if there is one.
pub(crate) async fn inspect(link: &Link, directory: &Directory) -> Result<(Owner, Option<Status>)> {
    loop {
        let Some(owner) = Owner::open(link).await? else {
            // A rival may have marked it meanwhile, and then it is rightly no longer empty.
            if let Err(error) = mark_as_ours(link, directory).await
                && link.list_epochs().await?.is_empty()
            {
                return Err(error);
            }
            continue;
        };
        check_identity(directory, &owner)?;
        let probes = (require_conditional_writes(link), require_proof_of_absence(link));
        let (status, (), ()) = try_join3(last_status(link), probes.0, probes.1).await?;
        check_directory(directory, &owner, status)?;
        // Another writer has served since this directory's. If its pruning spoils this look, the one
        // after the claim decides.
        if let DirectoryKind::Cache { term, version, .. } = directory.standing()
            && status.is_some_and(|status| status.term != term)
            && let Ok(Some(history)) = History::read(link, &Listing::read(link).await?).await
            && history.lost.is_empty()
        {
            history.require_term(term, version)?;
        }
        return Ok((owner, status));
    }
}

async fn mark_as_ours(link: &Link, directory: &Directory) -> Result<()> {
    fence::require_empty(link).await?;
    let (identity, began_local) = match directory.standing() {
        DirectoryKind::Local(identity) => (identity, true),
        DirectoryKind::Empty => (directory.new_identity()?, false),
        _ => return refuse_cache_of_nothing(directory),
    };
    directory.check_options(identity)?;
    require_conditional_writes(link).await?;
    let owner = Owner { identity, base: names::new_base(), began_local, epoch: 0 };
    owner.create_object(link, 0, &Contact::default()).await.map(drop)
}

fn refuse_cache_of_nothing<T>(directory: &Directory) -> Result<T> {
    refused(match directory.frozen_mark() {
        Some(_) => {
            "it is empty, and the directory's store has begun to move to another remote; keep the \
                    directory, which has the only copy of some pages, and give that remote"
        }
        None => {
            "it is empty, and the directory is only the cache of a store that lives in a remote; \
                 check the remote's name, or use an empty directory for a new store"
        }
    })
}

/// `status` is `None` if the remote has no batch.
fn check_directory(directory: &Directory, owner: &Owner, status: Option<Status>) -> Result<()> {
    let has_pages = match (status, directory.standing()) {
        (None, DirectoryKind::Cache { .. }) => return refuse_cache_of_nothing(directory),
        (None, standing) => !owner.began_local || matches!(standing, DirectoryKind::Local(_)),
        (Some(status), _) => {
            status.moving_from.is_none_or(|it| directory.frozen_mark() == Some(it))
        }
    };
    match has_pages {
        true => Ok(()),
        false => refused(
            "a local store has begun to move there and has not arrived; start the server on that \
             store's own directory, which has the rest",
        ),
    }
}

/// Writes the first map and the first root. They count once the first batch names them.
async fn found_store(
    link: &Link,
    namer: &Namer,
    directory: &mut Directory,
    location: &str,
    bounds: Bounds,
) -> Result<History> {
    let (mut capture, mut next_slot, mut mark) = (StateSnapshot::default(), 0, None);
    if let DirectoryKind::Local(_) = directory.standing() {
        let frozen = directory.freeze(location)?;
        (capture, next_slot, mark) = (frozen.capture, frozen.next_slot.0, Some(frozen.mark));
    } else {
        tracing::info!("the remote is empty; creating a new, empty store in it");
    }
    let (version, mut root) =
        (capture.version().0, Root { folded: link.base(), ..Root::default() });
    write_map(link, namer, &mut root, capture).await?;
    root.moved =
        mark.map(|mark| Move { version, mark, pages_left: root.maps[0].pages, ..Move::default() });
    let status = Status {
        root: write_root(link, namer, &root).await?,
        folded: root.folded,
        version,
        next_slot,
        is_closed: true,
        moving_from: root.moving().map(|moving| moving.mark),
        ..Status::default()
    };
    Ok(History {
        root,
        tail: Tail::default(),
        status,
        lost: Vec::new(),
        mended: Vec::new(),
        bounds,
    })
}

/// Refuses a log that has lost its end, unless the loss is just that which was accepted.
pub(crate) fn check_loss(history: &History, accepted_after: Option<Version>) -> Result<()> {
    let (Some(loss), after) = (history.loss(), history.status.version) else { return Ok(()) };
    if accepted_after != Some(Version(after)) {
        return Err(Error::Damaged(format!(
            "{loss}; put the object back, or go on without them with --accept-loss-after {after} on an empty directory"
        )));
    }
    Ok(())
}

fn record_retention(status: &mut Status, period: Duration) {
    let millis = period.as_millis().try_into().unwrap_or(u64::MAX);
    if let Some(old) = status.retain_millis.replace(millis).filter(|old| *old != millis) {
        let [old, new] = [Duration::from_millis(old), period].map(humantime::format_duration);
        tracing::warn!("--retain changes how much history the store keeps, from {old} to {new}");
    }
}

impl Takeover {
    /// Sends the commits that only the directory's log has, if no other writer has served since, and
    /// else sets them aside. Returns whether all that the last writer acknowledged is now in the remote.
    async fn recover_log(&mut self, directory: &Directory) -> Result<bool> {
        let status = self.history.status;
        let is_whole_anyway = self.history.has_all_acknowledged();
        let DirectoryKind::Cache { term, version, .. } = directory.standing() else {
            return Ok(is_whole_anyway);
        };
        let end = self.history.require_term(term, version)?;
        let (mut records, is_log_whole) = directory.logged_after(Version(end))?;
        let follows = records.first().is_none_or(|first| first.version.0 == end + 1);
        if term != status.term || !follows {
            directory.set_aside(&records)?;
            return Ok(is_whole_anyway);
        }
        let batch_bytes = self.appender.link.tuning().batch_bytes();
        while !records.is_empty() {
            let mut bytes = 0;
            let fits = |record: &&Record| {
                bytes += record.bytes();
                bytes - record.bytes() < batch_bytes
            };
            let group: Vec<_> = records.drain(..records.iter().take_while(fits).count()).collect();
            group.iter().try_for_each(|it| self.replay.apply(it.version, &it.changes))?;
            self.append(group).await?;
        }
        Ok(is_whole_anyway || is_log_whole)
    }

    /// Makes durable the first version that this writer shows, which is above all that any other has.
    /// Returns once no earlier writer can answer a read.
    pub(crate) async fn begin_term(&mut self, is_whole: bool, options: &Options) -> Result<()> {
        let (status, lost) = (&mut self.appender.status, self.history.lost.len() as u64);
        let is_lagging = options.allowed_lag().is_some();
        let has_stopped = lost == 0 && status.is_closed;
        if let Some(period) = options.retain {
            record_retention(status, period);
        }
        let mut records = Vec::new();
        if lost > 0 {
            status.next_slot += LOST_SLOTS;
        }
        if !has_stopped {
            let now = self.appender.link.tuning().unix_millis();
            records.push(self.replay.skip(1 + lost, Slot(status.next_slot), now)?);
        }
        if lost > 0 || !is_whole {
            status.keys_forgotten_through = self.replay.version().0;
            self.replay.forget_keys_through(self.replay.version());
        }
        (status.term, status.is_lagging, status.is_closed) =
            (rand::random_range(1..=u64::MAX), is_lagging, false);
        self.append(records).await?;
        if is_lagging {
            // Whoever takes an epoch after this finds the term, and so waits for a handover.
            self.epoch.owner.confirm(&self.appender.link).await?;
        }
        if !has_stopped {
            sleep_until(self.epoch.taken_at + self.appender.link.tuning().lease_wait()).await;
        }
        Ok(())
    }

    async fn append(&mut self, records: Vec<Record>) -> Result<()> {
        let (head, _) = self.appender.append(records, self.namer.next()).await?;
        self.history.tail.push(head);
        Ok(())
    }
}
