//! Becoming the writer, up to the moment when the store may serve.
//!
//! Taking the epoch fences a running writer for good. So if [one may be running](may_have_writer),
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
    compactor::{write_manifest, write_map},
    error::refused,
    format::{Bounds, Manifest, Move, Status, names},
    log::{Appender, Epoch, History, Listing, Owner, fence, last_status},
    object_client::{IdAllocator, ObjectClient, probe},
    peer::Contact,
};

/// More slots than lost log objects can have used.
const LOST_SLOTS: u64 = 1 << 32;

pub(crate) struct Takeover {
    pub(crate) epoch: Epoch,
    pub(crate) history: History,
    pub(crate) replay: Replay,
    pub(crate) allocator: IdAllocator,
    pub(crate) appender: Appender,
}

/// Whether a writer may be running, given the last batch's status.
pub(crate) fn may_have_writer(directory: &Directory, status: Status) -> bool {
    // Only one directory can serve a store that is moving, and this process has locked it.
    if status.is_closed || status.moving_from.is_some() {
        return false;
    }
    // Likewise if this directory has the last writer's WAL.
    let DirectoryKind::Cache { writer_run, .. } = directory.kind() else { return true };
    writer_run != status.writer_run || !directory.has_wal()
}

/// `owner` comes from [`inspect`]. With `yields`, fails if a rival has taken a later epoch.
pub(crate) async fn run(
    client: &ObjectClient,
    directory: &mut Directory,
    options: &Options,
    mut owner: Owner,
    yields: bool,
) -> Result<Takeover> {
    loop {
        let bounds = Bounds::read(client).await?;
        let epoch = owner.take_next_epoch(client, options.address.as_deref(), yields).await?;
        let epoch = epoch.ok_or(Error::Fenced)?;
        owner = epoch.owner;
        match take_over(client, directory, options, epoch, bounds).await {
            Ok(Some(takeover)) => return Ok(takeover),
            Ok(None) => {}
            // A later writer may have deleted what was being read.
            Err(error @ Error::Damaged(_)) => return owner.confirm(client).await.and(Err(error)),
            Err(error) => return Err(error),
        }
    }
}

/// `None` if the epoch was free only because its object has been lost.
async fn take_over(
    client: &ObjectClient,
    directory: &mut Directory,
    options: &Options,
    epoch: Epoch,
    bounds: Bounds,
) -> Result<Option<Takeover>> {
    let owner = epoch.owner;
    let allocator = IdAllocator::new(owner.epoch, owner.base);
    let listing = owner.claim(client, bounds).await?;
    let found = History::read(client, &listing).await?;
    if found.as_ref().is_some_and(|history| history.last_epoch() >= owner.epoch) {
        return Ok(None);
    }
    check_directory(directory, &owner, found.as_ref().map(|history| history.status))?;
    let history = if let Some(history) = found {
        history
    } else {
        // An emptied or reused location also has no log.
        owner.read_again(client).await?;
        create_store(client, &allocator, directory, &options.location, bounds).await?
    };
    check_loss(&history, directory.options().accept_loss_after)?;
    if let Some(loss) = history.loss() {
        tracing::warn!("{loss}; going on without them, as asked");
    }
    let (replay, _) =
        history.replay(client, Point::Latest, directory.options().idempotency_keys).await?;
    let appender = Appender::after_claim(client, owner, &listing, &history);
    let mut takeover = Takeover { epoch, history, replay, allocator, appender };
    let is_whole = takeover.recover_wal(directory).await?;
    takeover.begin_run(is_whole, options).await.map(|()| Some(takeover))
}

/// Refuses a directory or options that do not match the store.
pub(crate) fn check_identity(directory: &Directory, owner: &Owner) -> Result<()> {
    if let DirectoryKind::Local(identity) | DirectoryKind::Cache { identity, .. } = directory.kind()
        && identity != owner.identity
    {
        return refused(
            "it holds another store than the directory does; give this store's remote or an empty \
             one, or use an empty directory for the store that is there",
        );
    }
    Ok(directory.check_options(owner.identity)?)
}

