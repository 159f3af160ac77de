//! Becoming the writer, up to the moment when the store may serve.
//!
//! Whatever can be refused is refused before the epoch is taken, since that stops a running writer.

use eeva_engine::{
    Version,
    home::{Capture, Directory, Record, Replay, Slot, Standing},
};
use futures::future::try_join3;

use crate::{
    Error, Options, Point, Result,
    error::refused,
    format::{Move, Root, Status, names},
    keeper::{write_map, write_root},
    link::{Link, Namer, probe::require_conditional_writes},
    log::{
        appender::{Appender, BATCH_BYTES},
        fence::{self, Owner},
        history::{History, last_status},
        tail::Tail,
    },
    peer::Contact,
};

/// More slots than lost log objects can have used.
const LOST_SLOTS: u64 = 1 << 32;

pub(crate) struct Takeover {
    pub(crate) owner: Owner,
    pub(crate) contact: Contact,
    pub(crate) history: History,
    pub(crate) replay: Replay,
    pub(crate) namer: Namer,
    pub(crate) appender: Appender,
}

/// With `vacant_after`, it gives way to whoever has taken a later epoch than that.
pub(crate) async fn run(
    link: &Link,
    directory: &mut Directory,
    options: &Options,
    vacant_after: Option<u64>,
) -> Result<Takeover> {
    let (mut owner, contact) =
        (inspect(link, directory).await?, Contact::new(options.address.as_deref()));
    loop {
        owner.epoch = match vacant_after.map(|last| last + 1) {
            None => owner.take_next_epoch(link, &contact).await?,
            Some(epoch) if owner.try_take(link, epoch, &contact).await? => epoch,
            Some(_) => return Err(Error::Deposed),
        };
        match take_over(link, directory, options, owner, contact.clone()).await {
            Ok(Some(takeover)) => return Ok(takeover),
            Ok(None) => {}
            // A later writer may have pruned what this one was reading.
            Err(error @ Error::Damaged(_)) => {
                return fence::confirm(link, owner.epoch).await.and(Err(error));
            }
            Err(error) => return Err(error),
        }
    }
}

/// `None` if the epoch was free only because its object has been lost.
async fn take_over(
    link: &Link,
    directory: &mut Directory,
    options: &Options,
    owner: Owner,
    contact: Contact,
) -> Result<Option<Takeover>> {
    let namer = Namer::new(owner.epoch);
    let numbers = fence::claim(link, namer.epoch).await?;
    let found = History::read(link, &numbers).await?;
    if found.as_ref().is_some_and(|history| history.last_epoch() >= owner.epoch) {
        return Ok(None);
    }
    check_directory(directory, &owner, found.as_ref().map(|history| history.status))?;
    let history = match found {
        Some(history) => history,
        None => found_store(link, &namer, directory, &options.location).await?,
    };
    accept_loss(&history, directory.options().accept_loss_after)?;
    let (replay, _) =
        history.replay(link, Point::Latest, directory.options().idempotency_keys).await?;
    let appender = Appender::after_claim(link, namer.epoch, &numbers, &history);
    let mut takeover = Takeover { owner, contact, history, replay, namer, appender };
    let is_whole = takeover.recover_log(directory).await?;
    takeover.begin_term(is_whole, options.allowed_lag().is_some()).await.map(|()| Some(takeover))
}

/// Refuses a directory or options that do not go with the store.
pub(crate) fn check_identity(directory: &Directory, owner: &Owner) -> Result<()> {
    if let Standing::Local(identity) | Standing::Cache { identity, .. } = directory.standing()
        && identity != owner.identity
    {
        return refused(
            "it holds another store than the directory does; give this store's remote or an empty \
             one, or use an empty directory for the store that is there",
        );
    }
    Ok(directory.check_options(owner.identity)?)
}

/// Finds out whose the remote is, and makes an empty one this store's.
async fn inspect(link: &Link, directory: &Directory) -> Result<Owner> {
    loop {
        let epochs = link.list_numbers(names::WRITERS).await?;
        if epochs.is_empty() {
            // A rival may have marked it meanwhile, and then it is rightly no longer empty.
            if let Err(error) = mark_as_ours(link, directory).await
                && link.list_numbers(names::WRITERS).await?.is_empty()
            {
                return Err(error);
            }
            continue;
        }
        let reads = try_join3(
            Owner::read(link, &epochs),
            last_status(link),
            require_conditional_writes(link),
        );
        let (Some(owner), status, ()) = reads.await? else { continue };
        check_identity(directory, &owner)?;
        check_directory(directory, &owner, status)?;
        // Another writer has served since this directory's. If its pruning spoils this look, the one
        // after the claim decides.
        if let Standing::Cache { term, version, .. } = directory.standing()
            && status.is_some_and(|status| status.term != term)
            && let Ok(Some(history)) =
                History::read(link, &link.list_numbers(names::LOG).await?).await
            && history.lost.is_empty()
        {
            history.require_term(term, version)?;
        }
        return Ok(owner);
    }
}

