//! Applying the remote log to a replica's store.
//!
//! A writer run numbers its commits without gaps. So a batch of the same run whose first commit is the
//! store's next may be applied, whatever was skipped. For any other batch, the history is reloaded.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::{
    Version,
    remote::{ReplicaApplier, Slot},
};
use futures::{StreamExt, TryStreamExt, stream};

use super::state::{KnownWriter, ReplicaState, Report};
use crate::{
    Error, Point, Result, blocking,
    format::{Commit, Commits, Head, Manifest, Status},
    log::{History, Owner, object::read_head, with_history},
    object_client::{ObjectClient, decode},
};

const HEADS_IN_FLIGHT: usize = 32;

pub(crate) struct Follower {
    pub(super) state: Arc<ReplicaState>,
    pub(super) applier: ReplicaApplier,
    /// With the last epoch that is known to have been taken.
    pub(super) owner: Owner,
    /// The tail lacks the batches that were skipped. The store is at the history's version, unless
    /// a reload has failed half way.
    pub(super) history: History,
    /// The last log object that was read.
    read_through: u64,
    /// According to the writer, the batches up to this number have no new commit.
    empty_through: u64,
    /// How many idempotency keys the store remembers.
    keys: usize,
    own_address: Option<String>,
    /// Whether a state that was loaded whole included a truncation or a dropped table.
    pub(super) has_shrunk: bool,
}

impl Follower {
    pub(crate) fn new(
        state: Arc<ReplicaState>,
        applier: ReplicaApplier,
        owner: Owner,
        history: History,
        keys: usize,
        own_address: Option<String>,
        has_shrunk: bool,
    ) -> Self {
        Self {
            state,
            applier,
            owner,
            read_through: history.tail.last().number,
            history,
            empty_through: 0,
            keys,
            own_address,
            has_shrunk,
        }
    }

    /// The last log object that is known to exist.
    pub(super) fn known_through(&self) -> u64 {
        self.read_through.max(self.empty_through)
    }

    fn is_at(&self, version: u64) -> bool {
        self.applier.version().0 == version && self.history.status.version == version
    }

    pub(super) async fn apply_report(&mut self, report: Report) -> Result<()> {
        let Report { status, epoch, .. } = report;
        if self.is_at(status.version) && epoch == self.history.last_epoch() {
            self.empty_through = status.number;
            return Ok(());
        }
        self.read_up_to(&self.state.client.clone(), status.number).await
    }

    /// Catches up with the end of the log, as of this call. Batches that are known to be empty may
    /// still name a new manifest, and are skipped unless the caller `needs_manifest`.
    pub(super) async fn poll(&mut self, client: &ObjectClient, needs_manifest: bool) -> Result<()> {
        // Reading the next object would cost less, but it is also absent once it has been compacted.
        let listed = client.list_log(self.known_through().saturating_sub(1)).await?;
        let Some(&end) = listed.last() else { return self.reload(client).await };
        if end == self.known_through() && !needs_manifest {
            return Ok(());
        }
        // Of consecutive batches without commits, only the last needs to be read.
        if end > self.read_through + 1
            && let Some((head, start)) = read_head(client, end).await?
            && head.is_batch()
            && self.apply_object(client, head, start).await?
        {
            return Ok(());
        }
        self.empty_through = self.empty_through.min(end.saturating_sub(1));
        self.read_up_to(client, end).await
    }

    async fn read_up_to(&mut self, client: &ObjectClient, end: u64) -> Result<()> {
        let numbers = stream::iter(self.known_through().saturating_add(1)..=end);
        let mut objects = numbers.map(|number| read_head(client, number)).buffered(HEADS_IN_FLIGHT);
        while let Some(object) = objects.try_next().await? {
            if let Some((head, start)) = object
                && self.apply_object(client, head, start).await?
            {
                continue;
            }
            drop(objects);
            self.reload(client).await?;
            return self.history.loss().map_or(Ok(()), |loss| Err(Error::Damaged(loss)));
        }
        Ok(())
    }

    /// Returns false for a batch that is not known to come next.
    async fn apply_object(
        &mut self,
        client: &ObjectClient,
        head: Head,
        start: Bytes,
    ) -> Result<bool> {
        let Some(status) = head.status else {
            self.note_epoch(client, head.epoch).await?;
            self.read_through = head.number;
            return Ok(true);
        };
        let before =
            head.commits.first().map_or(status.version, |first| first.version.wrapping_sub(1));
        let is_same_run = head.epoch == self.history.last_epoch()
            && status.writer_run == self.history.status.writer_run;
        if !(is_same_run && self.is_at(before)) {
            return Ok(false);
        }
        let mut manifest = None;
        if status.manifest != self.history.status.manifest {
            let Ok(found) = client.read_message::<Manifest>(status.manifest).await else {
                return Ok(false);
            };
            manifest = Some(found);
        }
        let head = Arc::new(head);
        let pages = &self.state.pages;
        pages.cache_prefix(head.number, start);
        pages.directory.lock().add(head.packs());
        self.apply(head.commits.clone()).await?;
        self.read_through = head.number;
        self.history.tail.push(head);
        self.history.status = status;
        if let Some(manifest) = manifest {
            self.history.tail.drop_through(manifest.compacted_through.min(self.read_through - 1));
            self.history.manifest = manifest;
            *pages.directory.lock() = self.history.pack_directory();
        }
        self.confirm().await.map(|()| true)
    }