/// Finds the remote's owner and last status, after marking an empty remote as this store's.
pub(crate) async fn inspect(
    client: &ObjectClient,
    directory: &Directory,
) -> Result<(Owner, Option<Status>)> {
    loop {
        let Some(owner) = Owner::open(client).await? else {
            // The remote is not empty if a rival has marked it meanwhile, which is no error.
            if let Err(error) = mark_as_ours(client, directory).await
                && client.list_epochs().await?.is_empty()
            {
                return Err(error);
            }
            continue;
        };
        check_identity(directory, &owner)?;
        let writes = probe::require_conditional_writes(client);
        let absence = probe::require_proof_of_absence(client);
        let (status, (), ()) = try_join3(last_status(client), writes, absence).await?;
        check_directory(directory, &owner, status)?;
        // Another writer has served since this directory's. If its compaction spoils this early
        // check, the check after the claim decides.
        if let DirectoryKind::Cache { writer_run, version, .. } = directory.kind()
            && status.is_some_and(|status| status.writer_run != writer_run)
            && let Ok(Some(history)) = History::read(client, &Listing::read(client).await?).await
            && history.lost.is_empty()
        {
            history.require_run(writer_run, version)?;
        }
        return Ok((owner, status));
    }
}

async fn mark_as_ours(client: &ObjectClient, directory: &Directory) -> Result<()> {
    fence::require_empty(client).await?;
    let (identity, began_local) = match directory.kind() {
        DirectoryKind::Local(identity) => (identity, true),
        DirectoryKind::Empty => (directory.new_identity()?, false),
        _ => return refuse_cache_of_nothing(directory),
    };
    directory.check_options(identity)?;
    probe::require_conditional_writes(client).await?;
    let owner = Owner { identity, base: names::new_base(), began_local, epoch: 0 };
    owner.create_object(client, 0, &Contact::default()).await.map(drop)
}

fn refuse_cache_of_nothing<T>(directory: &Directory) -> Result<T> {
    refused(if directory.frozen_mark().is_some() {
        "it is empty, and the directory's store has begun to move to another remote; keep the \
         directory, which has the only copy of some pages, and give that remote"
    } else {
        "it is empty, and the directory is only the cache of a store that lives in a remote; \
         check the remote's name, or use an empty directory for a new store"
    })
}

/// `status` is `None` if the remote has no batch.
fn check_directory(directory: &Directory, owner: &Owner, status: Option<Status>) -> Result<()> {
    let has_pages = match (status, directory.kind()) {
        (None, DirectoryKind::Cache { .. }) => return refuse_cache_of_nothing(directory),
        (None, kind) => !owner.began_local || matches!(kind, DirectoryKind::Local(_)),
        (Some(status), _) => {
            status.moving_from.is_none_or(|mark| directory.frozen_mark() == Some(mark))
        }
    };
    if has_pages {
        return Ok(());
    }
    refused(
        "a local store has begun to move there and has not arrived; start the server on that \
         store's own directory, which has the rest",
    )
}

/// Writes the first map and the first manifest. They count once the first batch names the manifest.
async fn create_store(
    client: &ObjectClient,
    allocator: &IdAllocator,
    directory: &mut Directory,
    location: &str,
    bounds: Bounds,
) -> Result<History> {
    let (snapshot, next_slot, mark) = if let DirectoryKind::Local(_) = directory.kind() {
        let frozen = directory.freeze(location)?;
        (frozen.state, frozen.next_slot.0, Some(frozen.mark))
    } else {
        tracing::info!("the remote is empty; creating a new, empty store in it");
        (StateSnapshot::default(), 0, None)
    };
    let version = snapshot.version().0;
    let mut manifest = Manifest { compacted_through: client.base(), ..Manifest::default() };
    write_map(client, allocator, &mut manifest, snapshot).await?;
    let pages_left = manifest.maps[0].pages;
    manifest.moved = mark.map(|mark| Move { version, mark, pages_left, ..Move::default() });
    let status = Status {
        manifest: write_manifest(client, allocator, &manifest).await?,
        compacted_through: manifest.compacted_through,
        version,
        next_slot,
        is_closed: true,
        moving_from: manifest.moving().map(|moving| moving.mark),
        ..Status::default()
    };
    Ok(History { manifest, status, bounds, ..History::default() })
}