async fn mark_as_ours(link: &Link, directory: &Directory) -> Result<()> {
    fence::require_empty(link).await?;
    let (identity, began_local) = match directory.standing() {
        Standing::Local(identity) => (identity, true),
        Standing::Empty => (directory.new_identity()?, false),
        _ => return refuse_cache_of_nothing(directory),
    };
    directory.check_options(identity)?;
    require_conditional_writes(link).await?;
    Owner { identity, began_local, epoch: 0 }.try_take(link, 0, &Contact::default()).await.map(drop)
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
        (None, Standing::Cache { .. }) => return refuse_cache_of_nothing(directory),
        (None, standing) => !owner.began_local || matches!(standing, Standing::Local(_)),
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
) -> Result<History> {
    let (mut capture, mut next_slot, mut mark) = (Capture::default(), 0, None);
    if let Standing::Local(_) = directory.standing() {
        let frozen = directory.freeze(location)?;
        (capture, next_slot, mark) = (frozen.capture, frozen.next_slot.0, Some(frozen.mark));
    } else {
        tracing::info!("the remote is empty; creating a new, empty store in it");
    }
    let (version, mut root) = (capture.version().0, Root::default());
    write_map(link, namer, &mut root, capture).await?;
    root.moved =
        mark.map(|mark| Move { version, mark, pages_left: root.maps[0].pages, ..Move::default() });
    let status = Status {
        root: write_root(link, namer, &root).await?,
        version,
        next_slot,
        is_closed: true,
        moving_from: root.moving().map(|moving| moving.mark),
        ..Status::default()
    };
    Ok(History { root, tail: Tail::default(), status, lost: Vec::new(), mended: Vec::new() })
}

pub(crate) fn accept_loss(history: &History, accepted_after: Option<Version>) -> Result<()> {
    let (Some(loss), after) = (history.loss(), history.status.version) else { return Ok(()) };
    if accepted_after != Some(Version(after)) {
        return Err(Error::Damaged(format!(
            "{loss}; put the object back, or go on without them with --accept-loss-after {after} on an empty directory"
        )));
    }
    tracing::warn!("{loss}; going on without them, as asked");
    Ok(())
}

impl Takeover {
    /// Sends the commits that only the directory's log has, if no other writer has served since, and
    /// else sets them aside. Returns whether all that the last writer acknowledged is now in the remote.
    async fn recover_log(&mut self, directory: &Directory) -> Result<bool> {
        let status = self.history.status;
        let is_whole_anyway = self.history.has_all_acknowledged();
        let Standing::Cache { term, version, .. } = directory.standing() else {
            return Ok(is_whole_anyway);
        };
        let end = self.history.require_term(term, version)?;
        let (mut records, is_log_whole) = directory.logged_after(Version(end))?;
        let follows = records.first().is_none_or(|first| first.version.0 == end + 1);
        if term != status.term || !follows {
            directory.set_aside(&records)?;
            return Ok(is_whole_anyway);
        }
        while !records.is_empty() {
            let mut bytes = 0;
            let fits = |record: &&Record| {
                bytes += record.bytes();
                bytes - record.bytes() < BATCH_BYTES
            };
            let group: Vec<_> = records.drain(..records.iter().take_while(fits).count()).collect();
            group.iter().try_for_each(|it| self.replay.apply(it.version, &it.changes))?;
            self.append(group).await?;
        }
        Ok(is_whole_anyway || is_log_whole)
    }

    /// Makes durable the first version that this writer shows, which is above all that any other has.
    pub(crate) async fn begin_term(&mut self, is_whole: bool, is_lagging: bool) -> Result<()> {
        let (status, lost) = (&mut self.appender.status, self.history.lost.len() as u64);
        let mut records = Vec::new();
        if lost > 0 {
            status.next_slot += LOST_SLOTS;
        }
        if lost > 0 || !status.is_closed {
            let now = self.appender.link.tuning().unix_millis();
            records.push(self.replay.skip(1 + lost, Slot(status.next_slot), now)?);
        }
        if lost > 0 || !is_whole {
            status.keys_doubtful_through = self.replay.version().0;
            self.replay.doubt_keys_through(self.replay.version());
        }
        (status.term, status.is_lagging, status.is_closed) =
            (rand::random_range(1..=u64::MAX), is_lagging, false);
        self.append(records).await?;
        if is_lagging {
            // Whoever takes an epoch after this finds the term, and so waits for a handover.
            fence::confirm(&self.appender.link, self.appender.epoch).await?;
        }
        Ok(())
    }

    async fn append(&mut self, records: Vec<Record>) -> Result<()> {
        let (head, _) = self.appender.append(records, self.namer.next()).await?;
        self.history.tail.push(head);
        Ok(())
    }
}