    pub(super) async fn reload(&mut self, client: &ObjectClient) -> Result<()> {
        let this = &*self;
        let catch_up =
            async |history: History| Ok((this.catch_up(client, &history).await?, history));
        let (has_shrunk, history) = match with_history(client, &catch_up).await {
            // A folder's listing is not atomic, and divergence is fatal, so check once more.
            Err(Error::Diverged(_)) => with_history(client, &catch_up).await,
            Err(error @ (Error::Refused(_) | Error::Damaged(_))) => {
                // An emptied or reused location is the better explanation.
                self.owner.read_again(client).await.and(Err(error))
            }
            outcome => outcome,
        }?;
        self.has_shrunk |= has_shrunk;
        self.adopt(history).await
    }

    /// Call once the store has [caught up](Self::catch_up) with `history`.
    pub(super) async fn adopt(&mut self, history: History) -> Result<()> {
        self.read_through = history.tail.last().number;
        self.empty_through = 0;
        self.history = history;
        self.confirm().await
    }

    /// Brings the pack directory and the store to the end of `history`, from its changes or its
    /// last map, whichever is smaller. Returns whether it loaded a state that has shrunk.
    pub(super) async fn catch_up(&self, client: &ObjectClient, history: &History) -> Result<bool> {
        let version = self.applier.version().0;
        let manifest = &history.manifest;
        let known = self.history.status;
        if history.status.version < version
            || history.end_of_run(known.writer_run) < Some(known.version)
        {
            return Err(history.loss().map_or(Error::Diverged(version), Error::Damaged));
        }
        // First, since this refuses a format that is too new.
        self.note_epoch(client, history.last_epoch()).await?;
        *self.state.pages.directory.lock() = history.pack_directory();
        let map = &manifest.maps[manifest.maps.len() - 1];
        let map_bytes = map.parts.raw_bytes + manifest.keys.raw_bytes;
        let is_near = manifest.maps[0].version <= version
            && manifest.change_bytes_after(version) <= map_bytes + client.tuning().change_bytes;
        if is_near || map.version <= version {
            match self.apply_changes(client, history).await {
                Err(Error::Damaged(_)) if map.version > self.applier.version().0 => {}
                outcome => return outcome.map(|()| false),
            }
        }
        let (replay, _) = history.replay(client, Point::Latest, self.keys).await?;
        let applier = self.applier.clone();
        let has_shrunk = replay.has_shrunk();
        blocking(move || applier.install_state(replay)).await?;
        tracing::info!(from = version, to = history.status.version, "caught up from the map");
        Ok(has_shrunk)
    }

    async fn apply_changes(&self, client: &ObjectClient, history: &History) -> Result<()> {
        let ids = history.manifest.change_ids_after(self.applier.version().0);
        let mut parts = client.read_parts(ids.copied().collect());
        while let Some(part) = parts.try_next().await? {
            self.apply(blocking(move || decode::<Commits>(part)).await?.commits).await?;
        }
        let tail = history.tail.batches().iter().flat_map(|head| &head.commits);
        self.apply(tail.cloned().collect()).await
    }

    async fn apply(&self, mut commits: Vec<Commit>) -> Result<()> {
        let version = self.applier.version().0;
        let applier = self.applier.clone();
        commits.retain(|commit| commit.version > version);
        let apply =
            move || applier.apply(commits.iter().map(|c| (Version(c.version), &*c.changes)));
        Ok(blocking(apply).await?)
    }

    async fn confirm(&self) -> Result<()> {
        let Status { writer_run, next_slot, keys_forgotten_through, .. } = self.history.status;
        let applier = self.applier.clone();
        self.state.note_history(&self.history);
        let forgotten = Version(keys_forgotten_through);
        Ok(blocking(move || applier.confirm(writer_run, Slot(next_slot), forgotten)).await?)
    }

    async fn note_epoch(&self, client: &ObjectClient, epoch: u64) -> Result<()> {
        if epoch > self.state.known_writer.borrow().epoch {
            let writer = KnownWriter::read(client, epoch, self.own_address.as_deref()).await?;
            tracing::info!(epoch, writer = writer.contact.address, "the store has a new writer");
            self.state.known_writer.send_replace(writer);
        }
        Ok(())
    }
}