/// Refuses a log that has lost its end, unless the operator has accepted exactly that loss.
pub(crate) fn check_loss(history: &History, accepted_after: Option<Version>) -> Result<()> {
    let after = history.status.version;
    match history.loss() {
        Some(loss) if accepted_after != Some(Version(after)) => Err(Error::Damaged(format!(
            "{loss}; put the object back, or go on without them with --accept-loss-after {after} on an empty directory"
        ))),
        _ => Ok(()),
    }
}

fn record_retention(status: &mut Status, period: Duration) {
    let millis = period.as_millis().try_into().unwrap_or(u64::MAX);
    let old = match status.retain_millis.replace(millis) {
        Some(old) if old != millis => {
            humantime::format_duration(Duration::from_millis(old)).to_string()
        }
        None if status.version > 0 => "the default".into(),
        _ => return,
    };
    let new = humantime::format_duration(period);
    tracing::warn!("--retain changes how much history the store keeps, from {old} to {new}");
}

impl Takeover {
    /// Uploads the commits that only the WAL has, or sets them aside if another writer has served
    /// since. Returns whether the remote then has every commit that the last writer acknowledged.
    async fn recover_wal(&mut self, directory: &Directory) -> Result<bool> {
        let status = self.history.status;
        let is_whole_anyway = self.history.has_all_acknowledged();
        let DirectoryKind::Cache { writer_run, version, .. } = directory.kind() else {
            return Ok(is_whole_anyway);
        };
        let end = self.history.require_run(writer_run, version)?;
        let (mut records, is_wal_whole) = directory.logged_after(Version(end))?;
        let follows = records.first().is_none_or(|first| first.version.0 == end + 1);
        if writer_run != status.writer_run || !follows {
            directory.set_aside(&records)?;
            return Ok(is_whole_anyway);
        }
        let batch_bytes = self.appender.client.tuning().batch_bytes();
        while !records.is_empty() {
            let mut bytes = 0;
            let fits = |record: &&Record| {
                bytes += record.bytes();
                bytes - record.bytes() < batch_bytes
            };
            let group: Vec<_> = records.drain(..records.iter().take_while(fits).count()).collect();
            for record in &group {
                self.replay.apply(record.version, &record.changes)?;
            }
            self.append(group).await?;
        }
        Ok(is_whole_anyway || is_wal_whole)
    }

    /// Appends this writer run's first batch, whose version is at least as high as any that an
    /// earlier writer has shown. Returns once no earlier writer can answer a read.
    pub(crate) async fn begin_run(&mut self, is_whole: bool, options: &Options) -> Result<()> {
        let status = &mut self.appender.status;
        let lost = self.history.lost.len() as u64;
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
            let now = self.appender.client.tuning().unix_millis();
            records.push(self.replay.skip(1 + lost, Slot(status.next_slot), now)?);
        }
        if lost > 0 || !is_whole {
            status.keys_forgotten_through = self.replay.version().0;
            self.replay.forget_keys_through(self.replay.version());
        }
        status.writer_run = rand::random_range(1..=u64::MAX);
        status.is_lagging = is_lagging;
        status.is_closed = false;
        self.append(records).await?;
        if is_lagging {
            // Whoever takes an epoch after this check finds the batch, and so waits for a handover.
            self.epoch.owner.confirm(&self.appender.client).await?;
        }
        if !has_stopped {
            sleep_until(self.epoch.taken_at + self.appender.client.tuning().lease_wait()).await;
        }
        Ok(())
    }

    async fn append(&mut self, records: Vec<Record>) -> Result<()> {
        let (head, _) = self.appender.append(records, self.allocator.next()).await?;
        self.history.tail.push(head);
        Ok(())
    }
}
